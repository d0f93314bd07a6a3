// Hermes and jsdom may lack TextDecoder and TextEncoder, which this library does not need. Both functions copy, because
// under Jest a byte array can belong to another realm, which the library and Jest's matchers reject.
import { utf8fromStringLoose, utf8toString, utf8toStringLoose } from '@exodus/bytes/utf8.js';
import type { Bytes } from './bytes.ts';

/** Decodes UTF-8, and keeps a byte order mark. A malformed sequence becomes U+FFFD, or throws if `strict` is set. */
export function decodeUtf8(bytes: Uint8Array, { strict = false } = {}): string {
  return (strict ? utf8toString : utf8toStringLoose)(new Uint8Array(bytes));
}

/** Encodes `text` as UTF-8. A lone surrogate becomes U+FFFD. */
export function encodeUtf8(text: string): Bytes {
  return new Uint8Array(utf8fromStringLoose(text));
}
