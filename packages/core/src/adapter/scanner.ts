import type { AdvertisingReport, ScanFilter, Transport } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import { BleError, ignore, toBleError } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import type { Adapter } from './adapter.ts';
import { normalizeReport } from './advertisement.ts';
import { matchesFilter } from './scan-filter.ts';
import type { TransportScheduler } from './transport-scheduler.ts';

/** The delay before a failed scan is restarted for its persistent listeners. */
const RETRY_DELAY_MS = 1000;

/** A consumer of the shared scan. */
export interface ScanListener {
  /** Must be normalized. */
  readonly filter: ScanFilter;
  /** If true, the listener survives adapter restarts and scan failures once it has been activated. */
  readonly isPersistent?: boolean;
  /** Receives each matching report. All listeners get the same object, so they must copy anything that they expose. */
  onReport(report: AdvertisingReport): void;
  /** Called with true whenever a scan that covers the filter becomes active, and with false when it is interrupted. */
  onActiveChange?(isActive: boolean): void;
  /** Called after an error has removed a listener that had been activated. */
  onError(error: BleError): void;
}

/** One call of `transport.scan`. */
interface PlatformScan {
  readonly controller: AbortController;
  /** The service filter that was passed to the platform. Undefined if the scan reports all devices. */
  readonly services?: readonly string[];
  /** True once `transport.scan` has resolved. */
  isActive: boolean;
}

/** Resolves the promise that `addListener` returned, or rejects it with `error`. */
type SettleStart = (error?: BleError) => void;

/**
 * Multiplexes one platform scan among all scans, finds and presence watches of a central.
 *
 * Invariants:
 * - At most one platform scan runs. Reports and failures from an earlier scan are ignored.
 * - At most one timer is pending: a retry, a start that the quota delays, or a delayed stop.
 */
export class Scanner {
  /** The value is defined until the listener is first activated. */
  readonly #listeners = new Map<ScanListener, SettleStart | undefined>();
  /** Indexed by `filter.id`, so that a report is not tested against the listeners for other devices. */
  readonly #listenersById = new Map<string | undefined, Set<ScanListener>>();
  #currentScan?: PlatformScan;
  #cancelTimer: Cleanup = ignore;
  readonly #transport: Transport;
  readonly #scheduler: TransportScheduler;
  readonly #adapter: Adapter;
  readonly #onReport: (report: AdvertisingReport) => void;
  readonly #log: Log | undefined;

  /** @param onReport - Receives every well-formed report, before the listeners do. */
  constructor(
    transport: Transport,
    scheduler: TransportScheduler,
    adapter: Adapter,
    onReport: (report: AdvertisingReport) => void,
    log?: Log,
  ) {
    this.#transport = transport;
    this.#scheduler = scheduler;
    this.#adapter = adapter;
    this.#onReport = onReport;
    this.#log = log;
    onAbort(adapter.lifetime, () => this.#stopScan());
  }

  /** True if the platform scan is active and has at least one listener. */
  get isScanning(): boolean {
    return this.#listeners.size > 0 && this.#currentScan?.isActive === true;
  }

  /** Adds a listener until `signal` aborts. Resolves once a scan that covers the listener's filter is active. */
  async addListener(listener: ScanListener, signal: AbortSignal): Promise<void> {
    if (!this.#transport.scan) throw new BleError('unsupported', 'This platform cannot scan: use find');
    await this.#adapter.ensureReady(signal);
    return new Promise((resolve, reject) => {
      const { id } = listener.filter;
      const listenersForId = this.#listenersById.get(id) ?? new Set<ScanListener>();
      listenersForId.add(listener);
      this.#listenersById.set(id, listenersForId);
      this.#listeners.set(listener, (error) => (error ? reject(error) : resolve()));
      onAbort(signal, () => {
        reject(signal.reason);
        if (!this.#removeListener(listener)) return;
        // With scan rules, the remaining listeners may need a different service filter.
        if (this.#listeners.size === 0 || this.#transport.scanRules) this.reconcileScan();
      });
      if (this.#currentScan?.isActive && this.#isCoveredByScan(listener)) {
        this.#activateListener(listener);
        this.#transport.rescan?.();
      }
      this.reconcileScan();
    });
  }

  /** Scans until a report matches the normalized `filter`, and resolves with that report. */
  findFirstReport(filter: ScanFilter, signal: AbortSignal): Promise<AdvertisingReport> {
    const controller = new AbortController();
    const removeAbortListener = onAbort(signal, () => controller.abort(signal.reason));
    return new Promise<AdvertisingReport>((resolve, reject) => {
      onAbort(controller.signal, () => reject(controller.signal.reason));
      this.addListener({ filter, onReport: resolve, onError: reject }, controller.signal).catch(reject);
    }).finally(() => {
      removeAbortListener();
      controller.abort(null);
    });
  }

  /** Starts, restarts or stops the platform scan to match the current listeners and adapter state. */
  reconcileScan(): void {
    const { lifetime } = this.#adapter;
    const { scanQuota } = this.#scheduler;
    const adapterError = this.#adapter.stateError;
    this.#cancelTimer();
    if (lifetime.aborted) return;
    if (adapterError) return this.#interruptScan(adapterError);
    if (this.#listeners.size === 0) {
      const stopDelayMs = this.#currentScan ? scanQuota.stopDelayMs : 0;
      return this.#runAfterDelay(stopDelayMs, () => this.#stopScan());
    }
    const services = this.#getRequiredServices();
    if (!this.#isScanSuitable(services)) this.#runAfterDelay(scanQuota.startDelayMs, () => this.#startScan(services));
  }

  /** Runs `action` synchronously unless `delayMs` is positive. */
  #runAfterDelay(delayMs: number, action: () => void): void {
    if (delayMs > 0) this.#cancelTimer = startTimer(delayMs, action);
    else action();
  }

  /** Returns the union of the listeners' services, or undefined if the scan must be unfiltered. */
  #getRequiredServices(): string[] | undefined {
    if (!this.#transport.scanRules?.requiresServiceFilter) return undefined;
    const serviceLists = [...this.#listeners.keys()].map(({ filter }) => filter.services as string[] | undefined);
    return serviceLists.includes(undefined) ? undefined : [...new Set(serviceLists.flat() as string[])];
  }

  #isScanSuitable(requiredServices: string[] | undefined): boolean {
    if (!this.#currentScan) return false;
    const scannedServices = this.#currentScan.services;
    // An unfiltered scan reports nothing while a phone app is in the background, so it is replaced as soon as possible.
    if (!scannedServices) return !requiredServices;
    return requiredServices?.every((service) => scannedServices.includes(service)) === true;
  }

  /** Returns whether the platform's service filter passes every device that the listener's filter can match. */
  #isCoveredByScan({ filter }: ScanListener): boolean {
    const scannedServices = this.#currentScan?.services;
    if (!scannedServices) return true;
    return filter.services?.every((service) => scannedServices.includes(service as string)) === true;
  }

  async #startScan(services?: string[]): Promise<void> {
    this.#stopScan();
    const scan: PlatformScan = { controller: new AbortController(), services, isActive: false };
    this.#currentScan = scan;
    const handleReport = (report: AdvertisingReport): void => {
      if (scan === this.#currentScan) this.#dispatchReport(report);
    };
    const handleFailure = (cause: unknown): void => {
      if (scan !== this.#currentScan) return;
      this.#interruptScan(toBleError(cause, 'scan-failed'));
      if (this.#listeners.size > 0) this.#cancelTimer = startTimer(RETRY_DELAY_MS, () => this.reconcileScan());
    };
    this.#log?.('scan starts');
    try {
      await this.#scheduler.scan(handleReport, scan.controller.signal, { services, failed: handleFailure });
    } catch (error) {
      return handleFailure(error);
    }
    if (scan !== this.#currentScan) return;
    scan.isActive = true;
    for (const listener of [...this.#listeners.keys()]) {
      if (this.#isCoveredByScan(listener)) this.#activateListener(listener);
    }
  }

  #activateListener(listener: ScanListener): void {
    if (!this.#listeners.has(listener)) return;
    const settleStart = this.#listeners.get(listener);
    settleStart?.();
    this.#listeners.set(listener, undefined);
    listener.onActiveChange?.(true);
  }

  /** Returns false if the listener had been removed already. */
  #removeListener(listener: ScanListener): boolean {
    const { id } = listener.filter;
    const listenersForId = this.#listenersById.get(id);
    listenersForId?.delete(listener);
    if (listenersForId?.size === 0) this.#listenersById.delete(id);
    return this.#listeners.delete(listener);
  }

  #stopScan(error?: BleError): void {
    const scan = this.#currentScan;
    this.#cancelTimer();
    this.#currentScan = undefined;
    if (!scan) return;
    this.#log?.(`scan stops${error ? `: ${error.message}` : ''}`);
    scan.controller.abort();
  }

  /** Stops the scan, and fails every listener except the persistent ones that have been activated. */
  #interruptScan(error: BleError): void {
    this.#stopScan(error);
    for (const [listener, settleStart] of [...this.#listeners]) {
      if (listener.isPersistent && !settleStart) {
        listener.onActiveChange?.(false);
      } else if (this.#removeListener(listener)) {
        const notifyFailure = settleStart ?? listener.onError;
        notifyFailure(error);
      }
    }
  }

  #dispatchReport(rawReport: AdvertisingReport): void {
    let report: AdvertisingReport;
    try {
      report = normalizeReport(rawReport);
    } catch {
      // Any device in range can send a malformed advertisement, so it must not end the scan.
      return;
    }
    this.#onReport(report);
    for (const id of [undefined, report.id]) {
      for (const listener of this.#listenersById.get(id) ?? []) {
        if (matchesFilter(listener.filter, report)) listener.onReport(report);
      }
    }
  }
}
