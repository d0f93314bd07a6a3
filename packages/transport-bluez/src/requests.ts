import { BleError } from 'blueproxy';
import { ATT, type LinkGuard, ignore, onAbort, startTimer } from 'blueproxy/transport';
import { BusError, type MethodCall } from './bus.ts';
import type { Daemon } from './daemon.ts';
import { createStaleTableError, isDaemonGone, toRequestError } from './errors.ts';
import type { ImplicitPairing } from './implicit-pairing.ts';
import type { DefaultAgent } from './default-agent.ts';

/** A failure later than this is treated as the 30 s ATT timeout, after which bluetoothd closes the link. */
const ATT_TIMEOUT_THRESHOLD_MS = 29_000;
/** A write that is pending for less than this may just be in transit, so its cancellation does not close the link yet. */
const WRITE_ROUND_TRIP_MS = 500;

export type CallArguments = Omit<MethodCall, 'path' | 'method'>;

/** Sends one link's attribute calls to bluetoothd, and converts their errors to `BleError`. */
export class Requests {
  /**
   * Before the link is open, `connectDevice` detects its loss, and requests are not monitored: a device's own pairing
   * request must not appear to be the result of one.
   */
  isLinkOpen = false;
  /** Whether a write of either type has been passed to bluetoothd. */
  hasWritten = false;
  /** Whether a write is waiting for the device's response. */
  hasPendingWrite = false;
  readonly #daemon: Daemon;
  readonly #guard: LinkGuard;
  readonly #pairing: ImplicitPairing;
  readonly #agent: DefaultAgent;

  constructor(daemon: Daemon, guard: LinkGuard, pairing: ImplicitPairing, agent: DefaultAgent) {
    this.#daemon = daemon;
    this.#guard = guard;
    this.#pairing = pairing;
    this.#agent = agent;
  }

  /** Calls a method that waits for the device's response, and can therefore trigger pairing. */
  sendRequest<T = void>(path: string, method: string, details?: CallArguments): Promise<T> {
    if (!this.isLinkOpen) return this.#guard.run(() => this.#daemon.call<T>(path, method, details));
    return this.#guard.run(async () => {
      const agentUpdate = this.#agent.syncDefaultRole();
      if (agentUpdate) await agentUpdate;
      return this.#pairing.monitorRequest(path, method, this.callDaemon<T>(path, method, details));
    });
  }

  /**
   * Sends a write with response. bluetoothd retains it while any program's agent pairs, reports nothing of that, and
   * cannot cancel it. So the link is closed if `signal` aborts and the write stays pending.
   */
  async sendWrite(path: string, method: string, details: CallArguments, signal?: AbortSignal): Promise<void> {
    const graceDeadline = performance.now() + WRITE_ROUND_TRIP_MS;
    const closeLink = (): void =>
      this.#guard.lose(new BleError('disconnected', 'The link was closed to cancel a write'));
    let stopTimer = ignore;
    const removeAbortListener = onAbort(signal, () => {
      stopTimer = startTimer(Math.max(0, graceDeadline - performance.now()), closeLink);
    });
    this.hasPendingWrite = true;
    try {
      await this.sendRequest(path, method, details);
    } finally {
      this.hasPendingWrite = false;
      removeAbortListener();
      stopTimer();
    }
  }

  /** Calls a method without monitoring it for pairing. Used directly if bluetoothd replies without the device. */
  callDaemon<T = void>(path: string, method: string, details?: CallArguments): Promise<T> {
    this.hasWritten ||= method.endsWith('.WriteValue');
    const sentAt = performance.now();
    const rejectWithBleError = async (cause: unknown): Promise<never> =>
      Promise.reject(await this.#translateError(cause, sentAt));
    return this.#guard.run(() => this.#daemon.call<T>(path, method, details).catch(rejectWithBleError));
  }

  /** Also detects link loss: BlueZ reports both a lost link and an ATT timeout like the device's ATT error 0x0e. */
  async #translateError(cause: unknown, sentAt: number): Promise<BleError> {
    const message = cause instanceof BusError ? cause.message : '';
    const isAmbiguous = /ATT error: 0x0e|^Operation failed$|^Failed to /.test(message);
    const isKnownLinkLoss = message === 'Not connected' || isDaemonGone(cause);
    if (isAmbiguous && performance.now() - sentAt > ATT_TIMEOUT_THRESHOLD_MS) {
      this.#guard.lose(new BleError('disconnected', 'The link was closed: a request had no response for 30 s'));
    } else if (isKnownLinkLoss || (isAmbiguous && !(await this.#isConnected()))) {
      this.#guard.lose(this.#pairing.getLinkLossError());
    }
    const error = toRequestError(cause);
    // bluetoothd does not repeat its discovery after this error, and the device would accept the next stale handle.
    if (error.attCode === ATT.databaseOutOfSync) this.#guard.lose(createStaleTableError());
    return error;
  }

  async #isConnected(): Promise<boolean> {
    return (await this.#daemon.fetchProperties('Device1', this.#pairing.path).catch(ignore))?.Connected === true;
  }
}
