import type { Bytes } from '../util/bytes.ts';
import type { FlaggedField } from './layout-codecs.ts';
import * as members from './members.ts';
import type { Codec } from './types.ts';

/** The builders whose value type is inferred from their arguments. Their implementations are typed more loosely. */
type InferredBuilderName = 'struct' | 'enumeration' | 'bits' | 'flagged' | 'union';
type CheckedMembers = Omit<typeof members, InferredBuilderName> & Record<InferredBuilderName, never>;
type Decoded<C> = C extends { decode: (bytes: Bytes) => infer T } ? T : never;
type BitFieldValue<Width> = Width extends 1 ? boolean : 1 extends Width ? number | boolean : number;
/** Merges an intersection into one object type. */
type Flatten<T> = { [K in keyof T]: T[K] } & {};
type Flagged<F> = F extends Codec<any> ? Decoded<F> : F extends { codec: infer C } ? Decoded<C> | null : boolean;

/**
 * Codecs for common values, little-endian unless the name ends in `BE`. An out-of-range value is `encode-failed` and
 * truncated input is `decode-failed`; nothing is wrapped or padded. Bytes after a fixed-size value are ignored, as GATT
 * requires, because a later revision may add fields.
 *
 * Codecs compose. One with a `size` or `measure` can be any field, and any other codec only the last. An error message
 * gives the path of the field and, when decoding, its offset. A builder throws `invalid-argument` for an invalid layout.
 */
export const codecs: {
  /** All remaining bytes. */
  bytes: Codec<Bytes>;
  /** All remaining bytes as UTF-8 text, without trailing NULs. Malformed UTF-8 is `decode-failed`. */
  utf8: Codec<string>;
  /** One byte. Any value other than 0 is `true`. */
  boolean: Codec<boolean>;
  /** An unsigned 8-bit integer. */
  uint8: Codec<number>;
  /** A signed 8-bit integer. */
  int8: Codec<number>;
  /** An unsigned 16-bit integer, little-endian. */
  uint16: Codec<number>;
  /** A signed 16-bit integer, little-endian. */
  int16: Codec<number>;
  /** An unsigned 24-bit integer, little-endian. */
  uint24: Codec<number>;
  /** A signed 24-bit integer, little-endian. */
  int24: Codec<number>;
  /** An unsigned 32-bit integer, little-endian. */
  uint32: Codec<number>;
  /** A signed 32-bit integer, little-endian. */
  int32: Codec<number>;
  /** An unsigned 64-bit integer, little-endian. */
  uint64: Codec<bigint>;
  /** A signed 64-bit integer, little-endian. */
  int64: Codec<bigint>;
  /** An unsigned 16-bit integer, big-endian. */
  uint16BE: Codec<number>;
  /** A signed 16-bit integer, big-endian. */
  int16BE: Codec<number>;
  /** An unsigned 24-bit integer, big-endian. */
  uint24BE: Codec<number>;
  /** An unsigned 32-bit integer, big-endian. */
  uint32BE: Codec<number>;
  /** A signed 32-bit integer, big-endian. */
  int32BE: Codec<number>;
  /** An IEEE 754 single-precision float, little-endian. */
  float32: Codec<number>;
  /** An IEEE 754 single-precision float, big-endian. */
  float32BE: Codec<number>;
  /** An IEEE 754 double-precision float, little-endian. */
  float64: Codec<number>;
  /** An IEEE 11073 SFLOAT, in 2 bytes. */
  medfloat16: Codec<number>;
  /** An IEEE 11073 FLOAT, in 4 bytes. */
  medfloat32: Codec<number>;
  /**
   * The value `raw * factor + offset`, without binary rounding error: 2150 with a `factor` of 0.01 is exactly 21.5.
   * Encoding rounds to the nearest step.
   * @param offset - Default: 0.
   */
  scaled(codec: Codec<number>, factor: number, offset?: number): Codec<number>;
  /** Scales a `nullable` codec, and passes `null` through. */
  scaled(codec: Codec<number | null>, factor: number, offset?: number): Codec<number | null>;
  /** Exactly `length` bytes. */
  fixedBytes(length: number): Codec<Bytes>;
  /** UTF-8 text in `length` bytes, padded with NULs. The text ends at the first NUL. */
  fixedUtf8(length: number): Codec<string>;
  /** Consecutive fields, in the order of the keys of `fields`. Only the last may lack both `size` and `measure`. */
  struct<F extends Record<string, Codec<any>>>(fields: F): Codec<{ [K in keyof F]: ReturnType<F[K]['decode']> }>;
  /**
   * Consecutive items of `codec`.
   * @param length - The item count, or the codec of a count that precedes the items. If omitted, the items extend to the
   * end of the input.
   */
  array<T>(codec: Codec<T>, length?: number | Codec<number>): Codec<T[]>;
  /** A length in bytes, followed by the value. Bytes within that length that the value does not consume are skipped. */
  prefixed<T>(lengthCodec: Codec<number>, codec: Codec<T>): Codec<T>;
  /**
   * A name for each raw value. A raw value without a name is `decode-failed`.
   * @param values - The raw values by name, such as `{ off: 0, heat: 1 }`.
   */
  enumeration<Raw, Name extends string>(codec: Codec<Raw>, values: Record<Name, NoInfer<Raw>>): Codec<Name>;
  /**
   * Bit fields of an unsigned integer. A field of one bit is a boolean. If a bit outside the fields is set, the decoded
   * value has `unnamedBits`, the integer with all fields cleared. Encoding writes those bits back.
   * @param widths - The width of each field in bits, starting at the least significant bit.
   */
  bits<const W extends Record<string, number>>(
    codec: Codec<number>,
    widths: W,
  ): Codec<Flatten<{ -readonly [K in keyof W]: BitFieldValue<W[K]> } & { unnamedBits?: number }>>;
  /**
   * Represents `null` with a sentinel value.
   * @param raw - The sentinel: a value of `codec` or, if `codec` has no such value, the number that the bytes contain.
   */
  nullable<T>(codec: Codec<T>, raw: NoInfer<T> | number): Codec<T | null>;
  /** Converts the value of `codec` in both directions. An exception from `convert` becomes the error of this field. */
  map<Raw, T>(codec: Codec<Raw>, convert: { decode: (raw: Raw) => T; encode: (value: T) => NoInfer<Raw> }): Codec<T>;
  /**
   * A flags word, followed by the fields that it selects. Encoding computes the flags from the fields. It clears a
   * bit that no field names, because that bit may announce a field that the value lacks. For a word of settings, use `bits`.
   * @param fields - Each is a codec (always present), `{ ifSet, codec }` or `{ ifClear, codec }` (`null` when absent), or
   * `{ flag }` (the bit itself, as a boolean). Bits are numbered from 0.
   */
  flagged<F extends Record<string, FlaggedField>>(
    flagsCodec: Codec<number>,
    fields: F,
  ): Codec<{ -readonly [K in keyof F]: Flagged<F[K]> }>;
  /**
   * A tag, followed by the value of the case with that tag. It decodes to `{ type, value }`.
   * @param cases - `[tag, codec]` for each `type`. The tags must be distinct.
   */
  union<Tag, C extends Record<string, readonly [NoInfer<Tag>, Codec<any>]>>(
    tagCodec: Codec<Tag>,
    cases: C,
  ): Codec<{ [K in keyof C & string]: { type: K; value: Decoded<C[K][1]> } }[keyof C & string]>;
  /**
   * A value, followed by its checksum. A mismatch is `decode-failed`.
   * @param checksumCodec - Must have a fixed `size`.
   * @param computeChecksum - Receives the encoded value.
   */
  checksummed<T>(codec: Codec<T>, checksumCodec: Codec<number>, computeChecksum: (bytes: Bytes) => number): Codec<T>;
} = /* @__PURE__ */ Object.assign({}, members as CheckedMembers);
