// The base of codecs that contain other codecs: one pass over the bytes, and errors that give the path of the field.
import { type Bytes, concatByteArrays } from '../util/bytes.ts';
import { BleError, messageOf } from '../util/errors.ts';
import type { Codec } from './types.ts';
import { checkAvailableBytes, createEncodeError, isNonNegativeInteger } from './validation.ts';

/** A cursor in the bytes that are being decoded. */
export interface Reader {
  readonly bytes: Bytes;
  offset: number;
  /** The offset at which a value that is not self-delimiting ends. */
  end: number;
  /**
   * Decodes the value at `offset`, and advances past it.
   * @param pathSegment - Identifies the field in an error message, such as `.name` or `[2]`.
   */
  readField<T>(codec: Codec<T>, pathSegment?: string): T;
}

/** Encodes one field of a value. `pathSegment` identifies it in an error message. */
type FieldEncoder = <T>(codec: Codec<T>, value: T, pathSegment?: string) => Uint8Array;

interface Layout<T> {
  read(reader: Reader): T;
  /** Returns the encoded fields of `value`, in order. */
  write(value: T, encodeField: FieldEncoder): Uint8Array[];
}

/** The layout of each composite codec, through which nested composites share one reader and one error path. */
const layouts = /* @__PURE__ */ new WeakMap<Codec<any>, Layout<any>>();

/** Returns the next `length` bytes without advancing. It copies them, because a codec may use all of `bytes.buffer`. */
export function peekBytes({ bytes, offset, end }: Reader, length = end - offset): Bytes {
  checkAvailableBytes(end - offset, length);
  return new Uint8Array(bytes.subarray(offset, offset + length));
}

/** Decodes a value from the next `length` bytes, and skips those that it does not consume. */
export function readBoundedField<T>(reader: Reader, length: number, codec: Codec<T>): T {
  const { offset, end } = reader;
  checkAvailableBytes(end - offset, length);
  reader.end = offset + length;
  const value = reader.readField(codec);
  reader.offset = reader.end;
  reader.end = end;
  return value;
}

/** Decodes a value whose codec is not a composite. */
function readLeafField<T>(reader: Reader, codec: Codec<T>): T {
  const length = codec.size ?? codec.measure?.(peekBytes(reader));
  const bytes = peekBytes(reader, length);
  reader.offset += bytes.length;
  return codec.decode(bytes);
}

function createFieldError(
  code: 'encode-failed' | 'decode-failed',
  path: string,
  cause: unknown,
  suffix = '',
): BleError {
  const prefix = path ? `${path.replace(/^\./, '')}: ` : '';
  return new BleError(code, `${prefix}${messageOf(cause)}${suffix}`, { cause });
}

/** Decodes the value at the start of `bytes`, and returns it with its length in bytes. */
export function decodeFirstValue<T>(codec: Codec<T>, bytes: Bytes): [value: T, length: number] {
  // Both are restored only after a field is read successfully, so after an exception they identify the failed field.
  let path = '';
  let fieldOffset = 0;
  const reader: Reader = {
    bytes,
    offset: 0,
    end: bytes.length,
    readField(fieldCodec, pathSegment = '') {
      const parentPath = path;
      const parentOffset = fieldOffset;
      path += pathSegment;
      fieldOffset = reader.offset;
      const layout = layouts.get(fieldCodec);
      const value = layout ? layout.read(reader) : readLeafField(reader, fieldCodec);
      path = parentPath;
      fieldOffset = parentOffset;
      return value;
    },
  };
  try {
    return [reader.readField(codec), reader.offset];
  } catch (cause) {
    throw createFieldError('decode-failed', path, cause, ` (at offset ${fieldOffset})`);
  }
}

function encodeComposite<T>(codec: Codec<T>, compositeValue: T): Uint8Array {
  let path = '';
  const encodeField: FieldEncoder = (fieldCodec, value, pathSegment = '') => {
    const parentPath = path;
    path += pathSegment;
    const parts = layouts.get(fieldCodec)?.write(value, encodeField) ?? [fieldCodec.encode(value)];
    const bytes = concatByteArrays(parts);
    const expectedLength = fieldCodec.size ?? bytes.length;
    if (bytes.length !== expectedLength) throw createEncodeError(bytes.length, `${expectedLength} bytes`);
    path = parentPath;
    return bytes;
  };
  try {
    return encodeField(codec, compositeValue);
  } catch (cause) {
    throw createFieldError('encode-failed', path, cause);
  }
}

interface CompositeOptions<T> extends Layout<T> {
  /** The fixed size in bytes. `NaN`, which results from arithmetic on a missing size, means that there is none. */
  size?: number;
  /** Whether `read` finds the end of a value by itself. If so, the codec gets a `measure` function. */
  isSelfDelimiting: boolean;
}

export function createCompositeCodec<T>(options: CompositeOptions<T>): Codec<T> {
  const codec: Codec<T> = {
    size: isNonNegativeInteger(options.size) ? options.size : undefined,
    decode: (bytes) => decodeFirstValue(codec, bytes)[0],
    encode: (value) => encodeComposite(codec, value),
  };
  if (options.isSelfDelimiting) codec.measure = (bytes) => codec.size ?? decodeFirstValue(codec, bytes)[1];
  layouts.set(codec, options);
  return codec;
}
