import { ignore, invalid } from './errors.ts';

/** Releases a resource, such as a timer or a listener. It is idempotent. */
export type Cleanup = () => void;

/** `setTimeout` fires immediately for any longer delay. */
const MAX_TIMER_DELAY_MS = 2 ** 31 - 1;

/**
 * Calls `callback` after a delay of any length, including one that `setTimeout` cannot represent.
 * @param delayMs - In milliseconds. A negative delay counts as 0, and `Infinity` never expires.
 * @returns A function that cancels the timer.
 */
export function startTimer(delayMs: number, callback: () => void): Cleanup {
  if (delayMs === Infinity) return ignore;
  if (delayMs > MAX_TIMER_DELAY_MS) {
    let cancelTimer = startTimer(MAX_TIMER_DELAY_MS, () => {
      cancelTimer = startTimer(delayMs - MAX_TIMER_DELAY_MS, callback);
    });
    return () => cancelTimer();
  }
  const handle = setTimeout(callback, Math.max(delayMs, 0));
  return () => clearTimeout(handle);
}

/**
 * Validates an option that is a duration in milliseconds. `Infinity` is valid.
 * @param name - The name of the option, for the error message.
 * @returns `durationMs`, or `defaultMs` if it is `undefined`.
 * @throws BleError `invalid-argument` if `durationMs` is negative or not a number.
 */
export function checkDuration(name: string, durationMs: number | undefined, defaultMs: number): number {
  if (durationMs === undefined) return defaultMs;
  if (typeof durationMs !== 'number' || !(durationMs >= 0)) {
    throw invalid(`${name} must be 0 or more milliseconds, received ${String(durationMs)}`);
  }
  return durationMs;
}

/**
 * Validates an option that is a positive integer. `Infinity` is valid.
 * @param name - The name of the option, for the error message.
 * @returns `count`, or `defaultCount` if it is `undefined`.
 * @throws BleError `invalid-argument` if `count` is not a positive integer.
 */
export function checkCount(name: string, count: number | undefined, defaultCount: number): number {
  if (count === undefined) return defaultCount;
  if (!(count >= 1) || Math.floor(count) !== count) {
    throw invalid(`${name} must be a positive integer, received ${String(count)}`);
  }
  return count;
}
