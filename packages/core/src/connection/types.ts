import type { Connection } from '../att-client/connection.ts';
import type { Link, LinkSettings } from '../transport/link.ts';
import type { PairingAgent } from '../transport/pairing-agent.ts';
import type { BleError, Phase } from '../util/errors.ts';
import type { ConnectionState } from './connection-state.ts';

/** The name and argument of a public connection event. */
export type ConnectionEvent = [
  event: 'state' | 'connect' | 'connectFailed' | 'disconnect',
  value?: ConnectionState | BleError,
];

/** Describes how a link or a connection attempt ends, and what happens to calls and subscriptions. */
export interface DisconnectOptions {
  /** True if the application or the idle policy requested the disconnection, so that it is not a failure. */
  isRequested?: boolean;
  /** True if the platform has no link any more, so that there is nothing to close. */
  isAlreadyClosed?: boolean;
  /**
   * A call that has sent nothing waits for the next connection, instead of failing, if the serial number of its job is
   * at most this. `Infinity` retains all such calls. Default: 0, which retains none.
   */
  maxRetainedJobSerial?: number;
  /** True if no reconnect will follow, so that all subscriptions end. */
  isFinal?: boolean;
}

/** Lets every call that has sent nothing wait for the next connection. */
export const RETAIN_UNSENT_CALLS: DisconnectOptions = { maxRetainedJobSerial: Infinity };

/** What a `ConnectionManager` needs from its peripheral. `PeripheralState` implements it. */
export interface ConnectionManagerDelegate {
  readonly id: string;
  /** Returns the device's name and id, for messages. */
  getLabel(): string;
  /** True if calls are queued. */
  readonly hasWaitingCalls: boolean;
  /** True if any call is pending or any task is running. */
  readonly isBusy: boolean;
  readonly subscriptions: {
    /** True if a subscription prevents the link from counting as idle. */
    readonly isLinkInUse: boolean;
    /** True if a subscription requires a reconnect after a link loss. */
    readonly isConnectionRequired: boolean;
  };
  /** The sum of the timeouts of the `onDisconnecting` tasks, in milliseconds. */
  readonly disconnectTasksTimeoutMs: number;
  readonly linkSettings: LinkSettings;
  /** Defined while the bond is being removed. A connection attempt waits for it. */
  readonly pendingBondRemoval?: Promise<void>;
  readonly log?: (message: string) => void;
  /** Returns the prompts for a pairing that the platform starts by itself, if the application has set any. */
  getPairingAgent(): PairingAgent | undefined;
  createConnection(link: Link): Connection;
  /** Starts to initialize a new connection. The delegate later calls `markReady` or `failConnection` on the manager. */
  initializeConnection(connection: Connection): void;
  handleServicesChanged(): void;
  /**
   * Queues the `onUnsubscribing` and `onDisconnecting` tasks, just before `handleDisconnect` is called for a requested
   * disconnection. The connection stays usable for them until they have run, or `signal` aborts.
   *
   * @returns A promise that resolves when the connection has been discarded, or undefined if there is no such task.
   */
  runClosingTasks(connection: Connection, signal: AbortSignal): Promise<void> | undefined;
  /**
   * Fails calls and ends subscriptions according to `options`, and discards the connection unless closing tasks use it.
   *
   * @param phase - The manager's phase just before the disconnection.
   */
  handleDisconnect(connection: Connection | undefined, error: BleError, options: DisconnectOptions, phase: Phase): void;
  emitEvent(...event: ConnectionEvent): void;
}
