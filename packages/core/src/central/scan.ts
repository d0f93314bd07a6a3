import { copyAdvertisement } from '../adapter/advertisement.ts';
import type { CentralContext } from '../adapter/context.ts';
import { normalizeFilter } from '../adapter/scan-filter.ts';
import { type ScanListenerFactory, openScanStream } from '../adapter/scan-stream.ts';
import type { PeripheralProxy } from '../peripheral/types.ts';
import type { Advertisement } from '../protocol/types.ts';
import type { AdvertisingReport, ScanFilter } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import { checkOptions } from '../util/deadline.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { type Cleanup, checkDuration, startTimer } from '../util/timer.ts';
import { openLossyStream } from './lossy-stream.ts';

/** One advertisement that `central.scan` has received. */
export interface ScanResult {
  /** The device that sent the advertisement. */
  peripheral: PeripheralProxy;
  /** The advertised data, including the scan response. Its contents are untrusted. */
  advertisement: Advertisement;
  /** The signal strength in dBm, if the platform reports it. */
  rssi?: number;
  /** The name of the adapter that received it, if the transport has several. */
  radio?: string;
}

type ScanOptions = StreamOptions & { duration?: number; duplicates?: boolean };

const DEFAULT_SCAN_DURATION_MS = 60_000;
const MAX_IDS_PER_GENERATION = 4096;

/**
 * The ids that a scan has reported, as an approximate LRU set of between one and two generations. A device whose id has
 * been evicted is reported again. Evicting a whole generation at once is faster than repeatedly deleting a set's oldest
 * entry.
 */
class ReportedIds {
  #currentGeneration = new Set<string>();
  #previousGeneration = new Set<string>();

  /** Marks the id as recently seen, and returns whether it was absent. */
  add(id: string): boolean {
    if (this.#currentGeneration.has(id)) return false;
    const isNew = !this.#previousGeneration.has(id);
    if (this.#currentGeneration.size >= MAX_IDS_PER_GENERATION) {
      this.#previousGeneration = this.#currentGeneration;
      this.#currentGeneration = new Set();
    }
    this.#currentGeneration.add(id);
    return isNew;
  }

  delete(id: string): void {
    this.#currentGeneration.delete(id);
    this.#previousGeneration.delete(id);
  }
}

/**
 * Implements `CentralManagerProxy.scan`.
 *
 * @param activeScans - Contains the function that ends this scan for as long as it runs, for `stopScan`.
 */
export async function startScan(
  context: CentralContext,
  activeScans: Set<Cleanup>,
  getPeripheral: (report: AdvertisingReport) => PeripheralProxy,
  filter: ScanFilter,
  options: ScanOptions,
): Promise<Stream<ScanResult>> {
  checkOptions(options);
  const durationMs = checkDuration('duration', options.duration, DEFAULT_SCAN_DURATION_MS);
  const reportedIds = new ReportedIds();
  /** Gives the id of a result without reading `result.peripheral`, which would create the peripheral. */
  const idsByResult = new WeakMap<ScanResult, string>();

  function createResult(report: AdvertisingReport): ScanResult {
    let peripheral: PeripheralProxy | undefined;
    const result: ScanResult = {
      // Created lazily, because a scan in a crowded area sees far more devices than the application uses.
      get peripheral() {
        peripheral ??= getPeripheral(report);
        return peripheral;
      },
      advertisement: copyAdvertisement(report.advertisement),
      rssi: report.rssi,
      ...(report.radio && { radio: report.radio }),
    };
    if (!options.duplicates) idsByResult.set(result, report.id);
    return result;
  }

  // If a result is dropped before the application reads it, the device's next advertisement must be reported.
  const onDropped = (result: ScanResult): void => reportedIds.delete(idsByResult.get(result)!);

  const createListener: ScanListenerFactory<ScanResult> = ({ push, finish, signal }) => {
    let cancelDurationTimer: Cleanup | undefined;
    activeScans.add(finish);
    onAbort(signal, () => {
      activeScans.delete(finish);
      cancelDurationTimer?.();
    });
    return {
      filter: normalizeFilter(filter),
      isPersistent: durationMs === Infinity,
      onActiveChange() {
        cancelDurationTimer ??= startTimer(durationMs, finish);
      },
      onReport(report) {
        if (options.duplicates || reportedIds.add(report.id)) push(createResult(report));
      },
    };
  };
  if (options.duplicates) return await openLossyStream(context, options, createListener, context.reportError);
  const overflow = options.overflow ?? 'drop-oldest';
  return await openScanStream(context, { ...options, overflow }, createListener, onDropped);
}
