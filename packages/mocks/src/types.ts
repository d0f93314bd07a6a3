import type {
  AdvertiseOptions,
  Bytes,
  Characteristic,
  GattServer,
  LocalAttribute,
  LocalService,
  UuidLike,
} from 'blueproxy';

/**
 * An operation that a test can delay or fail. `'read'` and `'write'` include descriptors. `'discover'` is the discovery
 * of services, characteristics and descriptors.
 */
export type MockOperation =
  'connect' | 'disconnect' | 'discover' | 'read' | 'write' | 'subscribe' | 'unsubscribe' | 'readRssi' | 'pair';

/**
 * A pairing method other than Just Works, with its six digits. With `passkey`, the `passkey` prompt must return the
 * digits; if there is only a `display` prompt, that receives them and the pairing succeeds. With `compare`, the
 * `confirm` prompt receives the digits and must return true.
 */
export type MockPairing = { passkey: string } | { compare: string };

/** The options of `MockTransport.add`. The inherited members define the device's advertisement. */
export interface MockDeviceOptions extends AdvertiseOptions {
  /** The device's id, unique on its transport. Default: a generated address, such as `c00000000001`. */
  id?: string;
  /** The largest ATT MTU that the device accepts, from 23 to 517 bytes. Default: 23. */
  mtu?: number;
  /** The initial signal strength, in dBm. Default: -50. */
  rssi?: number;
  /** The pairing method. Default: Just Works. */
  pairing?: MockPairing;
  /**
   * Called for each read and write, just before the device handles it. If it throws, the call rejects, even for a write
   * without response; a `BleError` is passed on unchanged. Unless `request.secret` is false, keep `request.bytes` out
   * of error messages.
   */
  check?: (attribute: LocalAttribute, request: { operation: 'read' | 'write'; bytes?: Bytes; secret: boolean }) => void;
}

/** A device's attribute table: one `GattServer`, or a list of servers and `LocalService`s, which are concatenated. */
export type MockTable = GattServer<any> | readonly (GattServer<any> | LocalService)[];

/** How a device informs a connected central that its attribute table has changed. */
export type TableAnnouncement = 'service-changed' | 'out-of-sync' | 'none';

/** A simulated device, with the controls that a test uses to inspect it and to inject faults. */
export interface MockPeripheral {
  /** The id, in the same canonical form as `PeripheralProxy.id`. */
  readonly id: string;
  /** True while the device has an open link. It does not advertise during that time. */
  readonly connected: boolean;
  /** The last 10,000 operations that the device received, oldest first. */
  readonly calls: readonly { operation: MockOperation; uuid?: string; bytes?: Bytes }[];
  /** The signal strength of advertising reports and of `readRssi`, in dBm. */
  rssi: number;
  /** Setting this to false causes link loss, stops advertising reports, and makes connection attempts wait. */
  inRange: boolean;
  /**
   * Whether the device has a bond with the central. Set it to true to start a test with a bond. Setting it to false
   * simulates a factory reset of a bonded device: the link is lost, and connection attempts fail with
   * `pairing-required` until `unpair` is called.
   */
  paired: boolean;
  /**
   * Replaces the device's advertisement.
   * @param advertisement - The complete new advertisement.
   * @throws BleError `invalid-argument` if `advertisement` is invalid.
   */
  advertise(advertisement: AdvertiseOptions): void;
  /**
   * Delays the response to every such operation, until the delay is set again. The device still executes a request
   * immediately; only `'connect'` and `'pair'` take effect after their delay.
   * @param operation - The operation to delay.
   * @param delayMs - The delay in milliseconds. With `Infinity`, the device never responds.
   * @param options - `uuid` limits the delay to one attribute, and takes precedence over a delay without `uuid`.
   * @throws BleError `invalid-argument` if `operation` is unknown or `delayMs` is not a number of 0 or more.
   */
  delay(operation: MockOperation, delayMs: number, options?: { uuid?: UuidLike }): void;
  /**
   * Makes the next such operations fail.
   * @param operation - The operation to fail.
   * @param error - The failure. An `AttError` is reported as that ATT error response would be.
   * @param options - `times` is the number of operations that fail (default 1). `uuid` limits the fault to one
   * attribute. With `applied`, the device executes the operation and only the response is lost; by default the device's
   * state does not change.
   * @returns A function that removes the fault.
   * @throws BleError `invalid-argument` if `operation` is unknown or `times` is not a positive integer or `Infinity`.
   */
  fail(
    operation: MockOperation,
    error: Error,
    options?: { times?: number; uuid?: UuidLike; applied?: boolean },
  ): () => void;
  /**
   * Sends a notification that bypasses the codec, to test malformed values. Before a link's first subscription to the
   * characteristic, it simulates a device that notifies before it is subscribed to.
   * @param characteristic - The characteristic that notifies.
   * @param bytes - The value, which must fit in one packet at the link's MTU.
   * @throws BleError `invalid-argument` if the device lacks `characteristic`, or `too-long` if `bytes` does not fit.
   */
  notifyRaw(characteristic: Characteristic, bytes: Uint8Array): void;
  /** Simulates link loss, as after a supervision timeout. */
  dropLink(): void;
  /**
   * Simulates a reboot: the link is lost, but the bond and the server's values are retained.
   * @param options - `downFor` is the time in milliseconds until the device advertises and accepts connections again.
   * Default: 0.
   * @throws BleError `invalid-argument` if `downFor` is not a number of 0 or more.
   */
  reboot(options?: { downFor?: number }): void;
  /**
   * Replaces the attribute table, as a firmware update does.
   * @param server - The new table.
   * @param options - `announce` is how a connected central learns of the change. `'service-changed'` (the default)
   * indicates Service Changed. `'out-of-sync'` is robust caching: the next request gets ATT error 0x12, and writes
   * without response are discarded until then. With `'none'` the central is not informed. With the last two, a handle
   * that was discovered earlier addresses the attribute that has this handle in the new table.
   * @throws BleError `invalid-argument` if `announce` has another value.
   */
  replace(server: MockTable, options?: { announce?: TableAnnouncement }): void;
}
