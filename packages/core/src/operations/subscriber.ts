import type { Connection } from '../att-client/connection.ts';
import { Job, createInternalJob } from '../att-client/job.ts';
import type { OperationQueue } from '../att-client/operation-queue.ts';
import type { Target } from '../att-client/target.ts';
import { onAbort } from '../util/abort.ts';
import { createTimeoutError, runWithDeadline } from '../util/deadline.ts';
import { BleError, abortedBy, ignore, toBleError } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import { createCallError } from './call-errors.ts';
import type { Call } from './call.ts';
import type { Scope } from './scope.ts';
import { type ScopedTask, enqueueClosingTask, runTask } from './task.ts';
import type { RegisteredSubscriber } from './types.ts';

/** Produces a subscription's values on each connection: notifications, channel messages or RSSI readings. */
export interface SubscriptionSource<T> {
  /** The characteristic whose notifications must be enabled, if any. */
  readonly target?: Target;
  /** Starts to deliver values to `sink`, without sending a request. Returns the function that stops the delivery. */
  attachSink(connection: Connection, sink: Sink<T>): Cleanup;
  /** Throws if the connection cannot provide these values. */
  checkSupport?(connection: Connection): void;
  /** The application's start task, which runs after notifications have been enabled. */
  readonly onSubscribed?: ScopedTask;
  /** The application's stop task, which runs before notifications are disabled. */
  readonly onUnsubscribing?: ScopedTask;
  readonly onGap?: () => void;
  /** The subscription ends with `timeout` after this long without a value. */
  readonly inactivityTimeoutMs?: number;
}

/**
 * One subscription of the application. It belongs to the peripheral, so it outlives connections. Its lifecycle is:
 *
 * 1. For each connection: `attachConnection` installs the listener, `enqueueStartJob` enables notifications and runs
 *    the start task, and `detachConnection` removes the listener.
 * 2. `markEstablished`, once, when the application's `subscribe` call succeeds. Until then, that call reports any
 *    failure.
 * 3. `unsubscribe`, once: runs the stop task, and then disables notifications unless another listener needs them.
 *    The application calls it directly. The library calls it through `end`, which also ends the sink, or `cancel`.
 *
 * Invariants:
 * - No value is delivered after `unsubscribe` has been called, even while notifications are still enabled.
 * - The stop task runs only on a connection on which the subscription was started.
 */
export class Subscriber<T = unknown> implements RegisteredSubscriber {
  /** True once the application's `subscribe` call has succeeded. */
  isEstablished = false;
  /** True if it was created in a task or with `connect: false`. It then ends with its link, and causes no reconnect. */
  isBoundToLink = false;
  /** The number of consecutive connections on which the device rejected the subscription or the start task failed. */
  consecutiveFailureCount = 0;
  /** True if the latest attempt to restore the subscription did not find its characteristic. */
  wasNotFound = false;
  /** True if notifications were enabled, and any start task has begun, since the last connect or Service Changed. */
  isStarted = false;
  readonly source: SubscriptionSource<T>;
  /** True once values can arrive on the current connection, so that losing the link causes a gap. */
  #isReceiving = false;
  #isEnded = false;
  /** The connection on which the subscription was started, until the stop task is queued there. */
  #startedConnection?: Connection;
  /** Defined once the stop task has been queued. */
  #stopTaskPromise?: Promise<void>;
  #hasStopTaskStarted = false;
  #detachSink: Cleanup = ignore;
  #removeAbortListener: Cleanup = ignore;
  #cancelInactivityTimer: Cleanup = ignore;
  /** The scope in which the application subscribed. */
  readonly #scope: Scope;
  readonly #sink: Sink<T>;

  constructor(scope: Scope, source: SubscriptionSource<T>, sink: Sink<T>) {
    this.#scope = scope;
    this.source = source;
    this.#sink = sink;
  }

  /**
   * Starts to listen on `connection`, without sending a request.
   *
   * @param acceptsEarlyValues - True if the subscriber existed when the link was established. It then also gets the
   *   values that the device sent before notifications were enabled.
   */
  attachConnection(connection: Connection, acceptsEarlyValues: boolean): void {
    const sink: Sink<T> = {
      acceptsEarlyValues: acceptsEarlyValues,
      push: (value) => {
        if (this.#isEnded) return;
        this.#isReceiving = true;
        this.#restartInactivityTimer();
        this.#sink.push(value);
      },
      fail: (error) => {
        if (!this.#isEnded) this.#sink.fail(this.#createSubscriptionError(error));
      },
      end: (error) => {
        // Until the subscriber is established, its pending `subscribe` call rejects with the error instead.
        if (this.isEstablished) this.end(error);
      },
    };
    try {
      this.#detachSink = this.source.attachSink(connection, sink);
    } catch (error) {
      // The source runs the application's framing factory, which may throw.
      this.end(toBleError(error, 'decode-failed'));
    }
  }

  detachConnection(): void {
    this.#detachSink();
    this.#detachSink = ignore;
    this.isStarted = false;
    this.#startedConnection = undefined;
  }

  /** Calls `onGap` after a link loss that the subscription survives, if it was receiving values on that link. */
  reportGap(): void {
    if (this.#isReceiving && this.isEstablished && !this.#isEnded) this.source.onGap?.();
    this.#isReceiving = false;
  }

  /** Queues the job that enables notifications and runs the start task, for a `call` that belongs to `scope`. */
  enqueueStartJob(scope: Scope, call: Call): void {
    const { target, onSubscribed } = this.source;
    // Enabling notifications alone is safe to repeat and to run between packets, so it is ordered like a read.
    const job = new Job(onSubscribed ? 'task' : 'read', async (connection) => {
      this.source.checkSupport?.(connection);
      if (target) await connection.notifier.enableNotifications(target, job);
      connection.throwIfCancelled(job);
      if (this.#isEnded) return;
      this.isStarted = true;
      this.#startedConnection = connection;
      if (onSubscribed) await runTask(scope, call, connection, onSubscribed);
      connection.throwIfCancelled(job);
      this.#isReceiving = true;
    });
    call.enqueueJob(job);
  }

  /** Records that the `subscribe` call has succeeded. From here on, `signal` and the inactivity timeout can end it. */
  markEstablished(signal?: AbortSignal): void {
    this.isEstablished = true;
    if (this.#isEnded) return;
    this.#restartInactivityTimer();
    this.#removeAbortListener = onAbort(signal, () => this.end(abortedBy(signal!)));
  }

  /** Unsubscribes in the background without notifying the sink. `callError` is as for `unsubscribe`. */
  cancel(callError?: unknown): void {
    this.unsubscribe(callError).catch(ignore);
  }

  /** Unsubscribes in the background and ends the sink: with `error`, or normally if there is none. */
  end(error?: BleError): void {
    if (this.#isEnded) return;
    this.cancel();
    this.#sink.end(error && this.#createSubscriptionError(error));
  }

  /**
   * Stops the delivery of values immediately, queues the stop task, and then disables notifications. It resolves when
   * both are done or the connection has ended. It does not wait if they are queued behind a running task.
   *
   * @param callError - The error of the `subscribe` call, if its failure is the reason for unsubscribing.
   */
  async unsubscribe(callError?: unknown): Promise<void> {
    const { context, lifetime } = this.#scope;
    const { connection } = context.subscriptions;
    // While the task that subscribed is running, it blocks the root queue, so the cleanup runs in that task's scope.
    const isCreatorTaskRunning = this.#scope.connection !== undefined && !lifetime.aborted;
    const cleanupScope = isCreatorTaskRunning ? this.#scope : context.rootScope;
    // If any other task is running, it may be the caller. Waiting for jobs that are queued behind it would deadlock.
    const canAwaitCleanup = isCreatorTaskRunning || context.runningTaskCount === 0;
    if (this.#isEnded) return canAwaitCleanup || this.#hasStopTaskStarted ? this.#stopTaskPromise : undefined;

    this.#isEnded = true;
    this.#removeAbortListener();
    this.#cancelInactivityTimer();
    context.subscriptions.remove(this);
    this.enqueueStopTask(cleanupScope.queue);
    const stopTaskPromise = this.#stopTaskPromise;

    const detachAndDisable = (): Promise<void> | undefined => {
      this.detachConnection();
      return connection && this.#enqueueDisableJob(cleanupScope, connection);
    };
    const cleanupPromise = stopTaskPromise ? stopTaskPromise.then(detachAndDisable) : detachAndDisable();
    context.connectionManager.updateState(callError);
    cleanupPromise?.catch(ignore);
    if (!cleanupPromise || !canAwaitCleanup) return;

    const cleanupLifetime = isCreatorTaskRunning ? lifetime : connection!.signal;
    const deadlineOptions = {
      defaultTimeout: context.timeouts.operation,
      createError: (timeoutMs: number) => createTimeoutError('Unsubscribing', timeoutMs),
      lifetime: cleanupLifetime,
    };
    await runWithDeadline({}, deadlineOptions, () => cleanupPromise).catch((error: BleError) => {
      if (!cleanupLifetime.aborted) throw this.#createSubscriptionError(error);
    });
  }

  /** Queues the stop task, if there is one, at most once for each connection on which the subscription was started. */
  enqueueStopTask(queue: OperationQueue): void {
    const { context } = this.#scope;
    const { onUnsubscribing } = this.source;
    const connection = this.#startedConnection;
    if (!onUnsubscribing || !connection) return;
    this.#startedConnection = undefined;
    context.subscriptions.pendingStopTaskCount++;
    const stopTask: ScopedTask = (scope, signal) => {
      this.#hasStopTaskStarted = true;
      return onUnsubscribing(scope, signal);
    };
    const taskPromise = enqueueClosingTask(context, queue, connection, stopTask, context.timeouts.operation);
    this.#stopTaskPromise = taskPromise.then(() => {
      context.subscriptions.pendingStopTaskCount--;
      context.connectionManager.updateState();
    });
  }

  #restartInactivityTimer(): void {
    const timeoutMs = this.source.inactivityTimeoutMs ?? Infinity;
    if (timeoutMs === Infinity || !this.isEstablished) return;
    this.#cancelInactivityTimer();
    this.#cancelInactivityTimer = startTimer(timeoutMs, () =>
      this.end(new BleError('timeout', `No value was received for ${timeoutMs} ms (silenceTimeout)`)),
    );
  }

  /** Queues a job that disables notifications, if `connection` is not closing and they have no other listener. */
  #enqueueDisableJob(scope: Scope, connection: Connection): Promise<void> | undefined {
    const { context } = scope;
    const { notifier } = connection;
    const { target } = this.source;
    if (!target || connection.closingSignal.aborted) return undefined;
    if (!notifier.isSubscriptionUnused(target)) return undefined;
    const enqueueIn = (queue: OperationQueue): Promise<void> =>
      new Promise((resolve, reject) => {
        queue.addJob(createInternalJob((_, job) => notifier.disableIfUnused(target, job).then(resolve, reject)));
      });
    // A task's queue is discarded when the task ends, so the root queue gets the job too. The second run does nothing.
    const queues = new Set([scope.queue, context.rootScope.queue]);
    return Promise.race([...queues].map(enqueueIn));
  }

  #createSubscriptionError(error: BleError): BleError {
    return createCallError(this.#scope.context, { action: 'The subscription to', target: this.source.target }, error);
  }
}
