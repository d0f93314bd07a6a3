import {
  DEFAULT_MTU,
  abortedBy,
  canonicalId,
  checkAdvertisement,
  checkCount,
  encodeAdvertisement,
  ignore,
  invalid,
  onAbort,
  startTimer,
  toBleError,
  warnUnknownOptions,
} from 'blueproxy/transport';
import {
  type AdapterState,
  type AdvertisingReport,
  BleError,
  type Link,
  type LinkEvents,
  type LinkSettings,
  type PeripheralTransport,
  type ScanRequest,
  type Transport,
} from 'blueproxy';
import { MockBond } from './mock-bond.ts';
import { MockDevice, type TransportContext, toLocalServices } from './mock-device.ts';
import type { MockLink } from './mock-link.ts';
import type { MockDeviceOptions, MockPeripheral, MockTable } from './types.ts';

const ADVERTISING_INTERVAL_MS = 100;
const DEFAULT_RSSI_DBM = -50;
const MAX_MTU_BYTES = 517;
const ADAPTER_STATES = ['unknown', 'unsupported', 'unauthorized', 'poweredOff', 'poweredOn'];
const POWER_ON_HINT = "This is a MockTransport: call setState('poweredOn')";
const ADAPTER_LOST_MESSAGE = 'The adapter became unavailable';

type StateListener = (state: AdapterState, hint?: string) => void;

/**
 * A simulated adapter with simulated devices, for tests. It enforces the constraints of a real stack: one request at a
 * time, MTU limits, and handles that are valid only on their link. Without an injected delay, calls settle without a
 * timer having to advance. Devices advertise every 100 ms.
 *
 * ```ts
 * import { CentralManagerProxy, GattServer } from 'blueproxy';
 * import { standard } from 'blueproxy/devices';
 * import { MockTransport } from 'blueproxy/mocks';
 *
 * const transport = new MockTransport();
 * const device = transport.add(new GattServer({ level: standard.batteryLevel }, { level: { value: 87 } }));
 * await using central = new CentralManagerProxy(transport);
 * await central.peripheral(device.id).characteristic(standard.batteryLevel).read();
 * ```
 */
export class MockTransport implements Transport {
  #state: AdapterState = 'poweredOn';
  readonly #devices = new Map<string, MockDevice>();
  readonly #context: TransportContext & { signal: AbortSignal };
  /** Aborted when the last central closes, and then replaced, so that the transport can be opened again. */
  #closeController = new AbortController();
  #centralStateListeners: StateListener[] = [];
  #openCentralCount = 0;
  readonly #peripheralStateListeners = new Set<StateListener>();
  readonly #scans = new Map<(report: AdvertisingReport) => void, ScanRequest | undefined>();
  #nextScanError?: BleError;
  readonly #pendingConnects = new Set<AbortController>();
  #stopAdvertisingTimer = ignore;

  /**
   * @param options - `state` is the initial adapter state (default `'poweredOn'`). `maxConnections` is the number of
   * connection slots (default: unlimited).
   * @throws BleError `invalid-argument` if `state` is not an adapter state or `maxConnections` is not a positive integer.
   */
  constructor(options: { state?: AdapterState; maxConnections?: number } = {}) {
    warnUnknownOptions('MockTransport', options, { state: true, maxConnections: true });
    const maxConnections = checkCount('maxConnections', options.maxConnections, Infinity);
    const links = new Set<MockLink>();
    this.#context = {
      links,
      signal: this.#closeController.signal,
      assertFreeSlot() {
        if (links.size >= maxConnections)
          throw new BleError('connection-limit', `The adapter has reached its limit of ${maxConnections} connections`);
      },
      scheduleReport: (device) => this.#scheduleReports(() => [device]),
    };
    this.setState(options.state ?? 'poweredOn');
  }

  /**
   * Adds a simulated device, which starts to advertise.
   * @param server - The device's attribute table.
   * @param options - Its id, advertisement and link parameters. `services` defaults to all the services of `server`.
   * @returns The controls of the device.
   * @throws BleError `invalid-argument` if `server` or an option is invalid, or another device has this `id`.
   */
  add(server: MockTable, options: MockDeviceOptions = {}): MockPeripheral {
    const services = toLocalServices(server);
    const advertisedUuids = options.services ?? [...new Set(services.map((service) => service.uuid))];
    const advertisement = checkAdvertisement({ ...options, services: advertisedUuids });
    const device = this.#createDevice(options);
    device.replace(services);
    device.advertise(advertisement);
    return device;
  }

  /**
   * Sets the adapter state. As on a real adapter, any state except `'poweredOn'` ends all links and scans.
   * @param state - The new state.
   * @throws BleError `invalid-argument` if `state` is not an adapter state.
   */
  setState(state: AdapterState): void {
    if (!ADAPTER_STATES.includes(state))
      throw invalid(`state must be one of ${ADAPTER_STATES.join(', ')}, received "${state}"`);
    if (state === this.#state) return;
    this.#state = state;
    const previousLinks = [...this.#context.links];
    if (state !== 'poweredOn') this.#abortScansAndConnects(new BleError('adapter-off', ADAPTER_LOST_MESSAGE));
    for (const listener of [...this.#centralStateListeners, ...this.#peripheralStateListeners])
      listener(this.#state, POWER_ON_HINT);
    for (const link of previousLinks) link.terminate(ADAPTER_LOST_MESSAGE);
  }

  /**
   * Fails the active scans. If there is none, the next scan fails to start.
   * @param error - A `BleError` is reported unchanged, and any other error as `scan-failed`.
   */
  failScan(error: Error): void {
    const scanError = toBleError(error, 'scan-failed');
    const requests = [...this.#scans.values()];
    if (requests.length === 0) this.#nextScanError = scanError;
    this.#scans.clear();
    this.#stopAdvertisingTimer();
    for (const request of requests) request?.failed(scanError);
  }

  /**
   * Creates a transport for the peripheral role, which this transport's centrals can scan for and connect to.
   * @returns A transport for a `PeripheralManagerProxy`. `setState` also sets its state.
   */
  peripheralTransport(): PeripheralTransport {
    const device = this.#createDevice({});
    let stateListener: StateListener = ignore;
    const handleState: StateListener = (state, hint) => {
      if (state !== 'poweredOn') device.stopAdvertising();
      stateListener(state, hint);
    };
    return {
      open: async (onState) => {
        stateListener = onState;
        this.#peripheralStateListeners.add(handleState);
        onState(this.#state, POWER_ON_HINT);
      },
      serve: async (services) => device.replace(services),
      startAdvertising: async (advertisement) => {
        // Called only for validation: it throws if the data exceeds two packets. Scans get the whole name.
        encodeAdvertisement(advertisement);
        device.advertise(advertisement);
      },
      stopAdvertising: async () => device.stopAdvertising(),
      close: async () => {
        this.#peripheralStateListeners.delete(handleState);
        device.stopAdvertising();
        device.dropLink();
      },
    };
  }

  /** Implements `Transport.open`. Several centrals may share one mock, concurrently or in sequence. */
  async open(onState: (state: AdapterState, hint?: string) => void): Promise<void> {
    this.#openCentralCount++;
    this.#centralStateListeners.push(onState);
    onState(this.#state, POWER_ON_HINT);
  }

  /**
   * Implements `Transport.scan`. Every advertising device is reported in a microtask, and then every 100 ms.
   * @throws BleError `adapter-off` unless the state is `'poweredOn'`, or the error that `failScan` has injected.
   */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void> {
    this.#assertPoweredOn();
    const injectedError = this.#nextScanError;
    this.#nextScanError = undefined;
    if (injectedError) throw injectedError;
    if (this.#scans.size === 0) this.#startAdvertisingTimer();
    this.#scans.set(onReport, request);
    onAbort(signal, () => {
      this.#scans.delete(onReport);
      if (this.#scans.size === 0) this.#stopAdvertisingTimer();
    });
    this.rescan();
  }

  /** Implements `Transport.rescan`: reports every advertising device again, in a microtask. */
  rescan(): void {
    this.#scheduleReports(() => this.#devices.values());
  }

  /** Implements `Transport.known`: lists the connected devices, with the UUIDs of all their services. */
  async known(): Promise<AdvertisingReport[]> {
    const connectedDevices = [...this.#devices.values()].filter((device) => device.connected);
    return connectedDevices.map((device) => device.createReport(device.services.map((service) => service.uuid)));
  }

  /**
   * Implements `Transport.connect`. It waits while the device is out of range or rebooting.
   * @throws BleError `adapter-off`, `peripheral-not-found`, `connection-limit`, `pairing-required` if the device has
   * lost its bond, `aborted`, `closed`, or an injected fault.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    this.#assertPoweredOn();
    const device = this.#devices.get(canonicalId(id));
    if (!device) throw new BleError('peripheral-not-found', `No mock device has the id ${id}`);
    const attempt = new AbortController();
    const removeAbortListener = onAbort(signal, () => attempt.abort(abortedBy(signal)));
    this.#pendingConnects.add(attempt);
    try {
      return await device.acceptConnection(events, attempt.signal, settings);
    } finally {
      removeAbortListener();
      this.#pendingConnects.delete(attempt);
    }
  }

  /** Implements `Transport.isPaired`: true if the central has a bond, even one that the device has lost. */
  async isPaired(id: string): Promise<boolean> {
    return (this.#devices.get(canonicalId(id))?.bond.state ?? 'none') !== 'none';
  }

  /** Implements `Transport.unpair`: removes the bond, if there is one, and then ends the device's links. */
  async unpair(id: string): Promise<void> {
    const device = this.#devices.get(canonicalId(id));
    if (!device || device.bond.state === 'none') return;
    device.bond.state = 'none';
    device.dropLink();
  }

  /** Implements `Transport.close`. Scans and links end when the last central closes. The devices remain. */
  async close(): Promise<void> {
    this.#openCentralCount--;
    if (this.#openCentralCount > 0) return;
    const closedError = new BleError('closed', 'The transport has been closed');
    this.#openCentralCount = 0;
    this.#centralStateListeners = [];
    this.#abortScansAndConnects(closedError);
    for (const link of [...this.#context.links]) link.terminate();
    this.#closeController.abort(closedError);
    this.#closeController = new AbortController();
    this.#context.signal = this.#closeController.signal;
  }

  #createDevice({ id, mtu = DEFAULT_MTU, rssi = DEFAULT_RSSI_DBM, pairing, check }: MockDeviceOptions): MockDevice {
    const deviceId = id === undefined ? this.#findUnusedAddress() : canonicalId(id);
    if (this.#devices.has(deviceId)) throw invalid(`A device with the id ${deviceId} already exists`);
    if (!Number.isInteger(mtu) || mtu < DEFAULT_MTU || mtu > MAX_MTU_BYTES)
      throw invalid(`mtu must be an integer from ${DEFAULT_MTU} to ${MAX_MTU_BYTES}, received ${String(mtu)}`);
    const device = new MockDevice(deviceId, mtu, rssi, new MockBond(pairing), this.#context);
    device.check = check;
    this.#devices.set(deviceId, device);
    return device;
  }

  #findUnusedAddress(): string {
    for (let suffix = this.#devices.size + 1; ; suffix++) {
      const address = `c0${suffix.toString(16).padStart(10, '0')}`;
      if (!this.#devices.has(address)) return address;
    }
  }

  #assertPoweredOn(): void {
    if (this.#state !== 'poweredOn') throw new BleError('adapter-off', 'The adapter is not powered on');
  }

  #abortScansAndConnects(error: BleError): void {
    this.#scans.clear();
    this.#stopAdvertisingTimer();
    for (const attempt of this.#pendingConnects) attempt.abort(error);
  }

  #startAdvertisingTimer(): void {
    this.#stopAdvertisingTimer = startTimer(ADVERTISING_INTERVAL_MS, () => {
      this.#startAdvertisingTimer();
      this.#emitReports(this.#devices.values());
    });
  }

  /** Emits in a microtask, so that a test can finish its synchronous setup and need not advance fake timers. */
  #scheduleReports(getDevices: () => Iterable<MockDevice>): void {
    if (this.#scans.size > 0) void Promise.resolve().then(() => this.#emitReports(getDevices()));
  }

  #emitReports(devices: Iterable<MockDevice>): void {
    for (const device of devices) {
      if (this.#scans.size === 0) return;
      const report = device.currentReport;
      if (report) for (const onReport of this.#scans.keys()) onReport(report);
    }
  }
}
