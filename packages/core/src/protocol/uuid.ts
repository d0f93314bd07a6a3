import { invalid } from '../util/errors.ts';

/** A UUID in any form: `0x180d`, `'180D'`, `'0x180d'`, `'0000180d'`, or 128 bits with or without dashes or braces. */
export type UuidLike = string | number;

/** The Bluetooth Base UUID after its first 32 bits. */
const BASE_UUID_SUFFIX = '-0000-1000-8000-00805f9b34fb';
const SHORT_UUID_PATTERN = /^(?:0x)?([\da-f]{4}|[\da-f]{8})$/;
const LONG_UUID_PATTERN = /^([\da-f]{8})(-?)([\da-f]{4})\2([\da-f]{4})\2([\da-f]{4})\2([\da-f]{12})$/;

function parseUuid(value: unknown): string | undefined {
  if (typeof value === 'number') {
    const isUint32 = value === value >>> 0;
    return isUint32 ? value.toString(16).padStart(8, '0') + BASE_UUID_SUFFIX : undefined;
  }
  if (typeof value !== 'string') return undefined;
  const text = value
    .trim()
    .toLowerCase()
    .replace(/^\{(.*)\}$/, '$1');
  const shortDigits = SHORT_UUID_PATTERN.exec(text)?.[1];
  if (shortDigits) return shortDigits.padStart(8, '0') + BASE_UUID_SUFFIX;
  return LONG_UUID_PATTERN.test(text) ? text.replace(LONG_UUID_PATTERN, '$1-$3-$4-$5-$6') : undefined;
}

/**
 * Converts a UUID to the canonical form that the library always returns: 128 bits, lowercase, with dashes.
 * @throws BleError `invalid-argument` if `value` is malformed.
 */
export function uuid(value: UuidLike): string {
  const parsed = parseUuid(value);
  if (!parsed) throw invalid(`"${String(value).slice(0, 60)}" is not a UUID: expected 4, 8 or 32 hex digits`);
  return parsed;
}

/**
 * Abbreviates a 16-bit Bluetooth SIG UUID to four hex digits, and returns any other UUID unchanged.
 * @param canonicalUuid - A UUID in the form that `uuid()` returns.
 */
export function shortUuid(canonicalUuid: string): string {
  const is16Bit = canonicalUuid.startsWith('0000') && canonicalUuid.endsWith(BASE_UUID_SUFFIX);
  return is16Bit ? canonicalUuid.slice(4, 8) : canonicalUuid;
}

/** A map whose `get`, `has` and `set` accept a UUID in any form. */
export class UuidMap<V> extends Map<UuidLike, V> {
  override get(key: UuidLike): V | undefined {
    return super.get(uuid(key));
  }

  override has(key: UuidLike): boolean {
    return super.has(uuid(key));
  }

  override set(key: UuidLike, value: V): this {
    return super.set(uuid(key), value);
  }
}
