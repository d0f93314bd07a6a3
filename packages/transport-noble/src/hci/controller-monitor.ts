import type { Hci } from './private-api.ts';

const RESET_OPCODE = 0x0c03;
export const READ_RSSI_OPCODE = 0x1405;
const UNKNOWN_CONNECTION_STATUS = 0x02;
const PROBE_INTERVAL_MS = 3000;

export interface ControllerEvents {
  /** The controller has lost its links and its scan in an external reset, such as the kernel's at adapter power-on. */
  onReset(): void;
  /** The controller does not recognize `handle`, although it never reported a disconnection. */
  onLinkMissing(handle: number): void;
}

/** Detects that the controller has lost its state, for which HCI has no event. */
export class ControllerMonitor {
  readonly #hci: Hci;
  readonly #events: ControllerEvents;
  readonly #probeTimer = setInterval(() => this.#probeOldestLink(), PROBE_INTERVAL_MS).unref();
  readonly #originalReset: () => void;
  /** The number of Reset commands from noble that have not completed. */
  #pendingResetCount = 0;
  #probedHandle?: number;

  /** @param isShared - Returns whether other programs also use the controller. */
  constructor(hci: Hci, events: ControllerEvents, isShared: () => boolean) {
    this.#hci = hci;
    this.#events = events;
    this.#originalReset = hci.reset.bind(hci);
    hci.reset = () => {
      // @stoprocent/noble resets when it starts and before it connects, which would end the links of other programs.
      if (hci.afterReset && isShared()) return hci.afterReset();
      this.#pendingResetCount++;
      this.#originalReset();
    };
  }

  /**
   * Handles each Command Complete event, including those for the commands of other programs.
   * @returns True if the event shows that the probed link is missing. noble must not parse that event as an RSSI.
   */
  handleCommandComplete(opcode: number, status: number, result: Buffer): boolean {
    if (opcode === RESET_OPCODE) {
      if (this.#pendingResetCount > 0) this.#pendingResetCount--;
      else if (status === 0 && this.#hci._state === 'poweredOn') this.#events.onReset();
    }
    if (opcode !== READ_RSSI_OPCODE || status !== UNKNOWN_CONNECTION_STATUS || result.length < 2) return false;
    const handle = result.readUInt16LE(0);
    if (handle !== this.#probedHandle) return false;
    if (this.#hci._aclConnections.has(handle)) this.#events.onLinkMissing(handle);
    this.#probeOldestLink();
    return true;
  }

  /** Recovers from an outage that noble did not see. The response makes noble reinitialize, and emits `onReset`. */
  resetController(): void {
    this.#pendingResetCount = 0;
    this.#originalReset();
  }

  /** Call when the adapter is lost, because the pending commands will never complete. */
  clearPendingResets(): void {
    this.#pendingResetCount = 0;
  }

  stop(): void {
    clearInterval(this.#probeTimer);
  }

  /** Any loss of state includes the oldest link. Read RSSI is local to the controller, and transmits nothing. */
  #probeOldestLink(): void {
    this.#probedHandle = this.#hci._aclConnections.keys().next().value;
    if (this.#probedHandle !== undefined) this.#hci.readRssi(this.#probedHandle);
  }
}
