import { utf8toString } from '@exodus/bytes/utf8.js';
import { codecs, fromHex, toHex } from 'blueproxy';
import { createInvalidArgumentError } from '../arguments.ts';
import { KEY_BYTES } from './protocol.ts';
import { type LockSecret, createServerCredential } from './secret.ts';

const FORMAT_VERSION = '1';
const MAX_FILE_LENGTH = 65_536;

/** Formats bytes as a C string literal. Octal escapes make it independent of the compiler's source encoding. */
function formatCString(bytes: Uint8Array): string {
  const escaped = Array.from(bytes, (byte) => {
    const character = String.fromCharCode(byte);
    if (byte < 0x20 || byte > 0x7e) return `\\${byte.toString(8).padStart(3, '0')}`;
    return '"\\?'.includes(character) ? `\\${character}` : character;
  });
  return `"${escaped.join('')}"`;
}

/** Parses the C string literal `value` of the macro `name` as UTF-8. */
function parseCString(name: string, value: string): string {
  const content = /^"((?:[^"\\]|\\["'\\?]|\\[0-3][0-7]{2})*)"$/.exec(value)?.[1];
  if (content === undefined)
    throw createInvalidArgumentError(`${name} must be one string in double quotes, escaped with \\" \\\\ or \\ooo`);
  const bytes = [...content.matchAll(/\\(\d{3})|\\?(.)/gsu)].flatMap(([, octal, character]) =>
    octal ? [parseInt(octal, 8)] : [...codecs.utf8.encode(character!)],
  );
  try {
    // `codecs.utf8` would remove trailing NUL bytes, which are valid in a password.
    return utf8toString(Uint8Array.from(bytes));
  } catch {
    throw createInvalidArgumentError(`${name} is not UTF-8`);
  }
}

/** Returns the value of each `#define LOCK_*` macro by name. */
function parseDefinitions(text: string): Map<string, string> {
  // Remove comments, but keep string literals. The closing quote is optional, because otherwise a line with many
  // unterminated quotes would be rescanned from each of them, in quadratic time.
  const code = text.replace(
    /("(?:[^"\\\r\n]|\\.)*"?)|\/\/.*|\/\*[^]*?(?:\*\/|$)/g,
    (_, stringLiteral = ' ') => stringLiteral,
  );
  const definitions = new Map<string, string>();
  for (const line of code.split(/[\r\n]/)) {
    const [, name, value = ''] = /^#\s*define\s+(LOCK_\w+)(.*)/s.exec(line.trim()) ?? [];
    if (!name) continue;
    if (definitions.has(name)) throw createInvalidArgumentError(`The secret file defines ${name} twice`);
    definitions.set(name, value.trim());
  }
  return definitions;
}

function format(secret: LockSecret): string {
  const credential = createServerCredential(secret);
  let definition: string;
  if ('password' in credential) definition = `LOCK_PASSWORD ${formatCString(credential.password)}`;
  else if (ArrayBuffer.isView(credential.key)) definition = `LOCK_KEY "${toHex(credential.key)}"`;
  else
    throw createInvalidArgumentError('secret.key must be a Uint8Array: a CryptoKey cannot be written to a secret file');
  return [
    '// Whoever has this file can open the lock. Keep it out of version control.',
    `#define LOCK_SECRET_FORMAT ${FORMAT_VERSION}`,
    `#define ${definition}`,
    '',
  ].join('\n');
}

function parse(text: string): LockSecret {
  if (typeof text !== 'string' || text.length > MAX_FILE_LENGTH)
    throw createInvalidArgumentError(`The secret file must be a string of at most ${MAX_FILE_LENGTH} characters`);
  const definitions = parseDefinitions(text);
  const password = definitions.get('LOCK_PASSWORD');
  const key = definitions.get('LOCK_KEY');
  if ((definitions.get('LOCK_SECRET_FORMAT') ?? FORMAT_VERSION) !== FORMAT_VERSION) {
    throw createInvalidArgumentError(
      `LOCK_SECRET_FORMAT is not ${FORMAT_VERSION}: the secret file requires a newer blueproxy`,
    );
  }
  if (password !== undefined && key === undefined) {
    const secret = { password: parseCString('LOCK_PASSWORD', password) };
    // Called for its validation only.
    createServerCredential(secret);
    return secret;
  }
  if (key === undefined || password !== undefined) {
    throw createInvalidArgumentError('The secret file must define either LOCK_KEY or LOCK_PASSWORD');
  }
  if (!/^"[0-9a-f]{64}"$/i.test(key))
    throw createInvalidArgumentError(`LOCK_KEY must be ${KEY_BYTES * 2} hex digits in double quotes`);
  return { key: fromHex(key.slice(1, -1)) };
}

/**
 * Writes and parses the C header that contains the secret of the lock's firmware. A client can read its secret from the
 * same file. Error messages never quote the input.
 *
 * ```ts
 * import { writeFileSync } from 'node:fs';
 * import { lockSecretFile } from 'blueproxy/devices';
 *
 * const key = crypto.getRandomValues(new Uint8Array(32));
 * writeFileSync(lockSecretFile.name, lockSecretFile.format({ key }), { mode: 0o600, flag: 'wx' });
 * ```
 */
export const lockSecretFile: {
  /** The file name that the sketches include from their own directory. */
  readonly name: 'lock_secret.h';
  /**
   * Returns the text of the header.
   * @param secret - A password of 1 to 128 bytes of UTF-8, or a key of 32 bytes.
   * @throws BleError `invalid-argument` if the secret is invalid.
   */
  format(secret: LockSecret): string;
  /**
   * Returns the secret that a header defines.
   * @param text - The contents of the header.
   * @throws BleError `invalid-argument` if the text is malformed or has an unsupported format version.
   */
  parse(text: string): LockSecret;
} = { name: 'lock_secret.h', format, parse };
