import { attRefusal, ignore, onAbort, startTimer, toBleError } from 'blueproxy/transport';
import { AttError, type BleError, type BleErrorCode } from 'blueproxy';
import type { InjectedOutcome } from './fault-injector.ts';

/** Converts `error` to the `BleError` that a real transport would report. `defaultCode` applies to a plain error. */
export function toTransportError(error: unknown, defaultCode: BleErrorCode): BleError {
  return error instanceof AttError ? attRefusal(error.attCode, error.cause ?? error) : toBleError(error, defaultCode);
}

/**
 * Runs `execute` immediately, unless the injected fault has `applied: false`, and settles after the injected delay.
 * Rejects with `signal.reason` as soon as `signal` aborts.
 */
export function simulateOperation<T>(
  { delayMs, fault }: InjectedOutcome,
  execute: () => T | Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let stopTimer = ignore;
    const removeAbortListener = onAbort(signal, () => {
      stopTimer();
      reject(signal.reason);
    });
    let delayElapsed: Promise<void> | undefined;
    if (delayMs > 0 && !signal.aborted) {
      delayElapsed = new Promise((resolveDelay) => {
        stopTimer = startTimer(delayMs, resolveDelay);
      });
    }
    const response = (async () => {
      const value = fault?.applied === false ? undefined : await execute();
      if (fault) throw fault.error;
      return value as T;
    })();
    const delayedResponse = delayElapsed ? response.finally(() => delayElapsed) : response;
    void delayedResponse
      .then(resolve, (error: unknown) => reject(toTransportError(error, 'refused')))
      .then(removeAbortListener);
  });
}
