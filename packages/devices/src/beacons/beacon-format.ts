import { type AdvertisementFormat, type Bytes, type Codec, defineAdvertisement } from 'blueproxy';

/** A beacon format. `decode` and `encode` convert between a value and the beacon's manufacturer or service data. */
export interface BeaconFormat<T> extends Codec<T>, AdvertisementFormat<T> {
  /**
   * Decodes the beacon's manufacturer data (without the company identifier) or service data.
   * @param bytes - The data to decode. It is not modified.
   * @throws BleError `decode-failed` if the data is malformed.
   */
  decode: (bytes: Uint8Array) => T;
}

/**
 * Creates a beacon format from a codec.
 * @param key - The company identifier or service UUID under which an advertisement carries the data.
 * @param matchesFormat - Distinguishes this format from others that use the same key. `from` ignores data that does not
 * match, and reports no error for it.
 */
export function defineBeaconFormat<T, Key extends { manufacturerId: number } | { service: string }>(
  key: Key,
  codec: Codec<T>,
  matchesFormat: (bytes: Bytes) => boolean = () => true,
): BeaconFormat<T> & Key {
  const decode = (bytes: Uint8Array): T => codec.decode(new Uint8Array(bytes));
  const format = defineAdvertisement({
    ...key,
    codec: { decode: (bytes) => (matchesFormat(bytes) ? decode(bytes) : undefined) },
  });
  return { ...key, from: format.from, decode, encode: codec.encode };
}
