import { invalid } from '../util/errors.ts';

const ADDRESS = /^[\da-f]{2}([:-]?)(?:[\da-f]{2}\1){4}[\da-f]{2}$/i;
const APPLE_IDENTIFIER = /^[\da-f]{8}(-?)(?:[\da-f]{4}\1){3}[\da-f]{12}$/i;

/**
 * Normalizes a peripheral id, and trims whitespace around it.
 * @returns Lowercase hex digits without separators for a Bluetooth address or an Apple identifier. Any other id is
 * opaque and case-sensitive.
 * @throws BleError `invalid-argument` if `id` is not a non-empty string.
 */
export function canonicalId(id: string): string {
  const text = typeof id === 'string' && id.trim();
  if (!text) throw invalid('A peripheral id must be a non-empty string');
  return ADDRESS.test(text) || APPLE_IDENTIFIER.test(text) ? text.replace(/[:-]/g, '').toLowerCase() : text;
}
