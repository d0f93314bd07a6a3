import { BleError, type CallOptions } from 'blueproxy';

/** The maximum delay of `setTimeout`. A longer timeout is treated as infinite. */
const MAX_TIMER_DELAY_MS = 2 ** 31 - 1;

function checkTimeout(name: string, durationMs: number): void {
  if (typeof durationMs !== 'number' || !(durationMs >= 0)) {
    throw new BleError(
      'invalid-argument',
      `${name} must be a number of milliseconds from 0 to Infinity, received ${String(durationMs)}`,
    );
  }
}

type Timer = ReturnType<typeof setTimeout> | undefined;
const startTimer = (durationMs: number, callback: () => void): Timer =>
  durationMs > MAX_TIMER_DELAY_MS ? undefined : setTimeout(callback, durationMs);

/** Resolves after `durationMs`, or earlier if `signal` is aborted. */
export function sleepUnlessAborted(durationMs: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', finish);
      resolve();
    };
    const timer = setTimeout(finish, signal.aborted ? 0 : durationMs);
    signal.addEventListener('abort', finish);
  });
}

/** Combines the caller's signal, the overall timeout and the inactivity timeout into one abort signal. */
export class Watchdog {
  /** The first reason passed to `stop`. `description` continues the sentence "The update of <id>". */
  stopReason?: { code: BleError['code']; description: string; cause?: unknown };
  readonly #controller = new AbortController();
  readonly signal: AbortSignal = this.#controller.signal;
  readonly #deadlineTimer: Timer;
  #inactivityTimer: Timer;
  readonly #onAbort = (): void => this.stop('aborted', 'was aborted', this.#options.signal?.reason);
  readonly #options: CallOptions;
  readonly #inactivityTimeoutMs: number;

  constructor(options: CallOptions, silenceTimeout: number) {
    this.#options = options;
    this.#inactivityTimeoutMs = silenceTimeout;
    const { signal, timeout = Infinity } = options;
    checkTimeout('timeout', timeout);
    checkTimeout('silenceTimeout', silenceTimeout);
    this.#deadlineTimer = startTimer(timeout, () => this.stop('timeout', `did not finish within ${timeout / 1000} s`));
    this.recordProgress();
    signal?.addEventListener('abort', this.#onAbort);
    if (signal?.aborted) this.#onAbort();
  }

  /** Restarts the inactivity timer. */
  recordProgress(): void {
    clearTimeout(this.#inactivityTimer);
    if (this.signal.aborted) return;
    const timeoutMs = this.#inactivityTimeoutMs;
    this.#inactivityTimer = startTimer(timeoutMs, () =>
      this.stop('timeout', `made no progress for ${timeoutMs / 1000} s`),
    );
  }

  stop(code: BleError['code'], description: string, cause?: unknown): void {
    this.stopReason ??= { code, description, cause };
    this.dispose();
  }

  dispose(): void {
    clearTimeout(this.#deadlineTimer);
    clearTimeout(this.#inactivityTimer);
    this.#options.signal?.removeEventListener('abort', this.#onAbort);
    this.#controller.abort();
  }
}
