import { readUint16 } from './bytes.ts';

/** Reassembles the fragments of one direction of a channel. Each frame starts with the 16-bit length of its payload. */
export class Reassembler {
  readonly #headerBytes: number;
  /** Views of the file, so that a corrupt length field allocates no memory. */
  #fragments: Uint8Array[] = [];
  #length = 0;
  #expectedLength = Infinity;

  constructor(headerBytes: number) {
    this.#headerBytes = headerBytes;
  }

  get hasPartialFrame(): boolean {
    return this.#fragments.length > 0;
  }

  /** Returns the frame if `fragment` completes it. The result includes any bytes beyond the declared length. */
  addFragment(fragment: Uint8Array): Uint8Array | undefined {
    if (fragment.length === 0) return undefined;
    this.#fragments.push(fragment);
    this.#length += fragment.length;
    if (this.#expectedLength === Infinity && this.#length >= 2) {
      this.#expectedLength = this.#headerBytes + readUint16(this.#concatFragments(), 0);
    }
    return this.#length >= this.#expectedLength ? this.flush() : undefined;
  }

  /** Returns the buffered bytes, and clears the buffer. */
  flush(): Uint8Array {
    const frame = this.#concatFragments();
    this.#fragments = [];
    this.#length = 0;
    this.#expectedLength = Infinity;
    return frame;
  }

  /** `concatBytes` is not used, because a frame can have 65,539 fragments, too many to pass as arguments. */
  #concatFragments(): Uint8Array {
    if (this.#fragments.length === 1) return this.#fragments[0]!;
    const frame = new Uint8Array(this.#length);
    let offset = 0;
    for (const fragment of this.#fragments) {
      frame.set(fragment, offset);
      offset += fragment.length;
    }
    return frame;
  }
}
