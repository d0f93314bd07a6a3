import type { AdapterState, Advertisement, LocalService, PeripheralTransport } from 'blueproxy';
import { BindingLoader, type Library } from '../binding/binding-loader.ts';
import { createStoprocentInstance } from '../binding/peer-package.ts';
import type { Bleno } from './bleno-api.ts';
import { BlenoDriver } from './bleno-driver.ts';

/** The options of {@link BlenoTransport}. */
export interface BlenoTransportOptions {
  /**
   * The bleno instance to use, such as `withBindings('hci', { deviceId: 1 })`. The transport takes ownership of it, and
   * stops it permanently on `close`. Default: a new instance from the installed package.
   */
  bleno?: object;
}

const BLENO: Library<Bleno, BlenoDriver> = {
  name: 'bleno',
  identifyingMethod: 'setServices',
  packages: [{ name: '@stoprocent/bleno', createInstance: createStoprocentInstance }],
  startDriver: (bleno, onState) => new BlenoDriver(bleno, onState),
};

/**
 * The peripheral role on Node, through bleno's HCI binding. It loads `@stoprocent/bleno` 0.13.x on first use.
 *
 * ```ts
 * import { PeripheralManagerProxy } from 'blueproxy';
 * import { SensorBoardServer } from 'blueproxy/devices';
 * import { BlenoTransport } from 'blueproxy/noble';
 *
 * const manager = new PeripheralManagerProxy(new BlenoTransport());
 * await manager.serve([new SensorBoardServer()]);
 * await manager.startAdvertising({ name: 'Sensor' });
 * ```
 */
export class BlenoTransport implements PeripheralTransport {
  readonly #loader: BindingLoader<Bleno, BlenoDriver>;

  /**
   * Creates the transport. Nothing is loaded until `open`.
   * @throws BleError `invalid-argument` if `options` has an unknown key, or `options.bleno` is not a bleno instance.
   */
  constructor(options: BlenoTransportOptions = {}) {
    this.#loader = new BindingLoader(BLENO, options);
  }

  /**
   * Loads and starts bleno.
   * @param onState - Receives the initial adapter state and each change, with a hint for the user if there is one.
   * @throws BleError `adapter-unavailable` if bleno is not installed, fails to load or has an unsupported version, or if
   * there is no adapter; `unsupported` on its macOS and Windows bindings; `permission-denied` if the process may not
   * open the socket; `invalid-argument` if the transport is already open, or `options.bleno` has already been used.
   */
  open(onState: (state: AdapterState, hint?: string) => void): Promise<void> {
    return this.#loader.open(onState);
  }

  /**
   * Replaces the GATT database. Connected centrals are disconnected, so that they repeat their discovery.
   * @param services - The primary services to serve.
   * @throws BleError `unsupported` if a service has included services; `closed` if the transport is not open.
   */
  async serve(services: readonly LocalService[]): Promise<void> {
    return this.#loader.driver.serve(services);
  }

  /**
   * Starts advertising, or replaces the current advertisement.
   * @param advertisement - Its `name` also becomes the value of the Device Name characteristic.
   * @throws BleError `too-long` if it does not fit in the advertising packet and the scan response; `refused` if the
   * controller rejects the command; `timeout` if the controller does not respond within 3 s; `adapter-off`,
   * `adapter-unavailable` or `permission-denied` if the adapter is not powered on; `closed` if the transport is not open.
   */
  async startAdvertising(advertisement: Advertisement): Promise<void> {
    return this.#loader.driver.startAdvertising(advertisement);
  }

  /**
   * Stops advertising. Existing links stay connected.
   * @throws BleError `timeout` if the controller does not respond within 3 s; `closed` if the transport is not open.
   */
  async stopAdvertising(): Promise<void> {
    return this.#loader.driver.stopAdvertising();
  }

  /** Waits up to 1 s for sent notifications to be delivered, then ends every link and stops bleno. */
  close(): Promise<void> {
    return this.#loader.close();
  }
}
