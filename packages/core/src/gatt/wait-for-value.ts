import { DEFAULT_CONNECT_TIMEOUT_MS } from '../adapter/policy.ts';
import { createCallError } from '../operations/call-errors.ts';
import { onAbort } from '../util/abort.ts';
import { type CallOptions, createTimeoutError, validateCallOptions, runWithDeadline } from '../util/deadline.ts';
import { BleError, checkFunction, ignore, copyErrorWithDetails } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import { notifyProxyInternals } from './characteristic-proxy.ts';
import { startSubscription } from './subscribe.ts';
import type { NotifyOptions, NotifyProxy, Task } from './types.ts';

/** Limits the reconnects to a device that disconnects whenever it is subscribed to. */
const MAX_SUBSCRIBE_RETRY_COUNT = 3;

/**
 * Subscribes until a notified value satisfies `predicate`. Because `predicate` is a type guard, the result has the
 * narrower type. Otherwise it behaves like the general overload.
 */
export function waitForValue<T, Narrowed extends T>(
  proxy: NotifyProxy<T>,
  predicate: (value: T) => value is Narrowed,
  options?: CallOptions & { onSubscribed?: Task },
): Promise<Narrowed>;
/**
 * Subscribes until a notified value satisfies `predicate`, and then unsubscribes. The wait continues through a link
 * loss and reconnect, unless `onSubscribed` has run.
 *
 * ```ts
 * import { type NotifyProxy, waitForValue } from 'blueproxy';
 *
 * declare const celsius: NotifyProxy<number>;
 * await waitForValue(celsius, (value) => value >= 99, { timeout: 300_000 });
 * ```
 *
 * @param proxy - The characteristic to subscribe to.
 * @param predicate - Called with each value. An exception from it is rethrown.
 * @param options - `timeout` covers the whole wait, and has the same default as for any call. `onSubscribed` is a task
 *   that runs at most once, after notifications have been enabled, to send the command that causes the value.
 * @returns The first value that satisfies `predicate`.
 * @throws BleError `timeout` if no such value arrives in time, `disconnected` after `disconnect()` or if the link is
 *   lost after `onSubscribed` has run, or an error of `notifications`.
 */
export function waitForValue<T>(
  proxy: NotifyProxy<T>,
  predicate: (value: T) => boolean,
  options?: CallOptions & { onSubscribed?: Task },
): Promise<T>;
export async function waitForValue<T>(
  proxy: NotifyProxy<T>,
  predicate: (value: T) => boolean,
  options: CallOptions & { onSubscribed?: Task } = {},
): Promise<T> {
  checkFunction('proxy.notifications', proxy?.notifications);
  checkFunction('predicate', predicate);
  // These are undefined if `proxy` is the application's own implementation, such as a test double.
  const { scope, target, createSource } = notifyProxyInternals.get(proxy) ?? {};
  const timeout = validateCallOptions(options, scope?.defaultTimeoutMs ?? DEFAULT_CONNECT_TIMEOUT_MS);
  const { onSubscribed } = options;
  if (onSubscribed !== undefined) checkFunction('onSubscribed', onSubscribed);
  const description = { action: 'Waiting for', target };
  const initialDisconnectCount = scope?.context.requestedDisconnectCount;
  let hasStartTaskRun = false;

  function addCallDetails(error: BleError): BleError {
    return scope ? createCallError(scope.context, description, error) : error;
  }

  /** Returns whether subscribing failed because of a link loss, and may be retried on a new connection. */
  function canRetrySubscribe(error: unknown): boolean {
    if (!(error instanceof BleError) || error.code !== 'disconnected' || hasStartTaskRun) return false;
    if (!scope || scope.connection || options.connect === false) return false;
    return scope.context.requestedDisconnectCount === initialDisconnectCount;
  }

  const runStartTaskOnce: Task = async (gatt, signal) => {
    if (hasStartTaskRun) return;
    hasStartTaskRun = true;
    await onSubscribed!(gatt, signal);
  };

  /** Resolves when the subscription is established. It passes each value to `sink` until the options' `signal` aborts. */
  async function subscribeSink(sink: Sink<T>, notifyOptions: NotifyOptions & CallOptions): Promise<void> {
    if (scope && createSource) {
      const [startPromise] = startSubscription(scope, createSource(notifyOptions), sink, notifyOptions);
      return await startPromise;
    }
    const { signal } = notifyOptions;
    const values = await proxy.notifications({ ...notifyOptions, bufferSize: Infinity });
    onAbort(signal, () => values.unsubscribe().catch(ignore));
    const forwardValues = async (): Promise<void> => {
      for (let next = await values.next(); !next.done && !signal?.aborted; next = await values.next()) {
        sink.push(next.value);
      }
      sink.end();
    };
    forwardValues().catch(sink.fail);
  }

  async function findMatchingValue(signal: AbortSignal): Promise<T> {
    const [sink, match] = createMatchingSink(predicate, () =>
      addCallDetails(new BleError('disconnected', 'The link ended before a matching value was received')),
    );
    const startTaskOptions = onSubscribed && { onGap: () => sink.end(), onSubscribed: runStartTaskOnce };
    // A subscription reconnects only once it is established, so a link loss before that is retried here.
    const subscribeWithRetries = (retryCount: number): Promise<void> =>
      subscribeSink(sink, { timeout, signal, connect: options.connect, ...startTaskOptions }).catch(
        (error: unknown) => {
          if (!canRetrySubscribe(error) || retryCount === MAX_SUBSCRIBE_RETRY_COUNT) throw error;
          return subscribeWithRetries(retryCount + 1);
        },
      );
    // An earlier match waits for this, because settling would interrupt the `onSubscribed` task.
    await subscribeWithRetries(0);
    return await match;
  }

  function runWait(signal: AbortSignal): Promise<T> {
    if (!scope?.connection) return findMatchingValue(signal);
    // In a task, the wait is also a pending call, so that it rejects when the task is interrupted and the task can
    // clean up.
    return Promise.race([
      findMatchingValue(signal),
      scope.startCall<T>(description, { timeout: Infinity, signal }, ignore),
    ]);
  }

  const deadlineOptions = {
    defaultTimeout: timeout,
    createError: (timeoutMs: number) => addCallDetails(createTimeoutError('The call', timeoutMs, { phase: 'request' })),
    lifetime: scope?.connection ? undefined : scope?.lifetime,
  };
  return await runWithDeadline(options, deadlineOptions, runWait).catch((error: unknown) => {
    const lacksPeripheralId = error instanceof BleError && !error.peripheralId;
    throw scope && lacksPeripheralId ? copyErrorWithDetails(error, { peripheralId: scope.context.id }) : error;
  });
}

/**
 * Creates a sink that tests each value as it arrives, and retains none.
 *
 * @param createEndError - Creates the error for a source that ends normally.
 * @returns The sink, and a promise of the first matching value, which rejects if an error precedes that value.
 */
function createMatchingSink<T>(
  predicate: (value: T) => boolean,
  createEndError: () => BleError,
): [Sink<T>, Promise<T>] {
  let sink!: Sink<T>;
  let isSettled = false;
  const match = new Promise<T>((resolve, reject) => {
    const fail = (error: unknown): void => {
      isSettled = true;
      reject(error);
    };
    const push = (value: T): void => {
      try {
        if (isSettled || !predicate(value)) return;
        isSettled = true;
        resolve(value);
      } catch (error) {
        fail(error);
      }
    };
    sink = { push, fail, end: (error) => fail(error ?? createEndError()) };
  });
  // It is not awaited until the subscription is established.
  match.catch(ignore);
  return [sink, match];
}
