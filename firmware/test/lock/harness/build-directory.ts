import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lockSecretFile } from '../../../../packages/devices/src/lock/secret-file.ts';

export const FIRMWARE_DIRECTORY = join(__dirname, '../../..');
export const LIBRARY_DIRECTORY = join(FIRMWARE_DIRECTORY, 'libraries/BlueLock/src');
export const BUILD_DIRECTORY = join(FIRMWARE_DIRECTORY, '../build/lock');

/**
 * Returns the build directory `name`, and calls `populate` to create it if necessary. It is renamed into place, so that
 * parallel tests never see a partial directory.
 */
export async function createCachedDirectory(name: string, populate: (directory: string) => unknown): Promise<string> {
  const directory = join(BUILD_DIRECTORY, name);
  if (existsSync(directory)) return directory;
  mkdirSync(BUILD_DIRECTORY, { recursive: true });
  const temporaryDirectory = mkdtempSync(`${directory}-partial-`);
  try {
    await populate(temporaryDirectory);
    renameSync(temporaryDirectory, directory);
  } catch (error) {
    rmSync(temporaryDirectory, { recursive: true, force: true });
    if (!existsSync(directory)) throw error;
  }
  return directory;
}

export function computeDigest(...parts: (string | Uint8Array)[]): string {
  return parts
    .reduce((hash, part) => hash.update(part), createHash('sha256'))
    .digest('hex')
    .slice(0, 16);
}

/**
 * Copies a sketch into a directory with `secretFile`, so that a real secret in the checkout is neither read nor
 * replaced.
 */
export function prepareSketchDirectory(
  sketch: 'lock-bean' | 'lock-nano',
  secretFile: string | undefined,
): Promise<string> {
  const source = readFileSync(join(FIRMWARE_DIRECTORY, sketch, `${sketch}.ino`));
  return createCachedDirectory(`${sketch}-${computeDigest(source, String(secretFile))}`, (directory) => {
    writeFileSync(join(directory, `${sketch}.ino`), source);
    if (secretFile !== undefined) writeFileSync(join(directory, lockSecretFile.name), secretFile);
  });
}
