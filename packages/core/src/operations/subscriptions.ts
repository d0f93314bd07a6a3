import type { Connection } from '../att-client/connection.ts';
import type { OperationQueue } from '../att-client/operation-queue.ts';
import { isUnavailableError } from '../att-client/target.ts';
import { BleError, type BleErrorCode, messageOf } from '../util/errors.ts';
import type { Call } from './call.ts';
import type { Scope } from './scope.ts';
import type { Subscriber } from './subscriber.ts';
import type { SubscriberRegistry } from './types.ts';

/** A subscription is ended when it has failed to start on this many consecutive connections. */
const MAX_CONSECUTIVE_FAILURE_COUNT = 3;
/** The errors with which a device or a platform rejects a subscription. */
const REJECTION_CODES: BleErrorCode[] = ['refused', 'pairing-required', 'pairing-failed', 'permission-denied'];

/**
 * The subscribers of one peripheral. It attaches them to each new connection and restarts them there.
 *
 * Only established subscribers, whose `subscribe` call has succeeded, are restarted and keep the link open. The others
 * are still driven by that pending call.
 */
export class Subscriptions implements SubscriberRegistry {
  connection: Connection | undefined;
  pendingStopTaskCount = 0;
  readonly #subscribers = new Set<Subscriber>();

  /** True if a subscriber prevents the link from counting as idle. */
  get isLinkInUse(): boolean {
    return this.#hasSubscriber((subscriber) => subscriber.isEstablished);
  }

  /** True if a subscriber requires a reconnect after a link loss. */
  get isConnectionRequired(): boolean {
    return this.#hasSubscriber((subscriber) => subscriber.isEstablished && !subscriber.isBoundToLink);
  }

  getEstablishedSubscribers(): Subscriber[] {
    return [...this.#subscribers].filter((subscriber) => subscriber.isEstablished);
  }

  add(subscriber: Subscriber): void {
    this.#subscribers.add(subscriber);
    const { connection } = this;
    // A link that is closing serves only its closing tasks. Any other subscriber belongs to the next link.
    if (connection && (subscriber.isBoundToLink || !connection.closingSignal.aborted)) {
      subscriber.attachConnection(connection, false);
    }
  }

  remove(subscriber: Subscriber): void {
    this.#subscribers.delete(subscriber);
  }

  /** Installs all listeners before any notifications are enabled, so that no subscriber misses a first value. */
  attachConnection(connection: Connection): void {
    this.connection = connection;
    for (const subscriber of [...this.#subscribers]) subscriber.attachConnection(connection, true);
  }

  detachConnection(): void {
    this.connection = undefined;
    for (const subscriber of this.#subscribers) subscriber.detachConnection();
  }

  /** Queues the `onUnsubscribing` task of each subscriber that was started on the current connection. */
  enqueueStopTasks(queue: OperationQueue): void {
    for (const subscriber of this.#subscribers) subscriber.enqueueStopTask(queue);
  }

  /**
   * Marks the subscribers that have an `onSubscribed` task as not started, because Service Changed may have reset the
   * device. Returns whether there are any, in which case `restartSubscribers` must follow.
   */
  invalidateStartTasks(): boolean {
    const affected = [...this.#subscribers].filter(({ isStarted, source }) => isStarted && source.onSubscribed);
    for (const subscriber of affected) subscriber.isStarted = false;
    return affected.length > 0;
  }

  /**
   * Enables notifications and runs `onSubscribed`, in the task scope `scope`, for each established subscriber that is
   * not started. It rejects at the first failure, and the caller then closes the connection. The exception is a
   * subscriber that fails permanently: it is ended and the others continue, or it would make the whole device
   * unreachable.
   *
   * @returns The error of a subscriber whose characteristic was not found for the first time. A discovery result can be
   *   incomplete, so the caller must repeat this on a new connection.
   */
  async restartSubscribers(scope: Scope): Promise<BleError | undefined> {
    let notFoundError: BleError | undefined;
    for (const subscriber of this.#subscribers) {
      if (!subscriber.isEstablished || subscriber.isStarted) continue;
      let startCall: Call | undefined;
      try {
        await scope.startCall({ action: 'Subscribing to', target: subscriber.source.target }, {}, (call) => {
          startCall = call;
          subscriber.enqueueStartJob(scope, call);
        });
        subscriber.consecutiveFailureCount = 0;
        subscriber.wasNotFound = false;
      } catch (error) {
        const hasConnectionEnded = scope.lifetime.aborted;
        const hasStartTaskBegun = startCall?.taskScope !== undefined;
        let isPermanent: boolean;
        if (isCausedBySubscriber(error as BleError, hasStartTaskBegun, scope.lifetime)) {
          subscriber.consecutiveFailureCount++;
          isPermanent = subscriber.consecutiveFailureCount >= MAX_CONSECUTIVE_FAILURE_COUNT;
        } else if (!subscriber.wasNotFound && !hasStartTaskBegun && (error as BleError).code.endsWith('-not-found')) {
          subscriber.wasNotFound = true;
          notFoundError = error as BleError;
          continue;
        } else {
          isPermanent = !hasConnectionEnded && isUnavailableError(error as BleError);
        }
        if (isPermanent) subscriber.end(error instanceof BleError ? error : createStartTaskError(error));
        if (!isPermanent || hasConnectionEnded) throw error;
      }
    }
    return notFoundError;
  }

  #hasSubscriber(predicate: (subscriber: Subscriber) => boolean): boolean {
    for (const subscriber of this.#subscribers) if (predicate(subscriber)) return true;
    return false;
  }
}

/** Returns whether a failure to start counts against the subscriber. A link loss never does. */
function isCausedBySubscriber(error: BleError, hasStartTaskBegun: boolean, connectionLifetime: AbortSignal): boolean {
  if (!connectionLifetime.aborted) return hasStartTaskBegun || REJECTION_CODES.includes(error.code);
  // A start task can itself force the link to be closed, for example by abandoning a request that got no reply.
  return hasStartTaskBegun && connectionLifetime.reason.code !== 'disconnected';
}

function createStartTaskError(cause: unknown): BleError {
  return new BleError('connect-failed', `onSubscribed threw: ${messageOf(cause)}`, { cause });
}
