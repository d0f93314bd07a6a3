// The state that all connect requests of one pool share, and the notifications that wake a waiting request.
//
// Invariant: the core makes one connect request at a time for a device, so the tables are keyed by device id.
import { ignore, onAbort, startTimer } from 'blueproxy/transport';
import type { Adapter } from './adapter.ts';
import { Pins } from './pins.ts';
import { ScanAggregator } from './scan-aggregator.ts';
import type { ConnectRequest, Log } from './types.ts';

interface Wait {
  /** Resolves when the wait ends, for whatever reason. It never rejects. */
  readonly ended: Promise<void>;
  /** Ends the wait early. */
  end(): void;
}

export class PoolContext {
  readonly adapters: readonly Adapter[];
  readonly scans: ScanAggregator;
  readonly pins: Pins;
  log?: Log;
  readonly #changeListeners = new Set<() => void>();

  constructor(adapters: readonly Adapter[]) {
    this.adapters = adapters;
    this.scans = new ScanAggregator(adapters);
    this.pins = new Pins(adapters);
  }

  /** Wakes all waiting requests, after a change of an adapter's state or of a pin. */
  notifyChange(): void {
    for (const listener of [...this.#changeListeners]) listener();
  }

  /**
   * Starts a wait that ends at the first of these events:
   * - `notifyChange` is called;
   * - an adapter that has no recent report of the request's device receives it;
   * - `timeoutMs` passes, or the request is aborted.
   */
  waitForChange({ id, signal }: ConnectRequest, timeoutMs: number): Wait {
    const { discoveryCallbacks } = this.scans;
    let end = ignore;
    const ended = new Promise<void>((resolve) => {
      const cancelTimer = startTimer(timeoutMs, () => end());
      let removeAbortListener = ignore;
      end = () => {
        if (discoveryCallbacks.get(id) === end) discoveryCallbacks.delete(id);
        cancelTimer();
        this.#changeListeners.delete(end);
        removeAbortListener();
        resolve();
      };
      this.#changeListeners.add(end);
      discoveryCallbacks.set(id, end);
      removeAbortListener = onAbort(signal, end);
    });
    return { ended, end };
  }
}
