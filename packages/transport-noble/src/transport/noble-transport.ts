import type {
  AdapterState,
  AdvertisingReport,
  Link,
  LinkEvents,
  LinkSettings,
  Transport,
  TransportCapabilities,
} from 'blueproxy';
import { BindingLoader, type Library } from '../binding/binding-loader.ts';
import type { Noble } from '../binding/noble-api.ts';
import { createStoprocentInstance } from '../binding/peer-package.ts';
import type { StateListener } from '../binding/types.ts';
import { NobleDriver } from './noble-driver.ts';

/** The options of {@link NobleTransport}. */
export interface NobleTransportOptions {
  /**
   * The noble instance to use, such as `withBindings('hci', { deviceId: 1 })`. The transport takes ownership of it, and
   * stops it permanently on `close`. Default: a new instance from the installed package.
   */
  noble?: object;
  /**
   * On Windows, noble discards the device's response to a write, so a write with response rejects as `unsupported`
   * unless the call waits for a reply. If true, it is sent, and resolves even if the device rejects it. Default: false.
   */
  allowUnconfirmedWrites?: boolean | undefined;
}

const NOBLE: Omit<Library<Noble, NobleDriver>, 'startDriver'> = {
  name: 'noble',
  identifyingMethod: 'startScanning',
  flagNames: ['allowUnconfirmedWrites'],
  // @stoprocent/noble is preferred: on macOS and Windows it reports errors that @abandonware/noble discards.
  packages: [
    { name: '@stoprocent/noble', createInstance: createStoprocentInstance },
    {
      name: '@abandonware/noble',
      file: 'with-custom-binding.js',
      createInstance: (factory) => (factory as () => unknown)(),
    },
  ],
};

/**
 * The central role on Node. It loads `@stoprocent/noble` 2.8.x on first use, or `@abandonware/noble` 1.9.2-26 if the
 * former is not installed or fails to load. On macOS, only `@stoprocent/noble` is supported.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { NobleTransport } from 'blueproxy/noble';
 *
 * await using central = new CentralManagerProxy(new NobleTransport());
 * const strap = await central.find({ services: [0x180d] });
 * ```
 */
export class NobleTransport implements Transport {
  readonly #loader: BindingLoader<Noble, NobleDriver>;

  /**
   * Creates the transport. Nothing is loaded until `open`.
   * @throws BleError `invalid-argument` if `options` has an unknown key or a value of the wrong type.
   */
  constructor(options: NobleTransportOptions = {}) {
    const startDriver = (noble: Noble, onState: StateListener): NobleDriver =>
      new NobleDriver(noble, onState, options.allowUnconfirmedWrites ?? false);
    this.#loader = new BindingLoader({ ...NOBLE, startDriver }, options);
  }

  /** An HCI controller runs one connection attempt at a time, and does not scan meanwhile. Known after `open`. */
  get capabilities(): TransportCapabilities {
    const isHci = this.#loader.isOpen && this.#loader.driver.bindingType === 'hci';
    return { serialConnects: isHci, connectBlocksScan: isHci };
  }

  /**
   * Loads and starts noble.
   * @param onState - Receives the initial adapter state and each change, with a hint for the user if there is one.
   * @throws BleError `adapter-unavailable` if noble is not installed, fails to load or has an unsupported version, or if
   * there is no adapter; `permission-denied` if the process may not open the socket; `invalid-argument` if the
   * transport is already open, or `options.noble` has already been used.
   */
  open(onState: (state: AdapterState, hint?: string) => void): Promise<void> {
    return this.#loader.open(onState);
  }

  /**
   * Starts a scan without a filter, and resolves when the adapter is scanning.
   * @param onReport - Receives every advertising report, including duplicates.
   * @param signal - Stops the scan.
   * @throws BleError `scan-failed` if the adapter rejects the scan or does not respond; `adapter-off`,
   * `adapter-unavailable` or `permission-denied` if it is not powered on; `closed` if the transport is not open.
   */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal): Promise<void> {
    return this.#loader.driver.scan(onReport, signal);
  }

  /**
   * Connects to a device that a scan has discovered, and negotiates the MTU.
   * @param id - The id from the device's advertising report.
   * @param events - Receives the link's events.
   * @param signal - Cancels the attempt, which otherwise continues while the device is out of range.
   * @param settings - The requested MTU (default: 515) and connection priority. Only the HCI binding applies them.
   * @throws BleError `peripheral-not-found` if no scan has discovered `id`; `connection-limit` if the controller has no
   * free connection slot; `connect-failed`; `adapter-unavailable` if noble's version is not supported; or any error of
   * `scan`.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    return this.#loader.driver.connect(id, events, signal, settings);
  }

  /** Ends the scan and this transport's links, and stops noble. */
  close(): Promise<void> {
    return this.#loader.close();
  }
}
