import { fromHex as decodeHex, toHex as encodeHex } from '@exodus/bytes/hex.js';
import { invalid } from './errors.ts';

/** The byte arrays that the library returns. Parameters accept any `Uint8Array`, including a `Buffer`. */
export type Bytes = Uint8Array<ArrayBuffer>;

/** The parameter type for a value of type `T`: widens `Bytes` to any `Uint8Array`. */
export type Input<T> = T extends Bytes ? Uint8Array : T;

/** Like `instanceof Uint8Array`, but true across realms: under Jest, a `Buffer` can come from another realm. */
export function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === 'Uint8Array';
}

function checkBytes(bytes: Uint8Array): Uint8Array {
  if (!isBytes(bytes)) throw invalid('Expected a Uint8Array');
  return bytes;
}

/** Copies the viewed range of `bytes` into a new `ArrayBuffer`. */
export function copyBytes(bytes: Uint8Array): Bytes {
  if (!isBytes(bytes)) throw new TypeError('expected a Uint8Array');
  return new Uint8Array(bytes);
}

/**
 * Concatenates `parts` into a new array.
 * @throws BleError `invalid-argument` if a part is not a `Uint8Array`.
 */
export function concatBytes(...parts: readonly Uint8Array[]): Bytes {
  return concatByteArrays(parts);
}

/** Like `concatBytes`, for any number of parts. Spreading a large array into arguments overflows the stack. */
export function concatByteArrays(parts: readonly Uint8Array[]): Bytes {
  const result = new Uint8Array(parts.reduce((length, part) => length + checkBytes(part).length, 0));
  let offset = 0;
  for (const part of parts) {
    result.set(part, offset);
    offset += part.length;
  }
  return result;
}

/**
 * Parses a hex string.
 * @param text - Pairs of hex digits in either case. Whitespace, colons or dashes may separate groups of pairs, and each
 * group may start with `0x`.
 * @throws BleError `invalid-argument` if `text` is malformed. The message omits `text`, which may be a key.
 */
export function fromHex(text: string): Bytes {
  const groups = typeof text === 'string' && text.split(/[\s:-]+/).map((group) => group.replace(/^0x(?=.)/i, ''));
  if (!groups || groups.some((group) => group.length % 2 !== 0 || /[^\da-f]/i.test(group))) {
    throw invalid('Expected pairs of hex digits');
  }
  return new Uint8Array(decodeHex(groups.join('')));
}

/**
 * Formats `bytes` as two lowercase hex digits per byte, with no separator.
 * @throws BleError `invalid-argument` if `bytes` is not a `Uint8Array`.
 */
export function toHex(bytes: Uint8Array): string {
  // The library rejects an array from another realm, so it gets a copy.
  return encodeHex(new Uint8Array(checkBytes(bytes)));
}
