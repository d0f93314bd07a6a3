import { untilAborted } from './abort.ts';
import { ignore } from './errors.ts';
import { startTimer } from './timer.ts';

/** Resolves after `delayMs` milliseconds, or rejects with `signal.reason` as soon as `signal` aborts. */
export function pause(delayMs: number, signal: AbortSignal): Promise<void> {
  let cancelTimer = ignore;
  const expiry = new Promise<void>((resolve) => {
    cancelTimer = startTimer(delayMs, resolve);
  });
  return untilAborted(expiry, signal).finally(cancelTimer);
}

/** Adds a callback to `waiters`, and resolves when it is called. Rejects with `signal.reason` as soon as `signal` aborts. */
export function waitForWakeup(waiters: Set<() => void>, signal: AbortSignal): Promise<void> {
  let waiter = ignore;
  const wakeup = new Promise<void>((resolve) => {
    waiter = resolve;
  });
  waiters.add(waiter);
  return untilAborted(wakeup, signal).finally(() => waiters.delete(waiter));
}
