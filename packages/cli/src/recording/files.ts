import { accessSync, constants, existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { BleError } from 'blueproxy';
import { MAX_CAPTURE_SIZE, type Recording, formatRecording, parseRecording, readCapture } from 'blueproxy/recording';
import { writeFileAtomically } from '../atomic-write.ts';
import { CliError, createInputError, getErrorReason } from '../cli-error.ts';
import { readInputFile } from '../input/files.ts';

export const PRIVACY_NOTICE = 'Values are copied unchanged, so check for passwords and names before you share it';
const FORMAT_PROBE_BYTES = 64;
const MAX_CAPTURE_MB = MAX_CAPTURE_SIZE / 1e6;

/** An opening brace is not sufficient, because a PacketLogger file starts with a length, which can be that byte. */
function looksLikeJson(bytes: Uint8Array): boolean {
  return /^\s*\{\s*("|\}|$)/.test(legacyHookDecode(bytes.subarray(0, FORMAT_PROBE_BYTES)));
}

function getFileSize(path: string): number {
  try {
    return statSync(path).size;
  } catch {
    // The read that follows reports the error.
    return 0;
  }
}

/** Reads a file that is either a recording or a capture. The result is not redacted. */
export async function loadRecording(path: string): Promise<Recording> {
  if (path !== '-' && getFileSize(path) > MAX_CAPTURE_SIZE) {
    throw createInputError(`${path} is too large: the limit is ${MAX_CAPTURE_MB} MB. Split a capture with editcap`);
  }
  const bytes = await readInputFile(path, MAX_CAPTURE_SIZE, path);
  try {
    return looksLikeJson(bytes) ? parseRecording(legacyHookDecode(bytes)) : readCapture(bytes, { keepSecrets: true });
  } catch (error) {
    throw error instanceof BleError ? createInputError(`${path}: ${error.message}`) : error;
  }
}

/** Throws unless the file is empty, as one from `mktemp` is, or is a valid recording. */
function validateReplaceable(path: string): void {
  const { size } = statSync(path);
  if (size === 0) return;
  const bytes = size <= MAX_CAPTURE_SIZE ? readFileSync(path) : new Uint8Array();
  try {
    parseRecording(legacyHookDecode(bytes));
  } catch {
    throw new Error('it exists and is not a recording, so its content would be lost. Move it, or use another name');
  }
}

const resolveSymlinks = (path: string): string => (existsSync(path) ? realpathSync(path) : path);

/** Throws if a recording cannot or must not be written to `path`. Called first, so that no work is wasted. */
export function validateOutputPath(path: string, inputPath?: string): void {
  try {
    if (path === '' || path === '-' || /[\\/]$/.test(path)) throw new Error('expected the name of a file');
    const target = resolveSymlinks(path);
    if (!statSync(dirname(target)).isDirectory()) throw new Error('not a directory');
    accessSync(dirname(target), constants.W_OK);
    if (!existsSync(target)) return;
    if (!statSync(target).isFile()) throw new Error('it is not a regular file');
    if (inputPath !== undefined && resolveSymlinks(inputPath) === target) throw new Error('it is the input file');
    accessSync(target, constants.W_OK);
    validateReplaceable(target);
  } catch (error) {
    throw createInputError(`${path} cannot be written: ${getErrorReason(error)}`);
  }
}

/** Writes a file that only the user can read. */
export function saveRecording(path: string, recording: Recording): void {
  try {
    const text = formatRecording(recording);
    if (Buffer.byteLength(text) > MAX_CAPTURE_SIZE) {
      throw new Error(`it would exceed ${MAX_CAPTURE_MB} MB, and could not be read again`);
    }
    // Another file may have been created at `path` while the command ran.
    if (existsSync(path)) validateReplaceable(path);
    writeFileAtomically(path, text);
  } catch (error) {
    throw new CliError('file-failed', `${path} cannot be written: ${getErrorReason(error)}`);
  }
}
