import pTimeout, { type Options } from 'p-timeout';
import { onAbort, untilAborted } from './abort.ts';
import { BleError, type BleErrorDetails, abortedBy, invalid, copyErrorWithDetails } from './errors.ts';
import { type Cleanup, checkDuration, startTimer } from './timer.ts';

/** The options that every call accepts. */
export interface CallOptions {
  /**
   * The time limit for the whole call in milliseconds; for a stream, for its setup. When it expires, the call rejects
   * with `timeout`. `Infinity` disables it.
   */
  timeout?: number;
  /** Aborts the call. It also ends a stream or subscription after its setup; an iterator then throws `aborted`. */
  signal?: AbortSignal;
  /**
   * If `false` and no link is open, the call rejects with `disconnected` instead of connecting, and a subscription ends
   * with its link. Default: `true`.
   */
  connect?: boolean;
}

/** @throws BleError `invalid-argument` if `options` is not an object. */
export function checkOptions(options: unknown): void {
  if (!options || typeof options !== 'object') {
    throw invalid(`options must be an object, received ${options === null ? 'null' : typeof options}`);
  }
}

/**
 * Validates the options of a call.
 * @returns The timeout of the call in milliseconds.
 * @throws BleError `invalid-argument` if `options` is malformed, or `aborted` if its signal is already aborted.
 */
export function validateCallOptions(options: CallOptions, defaultTimeoutMs: number): number {
  checkOptions(options);
  const { timeout, signal } = options;
  const timeoutMs = checkDuration('timeout', timeout, defaultTimeoutMs);
  if (signal && !signal.addEventListener) throw invalid('signal must be an AbortSignal');
  if (signal?.aborted) throw abortedBy(signal);
  return timeoutMs;
}

/** Creates a `timeout` error whose message starts with `action` and ends with `suffix`. */
export function createTimeoutError(
  action: string,
  timeoutMs: number,
  details?: BleErrorDetails,
  suffix = '',
): BleError {
  return new BleError('timeout', `${action} timed out after ${timeoutMs} ms${suffix}`, details);
}

export interface DeadlineOptions {
  /** In milliseconds. Applies if the caller passes no `timeout`. */
  defaultTimeout: number;
  /** Creates the error to reject with when the timeout expires. */
  createError: (timeoutMs: number) => BleError;
  /** The signal of the object that owns the operation. When it aborts, the operation rejects with its reason. */
  lifetime?: AbortSignal;
}

/** Makes p-timeout use `startTimer`. By itself it rejects a timeout of 0, and never expires one above 2³¹ − 1 ms. */
function createTimerOptions(timeoutMs: number): Pick<Options<never>, 'customTimers'> & { milliseconds: number } {
  const customTimers = {
    setTimeout: (callback: () => void): Cleanup => startTimer(timeoutMs || 1, callback),
    clearTimeout: (cancelTimer: Cleanup): void => cancelTimer(),
  };
  // `milliseconds` only has to pass p-timeout's validation: the custom timer ignores it.
  return { milliseconds: 1, customTimers: customTimers as never };
}

/**
 * Applies the caller's `timeout` and `signal` to an operation that does not go through an operation queue.
 * @param operation - Receives a signal that aborts as soon as the result is settled, whatever the outcome.
 */
export async function runWithDeadline<T>(
  options: CallOptions,
  { defaultTimeout, createError, lifetime }: DeadlineOptions,
  operation: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  if (lifetime?.aborted) throw lifetime.reason;
  const timeoutMs = validateCallOptions(options, defaultTimeout);
  const controller = new AbortController();
  const cleanups = [
    onAbort(options.signal, () => controller.abort(abortedBy(options.signal!))),
    onAbort(lifetime, () => controller.abort(lifetime!.reason)),
  ];
  try {
    return await pTimeout(untilAborted(operation(controller.signal), controller.signal), {
      ...createTimerOptions(timeoutMs),
      fallback(): never {
        controller.abort(createError(timeoutMs));
        throw controller.signal.reason;
      },
    });
  } catch (error) {
    // A copy that is created here has the caller's `await` in its stack trace.
    throw error instanceof BleError && error.constructor === BleError ? copyErrorWithDetails(error, {}) : error;
  } finally {
    for (const cleanup of cleanups) cleanup();
    controller.abort(null);
  }
}
