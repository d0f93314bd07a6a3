import type { Bytes } from '../util/bytes.ts';
import { invalid } from '../util/errors.ts';
import { type Cleanup, checkDuration } from '../util/timer.ts';

/**
 * Whether `read` may return the last value that was read or notified, instead of sending a request.
 *
 * - `'never'` (default): always sends a request.
 * - `'always'`: accepts any value from the current connection.
 * - `{ maxAge }`: accepts a value that is at most `maxAge` milliseconds old, even from an earlier connection.
 *
 * A write invalidates the cached value of its attribute, and Service Changed invalidates all cached values.
 */
export type CachePolicy = 'never' | 'always' | { maxAge: number };

interface CacheEntry {
  readonly bytes: Bytes;
  /** On the monotonic clock. */
  readonly storedAt: number;
  isFromCurrentConnection: boolean;
}

/** Stores the last value that was read or notified for each attribute of one peripheral, keyed by `Target.key`. */
export class ValueCache {
  readonly #entries = new Map<string, CacheEntry>();
  readonly #pendingWriteCounts = new Map<string, number>();

  /** Returns the cached bytes, without copying them, if `policy` accepts them. Throws if `policy` is malformed. */
  get(key: string, policy: CachePolicy = 'never'): Bytes | undefined {
    if (policy === 'never') return undefined;
    const maxAgeMs = policy === 'always' ? Infinity : checkDuration('maxAge', policy?.maxAge, -1);
    if (maxAgeMs < 0) throw invalid("cachePolicy must be 'never', 'always' or { maxAge }");
    const entry = this.#entries.get(key);
    if (!entry || this.#pendingWriteCounts.get(key)) return undefined;
    if (policy === 'always') return entry.isFromCurrentConnection ? entry.bytes : undefined;
    const isFresh = maxAgeMs > 0 && performance.now() - entry.storedAt <= maxAgeMs;
    return isFresh ? entry.bytes : undefined;
  }

  set(key: string, bytes: Bytes): void {
    this.#entries.set(key, { bytes, storedAt: performance.now(), isFromCurrentConnection: true });
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }

  clear(): void {
    this.#entries.clear();
  }

  /**
   * Makes `get` miss for `key` until the returned function is called, which must happen exactly once. A read that is
   * requested after a write must observe that write, even if the write is still queued.
   */
  registerPendingWrite(key: string): Cleanup {
    this.#adjustPendingWriteCount(key, 1);
    return () => this.#adjustPendingWriteCount(key, -1);
  }

  /** Marks every entry as belonging to an earlier connection. */
  handleDisconnect(): void {
    for (const entry of this.#entries.values()) entry.isFromCurrentConnection = false;
  }

  #adjustPendingWriteCount(key: string, delta: number): void {
    const count = this.#pendingWriteCounts.get(key) ?? 0;
    this.#pendingWriteCounts.set(key, count + delta);
  }
}
