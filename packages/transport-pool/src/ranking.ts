// Decides which adapters are in range of a device, and which of them should connect to it.
//
// An adapter's score is its smoothed RSSI for the device, adjusted by the bonuses and penalties below, all in dB. The
// highest score wins, and a tie goes to the adapter that is listed first. A penalty never excludes an adapter.
import type { Adapter } from './adapter.ts';
import type { ScanAggregator } from './scan-aggregator.ts';
import { type AdapterDeviceStats, type ConnectFailure, MAX_RSSI_AGE_MS, type TrackedDevice } from './tracked-device.ts';

/** An adapter that has not received a device for this long is out of its range. */
const IN_RANGE_TIMEOUT_MS = 195_000;
/** How long a failure affects the score. */
const FAILURE_TTL_MS = 60_000;
/** How long repeated link losses affect the score. It is longer than the interval at which devices are usually polled. */
const LINK_LOSS_TTL_MS = 3_600_000;
const MAX_FAILURE_COUNT = 6;
/** A failed attempt that took this long is slow: it has used a large part of the caller's timeout. */
export const SLOW_ATTEMPT_MS = 5000;
const WEAK_RSSI_DBM = -90;

/** For each recent failure to connect to this device. */
const FAILURE_PENALTY_DB = 10;
/** For each attempt, to any device, that is in progress on the adapter. */
const ATTEMPT_PENALTY_DB = 10;
const LAST_SLOT_PENALTY_DB = 3;
/** If another adapter has received the device much more recently, the device has probably moved. */
const OUTDATED_RSSI_PENALTY_DB = 20;
/** Larger than any difference in RSSI, so the adapter ranks below all that have fewer of these penalties. */
const LAST_RESORT_PENALTY_DB = 200;
/** Hysteresis: keeps a device from alternating between adapters of similar RSSI. */
const PREVIOUS_ADAPTER_BONUS_DB = 6;

/** Records a failure, and discards all but the latest `MAX_FAILURE_COUNT` failures. */
export function recordFailure(stats: AdapterDeviceStats, message: string, kind: ConnectFailure['kind']): void {
  const failure = { at: performance.now(), kind, message };
  stats.failures = [...stats.failures, failure].slice(-MAX_FAILURE_COUNT);
}

export function hasRecentSlowFailure(device: TrackedDevice, adapter: Adapter): boolean {
  const { failures } = device.getStats(adapter);
  return failures.some(({ at, kind }) => kind === 'slow' && performance.now() - at < FAILURE_TTL_MS);
}

/** Returns the powered-on adapters that have received `device` recently, or that cannot scan and so may reach any. */
export function filterAdaptersInRange(device: TrackedDevice, adapters: readonly Adapter[]): Adapter[] {
  const cutoff = performance.now() - IN_RANGE_TIMEOUT_MS;
  const isInRange = (adapter: Adapter): boolean => device.getLastSeenAt(adapter) > cutoff || !adapter.transport.scan;
  return adapters.filter((adapter) => adapter.isPoweredOn && isInRange(adapter));
}

/** Returns the adapter with the highest score. `adapters` must not be empty. */
export function selectBestAdapter(scans: ScanAggregator, device: TrackedDevice, adapters: readonly Adapter[]): Adapter {
  const now = performance.now();
  const ranking = adapters.map((adapter) => ({ adapter, score: computeScore(scans, device, adapter, now) }));
  ranking.sort((a, b) => b.score - a.score);
  return ranking[0]!.adapter;
}

function computeScore(scans: ScanAggregator, device: TrackedDevice, adapter: Adapter, now: number): number {
  const { rssi, lastSeenAt, failures } = device.getStats(adapter);
  const recentFailureCount = failures.filter(({ at }) => now - at < FAILURE_TTL_MS).length;
  const linkLossCount = failures.filter(({ at, kind }) => kind === 'link-loss' && now - at < LINK_LOSS_TTL_MS).length;
  let score = rssi;
  score -= recentFailureCount * FAILURE_PENALTY_DB;
  score -= adapter.attempts.size * ATTEMPT_PENALTY_DB;
  if (adapter.scheduler.slots?.free === 1) score -= LAST_SLOT_PENALTY_DB;
  if (device.lastSeenAt - lastSeenAt > MAX_RSSI_AGE_MS) score -= OUTDATED_RSSI_PENALTY_DB;
  if (adapter === device.lastConnectedAdapter) score += PREVIOUS_ADAPTER_BONUS_DB;
  if (rssi < WEAK_RSSI_DBM) score -= LAST_RESORT_PENALTY_DB;
  if (scans.isScannerStalled(adapter)) score -= LAST_RESORT_PENALTY_DB;
  if (hasRecentSlowFailure(device, adapter)) score -= LAST_RESORT_PENALTY_DB;
  // One loss may be chance. Repeated ones show that the adapter cannot hold a link, however strong its signal is.
  score -= Math.max(0, linkLossCount - 1) * LAST_RESORT_PENALTY_DB;
  return score;
}
