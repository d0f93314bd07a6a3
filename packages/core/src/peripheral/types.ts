import type { ConnectionState } from '../connection/connection-state.ts';
import type { Characteristic } from '../definitions/characteristic.ts';
import type { Gatt, Task } from '../gatt/types.ts';
import type { Advertisement } from '../protocol/types.ts';
import type { LinkSettings } from '../transport/link.ts';
import type { Bytes } from '../util/bytes.ts';
import type { CallOptions } from '../util/deadline.ts';
import type { Emitter } from '../util/emitter.ts';
import type { BleError } from '../util/errors.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';

/** The last argument of each pairing prompt. */
export interface PairingPromptContext {
  /** The device that is being paired. */
  peripheral: PeripheralProxy;
  /** Aborts when the pairing has ended or has been cancelled. Use it to close the prompt's dialog. */
  signal: AbortSignal;
}

/**
 * The callbacks through which the user takes part in pairing. Those that are present determine the I/O capability that
 * is offered to the device. A passkey is a string of six digits. They are not used on platforms that show a system
 * dialog.
 */
export interface PairingPrompts {
  /** The passkey that the device displays or has built in, or a function that asks the user for it. */
  passkey?: string | ((context: PairingPromptContext) => string | Promise<string>);
  /** Asks the user whether the device displays the same passkey (Numeric Comparison). Only `true` accepts it. */
  confirm?: (passkey: string, context: PairingPromptContext) => boolean | Promise<boolean>;
  /** Shows a passkey that the user must enter on the device. */
  display?: (passkey: string, context: PairingPromptContext) => void;
}

/** Link settings for one peripheral (`configure`) or for all of them (`CentralOptions.link`). */
export interface LinkOptions extends LinkSettings {
  /**
   * Enables pairing on demand: if the device rejects a request because it requires a bond, the library pairs with these
   * prompts and sends the request once more. `{}` allows only Just Works. By default the call rejects with
   * `pairing-required`, unless the platform pairs by itself.
   */
  pairing?: PairingPrompts;
}

/** The events of a `PeripheralProxy`. */
export type PeripheralEvents = {
  /** The connection state has changed. */
  state: (state: ConnectionState) => void;
  /** A connection is ready: the `onConnect` tasks have run and subscriptions have been restored. */
  connect: () => void;
  /** A connection attempt has failed or been cancelled before its `connect` event. */
  connectFailed: (error: BleError) => void;
  /** A ready connection has ended. `error` is undefined if the application or the idle policy closed it. */
  disconnect: (error?: BleError) => void;
  /** The device has advertised a name for the first time, or a different one. The name is untrusted text. */
  name: (name: string) => void;
  /** The device has changed its attribute table. Existing proxies and subscriptions remain valid. */
  servicesChanged: () => void;
  /** An operation was exchanged with the device. It is meant for logs and inspectors. Cache hits are not reported. */
  traffic: (event: {
    /** The type of operation. */
    kind: 'read' | 'write' | 'notification' | 'subscribe' | 'unsubscribe';
    /** The UUID of the service. */
    service: string;
    /** The UUID of the characteristic or descriptor. */
    uuid: string;
    /** The value that was read, written or notified. Absent if the definition is `secret`. */
    bytes?: Bytes;
  }) => void;
};

/**
 * A remote device. A central has one such object for each device. It remains valid across disconnections, as does every
 * proxy and channel created from it. Disposing it with `await using` calls `disconnect`.
 */
export interface PeripheralProxy extends Gatt, Emitter<PeripheralEvents>, AsyncDisposable {
  /**
   * The platform's identifier for the device. Store it to get the device later with `central.peripheral(id)`. An
   * address has the form of 12 lower-case hex digits.
   */
  readonly id: string;
  /** The most recently advertised name, if any. It is untrusted text. */
  readonly name: string | undefined;
  /** A copy of the most recent advertisement that the platform has reported, if any. Its contents are untrusted. */
  readonly advertisement: Advertisement | undefined;
  /** The current connection state. The `state` event reports each change. */
  readonly state: ConnectionState;
  /**
   * Merges `options` into the peripheral's link options, which start as the central's `link` option.
   *
   * @param options - `mtu` applies from the next link. `connectionPriority` and `pairing` also apply to an open link.
   * @throws BleError `invalid-argument` if an option is unknown or invalid.
   */
  configure(options: LinkOptions): void;
  /**
   * Connects, and resolves when the connection is ready. This is optional, because every operation connects by itself.
   *
   * @param options - `timeout` defaults to `timeouts.connect` (30 s). With `keep` (default false), once the call has
   *   resolved, the link never counts as idle and is reconnected after a loss, until `disconnect()`.
   * @throws BleError `peripheral-not-found`, `connect-failed`, `connection-limit`, `timeout`, or another of the errors
   *   that {@link Gatt} lists.
   */
  connect(options?: CallOptions & { keep?: boolean }): Promise<void>;
  /**
   * Rejects pending calls with `disconnected`, ends subscriptions normally and stops reconnecting. It then runs the
   * `onUnsubscribing` and `onDisconnecting` tasks, flushes the writes that have resolved, and closes the link. A later
   * call connects again.
   *
   * @param options - `timeout` defaults to `timeouts.operation` (10 s), plus the timeouts of the `onDisconnecting` tasks.
   * @throws BleError `timeout` if the platform does not confirm in time, or the platform's error. The peripheral is
   *   disconnected in either case.
   */
  disconnect(options?: CallOptions): Promise<void>;
  /**
   * Resolves when the link that is currently open has ended, for example after a reboot command. It resolves
   * immediately if there is no link.
   *
   * @param options - `timeout` defaults to `timeouts.operation` (10 s).
   * @throws BleError `timeout`, `aborted` or `closed`.
   */
  waitForDisconnect(options?: CallOptions): Promise<void>;
  /**
   * Bonds with the device, connecting if necessary. If the platform reports an existing bond, it resolves without
   * connecting. If a prompt is given and the device pairs without using it, the bond is removed and the call fails,
   * because the device is not authenticated.
   *
   * @param options - The prompts, which default to those of the `pairing` link option. `timeout` defaults to 60 s.
   *   `byReading` is for platforms that have no call to start pairing (iOS, browsers): it names a characteristic that
   *   requires a bond, which is read to make the platform pair.
   * @throws BleError `pairing-failed`, `unsupported` if the platform cannot use the prompts or needs `byReading`, or
   *   one of the errors that {@link Gatt} lists.
   */
  pair(options?: CallOptions & PairingPrompts & { byReading?: Characteristic }): Promise<void>;
  /**
   * Disconnects, and removes the local bond if there is one. The device may still keep its own record of the bond.
   *
   * @param options - `timeout` defaults to `timeouts.operation` (10 s), plus the timeouts of the `onDisconnecting` tasks.
   * @throws BleError `unsupported` if the platform cannot remove bonds, `timeout`, or an adapter error.
   */
  unpair(options?: CallOptions): Promise<void>;
  /**
   * Returns whether the local platform has a bond with the device. It does not connect.
   *
   * @param options - `timeout` defaults to `timeouts.operation` (10 s).
   * @throws BleError `unsupported` if the platform does not expose bonds, `timeout`, or an adapter error.
   */
  isPaired(options?: CallOptions): Promise<boolean>;
  /**
   * Registers a task, such as a login, that runs first on every connection. If a link is open, the task is also queued
   * on it, ahead of later calls. Tasks run in order of registration. If one fails, the link is closed and pending calls
   * reject with `connect-failed`, or with `timeout` if it timed out.
   *
   * @param task - It must make its calls through its `gatt` parameter.
   * @param options - `timeout` limits each run, in milliseconds. Default: `timeouts.operation` (10 s).
   * @returns A function that unregisters the task.
   * @throws BleError `invalid-argument` if `task` is not a function or `timeout` is invalid.
   */
  onConnect(task: Task, options?: { timeout?: number }): () => void;
  /**
   * Registers a task, such as a logout, that runs last on a link that is closed normally: by `disconnect()`, `unpair()`,
   * `close()`, the idle timeout, or for another peripheral's connection slot. It never connects, and does not run after
   * a link loss or on a link that is closed because of a failure. Tasks run in order of registration. If one fails, its
   * error goes to the central's `error` event, the others still run, and the link still closes.
   *
   * @param task - It must make its calls through its `gatt` parameter.
   * @param options - `timeout` limits each run, in milliseconds, and extends the default timeouts of `disconnect()`,
   *   `unpair()` and `close()`. Default: `timeouts.operation` (10 s).
   * @returns A function that unregisters the task.
   * @throws BleError `invalid-argument` if `task` is not a function or `timeout` is invalid.
   */
  onDisconnecting(task: Task, options?: { timeout?: number }): () => void;
  /**
   * Reads the signal strength of the link, connecting if necessary.
   *
   * @returns The RSSI in dBm.
   * @throws BleError `unsupported` if the platform cannot read it, or one of the errors that {@link Gatt} lists.
   */
  readRssi(options?: CallOptions): Promise<number>;
  /**
   * Reads the signal strength immediately and then periodically. Like a subscription, it keeps the link open and
   * reconnects.
   *
   * @param options - `interval` is the delay between readings, in milliseconds. Default: 1000.
   * @returns A stream of RSSI values in dBm.
   * @throws BleError The same errors as `readRssi`.
   */
  watchRssi(options?: StreamOptions & { interval?: number }): Promise<Stream<number>>;
  /**
   * Scans for the device's advertisements, without connecting, until the stream is unsubscribed or the central is
   * closed. The stream yields:
   *
   * - `'present'` if the device is first detected within `awayAfter` ms of scanning.
   * - `'left'` when a device that was in range has not been detected for `awayAfter` ms. Time spent connected, or
   *   unable to scan, does not count.
   * - `'arrived'` when the device is detected after such a period.
   *
   * @param options - `awayAfter` is in milliseconds and defaults to 30,000. Advertisements weaker than `minRssi` (in
   *   dBm) are ignored.
   * @returns The stream, once the scan is active. It continues through adapter restarts.
   * @throws BleError `unsupported` if the platform cannot scan, `scan-failed`, `timeout`, or an adapter error.
   */
  watchPresence(
    options?: StreamOptions & { minRssi?: number; awayAfter?: number },
  ): Promise<Stream<'present' | 'arrived' | 'left'>>;
}
