/** A condition variable: async code waits for a condition that event handlers make true. */
export class ConditionWaiter {
  readonly #checks = new Set<() => void>();

  /** Evaluates the condition of every pending `waitUntil` again. */
  readonly notifyAll = (): void => {
    for (const check of this.#checks) check();
  };

  /** Resolves with true as soon as `condition` is true, or with false after `timeoutMs`. */
  waitUntil(condition: () => boolean, timeoutMs?: number): Promise<boolean> {
    if (condition()) return Promise.resolve(true);
    return new Promise((resolve) => {
      const settle = (isMet: boolean): void => {
        clearTimeout(timer);
        this.#checks.delete(check);
        resolve(isMet);
      };
      const check = (): void => {
        if (condition()) settle(true);
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(settle, timeoutMs, false);
      this.#checks.add(check);
    });
  }
}
