import { join } from 'node:path';
import { buildSketch } from '../../host/host-board.ts';
import { LIBRARY_DIRECTORY, prepareSketchDirectory } from './build-directory.ts';

/**
 * Builds the Nano sketch for the host, with `secretFile` as the text of lock_secret.h. Returns the executable's path.
 */
export async function buildNano(secretFile: string | undefined): Promise<string> {
  const directory = await prepareSketchDirectory('lock-nano', secretFile);
  return buildSketch({ directory, platform: 'arduino', libraries: [LIBRARY_DIRECTORY, join(__dirname, '../mbed')] });
}
