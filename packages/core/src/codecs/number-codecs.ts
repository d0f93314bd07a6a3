import type { Codec } from './types.ts';
import { checkArgument, checkAvailableBytes, createEncodeError } from './validation.ts';
import { map } from './value-codecs.ts';

/** An integer of `size` bytes, at most 4. */
export function integer(size: number, { isSigned = false, isBigEndian = false } = {}): Codec<number> {
  const valueCount = 256 ** size;
  const min = isSigned ? -valueCount / 2 : 0;
  const max = min + valueCount - 1;
  return {
    size,
    decode(bytes) {
      checkAvailableBytes(bytes.length, size);
      let value = 0;
      for (let i = 0; i < size; i++) value = value * 256 + bytes[isBigEndian ? i : size - 1 - i]!;
      return value > max ? value - valueCount : value;
    },
    encode(value) {
      if (!Number.isInteger(value) || value < min || value > max) {
        throw createEncodeError(value, `an integer from ${min} to ${max}`);
      }
      const bytes = new Uint8Array(size);
      for (let i = 0; i < size; i++) bytes[isBigEndian ? size - 1 - i : i] = value >> (8 * i);
      return bytes;
    },
  };
}

/** Creates the codec of a numeric type that `DataView` has accessors for. */
function createDataViewCodec<T>(
  accessorType: 'Float32' | 'Float64' | 'BigInt64' | 'BigUint64',
  size: number,
  typeName: 'number' | 'bigint',
  isInRange: (value: T) => boolean,
  isBigEndian = false,
): Codec<T> {
  return {
    size,
    decode(bytes) {
      checkAvailableBytes(bytes.length, size);
      return new DataView(bytes.buffer, bytes.byteOffset)[`get${accessorType}`](0, !isBigEndian) as T;
    },
    encode(value) {
      if (typeof value !== typeName || !isInRange(value)) {
        throw createEncodeError(value, `a ${typeName} that fits ${size * 8} bits`);
      }
      const bytes = new Uint8Array(size);
      new DataView(bytes.buffer)[`set${accessorType}`](0, value as never, !isBigEndian);
      return bytes;
    },
  };
}

/** An IEEE 754 float of `size` bytes. A finite value that would round to an infinity is out of range. */
export function float(size: 4 | 8, { isBigEndian = false } = {}): Codec<number> {
  const isInRange = (value: number): boolean =>
    size === 8 || Number.isFinite(value) === Number.isFinite(Math.fround(value));
  return createDataViewCodec(size === 8 ? 'Float64' : 'Float32', size, 'number', isInRange, isBigEndian);
}

export function integer64({ isSigned = false } = {}): Codec<bigint> {
  const isInRange = (value: bigint): boolean => BigInt[isSigned ? 'asIntN' : 'asUintN'](64, value) === value;
  return createDataViewCodec(isSigned ? 'BigInt64' : 'BigUint64', 8, 'bigint', isInRange);
}

/** Interprets `value` as a two's complement number whose sign bit has the value `signBit`. */
function toSigned(value: number, signBit: number): number {
  return value >= signBit ? value - 2 * signBit : value;
}

function toUnsigned(value: number, signBit: number): number {
  return value < 0 ? value + 2 * signBit : value;
}

/** An IEEE 11073 float: a signed base-10 exponent in the high bits, and a signed mantissa in the low bits. */
export function medfloat(size: number, mantissaBitCount: number): Codec<number> {
  const wordCodec = integer(size);
  const mantissaSignBit = 2 ** (mantissaBitCount - 1);
  const exponentSignBit = 2 ** (size * 8 - mantissaBitCount - 1);
  const exponentUnit = 2 ** mantissaBitCount;
  // With an exponent of 0, the five mantissas around the sign bit are reserved for special values.
  const firstSpecialWord = mantissaSignBit - 2;
  const specialValues = [Infinity, NaN, NaN, NaN, -Infinity];

  function isValidMantissa(mantissa: number, exponent: number): boolean {
    if (exponent === 0) return Math.abs(mantissa) < firstSpecialWord;
    return mantissa >= -mantissaSignBit && mantissa < mantissaSignBit;
  }

  return {
    size,
    decode(bytes) {
      const word = wordCodec.decode(bytes);
      const exponent = toSigned(Math.floor(word / exponentUnit), exponentSignBit);
      const mantissa = toSigned(word % exponentUnit, mantissaSignBit);
      // Parsing a decimal string avoids the rounding error of `mantissa * 10 ** exponent`.
      return specialValues[word - firstSpecialWord] ?? Number(`${mantissa}e${exponent}`);
    },
    encode(value) {
      if (typeof value !== 'number') throw createEncodeError(value, 'a number');
      if (!Number.isFinite(value)) {
        return wordCodec.encode(firstSpecialWord + specialValues.findIndex((special) => Object.is(special, value)));
      }
      // Finds the smallest exponent that fits, then removes trailing zeros: 36.4 becomes 364e-1.
      for (let exponent = -exponentSignBit; exponent < exponentSignBit; exponent++) {
        let mantissa = Math.round(value / 10 ** exponent);
        if (!isValidMantissa(mantissa, exponent)) continue;
        while (exponent < 0 && mantissa % 10 === 0) {
          mantissa /= 10;
          exponent++;
        }
        const word = toUnsigned(exponent, exponentSignBit) * exponentUnit + toUnsigned(mantissa, mantissaSignBit);
        return wordCodec.encode(word);
      }
      throw createEncodeError(value, 'a number in the range of an IEEE 11073 float');
    },
  };
}

/** Rounds to the 15 significant digits that a double always preserves, which removes only binary rounding error. */
function removeRoundingError(value: number): number {
  return Number(value.toPrecision(15));
}

function canEncodeFractions(codec: Codec<number>): boolean {
  try {
    return codec.decode(new Uint8Array(codec.encode(0.5))) === 0.5;
  } catch {
    return false;
  }
}

export function scaled(codec: Codec<any>, factor: number, offset = 0): Codec<any> {
  checkArgument(Number.isFinite(factor) && factor !== 0, 'factor must be a finite number other than 0');
  checkArgument(Number.isFinite(offset), 'offset must be a finite number');
  // A sum near 0 keeps the rounding error of its larger terms: 40.01 - 40 is 0.00999999999999801.
  const decimalCount = Math.max(0, Math.min(100, 13 - Math.floor(Math.log10(Math.abs(offset)))));
  // Adding 0 converts -0 to 0.
  const addOffset = (value: number): number => (offset ? Number((value + offset).toFixed(decimalCount)) + 0 : value);
  const shouldRound = !canEncodeFractions(codec);
  return map(codec, {
    decode: (raw) => (raw === null ? raw : removeRoundingError(addOffset(raw * factor))),
    encode(value) {
      // The inner codec accepts null if it is nullable, and otherwise throws.
      if (value === null) return value;
      if (typeof value !== 'number') throw createEncodeError(value, 'a number');
      const raw = removeRoundingError((value - offset) / factor);
      return shouldRound ? Math.round(raw) : raw;
    },
  });
}
