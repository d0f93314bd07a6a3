import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { LockProxy } from 'blueproxy/devices';
import { createInputError } from '../cli-error.ts';
import { connectToDevice, formatDevice, getIdentity } from '../device.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import { type SecretFiles, readSecretFile } from './secret.ts';
import { type SavedLock, Settings } from './settings.ts';

/** Returns the lock that `lock use` saved, or with `--replay` the first device of the recording. */
export function getDefaultLock(session: Session): SavedLock {
  const lock = session.recordReplay.replayedRecording?.devices[0] ?? new Settings(session.options.simulate).loadLock();
  if (!lock) throw createInputError("No lock is saved. Run `blueproxy lock use <device>`, or pass the lock's id");
  return lock;
}

/** Checks that the option names a regular file with a valid secret, and returns it with an absolute path. */
async function resolveSecretFiles(options: SecretFiles): Promise<SecretFiles | undefined> {
  const path = options.keyFile ?? options.passwordFile;
  if (path === undefined) return undefined;
  if (path !== '-') await readSecretFile(options);
  if (path === '-' || !statSync(path).isFile()) {
    throw createInputError('lock use saves the path of the secret, so it must be a regular file and not a pipe');
  }
  return options.keyFile === undefined ? { passwordFile: resolve(path) } : { keyFile: resolve(path) };
}

export async function runLockUse(session: Session, device: string, options: SecretFiles): Promise<void> {
  const settings = new Settings(session.options.simulate);
  const previousLock = settings.loadLock();
  const requestedFiles = await resolveSecretFiles(options);
  const peripheral = await connectToDevice(session, device);
  // This needs no secret, and fails if the device is not a lock.
  await new LockProxy(peripheral).readStatus();

  const identity = getIdentity(peripheral);
  // A recording must never change which real lock `lock open` opens.
  if (session.recordReplay.replayedRecording) {
    const line = `${formatDevice(peripheral)} is a lock. It is not saved, because this is a replay`;
    return session.output.printResult({ ...identity, settings: null }, [escapeText(line)]);
  }
  const isSameLock = previousLock?.id === identity.id;
  const { keyFile, passwordFile } = requestedFiles ?? (isSameLock ? previousLock : {});
  settings.saveLock({ ...identity, keyFile, passwordFile });

  const secretFile = keyFile ?? passwordFile;
  const lines = [`Saved ${formatDevice(peripheral)} as the default lock`];
  if (previousLock && !isSameLock) lines.push(`It replaces ${formatDevice(previousLock)}`);
  if (secretFile) lines.push(`Its secret will be read from ${secretFile}`);
  session.output.printResult({ ...identity, settings: settings.path }, lines.map(escapeText));
}
