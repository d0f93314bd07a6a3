// The interfaces that each Bluetooth library's driver implements for the code that the three transports share.
import type { AdapterState, AdvertisingReport, BleError, RemoteService } from 'blueproxy';

export type OperatingSystem = 'android' | 'ios';

/** A reason why the library cannot be used yet: the adapter state to report, and a hint for the user. */
export interface UnmetPrecondition {
  state: AdapterState;
  hint?: string;
}

/** The parameters and callbacks of one native scan. */
export interface ScanContext {
  /** The service UUIDs to filter by. Empty to scan for all devices. */
  readonly services: string[];
  /** Aborts when the scan must stop. */
  readonly signal: AbortSignal;
  /** `report` is `undefined` for a malformed advertisement, which is ignored. */
  onReport(report: AdvertisingReport | undefined): void;
  onError(error: BleError): void;
}

/** The state of a `PhoneLink` that its `Connection` uses. */
export interface LinkContext {
  /** The canonical device id: lower-case hex without separators. */
  readonly id: string;
  readonly isAndroid: boolean;
  /** Aborts when the link or the connection attempt has ended. */
  readonly signal: AbortSignal;
  reportLinkLoss(error: BleError): void;
  /** With `Driver.hasSerialConnects`: reports that the link exists, so that the next attempt can start. */
  reportConnected(): void;
}

/**
 * A library's side of one connection attempt and the resulting link. Except for `open`, its methods and those of its
 * attributes reject with the library's errors, which `mapError` converts.
 */
export interface Connection {
  /** Connects, or rejects with a `BleError`. `shouldRefreshCache` is for a library that can refresh only while connecting. */
  open(shouldRefreshCache: boolean): Promise<void>;
  /** Clears Android's cache of the device's services. */
  refreshCache?(): Promise<void>;
  /** Android only. Returns the negotiated MTU. */
  requestMtu?(mtu: number): Promise<number>;
  /** Returns the current MTU. It is used when `requestMtu` has not returned one. */
  readMtu(): Promise<number | undefined>;
  discoverServices(): Promise<RemoteService[]>;
  readRssi(): Promise<number>;
  /** Android only. `priority` is one of `BluetoothGatt.CONNECTION_PRIORITY_*`. */
  setPriority(priority: number): Promise<unknown>;
  /** Android only. */
  createBond?(signal: AbortSignal): Promise<void>;
  /** Ends the link or the attempt, and removes its listeners. Resolves when the next attempt may start. */
  close(): Promise<void>;
  /** Converts the library's error for a request. If the resulting code is `disconnected`, the link is ended. */
  mapError(error: unknown): BleError;
}

/** The behaviours in which the libraries differ on iOS. */
export interface IosBehavior {
  /** A write without response waits for space in the system's transmit buffer. */
  readonly hasFlowControl: boolean;
  /** The response to a read is also delivered to notification listeners. */
  readonly echoesReads: boolean;
  readonly canCancelConnect: boolean;
}

/** Adapts one Bluetooth library to `PhoneTransport`. */
export interface Driver {
  /** Undefined if the platform does not expose it. */
  readonly system: OperatingSystem | undefined;
  readonly ios: IosBehavior;
  /** On Android, the library runs one connection attempt at a time, and scan starts and disconnects wait for it. */
  readonly hasSerialConnects?: boolean;
  /** Checks permissions and starts the library if necessary. Returns `undefined` if it is ready for use. */
  checkPreconditions(): Promise<UnmetPrecondition | undefined>;
  /** Reports the current adapter state, and then every change until `signal` aborts. */
  watchState(onState: (state: AdapterState) => void, signal: AbortSignal): Promise<void>;
  startScan(context: ScanContext): Promise<void>;
  /** Lists the devices that the phone is connected to. Android may ignore `serviceUuid`. */
  getConnectedDevices(serviceUuid: string | undefined): Promise<{ id: string; name?: string | null }[]>;
  createConnection(context: LinkContext): Connection;
  /** Android only. */
  isBonded?(id: string): Promise<boolean>;
  /** Android only. The device must be bonded. */
  removeBond?(id: string): Promise<void>;
}
