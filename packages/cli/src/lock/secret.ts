// In this file, `subject` is the name of a secret's source in error messages. They never quote the secret.
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { type LockSecret, lockSecretFile } from 'blueproxy/devices';
import { CliError, createInputError, toCliError } from '../cli-error.ts';
import { readInputFile, stripComments } from '../input/files.ts';
import { parseHex } from '../input/hex.ts';
import { promptSecret } from '../terminal/prompt.ts';

export interface SecretFiles {
  keyFile?: string;
  passwordFile?: string;
}

interface PromptOptions {
  lockLabel: string;
  signal: AbortSignal;
}

export const KEY_LENGTH_BYTES = 32;
const MAX_FILE_BYTES = 65_536;
const KEY_VARIABLE = 'BLUEPROXY_LOCK_KEY';
const PASSWORD_VARIABLE = 'BLUEPROXY_LOCK_PASSWORD';

/** Matches 48 of a key's 64 digits, so that it also detects a key that was copied incompletely. */
function looksLikeKey(text: string): boolean {
  return /[\da-f]{48}/i.test(text.replace(/0x|\\x|[\s:,-]/gi, ''));
}

/** U+FFFD replaces an invalid byte, and NUL indicates UTF-16 with no byte order mark, which would defeat `looksLikeKey`. */
function validateEncoding(password: string, subject: string): void {
  if (password.includes('\ufffd') || password.includes('\0')) {
    throw createInputError(`${subject} is not UTF-8, or UTF-16 with a byte order mark`);
  }
}

function parseKey(text: string, subject: string): LockSecret {
  const key = parseHex(text, subject);
  if (key.length === KEY_LENGTH_BYTES) return { key };
  throw createInputError(`${subject} has ${key.length * 2} hex digits, but a key has ${KEY_LENGTH_BYTES * 2}`);
}

function parsePassword(text: string, subject: string): LockSecret {
  validateEncoding(text, subject);
  // Spaces on the password's line are part of it. Blank lines before and after it are ignored.
  const lines = text.split(/[\r\n]/);
  const [password, extraLine] = lines.length === 1 ? lines : lines.filter((line) => line.trim() !== '');
  if (!password) throw createInputError(`${subject} is empty`);
  if (extraLine !== undefined) throw createInputError(`${subject} has more than one line`);
  // A password is transmitted in plaintext, so sending a key as a password would disclose it.
  if (looksLikeKey(password)) {
    throw createInputError(
      `${subject} looks like a key, so it was not sent as a password. Use --key-file or ${KEY_VARIABLE}`,
    );
  }
  return { password };
}

function parseSecretHeader(text: string, subject: string): LockSecret {
  let secret: LockSecret;
  try {
    secret = lockSecretFile.parse(text);
  } catch (error) {
    throw createInputError(`${subject} cannot be used`).withSentence(toCliError(error).message);
  }
  if ('password' in secret) validateEncoding(secret.password, subject);
  return secret;
}

/** Either option also accepts the firmware's lock_secret.h, which declares whether it has a key or a password. */
export async function readSecretFile({ keyFile, passwordFile }: SecretFiles): Promise<LockSecret | undefined> {
  const path = keyFile ?? passwordFile;
  if (path === undefined) return undefined;
  const description = keyFile === undefined ? 'The password file' : 'The key file';
  // If a key was passed instead of a path, errors must not quote it.
  const shouldOmitPath = path === '-' || /^[\s\dxa-f:,-]{48,}$/i.test(path);
  const subject = shouldOmitPath ? description : `${description} ${path}`;
  const text = legacyHookDecode(await readInputFile(path, MAX_FILE_BYTES, subject));
  if (/#\s*define\s/.test(text)) return parseSecretHeader(text, subject);
  return keyFile === undefined ? parsePassword(text, subject) : parseKey(stripComments(text), subject);
}

function readSecretFromEnvironment(): LockSecret | undefined {
  const { [KEY_VARIABLE]: key, [PASSWORD_VARIABLE]: password } = process.env;
  if (key && password) {
    throw new CliError('ambiguous', `Both ${KEY_VARIABLE} and ${PASSWORD_VARIABLE} are set: unset one`);
  }
  if (key) return parseKey(key, KEY_VARIABLE);
  return password ? parsePassword(password, PASSWORD_VARIABLE) : undefined;
}

async function readSecretFromPrompt({ lockLabel, signal }: PromptOptions): Promise<LockSecret> {
  if (!process.stdin.isTTY) {
    const sources = `--key-file, --password-file, ${KEY_VARIABLE} or ${PASSWORD_VARIABLE}`;
    throw createInputError(`Cannot prompt for the secret, because standard input is not a terminal. Use ${sources}`);
  }
  const input = await promptSecret(`Password or key for ${lockLabel}: `, signal);
  return looksLikeKey(input) ? parseKey(input, 'The key') : parsePassword(input, 'The password');
}

/** Returns the secret from the first of: the options, the environment, the file saved for this lock, and a prompt. */
export async function resolveSecret(
  options: SecretFiles,
  getSavedFiles: () => SecretFiles,
  promptOptions: PromptOptions,
): Promise<LockSecret> {
  return (
    (await readSecretFile(options)) ??
    readSecretFromEnvironment() ??
    (await readSecretFile(getSavedFiles())) ??
    (await readSecretFromPrompt(promptOptions))
  );
}
