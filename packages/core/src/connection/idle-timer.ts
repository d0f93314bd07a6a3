import { ignore } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';

/** Calls `onIdle` when a link becomes idle, and `onTimeout` when it has been continuously idle for `timeoutMs`. */
export class IdleTimer {
  #isIdle = false;
  #cancelTimer: Cleanup = ignore;
  readonly #timeoutMs: number;
  readonly #onIdle: () => void;
  readonly #onTimeout: () => void;

  constructor(timeoutMs: number, onIdle: () => void, onTimeout: () => void) {
    this.#timeoutMs = timeoutMs;
    this.#onIdle = onIdle;
    this.#onTimeout = onTimeout;
  }

  /** Starts or cancels the timer. Repeating the current value does not restart it. */
  setIdle(isIdle: boolean): void {
    if (isIdle === this.#isIdle) return;
    this.#isIdle = isIdle;
    this.#cancelTimer();
    if (!isIdle) return;
    this.#cancelTimer = startTimer(this.#timeoutMs, this.#onTimeout);
    this.#onIdle();
  }
}
