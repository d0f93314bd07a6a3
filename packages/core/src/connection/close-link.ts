import { onAbort } from '../util/abort.ts';
import { createTimeoutError } from '../util/deadline.ts';
import { type BleError, ignore, toBleError } from '../util/errors.ts';
import { startTimer } from '../util/timer.ts';
import type { ConnectionAttempt } from './connection-attempt.ts';

/** The fraction of the timeout that the teardown may use. The rest is reserved for the disconnect. */
const TEARDOWN_TIMEOUT_FRACTION = 0.9;

/** Sends the last requests on a link, until `signal` aborts. Returns undefined if there is nothing to send. */
export type Teardown = (signal: AbortSignal) => Promise<void> | undefined;

/**
 * The closing of a link. The next attempt waits for it, or a platform would attribute the disconnection to the new
 * link.
 */
export interface CloseOperation {
  /** The attempt whose link is being closed. */
  readonly attempt: ConnectionAttempt;
  /** Rejects if the platform's disconnect fails or is not confirmed in time. */
  readonly promise: Promise<void>;
  /** Treats the link as closed without waiting for the platform's confirmation. */
  forceComplete(): void;
  /** Ends the teardown if it is still running, and proceeds to the disconnect. */
  abortTeardown(): void;
}

export interface CloseLinkOptions {
  /** Limits the teardown and the disconnect together. */
  readonly timeoutMs: number;
  /** Added to `timeoutMs` for the teardown, because `onDisconnecting` tasks have timeouts of their own. */
  readonly extraTimeMs: number;
  readonly teardown: Teardown | undefined;
  /** Called if the teardown fails or times out. The link is disconnected regardless. */
  onTeardownError(error: BleError): void;
  /** Called exactly once, whatever the outcome, and never before `closeLink` has returned. */
  onClosed(): void;
}

/**
 * Runs the teardown, and then aborts `attempt` and disconnects its link. That includes a link which the transport
 * delivers only after the abort.
 */
export function closeLink(attempt: ConnectionAttempt, reason: BleError, options: CloseLinkOptions): CloseOperation {
  const { teardown, extraTimeMs, onTeardownError, onClosed } = options;
  const timeoutMs = options.timeoutMs + extraTimeMs;
  const teardownTimeoutMs = options.timeoutMs * TEARDOWN_TIMEOUT_FRACTION + extraTimeMs;
  const teardownController = new AbortController();
  const abortTeardown = (): void => teardownController.abort(reason);
  const failTeardown = (error: unknown): void => {
    if (teardownController.signal.aborted) return;
    abortTeardown();
    onTeardownError(toBleError(error, 'refused'));
  };

  let complete!: (error?: BleError) => void;
  const promise = new Promise<void>((resolve, reject) => {
    let isComplete = false;
    const cancelTimer = startTimer(timeoutMs, () => complete(createTimeoutError('Disconnecting', timeoutMs)));
    complete = (error) => {
      if (isComplete) return;
      isComplete = true;
      cancelTimer();
      abortTeardown();
      if (error) reject(error);
      else resolve();
      onClosed();
    };
  });
  promise.catch(ignore);
  const forceComplete = (): void => complete();

  attempt.cancelTimeout();
  // Every end of the teardown aborts this signal, so the disconnect starts exactly once.
  onAbort(teardownController.signal, () => {
    attempt.abort(reason);
    attempt.linkPromise
      .then((link) => link.disconnect(), ignore)
      .then(forceComplete, (error) => complete(toBleError(error, 'refused')));
  });
  const cancelTeardownTimer = startTimer(teardownTimeoutMs, () =>
    failTeardown(createTimeoutError('Sending the last requests', teardownTimeoutMs)),
  );
  onAbort(teardownController.signal, cancelTeardownTimer);
  const teardownPromise = teardown?.(teardownController.signal);
  if (teardownPromise) teardownPromise.then(abortTeardown, failTeardown);
  else abortTeardown();
  return { attempt, promise, forceComplete, abortTeardown };
}
