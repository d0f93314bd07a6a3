import { concatBytes } from 'blueproxy';
import { FRAME_HEADER_BYTES, getFrameLength } from '../messages.ts';

/** Simulates Zephyr's pool of frame buffers and its packet reassembly. Data that does not fit is silently dropped. */
export class BufferPool {
  /** The number of buffers that contain a request whose response has not been sent. */
  #usedCount = 0;
  #partialFrame?: Uint8Array;
  readonly size: number;
  readonly count: number;
  readonly #supportsReassembly: boolean;

  constructor(size: number, count: number, supportsReassembly: boolean) {
    this.size = size;
    this.count = count;
    this.#supportsReassembly = supportsReassembly;
  }

  get hasFreeBuffer(): boolean {
    return this.#usedCount + (this.#partialFrame ? 1 : 0) < this.count;
  }

  /** Returns the frame that `packet` completes, if any. The frame occupies a buffer until `releaseBuffer` is called. */
  addPacket(packet: Uint8Array): Uint8Array | undefined {
    const isFirstPacket = !this.#partialFrame;
    if (isFirstPacket && (packet.length < FRAME_HEADER_BYTES || this.#usedCount >= this.count)) return undefined;
    const frame = this.#partialFrame ? concatBytes(this.#partialFrame, packet) : packet;
    const expectedLength = this.#supportsReassembly ? getFrameLength(frame) : frame.length;
    this.#partialFrame = undefined;
    if (expectedLength > this.size || frame.length > expectedLength) return undefined;
    if (frame.length < expectedLength) {
      this.#partialFrame = frame;
      return undefined;
    }
    this.#usedCount++;
    return frame;
  }

  releaseBuffer(): void {
    this.#usedCount--;
  }

  dropPartialFrame(): void {
    this.#partialFrame = undefined;
  }
}
