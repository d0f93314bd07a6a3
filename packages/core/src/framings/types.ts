import type { Codec } from '../codecs/types.ts';
import type { Bytes } from '../util/bytes.ts';

/** Splits outgoing messages of type `Out` into packets, and reassembles incoming packets into messages of type `In`. */
export interface Framing<Out, In = Out> {
  /** Splits `message` into packets of at most `packetSize` bytes. An exception is reported as `encode-failed`. */
  encode(message: Out, packetSize: number): Iterable<Uint8Array>;
  /**
   * Returns the messages that `packet` completes, and may buffer the remainder for the next call. An exception reaches
   * the channel's listeners as `decode-failed`.
   */
  decode(packet: Bytes): Iterable<In>;
  /** Called when packets may have been missed. Discards the partial message that `decode` has buffered. */
  reset?(): void;
}

export type ByteFraming = Framing<Uint8Array, Bytes>;

/** The options of `framings.fixedLength`. */
export interface FixedLengthOptions {
  /** The length of a received frame in bytes, including `start`. */
  length: number;
  /** The marker that received frames start with. Bytes before it are skipped. */
  start?: Uint8Array;
}

/** The options of `framings.lengthPrefixed`. */
export interface LengthPrefixedOptions {
  /** The codec of the length field. It must have a fixed `size`. */
  length: Codec<number>;
  /** The offset of the length field in the frame, in bytes. Default: the length of `start`. */
  offset?: number;
  /**
   * The number of bytes after the length field that it does not count, such as a checksum. Negative if the field also
   * counts the header. Default: 0.
   */
  adjust?: number;
  /** The marker that received frames start with. Bytes before it are skipped. */
  start?: Uint8Array;
  /** The maximum length of a received frame in bytes. A longer one is `overflow`. Default: 65,536. */
  maxLength?: number;
}
