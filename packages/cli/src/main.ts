#!/usr/bin/env node
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { format } from 'node:util';
import { CommanderError } from 'commander';
import { CliError, EXIT_CODE, createInputError, getErrorReason } from './cli-error.ts';
import { buildProgram } from './program.ts';
import { Session } from './session.ts';
import { Output } from './terminal/output.ts';

/** After an interruption, the time that the command has to report its error. A command that awaits input never ends. */
const EXIT_GRACE_PERIOD_MS = 250;
const SIGINT_EXIT_CODE = 128 + constants.signals.SIGINT;

const output = new Output();
const session = new Session(output);
/** Set by a signal or a failure of standard output. Any later error is a consequence of that interruption. */
let interruptExitCode: number | undefined;

// noble logs to the console, and its messages must not mix with the results on standard output.
for (const method of ['log', 'warn', 'error'] as const) {
  console[method] = (...parts) => output.printNotice(format(...parts));
}

function exitProcess(exitCode: number): never {
  // A shell loop stops at Ctrl-C only if its command was terminated by the signal.
  if (exitCode === SIGINT_EXIT_CODE && process.platform !== 'win32') {
    process.removeAllListeners('SIGINT');
    process.kill(process.pid, 'SIGINT');
  }
  process.exit(exitCode);
}

function interruptCommand(exitCode: number): void {
  interruptExitCode ??= exitCode;
  void session
    .close()
    .then(() => sleep(EXIT_GRACE_PERIOD_MS))
    .then(() => exitProcess(interruptExitCode ?? exitCode));
}

/** Returns commander's message on one line, without the arguments that it quotes and that may be a password. */
function formatUsageError({ code, message }: CommanderError): string {
  const text = message.replace(/^error: /, '').replaceAll('\n', ' ');
  if (code === 'commander.excessArguments') return text.replace(/(but got \d+):.*/s, '$1.');
  // Removes the value from --password=value or -pvalue.
  return text.replace(/^(unknown option '(?:-[a-z]|[^=']*)).*'/is, "$1'");
}

/** Prints the error that ended the command, and returns the exit code. */
function reportError(error: unknown): number {
  if (error instanceof CommanderError) {
    if (error.exitCode === 0) return EXIT_CODE.ok;
    if (error.code === 'commander.help') return EXIT_CODE.invalidInput;
    return reportError(createInputError(formatUsageError(error)));
  }
  const cliError = session.convertError(error);
  // After an interruption, the error is printed only if the device may have received a request.
  if (interruptExitCode === undefined || cliError.details.maybeSent) output.printError(cliError);
  return interruptExitCode ?? cliError.exitCode;
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  // A repeated signal does not abort the disconnect, because under npx one Ctrl-C can be delivered twice.
  process.on(signal, () => interruptCommand(128 + constants.signals[signal]));
}

let hasStdoutFailed = false;
process.stderr.on('error', () => {});
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (hasStdoutFailed) return;
  hasStdoutFailed = true;
  if (error.code === 'EPIPE') return interruptCommand(EXIT_CODE.ok);
  const cliError = new CliError('file-failed', `The output cannot be written: ${getErrorReason(error)}`);
  interruptCommand(reportError(cliError));
});

// Set before the arguments are parsed, so that a usage error is also printed as JSON.
output.isJson = process.argv.includes('--json');

const commandExitCode = await buildProgram(session)
  .parseAsync()
  .then(() => EXIT_CODE.ok, reportError);
output.stderr.eraseLiveLines();
await session.close();
// Standard error is flushed last, because the count of dropped values is written to it when standard output has drained.
await output.stdout.flush();
await output.stderr.flush();
exitProcess(interruptExitCode || commandExitCode || session.recordReplay.exitCode);
