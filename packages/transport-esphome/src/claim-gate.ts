import { ignore, onAbort, startTimer } from 'blueproxy/transport';
import type { ApiConnection } from './api-connection.ts';
import type { ProxyHistory } from './proxy-history.ts';
import type { SlotTable } from './slot-table.ts';
import { MESSAGE } from './wire/messages.ts';

/** A proxy sends changes of its slot counts only to the owner, so other clients poll. */
const POLL_INTERVAL_MS = 1000;
/** As long as a proxy waits before it considers a client gone. */
const REQUIRED_FREE_DURATION_MS = 150_000;
/** The time that a proxy needs to notice a dead client, and then to end that client's last attempt. */
const ABANDONED_SLOT_LIFETIME_MS = 180_000;

export interface ClaimGateListener {
  onOccupied(): void;
  onClaimAllowed(): void;
}

/** Delays a claim while another client has links on the proxy, because new firmware would end that client's ownership. */
export class ClaimGate {
  readonly #api: ApiConnection;
  readonly #history: ProxyHistory;
  readonly #listener: ClaimGateListener;
  #isWaiting = false;
  #hasBeenFreeLongEnough = false;
  #cancelPoll = ignore;
  /** Set while all slots are free. */
  #cancelFreeTimer?: () => void;

  constructor(api: ApiConnection, history: ProxyHistory, listener: ClaimGateListener) {
    this.#api = api;
    this.#history = history;
    this.#listener = listener;
    onAbort(api.signal, () => this.stop());
  }

  /** Polls the slot counts until they allow a claim. */
  start(): void {
    this.#isWaiting = true;
    this.#api.send(MESSAGE.slotsRequest);
    this.#cancelPoll = startTimer(POLL_INTERVAL_MS, () => this.start());
  }

  stop(): void {
    this.#isWaiting = false;
    this.#cancelPoll();
    this.#resetFreeTimer();
  }

  /** Must be called after `slots` has handled a `slotsResponse`. */
  handleSlotCounts(slots: SlotTable): void {
    if (!this.#isWaiting) return;
    const { abandonedSlots } = this.#history;
    const isRecent = abandonedSlots && performance.now() - abandonedSlots.endedAt < ABANDONED_SLOT_LIFETIME_MS;
    if (slots.hasOccupantOtherThan(isRecent ? abandonedSlots.addresses : [])) {
      Object.assign(this.#history, { hasOtherClient: true, abandonedSlots: undefined });
      this.#resetFreeTimer();
    } else if (this.#history.hasOtherClient && !this.#hasBeenFreeLongEnough) {
      this.#cancelFreeTimer ??= startTimer(REQUIRED_FREE_DURATION_MS, () => {
        this.#hasBeenFreeLongEnough = true;
      });
    } else {
      this.#history.hasOtherClient = false;
      this.stop();
      return this.#listener.onClaimAllowed();
    }
    this.#listener.onOccupied();
  }

  #resetFreeTimer(): void {
    this.#cancelFreeTimer?.();
    this.#cancelFreeTimer = undefined;
    this.#hasBeenFreeLongEnough = false;
  }
}
