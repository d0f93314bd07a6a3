import { BleError, type BleErrorCode } from 'blueproxy';
import { LockError } from 'blueproxy/devices';
import { getHint, replaceHint } from './error-hints.ts';

/** Scripts depend on these numbers, which docs/cli.md lists. */
export const EXIT_CODE = {
  ok: 0,
  otherError: 1,
  invalidInput: 2,
  notFound: 3,
  rejected: 4,
  wrongSecret: 5,
  lockedOut: 6,
  bluetoothUnavailable: 7,
  noResponse: 8,
} as const;

export type CliErrorCode =
  BleErrorCode | LockError['code'] | 'ambiguous' | 'bad-settings' | 'file-exists' | 'file-failed' | 'internal';

const EXIT_CODE_BY_ERROR_CODE: Record<CliErrorCode, number> = {
  internal: EXIT_CODE.otherError,
  'file-failed': EXIT_CODE.otherError,
  'decode-failed': EXIT_CODE.otherError,
  overflow: EXIT_CODE.otherError,
  protocol: EXIT_CODE.otherError,
  unsupported: EXIT_CODE.otherError,
  aborted: EXIT_CODE.otherError,
  closed: EXIT_CODE.otherError,
  'invalid-argument': EXIT_CODE.invalidInput,
  ambiguous: EXIT_CODE.invalidInput,
  'encode-failed': EXIT_CODE.invalidInput,
  'too-long': EXIT_CODE.invalidInput,
  'bad-settings': EXIT_CODE.invalidInput,
  'file-exists': EXIT_CODE.invalidInput,
  'peripheral-not-found': EXIT_CODE.notFound,
  'service-not-found': EXIT_CODE.notFound,
  'characteristic-not-found': EXIT_CODE.notFound,
  'descriptor-not-found': EXIT_CODE.notFound,
  'not-permitted': EXIT_CODE.rejected,
  'pairing-required': EXIT_CODE.rejected,
  'pairing-failed': EXIT_CODE.rejected,
  refused: EXIT_CODE.rejected,
  'wrong-secret': EXIT_CODE.wrongSecret,
  'locked-out': EXIT_CODE.lockedOut,
  'adapter-unavailable': EXIT_CODE.bluetoothUnavailable,
  'adapter-off': EXIT_CODE.bluetoothUnavailable,
  'permission-denied': EXIT_CODE.bluetoothUnavailable,
  'scan-failed': EXIT_CODE.bluetoothUnavailable,
  timeout: EXIT_CODE.noResponse,
  'connect-failed': EXIT_CODE.noResponse,
  'connection-limit': EXIT_CODE.noResponse,
  disconnected: EXIT_CODE.noResponse,
};

/** Fields that `--json` prints beside an error's code and message. */
export interface CliErrorDetails {
  reason?: string;
  attCode?: number;
  maybeSent?: boolean;
  retryAfterMs?: number;
}

/** The error that ends a command: a message for the user, and a code that determines the exit code. */
export class CliError extends Error {
  readonly code: CliErrorCode;
  readonly details: CliErrorDetails;

  constructor(code: CliErrorCode, message: string, details: CliErrorDetails = {}) {
    super(message);
    this.code = code;
    this.details = details;
  }

  get exitCode(): number {
    return EXIT_CODE_BY_ERROR_CODE[this.code];
  }

  /** Returns a copy of this error with `sentence` appended to its message. */
  withSentence(sentence: string): CliError {
    return new CliError(this.code, `${this.message.replace(/\.$/, '')}. ${sentence}`, this.details);
  }

  toJSON(): object {
    return { code: this.code, message: this.message, ...this.details };
  }
}

export function createInputError(message: string): CliError {
  return new CliError('invalid-argument', message);
}

/** Converts any thrown value. An unexpected one gets the code `internal`, and its stack trace as the message. */
export function toCliError(error: unknown): CliError {
  if (error instanceof CliError) return error;
  if (error instanceof LockError) return new CliError(error.code, error.message, { retryAfterMs: error.retryAfter });
  if (!(error instanceof BleError)) return new CliError('internal', String((error as Error)?.stack ?? error));
  const { code, reason, attCode, maybeSent, phase } = error;
  if (code === 'closed') return new CliError('aborted', 'Interrupted', { maybeSent });
  // A timeout while the adapter starts must not get the exit code of an unresponsive device.
  const isAdapterTimeout = code === 'timeout' && phase === 'adapter';
  const hint = getHint(reason);
  const message = hint ? replaceHint(error, hint) : error.message;
  return new CliError(isAdapterTimeout ? 'adapter-unavailable' : code, message, { reason, attCode, maybeSent });
}

/** Returns the description in a system error's message, without its code, system call and path. */
export function getErrorReason(error: unknown): string {
  const { message } = error as Error;
  return /^E[A-Z]+: ([^,]+)/.exec(message)?.[1] ?? message;
}

/** Formats a list for a message: "a, b, c and 4 more". */
export function formatList(items: readonly string[], maxCount = 8): string {
  const suffix = items.length > maxCount ? ` and ${items.length - maxCount} more` : '';
  return items.slice(0, maxCount).join(', ') + suffix;
}
