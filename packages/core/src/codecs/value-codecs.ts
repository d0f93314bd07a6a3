// Codecs for text and booleans, and codecs that convert the value of one inner codec. codecs.ts documents them.
import { type Bytes, isBytes } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';
import { decodeUtf8, encodeUtf8 } from '../util/utf8.ts';
import { bytesCodec } from './bytes-codec.ts';
import { createCompositeCodec } from './composite.ts';
import type { Codec } from './types.ts';
import {
  checkArgument,
  checkAvailableBytes,
  createEncodeError,
  isNonNegativeInteger,
  isSelfDelimiting,
} from './validation.ts';

/** The size that `bits` assumes for a codec without one: the most whole bytes that a double represents exactly. */
const MAX_SAFE_INTEGER_BYTES = 6;

export const utf8: Codec<string> = {
  decode(bytes) {
    let end = bytes.length;
    while (bytes[end - 1] === 0) end--;
    try {
      return decodeUtf8(bytes.subarray(0, end), { strict: true });
    } catch {
      throw new BleError('decode-failed', 'expected UTF-8');
    }
  },
  encode(text) {
    if (typeof text !== 'string') throw createEncodeError(text, 'a string');
    return encodeUtf8(text);
  },
};

export const boolean: Codec<boolean> = {
  size: 1,
  decode(bytes) {
    checkAvailableBytes(bytes.length, 1);
    return bytes[0] !== 0;
  },
  encode(value) {
    if (typeof value !== 'boolean') throw createEncodeError(value, 'a boolean');
    return Uint8Array.of(Number(value));
  },
};

/** The inner codec of each result of `map`, which includes the results of `scaled`, `enumeration` and `bits`. */
const innerCodecs = /* @__PURE__ */ new WeakMap<Codec<any>, Codec<any>>();

export function map<Raw, T>(codec: Codec<Raw>, convert: { decode(raw: Raw): T; encode(value: T): Raw }): Codec<T> {
  const mappedCodec = createCompositeCodec<T>({
    size: codec?.size,
    isSelfDelimiting: isSelfDelimiting(codec),
    read: (reader) => convert.decode(reader.readField(codec)),
    write: (value, encodeField) => [encodeField(codec, convert.encode(value))],
  });
  innerCodecs.set(mappedCodec, codec);
  return mappedCodec;
}

export function fixedBytes(length: number): Codec<Bytes> {
  checkArgument(isNonNegativeInteger(length), 'length must be a non-negative integer');
  return createCompositeCodec({
    size: length,
    isSelfDelimiting: true,
    read: (reader) => reader.readField({ ...bytesCodec, size: length }),
    write: (bytes) => [bytes],
  });
}

export function fixedUtf8(length: number): Codec<string> {
  return map(fixedBytes(length), {
    // Firmware often leaves the remainder of a previous, longer string after the first NUL.
    decode: (bytes) => utf8.decode(bytes.subarray(0, bytes.includes(0) ? bytes.indexOf(0) : length)),
    encode(text) {
      const bytes = utf8.encode(text);
      if (bytes.length > length || bytes.includes(0)) {
        throw createEncodeError(bytes.length, `at most ${length} bytes without a NUL`);
      }
      return Uint8Array.from({ length }, (_, index) => bytes[index] ?? 0);
    },
  });
}

/** Makes byte arrays comparable with `===`. */
function toComparable(value: unknown): unknown {
  return isBytes(value) ? value.join() : value;
}

export function enumeration<Raw>(codec: Codec<Raw>, values: Record<string, Raw>): Codec<string> {
  const names = Object.keys(values);
  return map(codec, {
    decode(raw) {
      const name = names.find((candidate) => toComparable(values[candidate]) === toComparable(raw));
      if (name === undefined) throw new Error(`unknown value ${raw}`);
      return name;
    },
    encode(name) {
      if (!names.includes(name)) throw new Error(`expected one of ${names.join(', ')}`);
      return values[name]!;
    },
  });
}

/** Bit fields use arithmetic, because JavaScript's bitwise operators are limited to signed 32-bit integers. */
interface BitField {
  name: string;
  /** The value of the field's lowest bit. */
  unit: number;
  /** 2 to the power of the field's width. A field with two values is a boolean. */
  valueCount: number;
}

function decodeBitField({ unit, valueCount }: BitField, word: number): number | boolean {
  // Unlike `%`, this is not negative for a negative `word`.
  const value = Math.floor(word / unit) - Math.floor(word / unit / valueCount) * valueCount;
  return valueCount === 2 ? value > 0 : value;
}

function encodeBitField({ name, unit, valueCount }: BitField, value: unknown): number {
  if (valueCount === 2) {
    if (typeof value !== 'boolean') throw createEncodeError(value, `a boolean for ${name}`);
  } else if (!isNonNegativeInteger(value) || value >= valueCount) {
    throw createEncodeError(value, `an integer from 0 to ${valueCount - 1} for ${name}`);
  }
  return Number(value) * unit;
}

export function bits(codec: Codec<number>, widths: Record<string, number>): Codec<Record<string, number | boolean>> {
  let usedBitCount = 0;
  const fields = Object.entries(widths).map(([name, width]): BitField => {
    const unit = 2 ** usedBitCount;
    usedBitCount += width;
    checkArgument(
      isNonNegativeInteger(width - 1) && usedBitCount <= (codec.size ?? MAX_SAFE_INTEGER_BYTES) * 8,
      `The width of "${name}" must be a positive integer that fits in the remaining bits`,
    );
    checkArgument(name !== 'unnamedBits', 'The field name "unnamedBits" is reserved');
    return { name, unit, valueCount: 2 ** width };
  });
  /** The value of the lowest bit above the fields. */
  const unnamedUnit = 2 ** usedBitCount;
  return map(codec, {
    decode(word) {
      const values = Object.fromEntries(fields.map((field) => [field.name, decodeBitField(field, word)]));
      const unnamedBits = Math.floor(word / unnamedUnit) * unnamedUnit;
      if (unnamedBits !== 0) values.unnamedBits = unnamedBits;
      return values;
    },
    encode(values) {
      const { unnamedBits = 0 } = values;
      if (typeof unnamedBits !== 'number' || unnamedBits % unnamedUnit !== 0) {
        throw createEncodeError(unnamedBits, `a multiple of ${unnamedUnit} for unnamedBits`);
      }
      return fields.reduce((word, field) => word + encodeBitField(field, values[field.name]), unnamedBits);
    },
  });
}

/**
 * Encodes the sentinel of `nullable` with the outermost codec that represents it exactly: for a scaled `uint16`, 0xffff is
 * a value of the `uint16`. If no codec is exact, it returns the first rounded encoding.
 */
function encodeSentinel(outerCodec: Codec<any>, sentinel: unknown): Uint8Array | undefined {
  let roundedBytes: Uint8Array | undefined;
  for (let codec: Codec<any> | undefined = outerCodec; codec; codec = innerCodecs.get(codec)) {
    try {
      const bytes = codec.encode(sentinel);
      roundedBytes ??= bytes;
      if (typeof sentinel !== 'number' || Object.is(codec.decode(new Uint8Array(bytes)), sentinel)) return bytes;
    } catch {
      // The sentinel is not a value of this codec, but may be one of its inner codec.
    }
  }
  return roundedBytes;
}

export function nullable<T>(codec: Codec<T>, sentinel: T | number): Codec<T | null> {
  const hasKnownEnd = isSelfDelimiting(codec);
  const sentinelBytes = encodeSentinel(codec, sentinel)!;
  checkArgument(sentinelBytes, `The value for null must be one that the codec can encode, received ${sentinel}`);
  const isSentinel = (bytes: Uint8Array): boolean => bytes.join() === sentinelBytes.join();
  return createCompositeCodec({
    size: codec.size,
    isSelfDelimiting: hasKnownEnd,
    read(reader) {
      // The bytes are compared first, because the codec may fail to decode the sentinel.
      const end = hasKnownEnd ? Math.min(reader.offset + sentinelBytes.length, reader.end) : reader.end;
      if (isSentinel(reader.bytes.subarray(reader.offset, end))) {
        reader.offset = end;
        return null;
      }
      // The values are compared too, because some have several encodings, such as NaN.
      const value = reader.readField(codec);
      return Object.is(value, sentinel) ? null : value;
    },
    write(value, encodeField) {
      if (value === null) return [sentinelBytes];
      const bytes = encodeField(codec, value);
      if (isSentinel(bytes)) throw new Error('the encoding of this value is reserved for null');
      return [bytes];
    },
  });
}
