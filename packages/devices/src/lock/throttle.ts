const LOCKOUT_FAILURE_COUNT = 3;
const MIN_LOCKOUT_MS = 5000;
const MAX_LOCKOUT_MS = 300_000;

/** Locks out attempts after consecutive failures: for 5 s after the third, doubling up to 5 minutes. */
export class Throttle {
  #failureCount = 0;
  #lockoutEndsAt = -Infinity;

  /** The remaining lockout time, rounded up to an integer. */
  get remainingSeconds(): number {
    return Math.max(0, Math.ceil((this.#lockoutEndsAt - performance.now()) / 1000));
  }

  recordAttempt(isCorrect: boolean): void {
    this.#failureCount = isCorrect ? 0 : this.#failureCount + 1;
    if (this.#failureCount < LOCKOUT_FAILURE_COUNT) return;
    const lockoutMs = MIN_LOCKOUT_MS * 2 ** (this.#failureCount - LOCKOUT_FAILURE_COUNT);
    this.#lockoutEndsAt = performance.now() + Math.min(lockoutMs, MAX_LOCKOUT_MS);
  }
}
