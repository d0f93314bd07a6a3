import { fromHex } from 'blueproxy';
import { createInputError } from '../cli-error.ts';

/** Programs print a list of bytes in decimal: [10, 20, 30]. A value from 00 to 09 is the same in both bases. */
function mayBeDecimalList(text: string, groups: string[]): boolean {
  const unprefixed = groups.filter((group) => !/^0x|^0\d$/i.test(group));
  return /[[{,]/.test(text) && unprefixed.length > 0 && unprefixed.every((group) => /^\d+$/.test(group));
}

/**
 * Parses 0a1b, 0x0A1B, 0a 1b, 0A:1B, 0a-1b, \x0a\x1b or {0x0a, 0x1b}.
 * @param subject - The name of the input in error messages. They never quote `text`, because it may be a key.
 */
export function parseHex(text: string, subject: string): Uint8Array {
  const rawGroups = text
    .trim()
    .replace(/^[[{<"'](.*)[\]}>"']$/s, '$1')
    .replaceAll('\\x', ' 0x')
    .split(/[\s:,-]+/)
    .filter(Boolean);
  const groups = rawGroups.map((group) => group.replace(/^0x/i, ''));
  if (groups.length === 0) throw createInputError(`${subject} is empty`);
  // A leading dash is a minus sign. Treating it as a separator would write a different number.
  if (/^\s*-/.test(text) || !groups.every((group) => /^[\da-f]+$/i.test(group))) {
    throw createInputError(`${subject} is not hex, such as 0a1b`);
  }
  if (mayBeDecimalList(text, rawGroups)) {
    throw createInputError(
      `${subject} is ambiguous: its numbers could be decimal or hex. Write each byte in hex with 0x, as in 0x0a,0x14`,
    );
  }
  if (groups.some((group) => group.length % 2 === 1)) {
    throw createInputError(`${subject} has an odd number of hex digits: each byte needs two, as in 0a`);
  }
  return fromHex(groups.join(''));
}
