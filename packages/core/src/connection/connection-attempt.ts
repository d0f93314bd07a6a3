import type { SlotOwner } from '../adapter/connection-slots.ts';
import type { CentralContext } from '../adapter/context.ts';
import type { Link, LinkEvents } from '../transport/link.ts';
import { onAbort, untilAborted } from '../util/abort.ts';
import { getBackoffDelay } from '../util/backoff.ts';
import { BleError, type Phase, ignore } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import { pause } from '../util/waits.ts';
import { MAX_QUICK_RETRY_COUNT } from './retry-tracker.ts';
import type { ConnectionManagerDelegate } from './types.ts';

/** How long an attempt may hold its slot while others wait. It doubles each time the peripheral has to yield. */
const INITIAL_TIME_SLICE_MS = 5000;
/** How long a background reconnect may hold its slot while a call waits. It is enough for a device that is in range. */
const BACKGROUND_TIME_SLICE_MS = 1000;
/** The delay before the first retry of a transient failure, during which Android releases the failed attempt. */
const INITIAL_RETRY_DELAY_MS = 100;
const MAX_RETRY_DELAY_MS = 2000;

/**
 * One attempt to obtain a transport `Link`, which starts on construction. It waits for the adapter, for any bond
 * removal and for a slot, and then connects. It retries transient failures with backoff, and scans if the
 * platform does not know the device.
 *
 * The attempt acquires the slot but never releases it, and it does not disconnect a link that arrives after `abort`.
 * The `ConnectionManager` does both. The manager also keeps the attempt while its link lasts, to identify that link.
 */
export class ConnectionAttempt {
  isScanningForDevice = false;
  /** The transport's description of what is delaying `connect`. */
  waitReason?: string;
  /** The latest failure that is being retried. */
  lastError?: BleError;
  readonly linkPromise: Promise<Link>;
  #phase: Phase = 'adapter';
  #evictionRequestCount = 0;
  /** Aborted only by `abort`. Its signal is the one that the transport gets. */
  readonly #abortController = new AbortController();
  /** Aborted when connecting has ended for any reason, including success. */
  readonly #completionController = new AbortController();
  /** The time slice that has expired most recently since the slot was acquired. */
  #expiredTimeSlice: 'none' | 'background' | 'full' = 'none';
  #cancelTimeout: Cleanup = ignore;
  readonly #context: CentralContext;
  readonly #delegate: ConnectionManagerDelegate;
  readonly #slotOwner: SlotOwner;
  readonly #slotYieldCount: number;

  /** @param slotYieldCount - The number of directly preceding attempts that had to yield their slot. */
  constructor(
    context: CentralContext,
    delegate: ConnectionManagerDelegate,
    slotOwner: SlotOwner,
    slotYieldCount: number,
    managerEvents: Pick<LinkEvents, 'lost' | 'servicesChanged'>,
  ) {
    this.#context = context;
    this.#delegate = delegate;
    this.#slotOwner = slotOwner;
    this.#slotYieldCount = slotYieldCount;
    const linkEvents: LinkEvents = {
      ...managerEvents,
      isAwaited: () => slotOwner.hasWaitingCalls,
      waitingFor: (reason) => {
        this.waitReason = reason;
      },
      makeRoom: (ids, signal) => this.#requestEviction(ids, signal),
      pairingAgent: () => delegate.getPairingAgent(),
    };
    this.linkPromise = this.#connect(linkEvents).finally(() => this.#completionController.abort(null));
  }

  /** What the attempt is waiting for: 'adapter', 'slot' or 'connect'. */
  get phase(): Phase {
    return this.#evictionRequestCount > 0 ? 'slot' : this.#phase;
  }

  get isAborted(): boolean {
    return this.#abortController.signal.aborted;
  }

  /** Implements `SlotOwner.hasTimeSliceExpired`. */
  hasTimeSliceExpired(isCallWaiting: boolean): boolean {
    // Aborting a connect that the platform cannot cancel would free nothing.
    if (this.#context.transport.cannotCancelConnect && !this.isScanningForDevice) return false;
    if (this.#expiredTimeSlice === 'background') return isCallWaiting && !this.#slotOwner.hasWaitingCalls;
    return this.#expiredTimeSlice === 'full';
  }

  /** Sets or replaces the timer that limits connecting and initializing. `abort` cancels it. */
  startTimeout(timeoutMs: number, onTimeout: () => void): void {
    this.#cancelTimeout();
    this.#cancelTimeout = startTimer(timeoutMs, onTimeout);
  }

  cancelTimeout(): void {
    this.#cancelTimeout();
  }

  abort(error: BleError): void {
    this.#cancelTimeout();
    this.#completionController.abort(null);
    this.#abortController.abort(error);
  }

  async #connect(events: LinkEvents): Promise<Link> {
    const { adapter, slots, scanner, scheduler, transport, policy } = this.#context;
    const { id, log } = this.#delegate;
    const { signal } = this.#abortController;
    await adapter.ensureReady(signal);
    while (this.#delegate.pendingBondRemoval) await untilAborted(this.#delegate.pendingBondRemoval, signal);
    this.#enterPhase('slot');
    await slots.acquireSlot(this.#slotOwner, signal);
    this.#startTimeSliceTimers();

    const retryDeadline = performance.now() + policy.timeouts.connect;
    let retryCount = 0;
    let hasScanned = false;
    while (true) {
      this.#enterPhase('connect');
      try {
        return await scheduler.connect(id, events, signal, this.#delegate.linkSettings);
      } catch (error) {
        if (!(error instanceof BleError) || signal.aborted) throw error;
        if (error.code === 'peripheral-not-found' && transport.scan && !hasScanned) {
          // The platform can connect only to a device that it has seen advertising.
          hasScanned = true;
          this.#enterPhase('connect');
          this.isScanningForDevice = true;
          await scanner.findFirstReport({ id }, signal);
          continue;
        }
        const delayMs = getBackoffDelay(retryCount, INITIAL_RETRY_DELAY_MS, MAX_RETRY_DELAY_MS);
        // After the quick retries, a background reconnect is left to the `reconnect` option.
        const isRetryRequired = retryCount < MAX_QUICK_RETRY_COUNT || this.#slotOwner.hasWaitingCalls;
        if (!error.transient || !isRetryRequired || performance.now() + delayMs >= retryDeadline) throw error;
        retryCount++;
        // The platform may evict a device after a failed attempt.
        hasScanned = false;
        this.lastError = error;
        log?.(`retry in ${delayMs} ms: ${error.message}`);
        await pause(delayMs, signal);
      }
    }
  }

  async #requestEviction(ids: readonly string[], signal?: AbortSignal): Promise<boolean> {
    const controller = new AbortController();
    const cleanups = [signal, this.#completionController.signal].map((source) =>
      onAbort(source, () => controller.abort()),
    );
    this.#evictionRequestCount++;
    const wasSlotReleased = await this.#context.slots.requestEviction(this.#slotOwner, ids, controller.signal);
    this.#evictionRequestCount--;
    for (const cleanup of cleanups) cleanup();
    return wasSlotReleased;
  }

  /**
   * Throws if the attempt has been aborted. Otherwise it sets the phase, and clears the details of the previous one.
   */
  #enterPhase(phase: Phase): void {
    if (this.isAborted) throw this.#abortController.signal.reason;
    this.#phase = phase;
    this.isScanningForDevice = false;
    this.waitReason = undefined;
  }

  /**
   * An expired time slice does not end the attempt. It only allows preemption, if another peripheral needs the slot.
   */
  #startTimeSliceTimers(): void {
    const { slots, policy } = this.#context;
    if (policy.maxConnections === Infinity) return;
    const scheduleExpiry = (timeSlice: 'background' | 'full', durationMs: number): void => {
      const cancelTimer = startTimer(durationMs, () => {
        this.#expiredTimeSlice = timeSlice;
        slots.reconcileSlots();
      });
      onAbort(this.#completionController.signal, cancelTimer);
    };
    scheduleExpiry('background', BACKGROUND_TIME_SLICE_MS);
    scheduleExpiry('full', INITIAL_TIME_SLICE_MS * 2 ** this.#slotYieldCount);
  }
}
