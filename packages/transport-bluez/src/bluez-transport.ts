import {
  type AdapterState,
  BleError,
  type Link,
  type LinkEvents,
  type ScanRequest,
  type AdvertisingReport,
  type Transport,
} from 'blueproxy';
import { abortedBy, ignore, invalid, onAbort, startTimer, untilAborted, warnUnknownOptions } from 'blueproxy/transport';
import { Adapter } from './adapter.ts';
import { AdapterSelector } from './adapter-selector.ts';
import { type DaemonStatus, SystemMonitor } from './system-monitor.ts';

const SYSTEM_BUS_ADDRESS = 'unix:path=/var/run/dbus/system_bus_socket';
/** bluetoothd takes 2 to 3 s to close a link. After this timeout `close` returns, and bluetoothd finishes by itself. */
const CLOSE_TIMEOUT_MS = 8000;

/** Options of {@link BluezTransport}. */
export interface BluezTransportOptions {
  /** The adapter's name, such as `hci1`, or its address. Default: the first adapter that is powered on. */
  adapter?: string;
  /**
   * The D-Bus address of the bus that bluetoothd is on, such as `unix:path=/run/dbus/system_bus_socket`.
   * Default: the environment variable `DBUS_SYSTEM_BUS_ADDRESS` if it is set, otherwise the system bus.
   */
  busAddress?: string;
}

function parseStringOption(name: string, text: string | undefined): string | undefined {
  if (text === undefined || (typeof text === 'string' && text.trim())) return text?.trim();
  throw invalid(`${name} must be a non-empty string`);
}

/**
 * Bluetooth on Linux through the system's bluetoothd. It needs neither root nor a native addon, and shares the adapter
 * with other programs.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { BluezTransport } from 'blueproxy/bluez';
 *
 * await using central = new CentralManagerProxy(new BluezTransport());
 * const strap = await central.find({ services: ['180d'] });
 * ```
 */
export class BluezTransport implements Transport {
  readonly #requestedAdapter?: string;
  readonly #busAddress: string;
  #monitor?: SystemMonitor;
  #adapter?: Adapter;
  #releaseMonitor = ignore;
  #isPoweredOn = false;
  #closeController = new AbortController();

  /**
   * Validates the options. The bus is not opened until `open` is called.
   * @throws BleError `invalid-argument` if an option is not a non-empty string, or `busAddress` is not a D-Bus address.
   */
  constructor(options: BluezTransportOptions = {}) {
    warnUnknownOptions('BluezTransport', options, { adapter: true, busAddress: true });
    const { adapter, busAddress } = options;
    this.#requestedAdapter = parseStringOption('adapter', adapter);
    this.#busAddress =
      parseStringOption('busAddress', busAddress) ?? (process.env.DBUS_SYSTEM_BUS_ADDRESS || SYSTEM_BUS_ADDRESS);
    if (busAddress && !/^\w+:\w+=./.test(this.#busAddress)) {
      throw invalid(`busAddress must be a D-Bus address such as ${SYSTEM_BUS_ADDRESS}, received "${busAddress}"`);
    }
  }

  /** Whether bluetoothd is on the bus, even if it has no adapter or denies access. False while the transport is not open. */
  get isDaemonRunning(): boolean {
    return this.#monitor?.isDaemonRunning ?? false;
  }

  /**
   * Connects to the bus, and monitors bluetoothd and its adapters until `close` is called.
   * @param onState - Receives each adapter state, with a hint for the user if the adapter is unusable.
   * @param log - Receives debug messages.
   * @throws BleError `adapter-unavailable` if the bus is unreachable, or `permission-denied` if it rejects this user.
   */
  async open(onState: (state: AdapterState, hint?: string) => void, log?: (message: string) => void): Promise<void> {
    this.#releaseMonitor();
    this.#closeController = new AbortController();
    const { signal } = this.#closeController;
    const selector = new AdapterSelector(this.#requestedAdapter);
    let lastStateKey = '';
    const reportState = (): void => {
      const { status } = monitor;
      if (!status || signal.aborted) return;
      const { state, hint, path } = selector.select(status);
      const stateKey = [state, hint, status.daemon?.name, path].join();
      if (stateKey === lastStateKey) return;
      lastStateKey = stateKey;
      const isAdapterSwitch = this.#isPoweredOn && state === 'poweredOn';
      const previousAdapter = this.#adapter;
      this.#isPoweredOn = state === 'poweredOn';
      this.#switchAdapter(status, path);
      log?.(`BlueZ: ${path ?? 'no adapter'} is ${state}`);
      // The core restarts its scans only if the state leaves `poweredOn` between two adapters.
      onState(isAdapterSwitch ? 'unknown' : state, hint);
      void previousAdapter?.terminateLinks(
        new BleError('disconnected', 'The link was lost because the adapter became unavailable'),
      );
      if (isAdapterSwitch) onState(state);
    };
    const monitor = SystemMonitor.acquire(this.#busAddress, reportState);
    this.#monitor = monitor;
    this.#releaseMonitor = () => monitor.release(reportState);
    process.off('exit', this.#handleProcessExit).on('exit', this.#handleProcessExit);
    await untilAborted(monitor.open(), signal).catch((error: unknown) => {
      monitor.release(reportState);
      throw error;
    });
    reportState();
  }

  /** Queries bluetoothd again if it was unusable, because the bus policy can change without a signal. */
  async recheck(): Promise<void> {
    await this.#monitor?.findDaemon();
  }

  /**
   * Starts a scan, and resolves when it is running.
   * @param onReport - Receives a report of each device in range about every 2 s, or more often if the controller does
   *   not filter duplicates.
   * @param signal - Stops the scan.
   * @param request - Its `failed` callback receives an error that ends the scan after it has started.
   * @throws BleError `scan-failed`, `adapter-off`, `permission-denied` or `closed`.
   */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void> {
    await this.#getPoweredAdapter().discovery.scan(onReport, this.#combineWithCloseSignal(signal), request);
  }

  /**
   * Lists the devices with GATT services that any program on this machine is connected to.
   * @throws BleError `adapter-off` or `closed`.
   */
  async known(): Promise<AdvertisingReport[]> {
    return this.#getPoweredAdapter().listConnectedDevices();
  }

  /**
   * Connects, or shares another program's link, and waits until bluetoothd has discovered the device's services.
   * @param id - The device's id, from an advertising report.
   * @param events - The callbacks for the link's events.
   * @param signal - Cancels the attempt.
   * @throws BleError `peripheral-not-found` if the device must be discovered by a scan first, `pairing-required` if the device
   *   appears to have lost its bond, `connect-failed`, `adapter-off` or `closed`.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    return this.#getPoweredAdapter().connect(id, events, signal);
  }

  /**
   * Returns whether bluetoothd has a bond with the device.
   * @param id - The device's id.
   * @throws BleError `adapter-unavailable` if the query fails, `adapter-off` or `closed`.
   */
  async isPaired(id: string): Promise<boolean> {
    return this.#getPoweredAdapter().isPaired(id);
  }

  /**
   * Removes a bonded device from bluetoothd, for every program on this machine. Does nothing if there is no bond.
   * @param id - The device's id.
   * @param signal - Stops waiting for the result.
   * @throws BleError `pairing-failed` if bluetoothd cannot remove the device, `adapter-off` or `closed`.
   */
  async unpair(id: string, signal: AbortSignal): Promise<void> {
    await untilAborted(this.#getPoweredAdapter().unpair(id), signal).catch((error: unknown) => {
      throw signal.aborted ? abortedBy(signal) : error;
    });
  }

  /** Closes this transport's links, which would outlive the process, and disconnects from the bus. Takes at most 8 s. */
  async close(): Promise<void> {
    const releaseMonitor = this.#releaseMonitor;
    const released = Promise.all([this.#adapter?.terminateLinks(), this.#adapter?.discovery.stopped]);
    this.#monitor = undefined;
    this.#adapter = undefined;
    this.#isPoweredOn = false;
    this.#releaseMonitor = ignore;
    this.#closeController.abort(new BleError('closed', 'The transport has been closed'));
    process.off('exit', this.#handleProcessExit);
    await new Promise<void>((resolve) => {
      const stopTimer = startTimer(CLOSE_TIMEOUT_MS, resolve);
      void released.then(stopTimer).then(resolve);
    });
    releaseMonitor();
  }

  /** Runs on `process.exit()` and after an uncaught error. It writes the `Disconnect` calls to the socket synchronously. */
  readonly #handleProcessExit = (): void => void this.#adapter?.terminateLinks();

  #getPoweredAdapter(): Adapter {
    if (this.#adapter && this.#isPoweredOn) return this.#adapter;
    this.#closeController.signal.throwIfAborted();
    throw new BleError('adapter-off', 'The adapter is not powered on', { phase: 'adapter' });
  }

  #switchAdapter(status: DaemonStatus, path: string | undefined): void {
    if (status.daemon === this.#adapter?.daemon && path === this.#adapter?.path) return;
    this.#adapter =
      status.daemon && path ? new Adapter(this.#busAddress, status.daemon, path, status.agent) : undefined;
  }

  #combineWithCloseSignal(signal: AbortSignal): AbortSignal {
    const combined = new AbortController();
    const removeListener = onAbort(this.#closeController.signal, () =>
      combined.abort(this.#closeController.signal.reason),
    );
    onAbort(signal, () => {
      removeListener();
      combined.abort(signal.reason);
    });
    return combined.signal;
  }
}
