import { ignore, startTimer } from 'blueproxy/transport';

/** The maximum wait for a library to confirm a disconnection. */
export const DISCONNECT_TIMEOUT_MS = 2000;

/** Resolves when `promise` has resolved or rejected, or after `timeoutMs`. It never rejects. */
export function waitForSettlement(promise: Promise<unknown>, timeoutMs: number): Promise<void> {
  return new Promise((resolve) => {
    const stopTimer = startTimer(timeoutMs, resolve);
    void promise.then(ignore, ignore).then(() => {
      stopTimer();
      resolve();
    });
  });
}

/** A one-time event that can be awaited. */
export class Latch {
  #resolve: () => void = ignore;
  readonly released: Promise<void> = new Promise((resolve) => {
    this.#resolve = resolve;
  });

  release(): void {
    this.#resolve();
  }
}
