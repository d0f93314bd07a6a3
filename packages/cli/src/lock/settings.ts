import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import envPaths from 'env-paths';
import * as v from 'valibot';
import { writeFileAtomically } from '../atomic-write.ts';
import { CliError, getErrorReason } from '../cli-error.ts';
import { parseDeviceId } from '../input/device-id.ts';
import { SIMULATED_LOCK } from '../simulation.ts';

/** The default lock. The path of its secret may be saved, but never the secret itself. */
export interface SavedLock {
  id: string;
  name?: string | null;
  keyFile?: string;
  passwordFile?: string;
}

const SETTINGS_VERSION = 1;
const MAX_FILE_BYTES = 2 ** 20;
const INVALID_ID_MESSAGE = 'lock.id is not a device id';

const VERSIONED_SCHEMA = v.looseObject({ version: v.pipe(v.number(), v.integer()) });
// Each schema has an explicit message, because valibot's default messages quote the value.
const LOCK_SCHEMA = v.object(
  {
    id: v.pipe(v.string(INVALID_ID_MESSAGE), v.transform(parseDeviceId), v.string(INVALID_ID_MESSAGE)),
    keyFile: v.nullish(v.string('lock.keyFile is not a string')),
    passwordFile: v.nullish(v.string('lock.passwordFile is not a string')),
    name: v.nullish(v.string('lock.name is not a string')),
  },
  INVALID_ID_MESSAGE,
);

/** The user's settings file. `--simulate` uses a separate file, so that it cannot change which real lock is opened. */
export class Settings {
  readonly path: string;
  readonly #isSimulated: boolean;

  constructor(isSimulated = false) {
    this.#isSimulated = isSimulated;
    const directory = process.env.BLUEPROXY_CONFIG_DIR || envPaths('blueproxy', { suffix: '' }).config;
    this.path = resolve(directory, isSimulated ? 'settings.simulated.json' : 'settings.json');
  }

  loadLock(): SavedLock | undefined {
    return this.#loadSettings().lock ?? (this.#isSimulated ? SIMULATED_LOCK : undefined);
  }

  /** Replaces `lock`, and preserves the file's other top-level fields. */
  saveLock(lock: SavedLock): void {
    const settings = this.#loadSettings(true);
    try {
      // A device's name can contain U+FFFD. It is escaped, so that it is not mistaken for an undecodable byte later.
      const text = `${JSON.stringify({ ...settings, lock }, undefined, 2)}\n`.replaceAll('\ufffd', '\\ufffd');
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      writeFileAtomically(this.path, text);
    } catch (error) {
      throw new CliError('file-failed', `${this.path} cannot be written: ${getErrorReason(error)}`);
    }
  }

  /** @param isForUpdate - Whether to reject a file that has undecodable bytes, which writing it back would lose. */
  #loadSettings(isForUpdate = false): { version: number; lock?: SavedLock } {
    const bytes = this.#readFile();
    if (!bytes) return { version: SETTINGS_VERSION };
    const text = legacyHookDecode(bytes);
    if (isForUpdate && text.includes('\ufffd')) {
      throw this.#createInvalidError('it is not UTF-8, or UTF-16 with a byte order mark');
    }
    const settings = this.#parseJson(text);
    if (!v.is(VERSIONED_SCHEMA, settings)) throw this.#createInvalidError('"version" is missing, or not an integer');
    if (settings.version !== SETTINGS_VERSION) {
      const reason = `has version ${settings.version}, and this release reads version ${SETTINGS_VERSION}`;
      throw new CliError('bad-settings', `${this.path} ${reason}. Update blueproxy, or move the file`);
    }
    return { ...settings, lock: this.#parseLock(settings.lock) };
  }

  /** Returns undefined if the file does not exist. */
  #readFile(): Buffer | undefined {
    try {
      const stats = statSync(this.path);
      // Reading a pipe or a device might never end. For a directory, `readFileSync` reports the error.
      if (!stats.isFile() && !stats.isDirectory()) throw new Error('it is not a regular file');
      if (stats.size > MAX_FILE_BYTES) throw new Error(`it is too large: the limit is ${MAX_FILE_BYTES} bytes`);
      return readFileSync(this.path);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
      throw new CliError('bad-settings', `${this.path} cannot be read: ${getErrorReason(error)}`);
    }
  }

  #parseJson(text: string): unknown {
    try {
      return JSON.parse(text);
    } catch (error) {
      // The parser's message is not shown, because it quotes the file.
      const position = /at position (\d+)/.exec((error as Error).message)?.[1];
      const location = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
      throw this.#createInvalidError(text.trim() ? `it is not valid JSON${location}` : 'it is empty');
    }
  }

  /** Null and empty strings count as absent. A relative path is resolved against the settings file's directory. */
  #parseLock(value: unknown): SavedLock | undefined {
    if (value === undefined || value === null) return undefined;
    const result = v.safeParse(LOCK_SCHEMA, value, { abortEarly: true });
    if (!result.success) throw this.#createInvalidError(result.issues[0].message);
    const { id, name, keyFile, passwordFile } = result.output;
    if (keyFile && passwordFile) throw this.#createInvalidError('it has both lock.keyFile and lock.passwordFile');
    const resolvePath = (path?: string | null): string | undefined =>
      path ? resolve(dirname(this.path), path) : undefined;
    return { id, name: name || undefined, keyFile: resolvePath(keyFile), passwordFile: resolvePath(passwordFile) };
  }

  #createInvalidError(reason: string): CliError {
    return new CliError('bad-settings', `${this.path} is invalid: ${reason}. Fix or delete it; it was not changed`);
  }
}
