import { writeFileSync } from 'node:fs';
import writeFileAtomic from 'write-file-atomic';

/**
 * Replaces a file atomically with one that only the user can read. If `path` is a symbolic link, its target is replaced.
 */
export function writeFileAtomically(path: string, text: string): void {
  // write-file-atomic ignores a short write, so on a full disk it would replace the file with a truncated one.
  // `writeFileSync` throws in that case, so it writes the content of the temporary file.
  writeFileAtomic.sync(path, '', {
    mode: 0o600,
    tmpfileCreated: (temporaryPath) => writeFileSync(temporaryPath, text),
  });
}
