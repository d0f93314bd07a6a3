import { abortedBy, onAbort } from 'blueproxy/transport';
import type { BleError } from 'blueproxy';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { Scanner } from './scanner.ts';
import type { NobleContext } from './types.ts';

const SCAN_RETRY_DELAY_MS = 500;

interface ScanRequest {
  resolve(): void;
  reject(error: BleError): void;
  hasStarted?: boolean;
}

/** Makes the adapter scan exactly while a scan is requested and not paused, and restarts a scan that was interrupted. */
export class ScanReconciler {
  readonly scanner: Scanner;
  readonly #requests = new Set<ScanRequest>();
  readonly #waiter = new ConditionWaiter();
  #pauseCount = 0;
  #shouldDelayStart = false;
  #isLoopRunning = false;

  constructor(context: NobleContext) {
    this.scanner = new Scanner(context, (isInactivity) => {
      this.#shouldDelayStart = !isInactivity;
      void this.#reconcile();
    });
  }

  /** Resolves when scanning has started. The request lasts until `signal` aborts, or until `reset`. */
  scan(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const request = { resolve, reject };
      this.#requests.add(request);
      onAbort(signal, () => {
        reject(abortedBy(signal));
        this.#requests.delete(request);
        void this.#reconcile();
      });
      void this.#reconcile();
    });
  }

  /** Stops scanning, calls `action`, and resumes when its result has settled. */
  async runWithoutScan<T>(action: () => Promise<T>): Promise<T> {
    this.#pauseCount++;
    try {
      void this.#reconcile();
      await this.#waiter.waitUntil(() => !this.#isLoopRunning);
      return await action();
    } finally {
      this.#pauseCount--;
      void this.#reconcile();
    }
  }

  /** Removes every request, and rejects those that have not started with `error`. */
  reset(error: BleError): void {
    for (const request of this.#requests) request.reject(error);
    this.#requests.clear();
    this.scanner.reset();
    void this.#reconcile();
  }

  /** The controller has lost its scan, although the adapter is powered on. */
  handleControllerReset(): void {
    this.scanner.reset();
    this.#shouldDelayStart = true;
    void this.#reconcile();
  }

  get #shouldScan(): boolean {
    return this.#requests.size > 0 && this.#pauseCount === 0;
  }

  async #reconcile(): Promise<void> {
    this.#waiter.notifyAll();
    if (this.#isLoopRunning) return;
    this.#isLoopRunning = true;
    while (this.#shouldScan !== this.scanner.isScanning) {
      await this.#toggleScan().catch((error: BleError) => this.#handleFailure(error));
    }
    for (const request of this.scanner.isScanning ? this.#requests : []) {
      request.hasStarted = true;
      request.resolve();
    }
    this.#isLoopRunning = false;
    this.#waiter.notifyAll();
  }

  async #toggleScan(): Promise<void> {
    if (this.scanner.isScanning) return this.scanner.stop();
    if (!this.#shouldDelayStart) return this.scanner.start();
    this.#shouldDelayStart = false;
    await this.#waiter.waitUntil(() => !this.#shouldScan, SCAN_RETRY_DELAY_MS);
  }

  /** The promise of a request that started earlier has resolved and cannot report `error`, so its scan is retried. */
  #handleFailure(error: BleError): void {
    for (const request of this.#requests) {
      if (request.hasStarted) this.#shouldDelayStart = true;
      else this.#requests.delete(request);
      request.reject(error);
    }
  }
}
