import { invalid, messageOf } from 'blueproxy/transport';
import type { Recording } from './recording.ts';
import { validateNesting, validateRecording } from './validate.ts';

/** The keys of the arrays whose items are each written on a single line. */
const SINGLE_LINE_ITEM_KEYS = ['events', 'characteristics', 'unnamed'];

/**
 * The control, format and line-separator characters that `JSON.stringify` does not escape, and all surrogates, which
 * include the invisible tag characters. They are listed because not every Hermes version supports `\p{Cf}`.
 */
const UNSAFE_CHARACTERS =
  /[\x7f-\x9f\xad\u0600-\u0605\u061c\u06dd\u070f\u0890\u0891\u08e2\u180e\u200b-\u200f\u2028-\u202e\u2060-\u206f\ufeff\ufff9-\ufffb\ud800-\udfff]/g;

function escapeCharacter(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** @param key - The name of the field that holds `value`. */
function formatJson(value: unknown, indent: string, key = ''): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  const innerIndent = `${indent}  `;
  let lines: string[];
  if (Array.isArray(value)) {
    const hasSingleLineItems = SINGLE_LINE_ITEM_KEYS.includes(key);
    lines = value.map((item) => (hasSingleLineItems ? JSON.stringify(item) : formatJson(item, innerIndent)));
  } else {
    lines = Object.entries(value)
      .filter(([, field]) => field !== undefined)
      .map(([name, field]) => `${JSON.stringify(name)}: ${formatJson(field, innerIndent, name)}`);
  }
  const [open, close] = Array.isArray(value) ? '[]' : '{}';
  if (lines.length === 0) return `${open}${close}`;
  return `${open}\n${innerIndent}${lines.join(`,\n${innerIndent}`)}\n${indent}${close}`;
}

/**
 * Serializes a recording as JSON with one event on each line, so that diffs are readable. Control characters and
 * invisible characters, such as bidi overrides, are escaped.
 * @param recording - The recording. Its fields are not validated.
 * @returns The text of the file, which ends with a line feed.
 * @throws BleError `invalid-argument` if `recording` is nested more than 64 levels deep.
 */
export function formatRecording(recording: Recording): string {
  validateNesting(recording);
  return `${formatJson(recording, '').replace(UNSAFE_CHARACTERS, escapeCharacter)}\n`;
}

/**
 * Parses and validates the text of a recording file.
 * @param text - JSON, with or without a byte order mark.
 * @returns The recording. Unknown keys are preserved.
 * @throws BleError `invalid-argument` if `text` is not a valid recording of version 1. The message has the path of the
 * invalid field, or the line of the syntax error if the JavaScript engine reports a position.
 */
export function parseRecording(text: string): Recording {
  if (typeof text !== 'string') throw invalid(`text must be a string, received ${typeof text}`);
  let value: unknown;
  try {
    value = JSON.parse(text.replace(/^\ufeff/, ''));
  } catch (error) {
    // The engine's message may quote the text, which could be a password file that was passed by mistake.
    const position = /position (\d+)/.exec(messageOf(error))?.[1];
    const location = position ? `, at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw invalid(`The recording is not valid: it is not JSON, or is truncated${location}`);
  }
  return validateRecording(value);
}
