import { BleError, type Codec, codecs, fromHex, toHex } from 'blueproxy';

export function createCodecError(operation: 'encode' | 'decode', reason: string): BleError {
  return new BleError(`${operation}-failed`, reason);
}

/** Rejects numbers outside `min` to `max`, when encoding and when decoding. Null is passed through to `codec`. */
export function withRange<T extends number | null>(codec: Codec<T>, min: number, max: number): Codec<T> {
  const checkValue = (value: T): T => {
    if (value === null || (value >= min && value <= max)) return value;
    throw new Error(`expected a number from ${min} to ${max}, received ${value}`);
  };
  return codecs.map(codec, { decode: checkValue, encode: checkValue });
}

/**
 * Returns false if `name` is `names[0]`, and true if it is `names[1]`.
 * @throws BleError `encode-failed` for any other name.
 */
export function encodeNameAsFlag(names: readonly [string, string], name: string): boolean {
  if (!names.includes(name)) throw createCodecError('encode', `expected one of ${names.join(', ')}`);
  return name === names[1];
}

/** Rejects input whose length differs from the codec's size. Codecs otherwise ignore trailing bytes. */
export function withExactSize<T>(codec: Codec<T>): Codec<T> {
  return {
    ...codec,
    decode(bytes) {
      if (bytes.length !== codec.size)
        throw createCodecError('decode', `expected ${codec.size} bytes, received ${bytes.length}`);
      return codec.decode(bytes);
    },
  };
}

/** Creates a codec for an identifier of `size` bytes, represented as lower-case hex digits. */
export function createHexCodec(size: number): Codec<string> {
  return codecs.map(codecs.fixedBytes(size), { decode: toHex, encode: fromHex });
}

/**
 * Creates a codec for a Bluetooth address, represented as `aa:bb:cc:dd:ee:ff`.
 * @param byteOrder - The order of the encoded bytes. Big-endian is the order in which an address is displayed.
 */
export function createAddressCodec(byteOrder: 'big-endian' | 'little-endian' = 'big-endian'): Codec<string> {
  const reorder = <B extends Uint8Array>(bytes: B): B => (byteOrder === 'big-endian' ? bytes : (bytes.reverse() as B));
  return codecs.map(codecs.fixedBytes(6), {
    decode: (bytes) => toHex(reorder(bytes)).replace(/..(?!$)/g, '$&:'),
    encode: (text) => reorder(fromHex(text)),
  });
}

/**
 * Replaces the nested object at `key` with its fields `names`. If the nested object is null, each of those fields is
 * null, and vice versa.
 */
export function flattenField<T extends Record<K, object | null>, K extends keyof T & string>(
  codec: Codec<T>,
  key: K,
  names: readonly (keyof NonNullable<T[K]> & string)[],
): Codec<Omit<T, K> & { [N in keyof NonNullable<T[K]>]: NonNullable<T[K]>[N] | Extract<T[K], null> }> {
  const pickEntries = (source: any): [string, unknown][] => names.map((name) => [name, source?.[name] ?? null]);
  return codecs.map<T, any>(codec, {
    decode(value) {
      const entries = Object.entries(value).flatMap((entry) => (entry[0] === key ? pickEntries(entry[1]) : [entry]));
      return Object.fromEntries(entries);
    },
    encode(value) {
      const nestedEntries = pickEntries(value);
      const isPresent = nestedEntries.some(([, fieldValue]) => fieldValue !== null);
      return { ...value, [key]: isPresent ? Object.fromEntries(nestedEntries) : null };
    },
  });
}
