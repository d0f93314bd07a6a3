// Merges the scans of all adapters into one, and keeps the table of the devices that they have discovered.
//
// Invariants:
// - Scanning is reference counted. Each scan of the core and each connect request holds one reference, and the adapters
//   stop scanning some time after the last is released.
// - Every report updates the device's statistics, even if the core is not scanning.
// - A running scan of the core fails only when no adapter is left that can scan.
import { canonicalId, ignore, onAbort, startTimer } from 'blueproxy/transport';
import { type AdvertisingReport, BleError, type ScanRequest } from 'blueproxy';
import QuickLRU from 'quick-lru';
import type { Adapter } from './adapter.ts';
import { MAX_RSSI_AGE_MS, TrackedDevice } from './tracked-device.ts';

/** Scanning continues this long after the last reference is released, because a connect usually follows a find. */
const MIN_STOP_DELAY_MS = 2000;
export const SCANNER_STALL_TIMEOUT_MS = 90_000;
/** A longer time without a report on any adapter means that no device was advertising, not that a scanner had stalled. */
const MAX_REPORT_GAP_MS = SCANNER_STALL_TIMEOUT_MS / 2;
/**
 * The table keeps at least this many devices, and at most twice as many. It needs a bound because phones change their
 * address every few minutes.
 */
const DEVICE_CACHE_SIZE = 4096;

interface ScanSubscriber {
  onReport(report: AdvertisingReport): void;
  /** Set once the scan has started. Until then, a failure rejects `scan` instead of calling `request.failed`. */
  request?: ScanRequest;
}

const createDevice = (): TrackedDevice => new TrackedDevice();

export class ScanAggregator {
  /** By device id. The callback is called for a report from an adapter that has had none of that device recently. */
  readonly discoveryCallbacks = new Map<string, () => void>();
  readonly #adapters: readonly Adapter[];
  readonly #devices = new QuickLRU<string, TrackedDevice>({ maxSize: DEVICE_CACHE_SIZE });
  readonly #subscribers = new Set<ScanSubscriber>();
  #referenceCount = 0;
  /** Incremented when a scan listener is added. That resets duplicate filtering, so the listener misses no payload. */
  #scanGeneration = 0;
  #lastReportAt = -Infinity;
  /** The time of the first report after the last period of `MAX_REPORT_GAP_MS` in which no adapter received any. */
  #receivingSince = -Infinity;
  #cancelStopTimer = ignore;

  constructor(adapters: readonly Adapter[]) {
    this.#adapters = adapters;
  }

  /** Returns the entry for the canonical `id`, creating it if necessary. */
  getDevice(id: string): TrackedDevice {
    return this.#devices.getOrInsertComputed(id, createDevice);
  }

  /**
   * Returns true if other adapters have been receiving reports for `SCANNER_STALL_TIMEOUT_MS` since this one's last.
   * A proxy can respond to pings long after its scanner has stopped.
   */
  isScannerStalled(adapter: Adapter): boolean {
    const silentSince = Math.max(adapter.lastReportAt, this.#receivingSince);
    return adapter.isScanning && this.#lastReportAt - silentSince > SCANNER_STALL_TIMEOUT_MS;
  }

  /** Keeps the adapters scanning until `signal` aborts. Resolves when the first is scanning, or all have failed to start. */
  retainScan(signal: AbortSignal): Promise<void> {
    this.#referenceCount++;
    this.#cancelStopTimer();
    const startPromises = this.#adapters.map((adapter) => adapter.setScanRequested(true));
    onAbort(signal, () => this.#releaseScan());
    return new Promise((resolve) => {
      void Promise.all(startPromises).then(() => resolve());
      for (const [index, adapter] of this.#adapters.entries()) {
        void startPromises[index]?.then(() => {
          if (adapter.isScanning) resolve();
        });
      }
    });
  }

  /** Implements `Transport.scan`. Rejects if no adapter starts to scan. */
  async scan(onReport: ScanSubscriber['onReport'], signal: AbortSignal, request?: ScanRequest): Promise<void> {
    const subscriber: ScanSubscriber = { onReport };
    this.#subscribers.add(subscriber);
    const controller = new AbortController();
    const endScan = (): void => {
      this.#subscribers.delete(subscriber);
      controller.abort();
    };
    onAbort(signal, endScan);
    this.rescan();
    await this.retainScan(controller.signal);
    subscriber.request = request;
    if (signal.aborted || this.#adapters.some((adapter) => adapter.isScanning)) return;
    endScan();
    throw this.#findScanError() ?? new BleError('scan-failed', 'No adapter that can scan is powered on');
  }

  /** Implements `Transport.rescan`. */
  rescan(): void {
    this.#scanGeneration++;
    for (const adapter of this.#adapters) {
      if (adapter.isScanning) adapter.transport.rescan?.();
    }
  }

  /** Records a report, and forwards it to the core unless it is a duplicate. This runs for every advertisement. */
  handleReport(adapter: Adapter, report: AdvertisingReport): void {
    if (!report.id?.trim()) return;
    const id = canonicalId(report.id);
    const device = this.getDevice(id);
    const now = performance.now();
    if (now - this.#lastReportAt > MAX_REPORT_GAP_MS) this.#receivingSince = now;
    this.#lastReportAt = now;
    adapter.lastReportAt = now;

    const onDiscovery = this.discoveryCallbacks.get(id);
    const shouldNotify = onDiscovery !== undefined && now - device.getLastSeenAt(adapter) > MAX_RSSI_AGE_MS;
    device.recordReport(adapter, report.rssi, now);
    if (shouldNotify) onDiscovery();

    if (this.#subscribers.size === 0) return;
    if (!device.admitReport(adapter, report, this.#scanGeneration, now)) return;
    for (const subscriber of this.#subscribers) subscriber.onReport({ ...report, id, radio: adapter.name });
  }

  /** Fails the core's running scans if one adapter's scan has failed and no other adapter can scan. */
  failScansIfNoScannerRemains(): void {
    const error = this.#findScanError();
    const canScan = (adapter: Adapter): boolean =>
      adapter.isPoweredOn && Boolean(adapter.transport.scan) && !adapter.scanError;
    if (!error || this.#adapters.some(canScan)) return;
    for (const subscriber of [...this.#subscribers]) {
      if (subscriber.request && this.#subscribers.delete(subscriber)) subscriber.request.failed(error);
    }
  }

  close(): void {
    this.#cancelStopTimer();
    this.#subscribers.clear();
  }

  #findScanError(): BleError | undefined {
    return this.#adapters.find((adapter) => adapter.scanError)?.scanError;
  }

  #releaseScan(): void {
    this.#referenceCount--;
    if (this.#referenceCount > 0) return;
    if (this.#adapters.some((adapter) => adapter.isPoweredOn)) {
      this.#cancelStopTimer = startTimer(this.#getStopDelayMs(), () => this.#stopScansIfUnreferenced());
    } else {
      this.#stopScansIfUnreferenced();
    }
  }

  /** The delay also spaces out scan starts enough for an adapter that limits their rate, as Android does. */
  #getStopDelayMs(): number {
    return Math.max(MIN_STOP_DELAY_MS, ...this.#adapters.map(({ scheduler }) => scheduler.scanQuota.stopDelayMs));
  }

  #stopScansIfUnreferenced(): void {
    if (this.#referenceCount > 0) return;
    for (const adapter of this.#adapters) void adapter.setScanRequested(false);
  }
}
