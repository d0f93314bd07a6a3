import { onAbort } from '../util/abort.ts';
import { BleError } from '../util/errors.ts';

/** A peripheral that holds a connection slot or waits for one. `ConnectionManager` implements it. */
export interface SlotOwner {
  readonly id: string;
  /** True if a call is waiting for the connection. False for a background reconnect. */
  readonly hasWaitingCalls: boolean;
  /** True if the link is ready, and no call, task, subscription or `keep` is using it. */
  readonly isIdle: boolean;
  /** True if the link is open and a subscription or `keep` holds it, so that the slot will not be released. */
  readonly isPinned: boolean;
  /** True if the link is closing, so that the slot is about to be released. */
  readonly isClosing: boolean;
  /**
   * Returns whether the owner is still connecting and has used up its time slice.
   *
   * @param isCallWaiting - True if the slot would go to a call, which shortens the time slice of a background
   *   reconnect.
   */
  hasTimeSliceExpired(isCallWaiting: boolean): boolean;
  /** Starts to release the slot: closes the idle link, or cancels the connection attempt and requeues it. */
  yieldSlot(): void;
}

/** A transport's request to close one idle link, because its adapter has no capacity for another. */
interface EvictionRequest {
  readonly requester: SlotOwner;
  /** The owners whose link may be closed for this request. `releaseSlot` keeps the set current. */
  readonly candidates: Set<SlotOwner>;
  resolve(wasSlotReleased: boolean): void;
}

/**
 * A counting semaphore that enforces `maxConnections` across the peripherals of one central, with priorities and
 * preemption. It also evicts idle links for a transport that has a connection limit of its own.
 *
 * Invariants:
 * - An owner holds its slot from before `transport.connect` until its link has closed or its attempt has failed. There
 *   are never more than `maxConnections` owners.
 * - A free slot goes to the first waiter that has a waiting call, and otherwise to the first background reconnect.
 * - Only idle links, and attempts whose time slice has expired, are preempted. If every slot is pinned, the waiters are
 *   rejected with `connection-limit` instead of waiting indefinitely.
 * - This class has no timers and does not observe the owners. Each change of an owner's state, and each `releaseSlot`,
 *   must be followed by `reconcileSlots`.
 */
export class ConnectionSlots {
  /** Among the idle owners, the one that has been idle longest comes first. */
  readonly #owners = new Set<SlotOwner>();
  /** In order of arrival, each with the function that settles its `acquireSlot` promise. */
  readonly #waiters = new Map<SlotOwner, (error?: BleError) => void>();
  /** The pending eviction requests by candidate, so that `reconcileSlots` does not examine every waiting peripheral. */
  readonly #evictionRequests = new Map<SlotOwner, Set<EvictionRequest>>();
  readonly #maxConnections: number;

  constructor(maxConnections: number) {
    this.#maxConnections = maxConnections;
  }

  /** Resolves when `owner` holds a slot. Rejects with `connection-limit`, or with the reason of `signal`. */
  acquireSlot(owner: SlotOwner, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      if (signal.aborted) throw signal.reason;
      const settleWaiter = (error?: BleError): void => {
        this.#waiters.delete(owner);
        removeAbortListener();
        if (error) reject(error);
        else resolve();
      };
      const removeAbortListener = onAbort(signal, () => settleWaiter(signal.reason));
      this.#waiters.set(owner, settleWaiter);
      this.reconcileSlots();
    });
  }

  /**
   * Implements `LinkEvents.makeRoom`: closes the link of one of `candidateIds` as soon as one is idle.
   *
   * @returns True when a candidate has released its slot to `requester`. False if all candidates are pinned, or if
   *   `signal` aborts.
   */
  requestEviction(requester: SlotOwner, candidateIds: readonly string[], signal: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const ids = new Set(candidateIds);
      const candidates = [...this.#owners].filter((owner) => owner !== requester && ids.has(owner.id));
      if (signal.aborted || candidates.length === 0) return resolve(false);
      const request: EvictionRequest = {
        requester,
        candidates: new Set(),
        resolve: (wasSlotReleased) => {
          for (const candidate of request.candidates) this.#removeCandidate(request, candidate);
          removeAbortListener();
          resolve(wasSlotReleased);
        },
      };
      const removeAbortListener = onAbort(signal, () => request.resolve(false));
      for (const candidate of candidates) this.#addCandidate(request, candidate);
      this.reconcileSlots();
    });
  }

  /**
   * Frees the owner's slot, if it has one. Of the eviction requests that list it as a candidate, only those of one
   * requester, the successor, are resolved, because only one can use the adapter's free slot. The others keep waiting,
   * with the successor as a candidate instead of `owner`.
   */
  releaseSlot(owner: SlotOwner): void {
    if (!this.#owners.delete(owner)) return;
    const requests = [...(this.#evictionRequests.get(owner) ?? [])];
    if (requests.length === 0) return;
    // Requesters are ordered as in `#owners`, so that one which withdraws and repeats its request keeps its position.
    const requesters = new Set(requests.map(({ requester }) => requester));
    const waitingOwners = [...this.#owners].filter((candidate) => requesters.has(candidate));
    const successor = waitingOwners.find(({ hasWaitingCalls }) => hasWaitingCalls) ?? waitingOwners[0];
    for (const request of requests) {
      this.#removeCandidate(request, owner);
      if (successor && request.requester !== successor) this.#addCandidate(request, successor);
      else request.resolve(true);
    }
  }

  /** Moves an owner that has just become idle to the end of the eviction order. */
  markIdle(owner: SlotOwner): void {
    if (this.#owners.delete(owner)) this.#owners.add(owner);
  }

  /**
   * Grants the free slots, and preempts owners for the waiters and eviction requests that remain. It is reentrant: an
   * owner that yields calls it again, so each pass preempts at most one owner for each of the two purposes.
   */
  reconcileSlots(): void {
    this.#grantFreeSlots();
    if (this.#waiters.size > 0) this.#preemptForWaiters();
    if (this.#evictionRequests.size > 0) this.#preemptForEvictionRequests();
  }

  #grantFreeSlots(): void {
    while (this.#waiters.size > 0 && this.#owners.size < this.#maxConnections) {
      const waiter = this.#findFirstWaiterWithCalls() ?? this.#waiters.keys().next().value!;
      const settleWaiter = this.#waiters.get(waiter)!;
      this.#owners.add(waiter);
      settleWaiter();
    }
  }

  #findFirstWaiterWithCalls(): SlotOwner | undefined {
    for (const waiter of this.#waiters.keys()) if (waiter.hasWaitingCalls) return waiter;
    return undefined;
  }

  #preemptForWaiters(): void {
    const owners = [...this.#owners];
    if (owners.every((owner) => owner.isPinned)) return this.#rejectWaiters();
    const closingCount = owners.filter((owner) => owner.isClosing).length;
    if (closingCount >= this.#waiters.size) return;
    // A waiting call shortens the time slice of reconnects only if no slot is closing, because it would get that slot.
    const isCallWaiting = closingCount === 0 && this.#findFirstWaiterWithCalls() !== undefined;
    const longestIdleOwner = owners.find((owner) => owner.isIdle);
    const preemptedOwner = longestIdleOwner ?? owners.find((owner) => owner.hasTimeSliceExpired(isCallWaiting));
    preemptedOwner?.yieldSlot();
  }

  #rejectWaiters(): void {
    const message = `All connection slots (maxConnections: ${this.#maxConnections}) are held by subscriptions or keep`;
    const error = new BleError('connection-limit', message);
    for (const settleWaiter of this.#waiters.values()) settleWaiter(error);
  }

  #preemptForEvictionRequests(): void {
    const candidates = [...this.#evictionRequests.keys()];
    if (candidates.some((owner) => owner.isIdle)) {
      const matchedRequests = new Set<EvictionRequest>();
      const matchRequest = (owner: SlotOwner): boolean => {
        for (const request of this.#evictionRequests.get(owner) ?? []) {
          if (matchedRequests.has(request)) continue;
          matchedRequests.add(request);
          return true;
        }
        return false;
      };
      // Each link that is closing already will satisfy one request, so no other link is closed for that request.
      for (const owner of candidates) if (owner.isClosing) matchRequest(owner);
      for (const owner of this.#owners) if (owner.isIdle && matchRequest(owner)) return owner.yieldSlot();
    }
    for (const [candidate, requests] of this.#evictionRequests) {
      if (!candidate.isPinned) continue;
      for (const request of requests) if (areAllPinned(request.candidates)) request.resolve(false);
    }
  }

  #addCandidate(request: EvictionRequest, candidate: SlotOwner): void {
    request.candidates.add(candidate);
    this.#evictionRequests.set(candidate, (this.#evictionRequests.get(candidate) ?? new Set()).add(request));
  }

  #removeCandidate(request: EvictionRequest, candidate: SlotOwner): void {
    const requests = this.#evictionRequests.get(candidate)!;
    request.candidates.delete(candidate);
    requests.delete(request);
    if (requests.size === 0) this.#evictionRequests.delete(candidate);
  }
}

/** A pinned link that is closing does not count as pinned, because its slot is about to be released. */
function areAllPinned(owners: Set<SlotOwner>): boolean {
  for (const owner of owners) if (!owner.isPinned || owner.isClosing) return false;
  return true;
}
