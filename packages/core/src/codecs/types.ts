import type { Bytes } from '../util/bytes.ts';

/** Converts a value to bytes and back. If a function throws, the call rejects with `encode-failed` or `decode-failed`. */
export interface Codec<T> {
  /** Converts bytes to a value. The library passes a copy, which the codec may keep or modify. */
  decode: (bytes: Bytes) => T;
  /** Converts a value to any `Uint8Array`. The buffer type is `any` so that the result can be passed to `decode`. */
  encode: (value: T) => Uint8Array<any>;
  /** The encoded length in bytes, if it is fixed. Every field of a struct except the last needs `size` or `measure`. */
  readonly size?: number;
  /**
   * For a self-delimiting value: returns the length in bytes of the value at the start of `bytes`. Throws if `bytes` is
   * too short to determine it.
   */
  measure?: (bytes: Bytes) => number;
}
