import { toHex } from 'blueproxy';

/** Control characters, line breaks, and format characters such as bidi overrides. Emoji and Persian need ZWJ and ZWNJ. */
const UNSAFE_CHARACTERS = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}]|(?![\u200c\u200d])\p{Cf}/gu;
/** No script needs more than four consecutive combining marks, and more would be drawn over the adjacent lines. */
const EXCESS_COMBINING_MARKS = /(\p{M}{4})\p{M}+/gu;
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

const formatCode = (code: number, digitCount: number): string => code.toString(16).padStart(digitCount, '0');

function escapeCharacter(character: string): string {
  const code = character.codePointAt(0)!;
  return SHORT_ESCAPES[character] ?? (code < 0x100 ? `\\x${formatCode(code, 2)}` : `\\u{${formatCode(code, 4)}}`);
}

/** Converts untrusted text to a single line that cannot control a terminal. */
export function escapeText(text: string): string {
  return text.replace(UNSAFE_CHARACTERS, escapeCharacter).replace(EXCESS_COMBINING_MARKS, '$1…');
}

function replaceJsonValue(this: Record<string, unknown>, key: string, value: unknown): unknown {
  // `value` is the result of `toJSON`, which a Buffer has.
  const original = this[key];
  if (original instanceof Uint8Array) return toHex(original);
  return typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;
}

function escapeJsonCharacter(character: string): string {
  const codeUnits = character.split('');
  return codeUnits.map((unit) => `\\u${formatCode(unit.charCodeAt(0), 4)}`).join('');
}

/** Serializes losslessly to one line of JSON that cannot control a terminal. Bytes and non-finite numbers become strings. */
export function toJson(value: unknown): string {
  return JSON.stringify(value, replaceJsonValue).replace(UNSAFE_CHARACTERS, escapeJsonCharacter);
}
