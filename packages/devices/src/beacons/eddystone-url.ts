import type { Codec } from 'blueproxy';
import { createCodecError } from '../codec-helpers.ts';

// Schemes and expansions are encoded as their array index. An entry precedes any entry that is a prefix of it, so that
// the encoder finds the longest match first.
const SCHEMES = ['http://www.', 'https://www.', 'http://', 'https://'];
const DOMAINS = ['.com', '.org', '.edu', '.net', '.info', '.biz', '.gov'];
const EXPANSIONS = /* @__PURE__ */ (() => [...DOMAINS.map((domain) => `${domain}/`), ...DOMAINS])();
const MAX_URL_BYTES = 18;

const isVisibleAscii = (code: number): boolean => code > 0x20 && code < 0x7f;

/** Eddystone's compressed URL: one scheme byte, followed by up to 17 bytes. */
export const compressedUrlCodec: Codec<string> = {
  decode(bytes) {
    let url = SCHEMES[bytes[0] ?? -1];
    if (!url || bytes.length > MAX_URL_BYTES)
      throw createCodecError('decode', 'expected a URL scheme and up to 17 bytes');
    for (const code of bytes.subarray(1)) {
      const text = isVisibleAscii(code) ? String.fromCharCode(code) : EXPANSIONS[code];
      if (!text)
        throw createCodecError('decode', `expected a visible ASCII character or an expansion code, received ${code}`);
      url += text;
    }
    return url;
  },
  encode(url) {
    const schemeIndex = SCHEMES.findIndex((scheme) => String(url).startsWith(scheme));
    if (schemeIndex < 0) throw createCodecError('encode', 'expected an http or https URL');
    const bytes = [schemeIndex];
    for (let index = SCHEMES[schemeIndex]!.length; index < url.length;) {
      const expansionIndex = EXPANSIONS.findIndex((text) => url.startsWith(text, index));
      if (!isVisibleAscii(url.charCodeAt(index)))
        throw createCodecError('encode', 'expected a URL of visible ASCII characters');
      bytes.push(expansionIndex < 0 ? url.charCodeAt(index) : expansionIndex);
      if (bytes.length > MAX_URL_BYTES)
        throw createCodecError('encode', 'the compressed URL exceeds 17 bytes after its scheme');
      index += EXPANSIONS[expansionIndex]?.length ?? 1;
    }
    return Uint8Array.from(bytes);
  },
};
