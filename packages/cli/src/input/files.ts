import { createReadStream } from 'node:fs';
import { createInputError, getErrorReason } from '../cli-error.ts';

/**
 * Reads a file, or standard input if `path` is `-`. Fails after `maxBytes`, so an endless file such as /dev/zero is safe.
 * @param subject - The name of the file in error messages.
 */
export async function readInputFile(path: string, maxBytes: number, subject: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    if (path === '-' && process.stdin.readableEnded) throw new Error('only one file can come from standard input');
    const stream: AsyncIterable<Buffer> = path === '-' ? process.stdin : createReadStream(path);
    for await (const chunk of stream) {
      chunks.push(chunk);
      length += chunk.length;
      if (length > maxBytes) break;
    }
  } catch (error) {
    throw createInputError(`${subject} cannot be read: ${getErrorReason(error)}`);
  }
  if (length > maxBytes) throw createInputError(`${subject} is too large: the limit is ${maxBytes} bytes`);
  return Buffer.concat(chunks);
}

/** Replaces the lines that start with # or // by empty lines. A multiline regex would be quadratic on blank lines. */
export function stripComments(text: string): string {
  const lines = text.split(/\r\n?|\n/);
  return lines.map((line) => (/^\s*(#|\/\/)/.test(line) ? '' : line)).join('\n');
}
