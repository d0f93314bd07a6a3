import type { Link, LinkEvents } from '../transport/link.ts';
import type { Transport } from '../transport/transport.ts';
import { onAbort, untilAborted } from '../util/abort.ts';
import { BleError, abortedBy, ignore } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';

/** The queued requests divide this period equally, within the minimum and maximum time slice. */
const CONNECT_ROUND_MS = 4000;
const MAX_CONNECT_SLICE_MS = 2000;
const MIN_CONNECT_SLICE_MS = 400;
/** After attempts have blocked a scan for `MAX_SCAN_SUSPENSION_MS`, no attempt starts for `SCAN_SLICE_MS`. */
const MAX_SCAN_SUSPENSION_MS = 2000;
const SCAN_SLICE_MS = 1000;

/** A request for a link. It may take several attempts, each in its own time slice. */
export interface ConnectRequest {
  readonly events: LinkEvents;
  readonly signal: AbortSignal;
  /** Calls the transport's `connect` once. */
  runAttempt(events: LinkEvents, signal: AbortSignal): Promise<Link>;
  /** Defined while the platform continues an attempt that has been aborted. */
  getPendingRelease(): Promise<void> | undefined;
}

interface QueueEntry extends ConnectRequest {
  resolve(link: Link): void;
  reject(error: unknown): void;
  /** Whether a caller was waiting when the latest attempt started. Undefined before the first. */
  wasAwaitedAtStart?: boolean;
}

/** The period for which one attempt, or the scan, has the adapter. */
interface TimeSlice {
  hasExpired: boolean;
  cancelTimer: Cleanup;
  /** Starts to end the slice if something else should have the adapter. */
  yieldIfRequired(): void;
}

const isAwaited = ({ events }: QueueEntry): boolean => events.isAwaited?.() ?? true;
/** True if a caller is waiting, and the request has had no time slice since that caller began to wait. */
const isUrgent = (entry: QueueEntry): boolean => isAwaited(entry) && !entry.wasAwaitedAtStart;

/**
 * Shares an adapter that runs one connection attempt at a time, for as long as the device is out of range, among the
 * connect requests and the scan. An attempt is cancelled and requeued when its time slice has expired and something
 * else needs the adapter. If that is a new caller, only a caller's first attempt gets the rest of its slice.
 *
 * Invariant: there is at most one time slice, and an attempt's slice lasts until the platform has stopped connecting.
 */
export class ConnectQueue {
  readonly #transport: Transport;
  /** Requests that have had no attempt come first, and then the others in the order of their last. */
  #entries: QueueEntry[] = [];
  #slice?: TimeSlice;
  /** The signal of the latest scan. */
  #scanSignal?: AbortSignal;
  /** Defined while that scan waits for the adapter. */
  #startScan?: () => Promise<unknown>;
  /** The total duration of the attempts that have exceeded their time slice since the last scan slice. */
  #scanSuspendedMs = 0;
  #isDisconnectQueued = false;
  #wasLastSliceAwaited = false;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Runs attempts for `request` until one of them settles without having been preempted. */
  connect(request: ConnectRequest): Promise<Link> {
    let removeAbortListener = ignore;
    return new Promise<Link>((resolve, reject) => {
      const entry: QueueEntry = { ...request, resolve, reject };
      const newEntryCount = this.#entries.filter((queued) => queued.wasAwaitedAtStart === undefined).length;
      this.#entries.splice(newEntryCount, 0, entry);
      request.events.waitingFor?.('The adapter runs one connection attempt at a time');
      removeAbortListener = onAbort(request.signal, () => {
        if (this.#entries.includes(entry)) reject(abortedBy(request.signal));
        this.#entries = this.#entries.filter((queued) => queued !== entry);
      });
      this.#reconcile();
    }).finally(() => removeAbortListener());
  }

  /** Calls `start` between two attempts, and settles as its result does. The scan lasts until `signal` aborts. */
  scan(start: () => Promise<void>, signal: AbortSignal): Promise<void> {
    this.#scanSignal = signal;
    onAbort(signal, this.#reconcile);
    // An attempt that cannot be cancelled may take longer than the scan's caller waits.
    if (this.#transport.cannotCancelConnect) return start();
    const started = new Promise<void>((resolve, reject) => {
      this.#startScan = () => start().then(resolve, reject);
      this.#reconcile();
    });
    return untilAborted(started, signal);
  }

  /** Disconnects `link`, and makes the current attempt yield, because the platform may queue the command behind it. */
  disconnect(link: Link): Promise<void> {
    const disconnected = link.disconnect();
    this.#isDisconnectQueued = true;
    this.#reconcile();
    return disconnected;
  }

  get #hasScan(): boolean {
    return this.#scanSignal?.aborted === false;
  }

  get #isScanWaitingToStart(): boolean {
    return this.#hasScan && this.#startScan !== undefined;
  }

  get #doAttemptsBlockScan(): boolean {
    return this.#hasScan && this.#transport.capabilities?.connectBlocksScan === true;
  }

  /** An urgent request comes first. Otherwise awaited requests and reconnects alternate, so that neither starves. */
  get #nextEntry(): QueueEntry | undefined {
    const entries = this.#entries;
    return (
      entries.find(isUrgent) ?? entries.find((entry) => isAwaited(entry) !== this.#wasLastSliceAwaited) ?? entries[0]
    );
  }

  /** An arrow function, so that each restart of a scan registers the same abort callback. */
  readonly #reconcile = (): void => {
    if (this.#slice) return this.#slice.yieldIfRequired();
    const entry = this.#nextEntry;
    if (!entry) this.#scanSuspendedMs = 0;
    const isScanDue = this.#doAttemptsBlockScan && this.#scanSuspendedMs >= MAX_SCAN_SUSPENSION_MS;
    if (this.#isScanWaitingToStart || isScanDue) void this.#runScanSlice();
    else if (entry) void this.#runConnectSlice(entry);
  };

  async #runScanSlice(): Promise<void> {
    const startScan = this.#isScanWaitingToStart ? this.#startScan : undefined;
    let isStarting = true;
    this.#startScan = undefined;
    // Only an urgent request that arrives during the slice ends it. A backlog of earlier ones would starve the scan.
    const earlierEntries = new Set(this.#entries);
    const slice = this.#startSlice(SCAN_SLICE_MS, () => {
      const hasNewCaller = this.#entries.some((entry) => isUrgent(entry) && !earlierEntries.has(entry));
      const isScanReplaced = !this.#hasScan || this.#isScanWaitingToStart;
      if (slice.hasExpired || isScanReplaced || (hasNewCaller && !isStarting)) this.#endSlice(slice);
    });
    this.#scanSuspendedMs = 0;
    await startScan?.();
    isStarting = false;
    this.#reconcile();
  }

  async #runConnectSlice(entry: QueueEntry): Promise<void> {
    const equalShareMs = CONNECT_ROUND_MS / this.#entries.length;
    const durationMs = Math.max(MIN_CONNECT_SLICE_MS, Math.min(MAX_CONNECT_SLICE_MS, equalShareMs));
    this.#entries = this.#entries.filter((queued) => queued !== entry);
    const isRepeatedForCaller = entry.wasAwaitedAtStart === true;
    entry.wasAwaitedAtStart = isAwaited(entry);
    this.#wasLastSliceAwaited = entry.wasAwaitedAtStart;
    this.#isDisconnectQueued = false;
    const controller = new AbortController();
    const removeAbortListener = onAbort(entry.signal, () => controller.abort(entry.signal.reason));
    const slice = this.#startSlice(durationMs, () => {
      if (this.#shouldPreempt(slice, isAwaited(entry) && !isRepeatedForCaller))
        controller.abort(new BleError('aborted', 'The time slice has ended'));
    });
    const startedAt = performance.now();
    const endSlice = (): void => {
      if (slice === this.#slice && slice.hasExpired) this.#scanSuspendedMs += performance.now() - startedAt;
      this.#endSlice(slice);
    };
    try {
      entry.resolve(await entry.runAttempt({ ...entry.events, connected: endSlice }, controller.signal));
    } catch (error) {
      if (controller.signal.aborted && !entry.signal.aborted) this.#entries.push(entry);
      else entry.reject(error);
    }
    removeAbortListener();
    if (controller.signal.aborted) await entry.getPendingRelease();
    endSlice();
    this.#reconcile();
  }

  #shouldPreempt({ hasExpired }: TimeSlice, isFirstAttemptForCaller: boolean): boolean {
    if (this.#transport.cannotCancelConnect) return false;
    const isCallerWaiting = this.#isDisconnectQueued || this.#isScanWaitingToStart || this.#entries.some(isUrgent);
    if (!hasExpired) return isCallerWaiting && !isFirstAttemptForCaller;
    return isCallerWaiting || this.#entries.length > 0 || this.#doAttemptsBlockScan;
  }

  #startSlice(durationMs: number, yieldIfRequired: () => void): TimeSlice {
    const cancelTimer = startTimer(durationMs, () => {
      slice.hasExpired = true;
      this.#reconcile();
    });
    const slice: TimeSlice = { hasExpired: false, cancelTimer, yieldIfRequired };
    this.#slice = slice;
    return slice;
  }

  #endSlice(slice: TimeSlice): void {
    if (slice !== this.#slice) return;
    slice.cancelTimer();
    this.#slice = undefined;
    this.#reconcile();
  }
}
