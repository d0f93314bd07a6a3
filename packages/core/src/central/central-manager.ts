import { Adapter } from '../adapter/adapter.ts';
import type { AdvertisementFormat } from '../adapter/advertisement-format.ts';
import { normalizeReport } from '../adapter/advertisement.ts';
import { ConnectionSlots } from '../adapter/connection-slots.ts';
import type { CentralContext } from '../adapter/context.ts';
import { describeFilter, matchesFilter, normalizeFilter, normalizeFindFilter } from '../adapter/scan-filter.ts';
import { Scanner } from '../adapter/scanner.ts';
import { TransportScheduler } from '../adapter/transport-scheduler.ts';
import { Peripheral, type PeripheralOwner } from '../peripheral/peripheral.ts';
import type { PeripheralProxy } from '../peripheral/types.ts';
import { canonicalId } from '../protocol/peripheral-id.ts';
import type { AdapterState, AdvertisingReport, ScanFilter, Transport } from '../transport/transport.ts';
import type { CallOptions } from '../util/deadline.ts';
import { Emitter, logError, setHooks } from '../util/emitter.ts';
import { BleError, toBleError } from '../util/errors.ts';
import { createLog } from '../util/log.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { installAsyncDisposeKey } from '../util/symbols.ts';
import type { Cleanup } from '../util/timer.ts';
import { type DecodedAdvertisement, type ListenOptions, startListening } from './listen.ts';
import { type CentralOptions, createPolicy, getDefaultLinkOptions, warnUnknownCentralOptions } from './options.ts';
import { PeripheralRegistry } from './registry.ts';
import { type ScanResult, startScan } from './scan.ts';

/** The events of a `CentralManagerProxy`. The connection events are those of all its peripherals. */
export type CentralEvents = {
  /** The adapter state has changed. Adding a listener for this event opens the transport. */
  state: (state: AdapterState) => void;
  /** A peripheral's connection is ready: its `onConnect` tasks have run and its subscriptions have been restored. */
  connect: (peripheral: PeripheralProxy) => void;
  /** A connection attempt has failed or been cancelled before its `connect` event. */
  connectFailed: (peripheral: PeripheralProxy, error: BleError) => void;
  /** A ready connection has ended. `error` is undefined if the application or the idle policy closed it. */
  disconnect: (peripheral: PeripheralProxy, error?: BleError) => void;
  /**
   * An error has occurred that has no call to reject, such as an exception from a listener or a failed
   * `onUnsubscribing` task. Without a listener for this event, it goes to `console.error`.
   */
  error: (error: unknown) => void;
};

/**
 * The Bluetooth LE central role: scans for devices and provides a `PeripheralProxy` for each. It opens the transport on
 * first use.
 *
 * A call that needs the adapter waits while it is starting. Otherwise, if the adapter is not powered on, the call
 * rejects immediately with an adapter error: `adapter-off`, `adapter-unavailable` or `permission-denied`. Calls may
 * also reject with `aborted`, `invalid-argument`, or `closed` after `close()`.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { NobleTransport } from 'blueproxy/noble';
 *
 * await using central = new CentralManagerProxy(new NobleTransport());
 * const strap = await central.find({ services: ['180d'] });
 * ```
 */
export class CentralManagerProxy extends Emitter<CentralEvents> implements AsyncDisposable {
  readonly #context: CentralContext;
  readonly #registry: PeripheralRegistry<Peripheral>;
  /** For each running `scan()`, the function that ends its stream. */
  readonly #activeScans = new Set<Cleanup>();

  /**
   * Creates a central without opening the transport.
   *
   * @param transport - The platform binding, such as a `NobleTransport`. `close()` closes it.
   * @param options - Timeouts, reconnection and connection limits for all peripherals. An unknown key causes a warning.
   * @throws BleError `invalid-argument` if `transport` or an option is invalid.
   */
  constructor(transport: Transport, options: CentralOptions = {}) {
    super();
    installAsyncDisposeKey(CentralManagerProxy.prototype);
    const reportError = (error: unknown): void => {
      const hasListener = this.emit('error', error);
      if (!hasListener) logError(error);
    };
    const policy = createPolicy(options);
    const log = createLog(options.log);
    const adapter = new Adapter(transport, (state) => this.#handleAdapterStateChange(state), log);
    const scheduler = new TransportScheduler(transport);
    const scanner = new Scanner(
      transport,
      scheduler,
      adapter,
      (report) => this.#registry.get(report.id)?.handleReport(report),
      log,
    );
    const slots = new ConnectionSlots(policy.maxConnections);
    this.#context = { transport, scheduler, policy, adapter, scanner, slots, reportError, log };
    setHooks(this, {
      onListenerAdded: (event) => adapter.handleListenerAdded(event),
      // An exception from an `error` listener is not emitted again, which would recurse.
      onListenerError: (error, event) => (event === 'error' ? logError(error) : reportError(error)),
    });
    const owner: PeripheralOwner = {
      retain: (peripheral) => this.#registry.retain(peripheral),
      release: (peripheral, hasNoState) => this.#registry.release(peripheral, hasNoState),
      emit: this.emit.bind(this),
      defaultLinkOptions: getDefaultLinkOptions(options),
    };
    this.#registry = new PeripheralRegistry((id) => new Peripheral(id, this.#context, owner));
    warnUnknownCentralOptions(options);
  }

  /**
   * The adapter state. It is `'unknown'` until a call, or a listener for the `state` event, has opened the transport.
   */
  get state(): AdapterState {
    return this.#context.adapter.state;
  }

  /** True while the adapter is scanning for `scan`, `listen`, `find`, `watchPresence` or a connection attempt. */
  get isScanning(): boolean {
    return this.#context.scanner.isScanning;
  }

  /**
   * Opens the transport and resolves when the adapter is powered on. Calling it is optional. It is the only call that
   * waits for an adapter that is powered off.
   *
   * @param options - `timeout` defaults to `timeouts.connect` (30 s).
   * @throws BleError `timeout`, `adapter-unavailable` or `permission-denied`.
   */
  waitUntilReady(options: CallOptions = {}): Promise<void> {
    const { adapter, policy } = this.#context;
    return adapter.waitUntilReady(options, policy.timeouts.connect);
  }

  /**
   * Scans for devices. Several scans may run concurrently, each with its own filter.
   *
   * @param filter - A device must match every field that is given. Default: all devices.
   * @param options - `duration` is the time in milliseconds after which the stream ends normally. It defaults to
   *   60,000; with `Infinity`, the scan also continues through adapter restarts. `duplicates` reports every
   *   advertisement instead of each device once, and defaults to false. Without `overflow`, a full buffer
   *   discards its oldest results; with `duplicates`, the `error` event then reports how many.
   *   `timeout` applies only to starting the scan, and defaults to `timeouts.operation` (10 s).
   * @returns A stream of results, once the scan is active.
   * @throws BleError `unsupported` if the platform cannot scan, `scan-failed`, `timeout`, or an adapter error.
   */
  scan(
    filter: ScanFilter = {},
    options: StreamOptions & { duration?: number; duplicates?: boolean } = {},
  ): Promise<Stream<ScanResult>> {
    return startScan(this.#context, this.#activeScans, (report) => this.#getPeripheral(report), filter, options);
  }

  /**
   * Scans for values that devices advertise, without connecting. The stream has one entry for each advertisement that
   * holds a value, and runs until it is unsubscribed or `options.duration` has elapsed.
   *
   * @param format - Decodes the advertisements. Create one with `defineAdvertisement`.
   * @param options - `timeout` applies only to starting the scan, and defaults to `timeouts.operation` (10 s).
   * @returns A stream of decoded values, once the scan is active.
   * @throws BleError The same errors as `scan`.
   */
  listen<T>(format: AdvertisementFormat<T>, options: ListenOptions = {}): Promise<Stream<DecodedAdvertisement<T>>> {
    return startListening(this.#context, (report) => this.#getPeripheral(report), format, options);
  }

  /** Ends the stream of every running `scan()` normally. It does not affect `listen`, `find` or `watchPresence`. */
  stopScan(): void {
    for (const finishScan of this.#activeScans) finishScan();
  }

  /**
   * Returns the first device that matches, without connecting to it. It checks the peripherals that this central is
   * connected to, which do not advertise, and then scans. In a browser it opens the device chooser instead.
   *
   * @param filter - A device must match every field that is given. `{}` matches any device.
   * @param options - `timeout` defaults to `timeouts.find` (30 s), or to no limit for a browser's chooser.
   * @throws BleError `invalid-argument` if a field of `filter` is present but undefined or empty,
   *   `peripheral-not-found` if no device matches in time, `scan-failed`, or an adapter error.
   */
  find(filter: ScanFilter, options: CallOptions = {}): Promise<PeripheralProxy> {
    const { adapter, transport, policy } = this.#context;
    const defaultTimeoutMs = transport.choose ? Infinity : policy.timeouts.find;
    const createError = (timeoutMs: number): BleError => {
      const message = `No device${describeFilter(normalizeFilter(filter))} was found in ${timeoutMs} ms`;
      return new BleError('peripheral-not-found', message, { hint: transport.capabilities?.scanHint });
    };
    return adapter.runOperation(
      'Finding',
      options,
      defaultTimeoutMs,
      (signal) => this.#findPeripheral(filter, signal),
      createError,
    );
  }

  /**
   * Returns the peripheral with a stored id, without scanning or connecting. It does not check that the device exists.
   *
   * @param id - A `PeripheralProxy.id`. An address may be in either case, with or without colons.
   * @returns The same object for the same device, for as long as the application refers to it.
   * @throws BleError `invalid-argument` if `id` is empty or not a string.
   */
  peripheral(id: string): PeripheralProxy {
    return this.#registry.getOrCreate(canonicalId(id));
  }

  /**
   * Returns the devices that are available without a scan: those that are connected already, or that the user has
   * granted to this page.
   *
   * @param filter - With `services`, a device must have one of them. A device that the platform lists is also included
   *   if its services are unknown.
   * @param options - `timeout` defaults to `timeouts.operation` (10 s).
   * @throws BleError `scan-failed`, `timeout`, or an adapter error.
   */
  knownPeripherals(filter: Pick<ScanFilter, 'services'> = {}, options: CallOptions = {}): Promise<PeripheralProxy[]> {
    const { adapter, policy } = this.#context;
    return adapter.runOperation('Listing devices', options, policy.timeouts.operation, async (signal) => {
      const normalizedFilter = normalizeFilter(filter);
      await adapter.ensureReady(signal);
      const reports = await this.#getKnownDeviceReports(normalizedFilter);
      const platformPeripherals = reports
        .filter((report) => report.advertisement.services.length === 0 || matchesFilter(normalizedFilter, report))
        .map((report) => this.#getPeripheral(report));
      return [...new Set([...platformPeripherals, ...this.#getConnectedPeripherals(normalizedFilter)])];
    });
  }

  /**
   * Disconnects all peripherals, ends scans and subscriptions, and closes the transport. Pending and later calls reject
   * with `closed`. The central is closed permanently, even if this call rejects, and nothing of it keeps the process
   * alive.
   *
   * @param options - `timeout` defaults to `timeouts.operation` (10 s), extended by the timeouts of a peripheral's
   *   `onDisconnecting` tasks.
   * @throws BleError `timeout` if the platform does not finish in time, or the transport's error.
   */
  close(options: CallOptions = {}): Promise<void> {
    const { adapter, policy } = this.#context;
    const peripherals = this.#registry.retained;
    const disconnectAll = (reason: BleError): Promise<unknown> =>
      Promise.allSettled([...peripherals].map((peripheral) => peripheral.disconnectWithError(reason)));
    const defaultTimeoutMs = [...peripherals].reduce(
      (maxTimeoutMs, { closeTimeoutMs }) => Math.max(maxTimeoutMs, closeTimeoutMs),
      policy.timeouts.operation,
    );
    return adapter.close(options, defaultTimeoutMs, disconnectAll).finally(() => {
      for (const peripheral of peripherals) peripheral.forceCloseComplete();
    });
  }

  /** Calls `close()` at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #handleAdapterStateChange(state: AdapterState): void {
    this.#context.scanner.reconcileScan();
    for (const peripheral of [...this.#registry.retained]) peripheral.handleAdapterStateChange();
    this.emit('state', state);
  }

  async #findPeripheral(filter: ScanFilter, signal: AbortSignal): Promise<PeripheralProxy> {
    const { adapter, scanner, transport } = this.#context;
    const normalizedFilter = normalizeFindFilter(filter);
    await adapter.ensureReady(signal);
    if (transport.choose) {
      const chosenReport = await transport.choose(normalizedFilter, signal).catch(rejectAsScanFailure);
      return this.#getPeripheral(normalizeReport(chosenReport));
    }
    // A peripheral that was connected by id may have no advertisement to match, so the platform's record is used.
    if (this.#getConnectedPeripherals({}).some((peripheral) => !peripheral.hasReport)) {
      for (const report of await this.#getKnownDeviceReports(normalizedFilter)) this.#getPeripheral(report);
    }
    const [connectedPeripheral] = this.#getConnectedPeripherals(normalizedFilter);
    return connectedPeripheral ?? this.#getPeripheral(await scanner.findFirstReport(normalizedFilter, signal));
  }

  async #getKnownDeviceReports({ services }: ScanFilter): Promise<AdvertisingReport[]> {
    const { transport } = this.#context;
    if (!transport.known) return [];
    const reports = await transport.known(services as string[] | undefined).catch(rejectAsScanFailure);
    return reports.map(normalizeReport);
  }

  /** Returns the peripheral for a normalized report, creating it if necessary, and updates it with the report. */
  #getPeripheral(report: AdvertisingReport): Peripheral {
    const peripheral = this.#registry.getOrCreate(report.id);
    // During a scan, the scanner delivers the reports to existing peripherals itself.
    if (!peripheral.hasReport || !this.isScanning) peripheral.handleReport(report);
    return peripheral;
  }

  #getConnectedPeripherals(filter: ScanFilter): Peripheral[] {
    return [...this.#registry.retained].filter(
      (peripheral) => peripheral.state === 'connected' && matchesFilter(filter, peripheral.toReport()),
    );
  }
}

function rejectAsScanFailure(error: unknown): Promise<never> {
  return Promise.reject(toBleError(error, 'scan-failed'));
}
