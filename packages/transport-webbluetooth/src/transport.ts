import {
  abortedBy,
  canonicalId,
  ignore,
  invalid,
  onAbort,
  untilAborted,
  warnUnknownOptions,
} from 'blueproxy/transport';
import {
  type AdapterState,
  BleError,
  type Link,
  type LinkEvents,
  type Profile,
  type ScanFilter,
  type AdvertisingReport,
  type Transport,
  uuid,
} from 'blueproxy';
import { connectDevice } from './connect.ts';
import { toBleError, createUnknownDeviceError } from './errors.ts';
import { createLink } from './link.ts';
import type { WebBluetooth, WebDevice } from './web-api.ts';

/** Options of {@link WebBluetoothTransport}. */
export interface WebBluetoothOptions {
  /**
   * The profiles that the page will use. A browser grants access only to the services that are named before its chooser
   * opens: those of these profiles and those of the filter. Default: none.
   */
  profiles?: readonly Profile[];
  /** The Web Bluetooth implementation. Default: `navigator.bluetooth`. */
  bluetooth?: object;
}

function listProfileServices(options: WebBluetoothOptions): string[] {
  try {
    return (options.profiles ?? []).flatMap((profile) => Object.values(profile).map(({ service }) => uuid(service)));
  } catch {
    throw invalid('`profiles` must be an array of profiles, such as { profiles: [LockProxy.profile] }');
  }
}

function buildChooserOptions({ name, namePrefix, services, manufacturerId, minRssi }: ScanFilter): object {
  if (minRssi !== undefined) throw new BleError('unsupported', "A browser's chooser cannot filter by minRssi");
  const manufacturerData = manufacturerId === undefined ? undefined : [{ companyIdentifier: manufacturerId }];
  const commonFilter = { name, namePrefix: namePrefix || undefined, manufacturerData };
  // A device must have every service of a filter and match any one filter, so each service gets its own filter.
  if (services?.length) return { filters: services.map((service) => ({ ...commonFilter, services: [uuid(service)] })) };
  return name || namePrefix || manufacturerData ? { filters: [commonFilter] } : { acceptAllDevices: true };
}

/**
 * Bluetooth through the browser's Web Bluetooth API. It accesses no browser API until it is opened, so it can also be
 * constructed on a server.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { LockProxy } from 'blueproxy/devices';
 * import { WebBluetoothTransport } from 'blueproxy/webbluetooth';
 *
 * const central = new CentralManagerProxy(new WebBluetoothTransport({ profiles: [LockProxy.profile] }));
 * ```
 */
export class WebBluetoothTransport implements Transport {
  readonly #services: string[];
  /** The devices that the user has granted access to, by id. They connect without the chooser. */
  readonly #devices = new Map<string, WebDevice>();
  #bluetooth: WebBluetooth | undefined;
  #closeController = new AbortController();

  /** @throws BleError `invalid-argument` if `options.profiles` is not an array of profiles. */
  constructor(options: WebBluetoothOptions = {}) {
    warnUnknownOptions('WebBluetoothTransport', options, { profiles: true, bluetooth: true });
    this.#services = listProfileServices(options);
    this.#bluetooth = options.bluetooth as WebBluetooth | undefined;
  }

  /**
   * Checks that the browser has Web Bluetooth and an adapter.
   * @param onState - Called once, with `'poweredOn'`. A browser does not report that an adapter is switched off.
   * @throws BleError `adapter-unavailable` if there is no Web Bluetooth, or no adapter that the page may use.
   */
  async open(onState: (state: AdapterState, hint?: string) => void): Promise<void> {
    this.#bluetooth ??= (globalThis as { navigator?: { bluetooth?: WebBluetooth } }).navigator?.bluetooth;
    if (!this.#bluetooth)
      throw new BleError('adapter-unavailable', 'Web Bluetooth is not available', {
        hint: 'It needs Chrome or Edge, and HTTPS or localhost',
      });
    // No event reports an adapter that is plugged in later, but the core calls `open` again after a rejection.
    // If `getAvailability` is missing or fails, the chooser reports the exact error.
    if ((await this.#bluetooth.getAvailability?.().catch(ignore)) === false) {
      throw new BleError('adapter-unavailable', 'The browser has no Bluetooth adapter, or may not use it on this page');
    }
    onState('poweredOn');
  }

  /**
   * Opens the browser's chooser, unless `filter.id` identifies a device that the user has already granted.
   * @param filter - Selects the devices that the chooser lists.
   * @param signal - Rejects the call. It cannot close the chooser.
   * @returns A report with only the device's id and name.
   * @throws BleError `peripheral-not-found` if the user closes the chooser or picks a device other than `filter.id`,
   *   `permission-denied` without a user gesture or for a blocklisted service, or `unsupported` for `filter.minRssi`.
   */
  async choose(filter: ScanFilter, signal: AbortSignal): Promise<AdvertisingReport> {
    const grantedDevice = filter.id && (await this.#findDevice(filter.id));
    if (grantedDevice) return this.#registerDevice(grantedDevice);
    try {
      const options = { ...buildChooserOptions(filter), optionalServices: [...new Set(this.#services)] };
      const report = this.#registerDevice(await untilAborted(this.#bluetooth!.requestDevice(options), signal));
      if (!filter.id || filter.id === report.id) return report;
      throw new BleError('peripheral-not-found', `The chosen device has the id ${report.id}, expected ${filter.id}`);
    } catch (error) {
      throw signal.aborted ? abortedBy(signal) : toBleError(error, 'peripheral-not-found');
    }
  }

  /**
   * Lists the devices chosen since the page loaded, and earlier ones if the browser persists its permissions.
   * @throws BleError `permission-denied` if the browser rejects the query.
   */
  async known(): Promise<AdvertisingReport[]> {
    const permittedDevices = await this.#bluetooth?.getDevices?.().catch((error: unknown) => {
      throw toBleError(error, 'permission-denied');
    });
    return (permittedDevices ?? [...this.#devices.values()]).map((device) => this.#registerDevice(device));
  }

  /**
   * Connects to a device that the user has granted. After a disconnect, it first waits up to 3 s on Linux and ChromeOS,
   * and up to 1 s elsewhere.
   * @param id - The id from `choose` or `known`.
   * @param events - The callbacks for the link's events.
   * @param signal - Cancels the attempt.
   * @throws BleError `peripheral-not-found` if the device must be chosen again, or `connect-failed`.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    const closeSignal = this.#closeController.signal;
    // iOS has `AbortSignal.any` only from version 17.4.
    const attemptController = new AbortController();
    const attemptSignal = attemptController.signal;
    const listenerRemovers = [signal, closeSignal].map((source) =>
      onAbort(source, () => attemptController.abort(source.reason)),
    );
    try {
      const device = await untilAborted(this.#findDevice(id), attemptSignal);
      if (!device) throw createUnknownDeviceError();
      await connectDevice(device, attemptSignal);
      return createLink(device, events, closeSignal);
    } catch (error) {
      throw attemptSignal.aborted ? abortedBy(attemptSignal) : toBleError(error, 'connect-failed');
    } finally {
      for (const removeListener of listenerRemovers) removeListener();
    }
  }

  /** Closes every link and cancels every connection attempt. The transport can be opened again. */
  async close(): Promise<void> {
    this.#closeController.abort();
    this.#closeController = new AbortController();
  }

  async #findDevice(id: string): Promise<WebDevice | undefined> {
    if (!this.#devices.has(id)) await this.known();
    return this.#devices.get(id);
  }

  #registerDevice(device: WebDevice): AdvertisingReport {
    const id = canonicalId(device.id);
    this.#devices.set(id, device);
    const name = device.name ?? undefined;
    return { id, advertisement: { name, services: [], manufacturerData: new Map(), serviceData: new Map() } };
  }
}
