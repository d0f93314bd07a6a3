import type { Bytes } from '../util/bytes.ts';
import { fixedLength, lengthPrefixed } from './counted-framings.ts';
import { delimited, lines, raw } from './delimited-framings.ts';
import type { FixedLengthOptions, Framing, LengthPrefixedOptions } from './types.ts';

/**
 * The built-in framings. A channel takes a factory, and creates a new framing for each connection. `raw` and `lines` are
 * factories. The others return a factory, and throw `invalid-argument` for invalid options.
 */
export const framings: {
  /** Splits outgoing bytes into packets. Each received packet is one message. */
  raw(): Framing<Uint8Array, Bytes>;
  /** UTF-8 lines, sent with LF and received with LF or CR LF. A received line over 65,536 bytes is `overflow`. */
  lines(): Framing<string>;
  /**
   * Messages that are each followed by `delimiter`. Sending a message that contains it is `encode-failed`. A received
   * message over 65,536 bytes is `overflow`.
   */
  delimited(delimiter: Uint8Array): () => Framing<Uint8Array, Bytes>;
  /** Receives frames of a fixed length. Outgoing messages may have any length. */
  fixedLength(options: FixedLengthOptions): () => Framing<Uint8Array, Bytes>;
  /**
   * Frames with a length field. A message is the whole frame, `offset + length.size + value + adjust` bytes long. In an
   * outgoing frame, the length field must be correct, or 0 to have it filled in.
   */
  lengthPrefixed(options: LengthPrefixedOptions): () => Framing<Uint8Array, Bytes>;
} = { raw, lines, delimited, fixedLength, lengthPrefixed };
