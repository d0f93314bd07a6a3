import { BleError, type Stream } from 'blueproxy';
import { startBackgroundTimer } from './background-timer.ts';
import { type IncomingMessage, type Line, isLine } from './lock-channel.ts';

const CLOSE_TIMEOUT_MS = 60_000;

/** A promise that calls `onObserved` whenever a handler is attached to it, as `await` does. */
class ObservedPromise extends Promise<void> {
  #onObserved: (() => void) | undefined;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  static wrap(promise: Promise<void>, onObserved: () => void): Promise<void> {
    const observed = new ObservedPromise((resolve) => resolve(promise));
    // Callers may ignore this promise, so its rejection must not be reported as unhandled.
    observed.catch(() => {});
    observed.#onObserved = onObserved;
    return observed;
  }

  // oxlint-disable-next-line unicorn/no-thenable
  override then<A = void, B = never>(
    onFulfilled?: ((value: void) => A | PromiseLike<A>) | null,
    onRejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.#onObserved?.();
    return super.then(onFulfilled, onRejected);
  }
}

async function waitForClosedLine(replies: Stream<IncomingMessage>, okLine: Line): Promise<void> {
  // `for await` is avoided because it would wait for the unsubscription before returning.
  for (let next = await replies.next(); !next.done; next = await replies.next()) {
    const reply = next.value;
    // A `Closed` line that precedes `okLine` belongs to an earlier opening.
    if (isLine(reply) && reply.index > okLine.index && /^Closed?$/.test(reply.text)) return;
  }
  throw new BleError('disconnected', 'The connection ended before the lock sent "Closed"');
}

/**
 * Creates the `closed` promise of `LockProxy.open`, which resolves when the lock reports closing after `okLine`. When
 * it settles, it calls `onSettled` and unsubscribes from `replies`.
 *
 * Its timer keeps the process alive only once the promise is awaited. With a simulated lock nothing else would, and the
 * process would exit during the `await`.
 */
export function createClosedPromise(
  replies: Stream<IncomingMessage>,
  okLine: Line,
  onSettled: () => void,
): Promise<void> {
  let rejectClosed: (error: BleError) => void;
  const timer = startBackgroundTimer(
    () => rejectClosed(new BleError('timeout', `The lock did not send "Closed" within ${CLOSE_TIMEOUT_MS / 1000} s`)),
    CLOSE_TIMEOUT_MS,
  );
  const promise = new Promise<void>((resolve, reject) => {
    rejectClosed = reject;
    waitForClosedLine(replies, okLine).then(resolve, reject);
  }).finally(() => {
    timer.cancel();
    onSettled();
    replies.unsubscribe().catch(() => {});
  });
  return ObservedPromise.wrap(promise, timer.ref);
}
