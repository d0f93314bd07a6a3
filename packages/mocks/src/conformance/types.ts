import type { PeripheralTransport, Transport } from 'blueproxy';

/**
 * When an attribute table changes, and what reveals that to the central.
 * - `'between-links'`: no link is open, and the device never indicates Service Changed for this change.
 * - `'service-changed'`: a link is open, and the device indicates Service Changed if the central has enabled that.
 * - `'out-of-sync'`: a link is open, and the next request gets ATT error 0x12. Later ones address the new table.
 */
export type TableChange = 'between-links' | 'service-changed' | 'out-of-sync';

/** An order of the attributes in the table that the `tableChanges` cases use. Pass it on to `conformanceServer`. */
export type TableLayout =
  'initial' | 'swapped-characteristics' | 'swapped-services' | 'shifted-handles' | 'inserted-duplicate';

/**
 * The environment of one conformance case: a transport, and a device in range that serves `conformanceServer()` and
 * advertises `conformanceAdvertisement`. Create a new harness for each case. Every method's result is awaited.
 */
export interface ConformanceHarness {
  /** The transport under test. It must not be open yet: the case opens and closes it. */
  transport: Transport;
  /** Ends the link from the device's side. */
  dropLink(): unknown;
  /**
   * Powers the adapter off or on. Required for `powerState`. The device must advertise again after power-on.
   * @param isPowered - The new power state.
   */
  setPowered?(isPowered: boolean): unknown;
  /** Makes the device indicate Service Changed; its table need not change. Required for `servicesChanged`. */
  signalServicesChanged?(): unknown;
  /**
   * Makes the same device serve `conformanceServer({ layout })`, and leaves every cache of the central's side as it is.
   * Required for `tableChanges`. Each such case first calls it with `'initial'` and `'between-links'`.
   * @param layout - The new table.
   * @param change - Whether a link is open, and how the device reveals the change.
   */
  changeTable?(layout: TableLayout, change: TableChange): unknown;
  /** Adds a second conformance device with a separate server, which `dropLink` must not affect. Required for `twoDevices`. */
  addDevice?(): unknown;
  /** Controls the device's side of pairing. Required for `pairing`. */
  pairing?: PairingHarness;
  /** The timeout of each step, in milliseconds. A case takes at most five times this value. Default: 15,000. */
  patience?: number;
  /** Releases the harness's resources. It is called last, whether the case passes or fails. */
  close?(): unknown;
}

/**
 * Acts as the user of the remote device during pairing. The device's transport must set `Session.security`. Every
 * method's result is awaited.
 */
export interface PairingHarness {
  /**
   * Configures the device for a case, and is called first. Afterwards neither side may have a bond.
   * @param ioCapability - `'just-works'`: no display and no keypad. `'display'`: the device displays a passkey.
   * `'keypad'`: the passkey is entered on the device. `'compare'`: the device displays six digits and confirms them.
   */
  setIoCapability(ioCapability: 'just-works' | 'display' | 'keypad' | 'compare'): unknown;
  /** Returns the six digits that the device displays in the current pairing, waiting for them if necessary. */
  getDisplayedPasskey(): string | Promise<string>;
  /**
   * Enters a passkey on the device's keypad. It may be called just before the device requests the passkey.
   * @param passkey - Six digits.
   */
  enterPasskey(passkey: string): unknown;
  /** Deletes the device's keys, but not the central's. It is called while no link is open. */
  removeBond(): unknown;
  /** Restarts the component that stores the central's keys, such as a daemon, and resolves when it is available again. */
  restartPlatform?(): unknown;
}

/** The features that a transport declares. The suite tests each declared feature, and how the absence of others is reported. */
export interface Capabilities {
  /** The transport implements `scan`. */
  scan: boolean;
  /** The transport implements `choose`. */
  choose: boolean;
  /** The transport implements `known`, which lists connected devices. */
  known: boolean;
  /** Links report their `mtu`. */
  mtu: boolean;
  /** Links implement `readRssi`. */
  rssi: boolean;
  /** An ATT error response produces an error with the device's `attCode`. */
  attCodes: boolean;
  /** Characteristics with the same UUID in one service can be distinguished. */
  repeatedCharacteristics: boolean;
  /** Services with the same UUID can be distinguished. */
  repeatedServices: boolean;
  /** Links report Service Changed. The harness must implement `signalServicesChanged`. */
  servicesChanged: boolean;
  /** The transport reports that the adapter is powered off and on. The harness must implement `setPowered`. */
  powerState: boolean;
  /** Two devices can be connected concurrently. Requires `scan` and the harness's `addDevice`. Default: false. */
  twoDevices?: boolean;
  /**
   * Included services are discovered. The device must serve `conformanceServer({ includedServices: true })`.
   * Default: false.
   */
  includedServices?: boolean;
  /** The transport pairs through the application's prompts, and implements `isPaired` and `unpair`. Default: false. */
  pairing?: boolean;
  /** The table changes after which no request reaches another attribute. Requires the harness's `changeTable`. Default: none. */
  tableChanges?: readonly TableChange[];
}

/** One requirement of a `Transport`, which any test runner can run. */
export interface ConformanceCase {
  /** The test title. */
  name: string;
  /**
   * Runs the case. It rejects if the transport violates the requirement.
   * @param harness - A harness that no other case has used.
   */
  run(harness: ConformanceHarness): Promise<void>;
}

/** The environment of one peripheral-role case. Create a new harness for each case, which opens and closes both transports. */
export interface PeripheralConformanceHarness extends Pick<ConformanceHarness, 'patience' | 'close'> {
  /** The transport under test. */
  transport: PeripheralTransport;
  /** A conforming central in range. It must scan, report ATT codes and the MTU, and distinguish duplicate UUIDs. */
  central: Transport;
}

/** One requirement of a `PeripheralTransport`, which any test runner can run. */
export interface PeripheralConformanceCase {
  /** The test title. */
  name: string;
  /**
   * Runs the case. It rejects if the transport violates the requirement.
   * @param harness - A harness that no other case has used.
   */
  run(harness: PeripheralConformanceHarness): Promise<void>;
}
