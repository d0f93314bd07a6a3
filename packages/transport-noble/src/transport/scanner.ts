import { toBleError } from 'blueproxy/transport';
import { BleError } from 'blueproxy';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { formatHciCode } from '../util/conversions.ts';
import type { NobleContext } from './types.ts';

const COMMAND_TIMEOUT_MS = 3000;
/** A controller does not report that it has lost its scan, so a scan with no reports for this long is restarted. */
const INACTIVITY_TIMEOUT_MS = 4000;

/** Starts and stops scanning, one command at a time. noble gets no filter, so a filter change needs no restart. */
export class Scanner {
  isScanning = false;
  readonly #context: NobleContext;
  readonly #onInterrupted: (isInactivity: boolean) => void;
  readonly #waiter = new ConditionWaiter();
  #pendingCommand?: 'start' | 'stop';
  #commandStatus?: number;
  #inactivityTimer?: NodeJS.Timeout;
  #hasReceivedReport = false;

  /**
   * @param onInterrupted - Called when another program, such as bluetoothd, has stopped the scan, or with
   * `isInactivity` when the scan has received no report for `INACTIVITY_TIMEOUT_MS`.
   */
  constructor(context: NobleContext, onInterrupted: (isInactivity: boolean) => void) {
    this.#onInterrupted = onInterrupted;
    this.#context = context;
    // The native bindings have no status code, so their events count as success.
    context.noble.on('scanStart', () => {
      if (!context.hci && this.#pendingCommand === 'start') this.handleCommandStatus(0);
    });
    context.noble.on('scanStop', () => {
      if (!context.hci && this.#pendingCommand === 'stop') this.handleCommandStatus(0);
      if (this.isScanning) this.#handleInterruption(false);
    });
  }

  /** Records that an advertising report has arrived. */
  recordActivity(): void {
    this.#hasReceivedReport = true;
  }

  /** Completes the pending start or stop with its HCI `status`. */
  handleCommandStatus(status: number): void {
    this.#commandStatus = status;
    this.#waiter.notifyAll();
  }

  /** Call when the controller has lost its state: the scan has ended, and the pending command will never complete. */
  reset(): void {
    this.#markStopped();
    this.#pendingCommand = undefined;
    this.#commandStatus = undefined;
    this.#waiter.notifyAll();
  }

  /** @throws BleError `scan-failed` if the adapter rejects the command or does not respond. */
  async start(): Promise<void> {
    const { noble, hci } = this.#context;
    hci?.clearScanState();
    const status = await this.#sendCommand('start', () => noble.startScanning([], true));
    this.isScanning = status === 0;
    if (this.isScanning) {
      if (hci) this.#startInactivityTimer();
      return;
    }
    hci?.clearScanState();
    const reason = status === undefined ? 'no response' : `HCI status ${formatHciCode(status)}`;
    const hint = 'Another program may be using it: stop that program, or give noble its own adapter';
    throw new BleError('scan-failed', `The adapter did not start scanning (${reason})`, { hint });
  }

  /** Ignores an error status, which means that the adapter was not scanning. */
  async stop(): Promise<void> {
    this.#markStopped();
    await this.#sendCommand('stop', () => this.#context.noble.stopScanning());
    this.#context.hci?.clearScanState();
  }

  #startInactivityTimer(): void {
    this.#hasReceivedReport = false;
    this.#inactivityTimer = setTimeout(() => {
      if (this.#hasReceivedReport) this.#startInactivityTimer();
      else this.#handleInterruption(true);
    }, INACTIVITY_TIMEOUT_MS).unref();
  }

  #markStopped(): void {
    this.isScanning = false;
    clearTimeout(this.#inactivityTimer);
  }

  #handleInterruption(isInactivity: boolean): void {
    this.#markStopped();
    this.#onInterrupted(isInactivity);
  }

  /** Resolves with the command's status, or with undefined after a timeout or a `reset`. */
  async #sendCommand(command: 'start' | 'stop', send: () => void): Promise<number | undefined> {
    this.#pendingCommand = command;
    this.#commandStatus = undefined;
    try {
      send();
      const isFinished = (): boolean => this.#commandStatus !== undefined || !this.#pendingCommand;
      const hasTimedOut = !(await this.#waiter.waitUntil(isFinished, COMMAND_TIMEOUT_MS));
      if (hasTimedOut) this.#context.hci?.clearScanState({ discardPendingCommands: true });
      return this.#commandStatus;
    } catch (error) {
      throw toBleError(error, 'scan-failed');
    } finally {
      this.#pendingCommand = undefined;
    }
  }
}
