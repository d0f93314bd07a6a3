import type { RecordedEvent } from './recording.ts';

/** The largest ATT MTU that any Bluetooth stack negotiates. */
export const MAX_MTU_BYTES = 517;

/** The `BleError` codes that mean that a request was rejected. */
export const REJECTION_CODES: readonly NonNullable<RecordedEvent['error']>[] = [
  'not-permitted',
  'pairing-required',
  'permission-denied',
  'refused',
];

export function wasRejected({ attCode, error }: RecordedEvent): boolean {
  return attCode !== undefined || error !== undefined;
}

/** Whether `hex` is a value of a Client Characteristic Configuration descriptor (CCCD): off, notify, indicate or both. */
export function isCccdValue(hex: string | undefined): boolean {
  return hex?.length === 4 && /^0[0-3]00$/.test(hex);
}
