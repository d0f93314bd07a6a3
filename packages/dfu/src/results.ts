import { type Fields, IMAGE_GROUP, isNonNegativeInteger, isFields } from './messages.ts';

/** Result codes that any command can return. */
export const RC = {
  noMemory: 2,
  invalid: 3,
  noEntry: 5,
  badState: 6,
  notSupported: 8,
  corrupt: 9,
  tooOld: 12,
  tooNew: 13,
} as const;

/** Result codes of the image group, in SMP 2. */
export const IMAGE_RC = {
  hashNotFound: 8,
  noFreeSlot: 9,
  badHeader: 22,
  badMagic: 23,
  alreadyPending: 28,
  tooLarge: 30,
  overrun: 31,
  testOfActive: 33,
} as const;

const RC_DESCRIPTIONS: Record<number, string> = {
  2: 'out of memory',
  3: 'invalid request',
  4: 'the operation timed out',
  5: 'no such entry, or no free slot',
  6: 'not allowed in the current state',
  7: 'the response would be too large',
  8: 'command not supported',
  9: 'corrupt request',
  10: 'the device is busy',
  11: 'access is denied',
  12: 'the protocol version is too old',
  13: 'the protocol version is too new',
};

const IMAGE_RC_DESCRIPTIONS: Record<number, string> = {
  8: 'no image has that hash',
  9: 'no free slot',
  22: 'invalid image header',
  23: 'the file is not an image',
  27: 'the running version is newer',
  28: 'an image is already pending',
  30: 'the image is too large for its slot',
  31: 'the data exceeds the declared image size',
};

function getDescription(group: unknown, code: number): string | undefined {
  if (group === undefined) return RC_DESCRIPTIONS[code];
  return group === IMAGE_GROUP ? IMAGE_RC_DESCRIPTIONS[code] : undefined;
}

/** Describes the error in a response of SMP 1 (`rc`) or SMP 2 (`err`). Returns undefined for a successful response. */
export function describeErrorResponse({ rc, err }: Fields): string | undefined {
  const groupError = isFields(err) && err.rc ? err : undefined;
  const group = groupError?.group;
  const code = groupError ? groupError.rc : rc;
  if (!code) return undefined;
  if (!isNonNegativeInteger(code)) return 'invalid result code';
  const groupLabel = isNonNegativeInteger(group) ? `group ${group}, ` : '';
  return `${getDescription(group, code) ?? 'unknown error'} (SMP ${groupLabel}rc ${code})`;
}
