// Serves one connect request: selects an adapter, fails over to the next, and waits for a slot if necessary.
//
// Invariants:
// - A device has one attempt at a time in the whole pool. The next starts only when the previous adapter has released
//   its slot, so an absent device cannot occupy a slot on every adapter.
// - An adapter whose attempt failed is not tried again for this request. One that was full, or whose attempt yielded at
//   the end of its time slice, may be.
// - A pinned device uses only its pinned adapter.
// - There is no overall timeout here. The core aborts `request.signal` when the caller's timeout expires.
import { SlotWaiter, abortedBy, canonicalId, toBleError, untilAborted } from 'blueproxy/transport';
import type { BleError, Link, SlotOccupant } from 'blueproxy';
import { type Adapter, getMessageWithoutHint } from './adapter.ts';
import { ConnectAttempt } from './connect-attempt.ts';
import { createConnectError } from './connect-error.ts';
import type { PoolContext } from './pool-context.ts';
import {
  SLOW_ATTEMPT_MS,
  filterAdaptersInRange,
  hasRecentSlowFailure,
  recordFailure,
  selectBestAdapter,
} from './ranking.ts';
import { DISCOVERY_WINDOW_MS, MAX_RSSI_AGE_MS, type TrackedDevice } from './tracked-device.ts';
import type { ConnectRequest } from './types.ts';
import { resolveWithinTimeout } from './with-timeout.ts';

// These three timeouts are measured from the start of the request.
/** Maximum wait for a new report of a device whose RSSI values are all outdated. After it, those values are used. */
const RSSI_REFRESH_TIMEOUT_MS = 1000;
/** Maximum wait for the adapter of a pinned device to start, and to receive an advertisement from it. */
const PINNED_ADAPTER_TIMEOUT_MS = 5000;
/** Maximum wait for an adapter with a free slot to discover the device, when no slot can be freed on those in range. */
const ALTERNATIVE_ADAPTER_TIMEOUT_MS = 2000;

export class ConnectOperation {
  readonly #context: PoolContext;
  readonly #request: ConnectRequest;
  readonly #device: TrackedDevice;
  readonly #slotWaiter: SlotWaiter;
  readonly #startedAt = performance.now();
  /** The adapters whose attempt failed, with any error but `connection-limit`. */
  readonly #errorsByAdapter = new Map<Adapter, BleError>();
  /** The adapters that rejected with `connection-limit`, each with its `releaseCount` at the start of that attempt. */
  readonly #releaseCountsWhenFull = new Map<Adapter, number>();
  /** The adapters whose attempt yielded in the current round. A round ends when all usable adapters have yielded. */
  readonly #yieldedAdapters = new Set<Adapter>();
  /** Doubles with each round, so that a device that is slow to connect gets enough time in the end. */
  #timeSliceMs = SLOW_ATTEMPT_MS;
  /** True from a wait that finds no evictable link on the full adapters, until the next attempt or wait has ended. */
  #hasEvictionFailed = false;

  constructor(context: PoolContext, request: ConnectRequest) {
    this.#context = context;
    this.#request = request;
    this.#device = context.scans.getDevice(request.id);
    this.#slotWaiter = new SlotWaiter(request.events, request.signal);
  }

  /** Resolves with the link. The adapters scan for the whole duration, to keep the RSSI values current. */
  async connect(): Promise<Link> {
    const { adapters, scans, pins } = this.#context;
    const { id, signal } = this.#request;
    const scanController = new AbortController();
    void scans.retainScan(scanController.signal);
    try {
      await this.#waitForPendingReleases();
      // An adapter that has a bond must be used. One that responds to the query too slowly is not waited for.
      if (!pins.getPinnedAdapter(id) && adapters.some(({ transport }) => transport.isPaired)) {
        await resolveWithinTimeout(pins.pinToBond(id), signal);
      }
      await this.#collectReports();
      return await this.#connectWithFailover();
    } finally {
      scanController.abort();
    }
  }

  /** An abandoned attempt may still produce a link, so no other starts until its adapter has released the slot. */
  async #waitForPendingReleases(): Promise<void> {
    const { id, events } = this.#request;
    for (const { name, scheduler } of this.#context.adapters) {
      const pendingRelease = scheduler.getPendingRelease(id);
      if (!pendingRelease) continue;
      events.waitingFor?.(`The adapter "${name}" is still ending an earlier attempt or link`);
      await this.#waitUnlessAborted(pendingRelease);
    }
  }

  /** The pinned adapter, or all adapters. A pin can change during the request, so this is not cached. */
  get #allowedAdapters(): readonly Adapter[] {
    const pinnedAdapter = this.#context.pins.getPinnedAdapter(this.#request.id);
    return pinnedAdapter ? [pinnedAdapter] : this.#context.adapters;
  }

  /** The allowed adapters that are in range of the device and have not failed, whether they are full or not. */
  get #candidates(): Adapter[] {
    const adaptersInRange = filterAdaptersInRange(this.#device, this.#allowedAdapters);
    return adaptersInRange.filter((adapter) => !this.#errorsByAdapter.has(adapter));
  }

  #mayHaveFreeSlot(adapter: Adapter): boolean {
    const { slots } = adapter.scheduler;
    // An adapter that only scans has a limit of 0. It is tried anyway, because its error explains the problem.
    if (slots) return slots.free > 0 || slots.limit === 0;
    const isStillFull = this.#releaseCountsWhenFull.get(adapter) === adapter.releaseCount;
    if (isStillFull) return false;
    // A rejected attempt takes time, so an adapter at its estimated capacity is skipped. The estimate may be wrong, so
    // the adapter is tried after all before the request fails.
    if (this.#hasEvictionFailed) return true;
    return adapter.links.size + adapter.attempts.size < adapter.estimatedCapacity;
  }

  /** The core connects on a device's first report. This gives the other adapters time to report the device too. */
  async #collectReports(): Promise<void> {
    if (this.#candidates.length === 0) await this.#queryKnownDevices();
    while (true) {
      const remainingMs = this.#getCollectionDeadline() - performance.now();
      if (remainingMs <= 0) return;
      await this.#waitUnlessAborted(this.#context.waitForChange(this.#request, remainingMs).ended);
    }
  }

  /** Returns the time until which more reports are worth waiting for, or 0 if none are. */
  #getCollectionDeadline(): number {
    const device = this.#device;
    const activeAdapters = this.#allowedAdapters.filter(({ state }) => state === 'poweredOn' || state === 'unknown');
    if (this.#candidates.length === 0) {
      // An unpinned device fails at once with `peripheral-not-found`, and the core then scans for it.
      const isPinned = this.#context.pins.getPinnedAdapter(this.#request.id) !== undefined;
      return isPinned && activeAdapters.length > 0 ? this.#startedAt + PINNED_ADAPTER_TIMEOUT_MS : 0;
    }
    if (activeAdapters.length === 1) return 0;
    const isRecent = (time: number): boolean => performance.now() - time < MAX_RSSI_AGE_MS;
    if (activeAdapters.every((adapter) => isRecent(device.getLastSeenAt(adapter)))) return 0;
    if (isRecent(device.lastSeenAt)) return device.discoveredAt + DISCOVERY_WINDOW_MS;
    return this.#startedAt + RSSI_REFRESH_TIMEOUT_MS;
  }

  /** A device that the operating system is connected to does not advertise, so an entry in `known` counts as a report. */
  async #queryKnownDevices(): Promise<void> {
    const { id, signal } = this.#request;
    const queries = this.#allowedAdapters.map(async (adapter) => {
      const knownDevices = adapter.isPoweredOn ? await adapter.transport.known?.() : [];
      const report = knownDevices?.find((knownDevice) => canonicalId(knownDevice.id) === id);
      if (report) this.#device.recordReport(adapter, report.rssi, performance.now());
    });
    await Promise.all(queries.map((query) => resolveWithinTimeout(query, signal)));
  }

  /** Each iteration classifies the candidates again, and takes one step. */
  async #connectWithFailover(): Promise<Link> {
    const { signal } = this.#request;
    while (true) {
      if (signal.aborted) throw abortedBy(signal);
      const candidates = this.#candidates;
      const usableAdapters = candidates.filter((adapter) => this.#mayHaveFreeSlot(adapter));
      const fullAdapters = candidates.filter((adapter) => !usableAdapters.includes(adapter));
      const remainingAdapters = usableAdapters.filter((adapter) => !this.#yieldedAdapters.has(adapter));

      if (this.#shouldEvict(usableAdapters, fullAdapters)) {
        await this.#waitForEviction(fullAdapters);
      } else if (usableAdapters.length === 0) {
        await this.#waitForAlternativeOrThrow(fullAdapters);
        this.#hasEvictionFailed = false;
      } else if (remainingAdapters.length === 0) {
        this.#startNextRound();
      } else {
        const link = await this.#tryAdapter(selectBestAdapter(this.#context.scans, this.#device, remainingAdapters));
        if (link) return link;
        this.#hasEvictionFailed = false;
      }
    }
  }

  /** An idle link is evicted if no adapter is usable, or if every usable one has recently had a slow failure. */
  #shouldEvict(usableAdapters: readonly Adapter[], fullAdapters: readonly Adapter[]): boolean {
    if (fullAdapters.length === 0 || this.#hasEvictionFailed) return false;
    return usableAdapters.every((adapter) => hasRecentSlowFailure(this.#device, adapter));
  }

  async #waitForEviction(fullAdapters: readonly Adapter[]): Promise<void> {
    this.#request.events.waitingFor?.('No adapter in range of the device has a free slot');
    const change = this.#context.waitForChange(this.#request, Infinity);
    const listOccupants = (): SlotOccupant[] => fullAdapters.flatMap((adapter) => adapter.listOccupants());
    this.#hasEvictionFailed = !(await this.#slotWaiter.waitForSlot(listOccupants, change.ended).finally(change.end));
  }

  /**
   * Throws the request's final error, unless the candidates are full and another adapter may still discover the device.
   * That adapter may be starting, or it may be a proxy, which does not scan while it connects.
   */
  async #waitForAlternativeOrThrow(fullAdapters: readonly Adapter[]): Promise<void> {
    const hasFullAdapter = fullAdapters.length > 0;
    const remainingMs = this.#startedAt + ALTERNATIVE_ADAPTER_TIMEOUT_MS - performance.now();
    const canWait = hasFullAdapter && remainingMs > 0;
    if (canWait && this.#allowedAdapters.some((adapter) => this.#mayBecomeUsable(adapter))) {
      return this.#context.waitForChange(this.#request, remainingMs).ended;
    }
    const { id } = this.#request;
    throw createConnectError({
      id,
      device: this.#device,
      adapters: this.#context.adapters,
      pinnedAdapter: this.#context.pins.getPinnedAdapter(id),
      errorsByAdapter: this.#errorsByAdapter,
      hasFullAdapter,
    });
  }

  #mayBecomeUsable(adapter: Adapter): boolean {
    if (adapter.isPoweredOn) return this.#mayHaveFreeSlot(adapter) && !this.#errorsByAdapter.has(adapter);
    return adapter.isStarting;
  }

  #startNextRound(): void {
    this.#yieldedAdapters.clear();
    this.#timeSliceMs *= 2;
  }

  /** Returns true if a candidate other than `currentAdapter` may have a free slot, or may get one by eviction. */
  #hasOtherCandidate(currentAdapter: Adapter): boolean {
    const otherCandidates = this.#candidates.filter((adapter) => adapter !== currentAdapter);
    return otherCandidates.some((adapter) => this.#mayHaveFreeSlot(adapter) || !this.#hasEvictionFailed);
  }

  /** Runs one attempt. If that gives no link, it records why and resolves with `undefined`. */
  async #tryAdapter(adapter: Adapter): Promise<Link | undefined> {
    const context = this.#context;
    const { id, events, signal } = this.#request;
    const stats = this.#device.getStats(adapter);
    const attemptStartedAt = performance.now();
    const { releaseCount } = adapter;
    context.log?.(`Connecting through ${adapter.name}, at ${Math.round(stats.rssi)} dBm`, id);
    // In the past tense, because it is shown in the message of a later timeout.
    events.waitingFor?.(`The adapter "${adapter.name}" was trying to connect`);

    // This stays undefined if the attempt yields.
    let error: BleError | undefined;
    try {
      const timeSlice = { durationMs: this.#timeSliceMs, shouldYield: () => this.#hasOtherCandidate(adapter) };
      const link = await new ConnectAttempt(context, adapter, this.#request, stats).connect(timeSlice);
      if (link) {
        this.#device.lastConnectedAdapter = adapter;
        return link;
      }
      this.#yieldedAdapters.add(adapter);
    } catch (cause) {
      error = toBleError(cause, 'connect-failed');
    }

    const durationMs = error ? performance.now() - attemptStartedAt : this.#timeSliceMs;
    const message =
      error && !signal.aborted ? getMessageWithoutHint(error) : `No response in ${Math.round(durationMs)} ms`;
    context.log?.(`${adapter.name}: ${message}`, id);
    // An adapter that still declares a free slot would be selected again at once, so its rejection counts as a failure.
    if (error?.code === 'connection-limit' && !adapter.scheduler.slots?.free) {
      this.#releaseCountsWhenFull.set(adapter, releaseCount);
      adapter.recordLimitError();
      return undefined;
    }
    // An attempt that the caller aborted early says nothing about the adapter.
    if (!signal.aborted || durationMs >= SLOW_ATTEMPT_MS)
      recordFailure(stats, message, durationMs >= SLOW_ATTEMPT_MS ? 'slow' : 'quick');
    // The attempt has freed the slot that it occupied.
    adapter.releaseCount++;
    if (error) this.#errorsByAdapter.set(adapter, error);
    await this.#waitForPendingReleases();
    return undefined;
  }

  /** Settles as `promise` does, or rejects with `aborted` if the request is aborted first. */
  #waitUnlessAborted<T>(promise: Promise<T>): Promise<T> {
    const { signal } = this.#request;
    return untilAborted(promise, signal).catch((error: unknown) =>
      Promise.reject(signal.aborted ? abortedBy(signal) : error),
    );
  }
}
