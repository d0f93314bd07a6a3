// One member of a pool: the lifecycle of its transport and its scan, and the record of what occupies its slots.
//
// Invariants:
// - A failure to open or to scan never rejects. It is recorded, and retried with exponential backoff.
// - At most one scan runs, and only while the adapter is powered on. It restarts when the adapter is powered on again.
// - When the adapter leaves 'poweredOn', all of its links and attempts end with an error.
import { TransportScheduler, getBackoffDelay, ignore, messageOf, startTimer, toBleError } from 'blueproxy/transport';
import { type AdapterState, type AdvertisingReport, BleError, type SlotOccupant, type Transport } from 'blueproxy';
import type { Log } from './types.ts';

const MIN_RETRY_DELAY_MS = 1000;
const MAX_RETRY_DELAY_MS = 30_000;
/** Other programs may share an adapter, so an estimate of its capacity expires. */
const CAPACITY_ESTIMATE_TTL_MS = 30_000;

interface AdapterScan {
  readonly controller: AbortController;
  /** Resolves when the scan has started or failed. */
  readonly started: Promise<void>;
}

export interface AdapterListener {
  onStateChange(): void;
  onReport(adapter: Adapter, report: AdvertisingReport): void;
  onScanFailure(): void;
}

/** Returns the message of `error` without its hint, which a new `BleError` appends again. */
export function getMessageWithoutHint({ message, hint }: BleError): string {
  return hint ? message.slice(0, -hint.length).replace(/\. $/, '') : message;
}

export class Adapter {
  readonly name: string;
  readonly transport: Transport;
  /** Replaces the transport's own `scan` and `connect`. */
  readonly scheduler: TransportScheduler;
  state: AdapterState = 'unknown';
  /** Why the adapter is not powered on, and how to fix that. */
  stateHint?: string;
  /** Resolves when `isStarting` becomes false, or the adapter is closed. */
  startup = Promise.resolve();
  /** True once the transport has confirmed that the scan is running, or has delivered a report. */
  isScanning = false;
  scanError?: BleError;
  /** The time of the last advertising report from any device, or of the start of the scan if that is later. */
  lastReportAt = -Infinity;
  /** The pool's links through this adapter, by device id. Each value reports the loss of that link. */
  readonly links = new Map<string, (error: BleError) => void>();
  /** The connection attempts in progress, by device id. Each value aborts that attempt. */
  readonly attempts = new Map<string, (error: BleError) => void>();
  /**
   * Incremented whenever a slot may have become free. After a `connection-limit` error, a request does not try this
   * adapter again until the count changes.
   */
  releaseCount = 0;
  readonly #listener: AdapterListener;
  #lastLimitError = { at: -Infinity, linkCount: 0 };
  #isOpen = false;
  #isScanRequested = false;
  #scan?: AdapterScan;
  #retryCount = 0;
  #cancelRetry = ignore;
  #endStartup = ignore;
  #log?: Log;

  constructor(name: string, transport: Transport, listener: AdapterListener) {
    this.name = name;
    this.transport = transport;
    this.#listener = listener;
    this.scheduler = new TransportScheduler(transport);
  }

  /** True until the transport has reported either a state or a problem. */
  get isStarting(): boolean {
    return this.state === 'unknown' && !this.stateHint;
  }

  get isPoweredOn(): boolean {
    return this.state === 'poweredOn';
  }

  /**
   * For an adapter that cannot count its slots: the number of links that it had at its last `connection-limit` error.
   * `Infinity` if there was no recent error, or if the pool had no link on it then.
   */
  get estimatedCapacity(): number {
    const { at, linkCount } = this.#lastLimitError;
    const isRecent = performance.now() - at < CAPACITY_ESTIMATE_TTL_MS;
    return isRecent && linkCount > 0 ? linkCount : Infinity;
  }

  listOccupants(): SlotOccupant[] {
    return (
      this.scheduler.slots?.listOccupants() ?? [...this.links.keys(), ...this.attempts.keys()].map((id) => ({ id }))
    );
  }

  /** Updates `estimatedCapacity` after a `connection-limit` error. */
  recordLimitError(): void {
    this.#lastLimitError = { at: performance.now(), linkCount: this.links.size };
  }

  /** Returns a copy of `cause` that names this adapter. `fallbackCode` applies if `cause` is not a `BleError`. */
  annotateError(cause: unknown, fallbackCode: BleError['code']): BleError {
    const error = toBleError(cause, fallbackCode);
    const details = { ...error, cause: error.cause, radio: this.name };
    return new BleError(error.code, `${getMessageWithoutHint(error)} (adapter "${this.name}")`, details);
  }

  /** Opens the transport. It never rejects, because one adapter's failure must not stop the others. */
  async open(log?: Log): Promise<void> {
    this.#isOpen = true;
    if (this.isStarting) this.startup = new Promise((resolve) => (this.#endStartup = resolve));
    this.#log = log && ((message, id) => log(`${this.name}: ${message}`, id));
    const onState = (state: AdapterState, hint?: string): void => {
      if (this.#isOpen) this.#setState(state, hint);
    };
    try {
      await this.transport.open(onState, this.#log);
    } catch (error) {
      if (!this.#isOpen) return;
      const isPermissionDenied = error instanceof BleError && error.code === 'permission-denied';
      this.#setState(isPermissionDenied ? 'unauthorized' : 'unsupported', messageOf(error));
      this.#scheduleRetry(() => void this.open(log));
    }
  }

  /**
   * Records whether the pool needs a scan, and starts or stops the transport's scan to match.
   * @returns A promise that resolves when the scan has started or failed, or `undefined` if no scan is to run.
   */
  setScanRequested(isRequested: boolean): Promise<void> | undefined {
    this.#isScanRequested = isRequested;
    const canScan = this.isPoweredOn && this.transport.scan;
    const shouldScan = isRequested || this.transport.capabilities?.isAlwaysScanning;
    if (!canScan || !shouldScan) {
      this.#stopScan();
      return undefined;
    }
    this.#scan ??= this.#startScan();
    return this.#scan.started;
  }

  /** Aborts the attempts and closes the transport. Its links end without a `lost` event. */
  async close(): Promise<void> {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#isScanRequested = false;
    this.#cancelRetry();
    this.#endStartup();
    this.#stopScan();
    this.state = 'unknown';
    this.stateHint = undefined;
    this.scanError = undefined;
    this.links.clear();
    for (const abortAttempt of [...this.attempts.values()]) {
      abortAttempt(new BleError('closed', 'The pool has been closed'));
    }
    await this.transport.close();
  }

  #setState(state: AdapterState, hint?: string): void {
    const wasPoweredOn = this.isPoweredOn;
    if (state !== this.state) this.#log?.(`The adapter state is ${state}`);
    this.state = state;
    this.stateHint = state === 'poweredOn' ? undefined : hint;
    if (!this.isStarting) this.#endStartup();
    if (this.isPoweredOn !== wasPoweredOn) {
      this.#cancelRetry();
      this.#retryCount = 0;
      this.releaseCount++;
      this.scanError = undefined;
      void this.setScanRequested(this.#isScanRequested);
    }
    // The state is reported before the links end, so that the core knows the cause if this was the last usable adapter.
    this.#listener.onStateChange();
    if (!this.isPoweredOn) this.#failLinksAndAttempts(hint);
  }

  #failLinksAndAttempts(hint?: string): void {
    for (const reportLoss of [...this.links.values()]) {
      reportLoss(new BleError('disconnected', 'The link was lost: the adapter became unavailable', { hint }));
    }
    for (const abortAttempt of [...this.attempts.values()]) {
      abortAttempt(new BleError('connect-failed', 'Could not connect: the adapter became unavailable', { hint }));
    }
  }

  #startScan(): AdapterScan {
    const controller = new AbortController();
    const { signal } = controller;
    const onFailure = (error: unknown): void => {
      if (!signal.aborted) this.#handleScanFailure(error);
    };
    const onReport = (report: AdvertisingReport): void => {
      if (signal.aborted) return;
      this.isScanning = true;
      this.#listener.onReport(this, report);
    };
    const startTransportScan = async (): Promise<void> => {
      // A transport may report 'poweredOn' synchronously from `open`, before it accepts other calls.
      await Promise.resolve();
      if (signal.aborted) return;
      await this.scheduler.scan(onReport, signal, { failed: onFailure });
      if (signal.aborted) return;
      this.isScanning = true;
      this.scanError = undefined;
      this.lastReportAt = performance.now();
    };
    return { controller, started: startTransportScan().catch(onFailure) };
  }

  #handleScanFailure(error: unknown): void {
    this.#stopScan();
    this.scanError = this.annotateError(error, 'scan-failed');
    this.#log?.(`The scan failed: ${messageOf(error)}`);
    this.#scheduleRetry(() => void this.setScanRequested(this.#isScanRequested));
    this.#listener.onScanFailure();
  }

  #stopScan(): void {
    const scan = this.#scan;
    this.#scan = undefined;
    this.isScanning = false;
    scan?.controller.abort();
  }

  #scheduleRetry(retry: () => void): void {
    const delayMs = getBackoffDelay(this.#retryCount, MIN_RETRY_DELAY_MS, MAX_RETRY_DELAY_MS);
    this.#retryCount++;
    this.#cancelRetry();
    this.#cancelRetry = startTimer(delayMs, retry);
  }
}
