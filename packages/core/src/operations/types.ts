import type { Timeouts } from '../adapter/policy.ts';
import type { Connection } from '../att-client/connection.ts';
import type { OperationQueue } from '../att-client/operation-queue.ts';
import type { Target } from '../att-client/target.ts';
import type { ValueCache } from '../att-client/value-cache.ts';
import type { Characteristic } from '../definitions/characteristic.ts';
import type { ErrorHandler } from '../util/emitter.ts';
import type { BleError, Phase } from '../util/errors.ts';

/** The part of `ConnectionManager` that calls use. */
export interface ConnectionController {
  /** Defined from the moment the link is established, including during initialization. */
  readonly connection?: Connection;
  /** What a call whose job has not started is waiting for. 'queue' means that the connection is ready. */
  readonly phase: Phase;
  /** True while the connection attempt scans for the device, because the platform must discover it first. */
  readonly isScanningForDevice: boolean;
  /** The transport's description of what is delaying the connection attempt. */
  readonly waitReason?: string;
  /** The transient failure that the connection attempt is retrying. A call that times out meanwhile rejects with it. */
  readonly lastConnectError?: BleError;
  /**
   * Must be called whenever a call, task or subscription starts or ends.
   *
   * @param callError - The error, if the change is the failure of a call.
   */
  updateState(callError?: unknown): void;
  /**
   * Closes a link that is in an unknown protocol state. Calls that have sent nothing wait for the next connection.
   *
   * @param reason - Completes the message 'The link was closed, because …'.
   */
  resetConnection(connection: Connection, reason: string, cause: unknown): void;
}

/** The part of a peripheral's state that calls use. `PeripheralContext` adds what scopes and subscribers use. */
export interface CallContext {
  readonly id: string;
  /** Returns the device's name and id, for messages. */
  getLabel(): string;
  /** Returns the same object for each use of a definition, so that a name from a profile appears in all messages. */
  getTarget(definition: Characteristic): Target;
  readonly timeouts: Timeouts;
  readonly rootScope: { readonly queue: OperationQueue };
  readonly cache: ValueCache;
  /** Emits the central's `error` event, for an error that has no caller to reject. */
  readonly reportError: ErrorHandler;
  readonly connectionManager: ConnectionController;
  /** The number of running tasks, including nested ones. */
  runningTaskCount: number;
  /** How many times the application has ended the connection, by `disconnect`, `unpair` or `close`. */
  readonly requestedDisconnectCount: number;
}

/** Describes a call, for its error messages and error details. */
export interface CallDescription {
  /** The start of the message, such as 'Reading' or 'Pairing with'. The attribute and the device follow it. */
  readonly action: string;
  readonly target?: Pick<Target, 'uuid' | 'name'>;
  /** If true, the call's errors have the `maybeSent` detail. */
  readonly mayWrite?: boolean;
}

/** A `Subscriber`, as far as a `SubscriberRegistry` declares it. */
export interface RegisteredSubscriber {
  attachConnection(connection: Connection, acceptsEarlyValues: boolean): void;
}

/** The part of `Subscriptions` that subscribers use. */
export interface SubscriberRegistry {
  /** The connection that subscribers are attached to. It stays defined while the closing tasks run. */
  readonly connection: Connection | undefined;
  /** The number of `onUnsubscribing` tasks that are queued or running. */
  pendingStopTaskCount: number;
  add(subscriber: RegisteredSubscriber): void;
  remove(subscriber: RegisteredSubscriber): void;
}
