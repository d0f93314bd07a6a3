import { createInterface } from 'node:readline';
import { createInputError } from '../cli-error.ts';

function promptLine(prompt: string, signal: AbortSignal, isHidden: boolean): Promise<string> {
  // Without an output stream, readline disables the terminal's echo and prints nothing itself.
  const output = isHidden ? undefined : process.stderr;
  const reader = createInterface({ input: process.stdin, output, terminal: true, historySize: 0, signal });
  let wasNewlineEchoed = false;
  if (isHidden) {
    process.stderr.write(prompt);
  } else {
    reader.setPrompt(prompt);
    reader.prompt();
  }
  return new Promise<string>((resolve, reject) => {
    reader.once('line', (line) => {
      wasNewlineEchoed = !isHidden;
      resolve(line);
    });
    reader.once('close', () => reject(createInputError(`No ${isHidden ? 'secret' : 'response'} was entered`)));
    // In raw mode, Ctrl-C does not raise a signal.
    reader.once('SIGINT', () => process.emit('SIGINT'));
  }).finally(() => {
    reader.close();
    if (!wasNewlineEchoed) process.stderr.write('\n');
  });
}

/** Reads a line from the terminal without echoing it. */
export function promptSecret(prompt: string, signal: AbortSignal): Promise<string> {
  return promptLine(prompt, signal, true);
}

/** Returns true only for `y` or `yes`, ignoring case. */
export async function promptConfirmation(prompt: string, signal: AbortSignal): Promise<boolean> {
  const input = await promptLine(`${prompt} [y/N] `, signal, false);
  return /^y(es)?$/i.test(input.trim());
}
