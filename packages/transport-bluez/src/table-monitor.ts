import { type LinkGuard, ignore, pause, startTimer } from 'blueproxy/transport';
import { createStaleTableError } from './errors.ts';

/** After Service Changed, objects are removed and added one at a time, and no signal marks the last change. */
const TABLE_SETTLE_TIME_MS = 500;
/** A service whose handles changed is removed immediately, and added again only after bluetoothd has rediscovered it. */
const REDISCOVERY_TIMEOUT_MS = 5000;

/**
 * Tracks bluetoothd's rediscovery after Service Changed. bluetoothd skips each service whose UUID and handle range are
 * unchanged, so an indication that changes no object may concern their characteristics, and the link is then closed.
 */
export class TableMonitor {
  #objectChangedAt = -Infinity;
  #isAwaitingObjectChange = false;
  #stopTimer = ignore;
  readonly #guard: LinkGuard;
  readonly #onChange: () => void;

  /** @param onChange - Called at the start of each change of the table. */
  constructor(guard: LinkGuard, onChange: () => void) {
    this.#guard = guard;
    this.#onChange = onChange;
  }

  handleIndication(): void {
    if (this.#isAwaitingObjectChange) return;
    this.#isAwaitingObjectChange = true;
    this.#stopTimer = startTimer(REDISCOVERY_TIMEOUT_MS, () => this.#guard.lose(createStaleTableError()));
    this.#onChange();
  }

  handleObjectChange(): void {
    const isFirstChange = !this.#isAwaitingObjectChange && !this.#hasChangedWithin(TABLE_SETTLE_TIME_MS);
    this.stop();
    this.#objectChangedAt = performance.now();
    if (isFirstChange) this.#onChange();
  }

  /** Waits until the objects have stopped changing, and for longer while `hasService` returns false. */
  async waitUntilSettled(hasService: () => boolean): Promise<void> {
    while (
      this.#isAwaitingObjectChange ||
      this.#hasChangedWithin(hasService() ? TABLE_SETTLE_TIME_MS : REDISCOVERY_TIMEOUT_MS)
    ) {
      await pause(TABLE_SETTLE_TIME_MS / 5, this.#guard.signal);
    }
  }

  stop(): void {
    this.#isAwaitingObjectChange = false;
    this.#stopTimer();
  }

  #hasChangedWithin(durationMs: number): boolean {
    return performance.now() - this.#objectChangedAt < durationMs;
  }
}
