import type { LinkEvents } from '../transport/link.ts';
import type { SlotOccupant } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import { getBackoffDelay } from '../util/backoff.ts';
import { abortedBy, ignore } from '../util/errors.ts';
import { pause } from '../util/waits.ts';

/** Maximum wait for slots that none of our links occupies. A proxy releases those of its previous client by itself. */
const FOREIGN_SLOT_TIMEOUT_MS = 2000;
/** No event reports the release of a foreign slot, or a new occupant, so the adapters are also polled. */
const MIN_POLL_INTERVAL_MS = 250;
const MAX_POLL_INTERVAL_MS = 2000;

/**
 * One connect request's wait for a slot on adapters that are full. It never closes a link itself: it passes the
 * occupants to `LinkEvents.makeRoom`, and the core evicts one of them once it is idle.
 */
export class SlotWaiter {
  readonly #events: LinkEvents;
  readonly #signal: AbortSignal;
  /** The number of consecutive waits that have ended without a result from `makeRoom`. */
  #pollCount = 0;
  #foreignSlotDeadline?: number;

  /** The parameters are those of the request's `Transport.connect` call. */
  constructor(events: LinkEvents, signal: AbortSignal) {
    this.#events = events;
    this.#signal = signal;
  }

  /**
   * Waits until a slot may have become free. It reserves nothing.
   * @param listOccupants - Returns the current occupants of the full adapters.
   * @param interruption - Ends the wait early, with `true`.
   * @returns `true` if the caller should examine the adapters again, and `false` if no slot is going to become free.
   * @throws BleError `aborted` if the request's signal aborts.
   */
  async waitForSlot(listOccupants: () => readonly SlotOccupant[], interruption?: Promise<void>): Promise<boolean> {
    if (!this.#events.makeRoom) return false;
    const occupants = listOccupants();
    const ids = occupants.map(({ id }) => id);
    const controller = new AbortController();
    const removeAbortListener = onAbort(this.#signal, () => controller.abort());
    const pollIntervalMs = getBackoffDelay(this.#pollCount, MIN_POLL_INTERVAL_MS, MAX_POLL_INTERVAL_MS);
    const wakeups = [pause(pollIntervalMs, controller.signal).catch(ignore), ...(interruption ? [interruption] : [])];
    const releases = occupants.flatMap(({ released }) => released ?? []);
    try {
      if (ids.length === 0) {
        this.#foreignSlotDeadline ??= performance.now() + FOREIGN_SLOT_TIMEOUT_MS;
        if (performance.now() >= this.#foreignSlotDeadline) return false;
        await Promise.race(wakeups);
      } else {
        // Only a new request, or the one that the core has just selected, watches the releases. Otherwise each release
        // would wake the whole backlog.
        const eviction = this.#events.makeRoom(ids, controller.signal);
        const result = await Promise.race([...wakeups, eviction, ...(this.#pollCount === 0 ? releases : [])]);
        this.#pollCount = result === undefined ? this.#pollCount + 1 : 0;
        if (result === false && !this.#signal.aborted) {
          // No link can be evicted. That is conclusive only if the same devices occupy the slots, and none is leaving.
          const current = listOccupants();
          if (current.length !== ids.length || current.some(({ id }) => !ids.includes(id))) return true;
          if (!current.some(({ released }) => released)) return false;
          await Promise.race([...wakeups, ...releases]);
        }
      }
    } finally {
      removeAbortListener();
      controller.abort();
    }
    if (this.#signal.aborted) throw abortedBy(this.#signal);
    return true;
  }
}
