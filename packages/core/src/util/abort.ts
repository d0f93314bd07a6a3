import { ignore } from './errors.ts';
import type { Cleanup } from './timer.ts';

/** The single `abort` listener of a signal, which dispatches to every callback that `onAbort` registered. */
interface SharedListener {
  readonly callbacks: Set<() => void>;
  handleEvent(): void;
}

const sharedListeners = /* @__PURE__ */ new WeakMap<AbortSignal, SharedListener>();

/**
 * Calls `callback` when `signal` aborts, or synchronously if it is already aborted. All callbacks of a signal share one
 * event listener, because Node warns of a leak when a signal has more than ten.
 * @param signal - If `undefined`, `callback` is never called.
 * @returns A function that unregisters `callback`.
 */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): Cleanup {
  if (signal?.aborted) callback();
  if (!signal || signal.aborted) return ignore;
  const listener = sharedListeners.get(signal) ?? {
    callbacks: new Set(),
    handleEvent: (): void => listener.callbacks.forEach((registered) => registered()),
  };
  sharedListeners.set(signal, listener);
  if (listener.callbacks.size === 0) signal.addEventListener('abort', listener);
  listener.callbacks.add(callback);
  return () => {
    const wasRegistered = listener.callbacks.delete(callback);
    if (wasRegistered && listener.callbacks.size === 0) signal.removeEventListener('abort', listener);
  };
}

/** Equivalent to `new AbortController()`. */
export function abortController(): AbortController {
  return new AbortController();
}

/**
 * Races `promise` against `signal`. An abort does not cancel the operation behind `promise`.
 * @returns A promise that settles like `promise`, or rejects with `signal.reason` if `signal` aborts first.
 */
export function untilAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const removeListener = onAbort(signal, () => reject(signal.reason));
    void promise.then(resolve, reject).then(removeListener);
  });
}
