import type { Transport } from '../transport/transport.ts';

/** The platform records a scan start slightly later than we do, and a scan that starts too early fails silently. */
const SAFETY_MARGIN_MS = 250;

/**
 * Rate-limits scan starts to the platform's quota, which is five in 30 s on Android. If the transport declares no
 * quota, both delays are 0.
 */
export class ScanQuota {
  /** The most recent start times on the monotonic clock, newest first. */
  #startTimes: number[] = [];
  readonly #transport: Pick<Transport, 'scanRules'>;

  constructor(transport: Pick<Transport, 'scanRules'>) {
    this.#transport = transport;
  }

  /** How long a scan continues after its last listener is removed. Scans of this duration never exhaust the quota. */
  get stopDelayMs(): number {
    const quota = this.#transport.scanRules?.quota;
    return quota ? quota.window / quota.starts + SAFETY_MARGIN_MS : 0;
  }

  /** The time until the quota allows another start. Zero or negative if a scan may start immediately. */
  get startDelayMs(): number {
    const quota = this.#transport.scanRules?.quota;
    if (!quota) return 0;
    const oldestStartTime = this.#startTimes[quota.starts - 1];
    return oldestStartTime === undefined ? 0 : oldestStartTime + quota.window + SAFETY_MARGIN_MS - performance.now();
  }

  /** Counts a scan start against the quota. */
  recordStart(): void {
    const maxStartCount = this.#transport.scanRules?.quota?.starts ?? 0;
    this.#startTimes = [performance.now(), ...this.#startTimes].slice(0, maxStartCount);
  }
}
