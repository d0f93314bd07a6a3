// The two framings of ESPHome's API:
//   plaintext: 0x00, body length (varint), message id (varint), body
//   Noise:     0x01, content length (16 bits, big-endian), content
import { encodeVarint } from './protobuf.ts';

/** A framing is identified by the indicator byte with which each of its frames starts. */
export const PLAINTEXT = 0;
export const NOISE = 1;
export type Framing = typeof PLAINTEXT | typeof NOISE;

/** The maximum content length of a Noise frame. The same limit is applied to a plaintext frame's length and id. */
export const MAX_FRAME_BYTES = 0xffff;
const MAX_VARINT_BYTES = 3;
const NOISE_HEADER_BYTES = 3;

export interface Frame {
  /** The message id. It is 0 for a Noise frame, whose id is inside the ciphertext. */
  readonly id: number;
  readonly body: Buffer;
}

/** A frame's indicator byte does not match the connection's framing. */
export class FramingMismatchError extends RangeError {
  readonly indicator: number;

  constructor(indicator: number) {
    super(`a frame starts with the unexpected byte ${indicator}`);
    this.indicator = indicator;
  }
}

export function encodePlaintextFrame(id: number, body: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from([PLAINTEXT, ...encodeVarint(body.length), ...encodeVarint(id)]), body]);
}

export function encodeNoiseFrame(content: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from([NOISE, content.length >> 8, content.length]), content]);
}

/** Splits a byte stream into frames. */
export class FrameReader {
  readonly #framing: Framing;
  #buffer: Buffer = Buffer.alloc(0);
  /** The position in `#buffer` while a header is being parsed. */
  #offset = 0;

  constructor(framing: Framing) {
    this.#framing = framing;
  }

  get bufferedByteCount(): number {
    return this.#buffer.length;
  }

  /**
   * Appends `chunk` and yields each complete frame. Bytes that the caller does not consume stay buffered for the next call.
   * @throws RangeError at a malformed header. The stream cannot be resynchronized after that.
   */
  *read(chunk: Buffer): Generator<Frame> {
    if (chunk.length > 0) this.#buffer = this.#buffer.length > 0 ? Buffer.concat([this.#buffer, chunk]) : chunk;
    for (let frame = this.#readFrame(); frame; frame = this.#readFrame()) yield frame;
  }

  /** Like the methods below, it returns `undefined` if more bytes are needed. */
  #readFrame(): Frame | undefined {
    const indicator = this.#buffer[0];
    if (indicator === undefined) return undefined;
    if (indicator !== this.#framing) throw new FramingMismatchError(indicator);
    if (this.#framing === NOISE) {
      if (this.#buffer.length < NOISE_HEADER_BYTES) return undefined;
      this.#offset = NOISE_HEADER_BYTES;
      return this.#readBody(0, this.#buffer.readUInt16BE(1));
    }
    this.#offset = 1;
    const length = this.#readVarint();
    const id = this.#readVarint();
    return length === undefined || id === undefined ? undefined : this.#readBody(id, length);
  }

  #readVarint(): number | undefined {
    let value = 0;
    for (let index = 0; index < MAX_VARINT_BYTES; index++) {
      if (this.#offset >= this.#buffer.length) return undefined;
      const byte = this.#buffer[this.#offset++]!;
      value |= (byte & 0x7f) << (7 * index);
      if (value > MAX_FRAME_BYTES) throw new RangeError(`a frame's length or id exceeds ${MAX_FRAME_BYTES}`);
      if (byte < 0x80) return value;
    }
    throw new RangeError(`a frame's length or id is longer than ${MAX_VARINT_BYTES} bytes`);
  }

  #readBody(id: number, length: number): Frame | undefined {
    const end = this.#offset + length;
    if (this.#buffer.length < end) return undefined;
    const body = this.#buffer.subarray(this.#offset, end);
    this.#buffer = this.#buffer.subarray(end);
    return { id, body };
  }
}
