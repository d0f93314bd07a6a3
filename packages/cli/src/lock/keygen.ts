import { randomBytes } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { lockSecretFile } from 'blueproxy/devices';
import { CliError, getErrorReason } from '../cli-error.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import { KEY_LENGTH_BYTES } from './secret.ts';

export function runLockKeygen({ output }: Session, directory = '.'): void {
  const file = resolve(directory, lockSecretFile.name);
  const text = lockSecretFile.format({ key: randomBytes(KEY_LENGTH_BYTES) });
  try {
    writeFileSync(file, text, { mode: 0o600, flag: 'wx', flush: true });
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException;
    if (code === 'EEXIST') {
      const message = `${file} already exists, and may be the only key to a lock. Move it before generating another`;
      throw new CliError('file-exists', message);
    }
    // If `open` succeeded, this process created the file. A partial file would make the next attempt fail with EEXIST.
    if (syscall === 'write' || syscall === 'fsync') rmSync(file, { force: true });
    throw new CliError('file-failed', `${file} cannot be written: ${getErrorReason(error)}`);
  }
  output.printResult({ file }, [
    `Wrote a new key to ${escapeText(file)}`,
    'Flash the lock with it, then: blueproxy lock use <device> --key-file <that file>',
  ]);
}
