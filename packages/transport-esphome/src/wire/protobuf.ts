// The subset of protobuf that ESPHome's API uses: varints and length-delimited fields, without a schema.
// @bufbuild/protobuf is not used because it would triple the entry point's size, and decodes advertisements no faster.

type Scalar = number | bigint | boolean | string | Uint8Array;

/** The fields of a message to encode, by field number. An array is a repeated field. */
export type Body = Readonly<Record<number, Scalar | readonly Scalar[] | undefined>>;

const WIRE_TYPE_VARINT = 0;
const WIRE_TYPE_LENGTH_DELIMITED = 2;
/** The byte count of each fixed-size wire type. Such fields are skipped. */
const FIXED_SIZE_BYTES: Record<number, number> = { 1: 8, 5: 4 };
const MAX_TEXT_BYTES = 80;
const EMPTY_BUFFER = /* @__PURE__ */ Buffer.alloc(0);

/** A negative value is encoded as 64-bit two's complement, which takes ten bytes. */
export function encodeVarint(value: number | bigint): number[] {
  const bytes: number[] = [];
  if (typeof value === 'number' && value >= 0) {
    // Arithmetic instead of shifts, which would truncate a 48-bit address to 32 bits.
    for (; value > 0x7f; value = Math.floor(value / 0x80)) bytes.push((value % 0x80) + 0x80);
    return [...bytes, value];
  }
  let remainder = BigInt.asUintN(64, BigInt(value));
  for (; remainder > 0x7fn; remainder >>= 7n) bytes.push(Number(remainder & 0x7fn) | 0x80);
  return [...bytes, Number(remainder)];
}

/** Encodes a message. Zero, false and empty values are omitted, except as elements of a repeated field. */
export function encode(body: Body): Buffer {
  const chunks: Uint8Array[] = [];
  const addField = (fieldNumber: number, value: Scalar): void => {
    if (typeof value === 'string') return addField(fieldNumber, Buffer.from(value));
    if (typeof value === 'boolean') return addField(fieldNumber, Number(value));
    if (typeof value === 'object') {
      const tag = encodeVarint(fieldNumber * 8 + WIRE_TYPE_LENGTH_DELIMITED);
      chunks.push(Buffer.from([...tag, ...encodeVarint(value.length)]), value);
    } else {
      const tag = encodeVarint(fieldNumber * 8 + WIRE_TYPE_VARINT);
      chunks.push(Buffer.from([...tag, ...encodeVarint(value)]));
    }
  };
  for (const [key, value] of Object.entries(body)) {
    if (Array.isArray(value)) {
      for (const element of value) addField(Number(key), element);
    } else if (value && (value as Uint8Array).length !== 0) {
      addField(Number(key), value as Scalar);
    }
  }
  return Buffer.concat(chunks);
}

class WireReader {
  readonly #bytes: Buffer;
  #offset = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get isAtEnd(): boolean {
    return this.#offset >= this.#bytes.length;
  }

  /** Returns a number for up to 49 bits, which is enough for an address, and a bigint for more. */
  readVarint(): number | bigint {
    let lowBits = 0;
    for (let scale = 1; scale < 2 ** 49; scale *= 0x80) {
      const byte = this.#readByte();
      lowBits += (byte & 0x7f) * scale;
      if (byte < 0x80) return lowBits;
    }
    let value = BigInt(lowBits);
    for (let shift = 49n; shift < 70n; shift += 7n) {
      const byte = this.#readByte();
      value |= BigInt(byte & 0x7f) << shift;
      if (byte < 0x80) return BigInt.asUintN(64, value);
    }
    throw new RangeError('a varint is longer than 10 bytes');
  }

  readBytes(length: number): Buffer {
    const start = this.#offset;
    if (length > this.#bytes.length - start) throw new RangeError(`a field of ${length} bytes is truncated`);
    this.#offset += length;
    return this.#bytes.subarray(start, this.#offset);
  }

  #readByte(): number {
    if (this.isAtEnd) throw new RangeError('a varint is truncated');
    return this.#bytes[this.#offset++]!;
  }
}

type FieldValue = number | bigint | Buffer;

/**
 * A decoded message. A field that is absent, or has another wire type than the getter expects, reads as zero or empty.
 * Malformed input throws a `RangeError`, from the constructor or from the getter that decodes a nested value.
 */
export class Fields {
  readonly #fieldNumbers: number[] = [];
  readonly #values: FieldValue[] = [];

  constructor(bytes: Buffer) {
    const reader = new WireReader(bytes);
    while (!reader.isAtEnd) {
      const tag = Number(reader.readVarint());
      const wireType = tag % 8;
      if (wireType === WIRE_TYPE_VARINT || wireType === WIRE_TYPE_LENGTH_DELIMITED) {
        const valueOrLength = reader.readVarint();
        this.#fieldNumbers.push(Math.floor(tag / 8));
        this.#values.push(wireType === WIRE_TYPE_VARINT ? valueOrLength : reader.readBytes(Number(valueOrLength)));
      } else if (FIXED_SIZE_BYTES[wireType]) {
        reader.readBytes(FIXED_SIZE_BYTES[wireType]);
      } else {
        throw new RangeError(`a field has the unsupported wire type ${wireType}`);
      }
    }
  }

  getNumber(fieldNumber: number): number {
    const value = this.#getLastValue(fieldNumber);
    if (typeof value === 'bigint') return Number(BigInt.asIntN(64, value));
    return typeof value === 'number' ? value : 0;
  }

  getBoolean(fieldNumber: number): boolean {
    return this.getNumber(fieldNumber) !== 0;
  }

  /** Reads an `int32`, whether or not the sender sign-extended it to 64 bits. */
  getInt32(fieldNumber: number): number {
    return this.getNumber(fieldNumber) | 0;
  }

  /** Reads a zigzag-encoded `sint32`. */
  getSint32(fieldNumber: number): number {
    const value = this.getNumber(fieldNumber);
    return (value >>> 1) ^ -(value & 1);
  }

  /** Returns a view of the frame's buffer. Copy it before storing it. */
  getBytes(fieldNumber: number): Buffer {
    const value = this.#getLastValue(fieldNumber);
    return typeof value === 'object' ? value : EMPTY_BUFFER;
  }

  /** Reads a string as `decodePrintableText` does. */
  getText(fieldNumber: number): string {
    return decodePrintableText(this.getBytes(fieldNumber));
  }

  getMessages(fieldNumber: number): Fields[] {
    return this.#getAllValues(fieldNumber).flatMap((value) => (typeof value === 'object' ? new Fields(value) : []));
  }

  /** Reads a repeated `uint64`, packed or not. */
  getUint64List(fieldNumber: number): bigint[] {
    return this.#getAllValues(fieldNumber).flatMap((value) => {
      if (typeof value !== 'object') return BigInt(value);
      const reader = new WireReader(value);
      const elements: bigint[] = [];
      while (!reader.isAtEnd) elements.push(BigInt(reader.readVarint()));
      return elements;
    });
  }

  #getLastValue(fieldNumber: number): FieldValue | undefined {
    const index = this.#fieldNumbers.lastIndexOf(fieldNumber);
    return index < 0 ? undefined : this.#values[index];
  }

  #getAllValues(fieldNumber: number): FieldValue[] {
    return this.#values.filter((_, index) => this.#fieldNumbers[index] === fieldNumber);
  }
}

/** Decodes untrusted UTF-8 for display: at most `MAX_TEXT_BYTES`, with `?` for each control character. */
export function decodePrintableText(bytes: Buffer): string {
  return bytes.toString('utf8', 0, MAX_TEXT_BYTES).replace(/\p{C}/gu, '?');
}
