// Codecs for sequences of fields. codecs.ts documents them.
import { type Bytes, concatBytes } from '../util/bytes.ts';
import { type Reader, createCompositeCodec, decodeFirstValue, peekBytes, readBoundedField } from './composite.ts';
import type { Codec } from './types.ts';
import { checkArgument, createEncodeError, isNonNegativeInteger, isSelfDelimiting } from './validation.ts';
import { boolean, enumeration } from './value-codecs.ts';

type FieldValues = Record<string, unknown>;
type NamedCodec = [name: string, codec: Codec<any>];

/** A field of `codecs.flagged`. */
export type FlaggedField =
  Codec<any> | { ifSet: number; codec: Codec<any> } | { ifClear: number; codec: Codec<any> } | { flag: number };

/**
 * Checks that every field except the last is self-delimiting.
 * @returns Whether the last field, and therefore the sequence, is self-delimiting.
 */
function checkFieldSequence(fields: NamedCodec[]): boolean {
  return fields.every(([name, codec], index) => {
    if (isSelfDelimiting(codec)) return true;
    checkArgument(index === fields.length - 1, `Field "${name}" is not last, so its codec must have a size or measure`);
    return false;
  });
}

export function struct(fields: Record<string, Codec<unknown>>): Codec<FieldValues> {
  const entries = Object.entries(fields);
  return createCompositeCodec<FieldValues>({
    size: entries.reduce((sum, [, codec]) => sum + (codec?.size ?? NaN), 0),
    isSelfDelimiting: checkFieldSequence(entries),
    read: (reader) => Object.fromEntries(entries.map(([name, codec]) => [name, reader.readField(codec, `.${name}`)])),
    write: (values, encodeField) => entries.map(([name, codec]) => encodeField(codec, values[name], `.${name}`)),
  });
}

/** Reads the count that precedes an array. It is untrusted, and every item occupies at least one byte. */
function readItemCount(reader: Reader, countCodec: Codec<number>): number {
  const count = reader.readField(countCodec);
  const remainingBytes = reader.end - reader.offset;
  if (!isNonNegativeInteger(count) || count > remainingBytes) {
    throw new Error(`item count ${count} is invalid for ${remainingBytes} remaining bytes`);
  }
  return count;
}

export function array<T>(codec: Codec<T>, length?: number | Codec<number>): Codec<T[]> {
  const countCodec = typeof length === 'object' ? length : undefined;
  const fixedCount = countCodec ? undefined : (length as number | undefined);
  checkArgument(isSelfDelimiting(codec) && codec.size !== 0, 'The item codec must have a size above 0, or a measure');
  checkArgument(
    countCodec ? isSelfDelimiting(countCodec) : fixedCount === undefined || isNonNegativeInteger(fixedCount),
    'length must be a non-negative integer, or a codec with a size or measure',
  );
  return createCompositeCodec<T[]>({
    size: (fixedCount ?? NaN) * (codec.size ?? NaN),
    isSelfDelimiting: length !== undefined,
    read(reader) {
      const count = countCodec ? readItemCount(reader, countCodec) : fixedCount;
      const items: T[] = [];
      while (count === undefined ? reader.offset < reader.end : items.length < count) {
        const itemOffset = reader.offset;
        items.push(reader.readField(codec, `[${items.length}]`));
        // Empty items would make this loop infinite.
        if (reader.offset === itemOffset) throw new Error('an item has a length of 0 bytes');
      }
      return items;
    },
    write(items, encodeField) {
      if (!Array.isArray(items)) throw createEncodeError(items, 'an array');
      if (fixedCount !== undefined && items.length !== fixedCount) {
        throw createEncodeError(items.length, `${fixedCount} items`);
      }
      const parts = Array.from(items, (item, index) => encodeField(codec, item, `[${index}]`));
      return countCodec ? [encodeField(countCodec, items.length), ...parts] : parts;
    },
  });
}

export function prefixed<T>(lengthCodec: Codec<number>, codec: Codec<T>): Codec<T> {
  checkFieldSequence(Object.entries({ length: lengthCodec, codec }));
  const prefixedCodec = createCompositeCodec<T>({
    isSelfDelimiting: true,
    read: (reader) => readBoundedField(reader, reader.readField(lengthCodec), codec),
    write(value, encodeField) {
      const bytes = encodeField(codec, value);
      return [encodeField(lengthCodec, bytes.length), bytes];
    },
  });
  // The prefix alone determines the length, so `measure` works on an incomplete value.
  prefixedCodec.measure = (bytes) => {
    const [valueLength, prefixLength] = decodeFirstValue(lengthCodec, bytes);
    return valueLength + prefixLength;
  };
  return prefixedCodec;
}

/** A `FlaggedField` in normalized form. An unconditional field has a `mask` of 0 and is inverted, so it is always active. */
interface ConditionalField {
  name: string;
  mask: number;
  /** Whether the field is active when its bit is clear. */
  isInverted: boolean;
  /** Absent for a `{ flag }` field, whose value is the bit itself. */
  codec?: Codec<unknown>;
}

function normalizeFlaggedField(name: string, field: FlaggedField, flagsCodec: Codec<number>): ConditionalField {
  const { ifSet, ifClear, flag, codec } = field as Record<string, number> & { codec?: Codec<unknown> };
  const bitIndex = ifSet ?? ifClear ?? flag;
  if (bitIndex === undefined) return { name, mask: 0, isInverted: true, codec: field as Codec<unknown> };
  const bitCount = Math.min(flagsCodec.size ?? 4, 4) * 8;
  const isValidBit = isNonNegativeInteger(bitIndex) && bitIndex < bitCount;
  checkArgument(isValidBit, `The bit of field "${name}" must be an integer from 0 to ${bitCount - 1}`);
  checkArgument(codec || bitIndex === flag, `Field "${name}" must have a codec`);
  return { name, mask: 1 << bitIndex, isInverted: bitIndex === ifClear, codec };
}

function isFieldActive({ mask, isInverted }: ConditionalField, flags: number): boolean {
  const isBitSet = (flags & mask) !== 0;
  return isBitSet !== isInverted;
}

function readConditionalField(reader: Reader, field: ConditionalField, flags: number): unknown {
  const isActive = isFieldActive(field, flags);
  if (!field.codec) return isActive;
  return isActive ? reader.readField(field.codec, `.${field.name}`) : null;
}

export function flagged(flagsCodec: Codec<number>, layout: Record<string, FlaggedField>): Codec<FieldValues> {
  const fields = Object.entries(layout).map(([name, field]) => normalizeFlaggedField(name, field, flagsCodec));
  const namedCodecs = fields.flatMap(({ name, codec }): NamedCodec[] => (codec ? [[name, codec]] : []));
  return createCompositeCodec<FieldValues>({
    isSelfDelimiting: checkFieldSequence([['flags', flagsCodec], ...namedCodecs]),
    read(reader) {
      const flags = reader.readField(flagsCodec);
      return Object.fromEntries(fields.map((field) => [field.name, readConditionalField(reader, field, flags)]));
    },
    write(values, encodeField) {
      let setBits = 0;
      let clearBits = 0;
      // An absent `ifClear` field sets its bit, unless another field requires that bit to be clear.
      let defaultSetBits = 0;
      for (const { name, mask, isInverted, codec } of fields) {
        const value = values[name];
        if (codec && (value === undefined || value === null)) {
          if (isInverted) defaultSetBits |= mask;
          continue;
        }
        // Encoding a `{ flag }` field validates that it is a boolean.
        const isBitSet = codec ? !isInverted : encodeField(boolean, value as boolean, `.${name}`)[0] === 1;
        if (isBitSet) setBits |= mask;
        else clearBits |= mask;
        if (setBits & clearBits) throw new Error(`${name} contradicts another field with the same flag bit`);
      }
      const flags = (setBits | (defaultSetBits & ~clearBits)) >>> 0;
      const presentFields = fields.filter((field) => field.codec && isFieldActive(field, flags));
      return [
        encodeField(flagsCodec, flags),
        ...presentFields.map(({ name, codec }) => encodeField(codec!, values[name], `.${name}`)),
      ];
    },
  });
}

export function union(
  tagCodec: Codec<unknown>,
  cases: Record<string, [unknown, Codec<unknown>]>,
): Codec<{ type: string; value: unknown }> {
  const entries = Object.entries(cases);
  const distinctTags = new Set(entries.map(([, [tag]]) => tag));
  checkArgument(isSelfDelimiting(tagCodec), 'tagCodec must have a size or measure');
  checkArgument(distinctTags.size === entries.length, 'Each case must have a distinct tag');
  const typeCodec = enumeration(tagCodec, Object.fromEntries(entries.map(([type, [tag]]) => [type, tag])));
  const getCaseCodec = (type: string): Codec<unknown> => cases[type]![1];
  return createCompositeCodec({
    isSelfDelimiting: entries.every(([, [, codec]]) => isSelfDelimiting(codec)),
    read(reader) {
      const type = reader.readField(typeCodec);
      return { type, value: reader.readField(getCaseCodec(type), `.${type}`) };
    },
    write: ({ type, value }, encodeField) => [
      encodeField(typeCodec, type),
      encodeField(getCaseCodec(type), value, `.${type}`),
    ],
  });
}

function measureNextField<T>(reader: Reader, codec: Codec<T>): number | undefined {
  try {
    return codec.measure?.(peekBytes(reader));
  } catch (error) {
    // Decoding hits the same error, and reports its path and offset relative to the outermost value.
    reader.readField(codec);
    throw error;
  }
}

export function checksummed<T>(
  codec: Codec<T>,
  checksumCodec: Codec<number>,
  computeChecksum: (bytes: Bytes) => number,
): Codec<T> {
  checkArgument(checksumCodec?.size, 'The checksum codec must have a fixed size');
  const checksumSize = checksumCodec.size!;
  return createCompositeCodec<T>({
    size: (codec.size ?? NaN) + checksumSize,
    isSelfDelimiting: isSelfDelimiting(codec),
    read(reader) {
      const { offset, end } = reader;
      const length = codec.size ?? measureNextField(reader, codec) ?? Math.max(0, end - offset - checksumSize);
      // The checksum is verified first, because the decoding error of a corrupt value would be misleading.
      const computed = computeChecksum(peekBytes(reader, length));
      reader.offset += length;
      const received = reader.readField(checksumCodec);
      if (received !== computed) throw new Error(`wrong checksum: expected ${computed}, got ${received}`);
      reader.offset = offset;
      const value = readBoundedField(reader, length, codec);
      reader.offset += checksumSize;
      return value;
    },
    write(value, encodeField) {
      const bytes = encodeField(codec, value);
      // The application's function receives a copy.
      return [bytes, encodeField(checksumCodec, computeChecksum(concatBytes(bytes)))];
    },
  });
}
