// What the pool knows about one device: its signal at each adapter, and which of its advertising reports to forward.
//
// Several adapters usually receive the same advertisement. One of them is the device's primary adapter, and all of its
// reports are forwarded. A report from another adapter is forwarded only if its payload was not forwarded recently.
// The primary adapter matters only for scan results; ranking.ts selects the adapter that connects.
//
// Invariant: the work for one report does not depend on the number of adapters. Times are from `performance.now()`.
import type { AdvertisingReport } from 'blueproxy';
import QuickLRU from 'quick-lru';
import type { Adapter } from './adapter.ts';
import { hashPayload } from './payload-hash.ts';

/** After one adapter discovers a device, the time that the others get to receive it too. */
export const DISCOVERY_WINDOW_MS = 500;
/** An RSSI older than this says little about the device's current position. */
export const MAX_RSSI_AGE_MS = 10_000;
/** The weight of a new sample in the exponential moving average of the RSSI. */
const RSSI_SAMPLE_WEIGHT = 0.3;
/** Used for an adapter that has reported no RSSI. */
const DEFAULT_RSSI_DBM = -80;

/** An adapter becomes primary if its RSSI exceeds the primary adapter's by more than this. */
const SWITCH_MARGIN_DB = 16;
/** The margin during the discovery window, when the primary adapter is merely the one that reported first. */
const DISCOVERY_SWITCH_MARGIN_DB = 5;

const INITIAL_REPORT_INTERVAL_MS = 3000;
/** A gap of this length or more is an absence of the device, and does not count as its advertising interval. */
const MAX_REPORT_INTERVAL_MS = 60_000;
/** The factor by which the peak interval decays at each report. */
const REPORT_INTERVAL_DECAY = 0.9;
const STALE_INTERVAL_FACTOR = 1.5;
const STALE_MARGIN_MS = 2000;
/** The cache keeps at least this many payload hashes, and at most twice as many. */
const PAYLOAD_CACHE_SIZE = 8;

export interface ConnectFailure {
  readonly at: number;
  /**
   * 'slow' if the attempt took `SLOW_ATTEMPT_MS` or longer, and 'link-loss' if it gave a link that was lost before the
   * device's first response.
   */
  readonly kind: 'quick' | 'slow' | 'link-loss';
  readonly message: string;
}

/** The statistics of one device at one adapter. */
export interface AdapterDeviceStats {
  /** The smoothed RSSI in dBm. */
  rssi: number;
  /** `-Infinity` if the adapter has never received the device. */
  lastSeenAt: number;
  /** The latest failures since the device last responded through this adapter, oldest first. */
  failures: ConnectFailure[];
}

export class TrackedDevice {
  readonly statsByAdapter = new Map<Adapter, AdapterDeviceStats>();
  /** The time of the last report from any adapter. */
  lastSeenAt = -Infinity;
  /** The time of the first report after more than `MAX_RSSI_AGE_MS` without any. */
  discoveredAt = -Infinity;
  lastConnectedAdapter?: Adapter;
  #primaryAdapter?: Adapter;
  /** A decaying maximum of the time between the primary adapter's reports. */
  #peakReportIntervalMs = INITIAL_REPORT_INTERVAL_MS;
  #scanGeneration = -1;
  readonly #forwardedAtByHash = new QuickLRU<number, number>({ maxSize: PAYLOAD_CACHE_SIZE });

  /** Returns the statistics for `adapter`, creating them if necessary. */
  getStats(adapter: Adapter): AdapterDeviceStats {
    let stats = this.statsByAdapter.get(adapter);
    if (!stats) {
      stats = { rssi: DEFAULT_RSSI_DBM, lastSeenAt: -Infinity, failures: [] };
      this.statsByAdapter.set(adapter, stats);
    }
    return stats;
  }

  /** Returns the time of the last report from `adapter`, or `-Infinity` if there was none. */
  getLastSeenAt(adapter: Adapter): number {
    return this.statsByAdapter.get(adapter)?.lastSeenAt ?? -Infinity;
  }

  /** Updates the statistics with a report from `adapter`, which may thereby become the primary adapter. */
  recordReport(adapter: Adapter, rssi: number | undefined, now: number): void {
    const stats = this.getStats(adapter);
    const intervalMs = now - stats.lastSeenAt;
    const isPrimary = adapter === this.#primaryAdapter;
    if (rssi !== undefined) {
      // An outdated average is replaced, not smoothed.
      const weight = intervalMs > MAX_RSSI_AGE_MS ? 1 : RSSI_SAMPLE_WEIGHT;
      stats.rssi += (rssi - stats.rssi) * weight;
    }
    if (isPrimary && intervalMs < MAX_REPORT_INTERVAL_MS) {
      this.#peakReportIntervalMs = Math.max(intervalMs, this.#peakReportIntervalMs * REPORT_INTERVAL_DECAY);
    }
    if (now - this.lastSeenAt > MAX_RSSI_AGE_MS) this.discoveredAt = now;
    stats.lastSeenAt = now;
    this.lastSeenAt = now;
    if (!isPrimary && this.#shouldReplacePrimary(stats, now)) this.#primaryAdapter = adapter;
  }

  /**
   * Returns whether `report` is to be forwarded, and if so records its payload as forwarded.
   * @param scanGeneration - A change of this number clears the record of forwarded payloads.
   */
  admitReport(adapter: Adapter, report: AdvertisingReport, scanGeneration: number, now: number): boolean {
    if (scanGeneration !== this.#scanGeneration) this.#forwardedAtByHash.clear();
    this.#scanGeneration = scanGeneration;
    const hash = hashPayload(report.advertisement);
    if (adapter !== this.#primaryAdapter) {
      const forwardedAt = this.#forwardedAtByHash.peek(hash) ?? -Infinity;
      if (now - forwardedAt <= this.#staleTimeoutMs) return false;
    }
    this.#forwardedAtByHash.set(hash, now);
    return true;
  }

  /** The age at which the primary adapter's last report, or a forwarded payload, stops being recent. */
  get #staleTimeoutMs(): number {
    return this.#peakReportIntervalMs * STALE_INTERVAL_FACTOR + STALE_MARGIN_MS;
  }

  #shouldReplacePrimary(candidateStats: AdapterDeviceStats, now: number): boolean {
    if (!this.#primaryAdapter?.isScanning) return true;
    const primaryStats = this.getStats(this.#primaryAdapter);
    if (now - primaryStats.lastSeenAt > this.#staleTimeoutMs) return true;
    const isInDiscoveryWindow = now - this.discoveredAt < DISCOVERY_WINDOW_MS;
    const marginDb = isInDiscoveryWindow ? DISCOVERY_SWITCH_MARGIN_DB : SWITCH_MARGIN_DB;
    return candidateStats.rssi - primaryStats.rssi > marginDb;
  }
}
