import { delegateOptionalMembers } from '../transport/delegate.ts';
import type { Link, LinkEvents, LinkSettings } from '../transport/link.ts';
import type { AdvertisingReport, ScanRequest, SlotCapacity, Transport } from '../transport/transport.ts';
import { onAbort, untilAborted } from '../util/abort.ts';
import { BleError, abortedBy, toBleError } from '../util/errors.ts';
import { pause } from '../util/waits.ts';
import { ConnectQueue } from './connect-queue.ts';
import { ScanQuota } from './scan-quota.ts';
import { SlotWaiter } from './slot-waiter.ts';

/** A scan is restarted after this fraction of `maxScanDuration`, which leaves time to wait for the quota. */
const SCAN_RENEWAL_FRACTION = 0.8;

/**
 * Wraps a transport's `scan` and `connect` in the policies that its `capabilities` and scan quota require. A central
 * applies it to its transport, and a transport that combines several adapters applies it to each of them.
 */
export class TransportScheduler {
  /** Records every start of a platform scan. */
  readonly scanQuota: ScanQuota;
  readonly #transport: Transport;
  readonly #connectQueue: ConnectQueue;
  /** The devices whose request has been granted a slot, but is still in the queue. */
  readonly #queuedIds = new Set<string>();

  /** @param transport - The transport to wrap. The caller opens and closes it. */
  constructor(transport: Transport) {
    this.#transport = transport;
    this.scanQuota = new ScanQuota(transport);
    this.#connectQueue = new ConnectQueue(transport);
  }

  /** The transport's `capabilities.slots`, with the queued requests counted as occupants. */
  get slots(): SlotCapacity | undefined {
    const slots = this.#transport.capabilities?.slots;
    if (!slots) return undefined;
    return {
      free: Math.max(0, slots.free - this.#queuedIds.size),
      limit: slots.limit,
      listOccupants: () => [...slots.listOccupants(), ...[...this.#queuedIds].map((id) => ({ id }))],
    };
  }

  /** If a link or attempt to the device `id` has ended but still occupies a slot, returns a promise of its release. */
  getPendingRelease(id: string): Promise<void> | undefined {
    return this.slots?.listOccupants().find((occupant) => occupant.id === id)?.released;
  }

  /** Returns whether aborting the request for the device `id` would leave no attempt running in the platform. */
  canCancelConnect(id: string): boolean {
    return !this.#transport.cannotCancelConnect || this.#queuedIds.has(id);
  }

  /**
   * Implements `Transport.scan`. Call it only if the transport has `scan`. It starts the scan when the quota and the connection
   * attempts allow, and restarts it before `maxScanDuration`. A failed restart goes to `request.failed`.
   */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request: ScanRequest): Promise<void> {
    let controller: AbortController | undefined;
    onAbort(signal, () => controller?.abort(signal.reason));
    const restartScan = async (): Promise<void> => {
      if (signal.aborted) throw abortedBy(signal);
      controller?.abort();
      controller = new AbortController();
      this.scanQuota.recordStart();
      await this.#transport.scan!(onReport, controller.signal, request);
    };
    const scheduleStart = async (): Promise<void> => {
      const { startDelayMs } = this.scanQuota;
      if (startDelayMs > 0) await pause(startDelayMs, signal);
      await (this.#transport.capabilities?.serialConnects
        ? this.#connectQueue.scan(restartScan, signal)
        : restartScan());
    };
    const renewUntilAborted = async (): Promise<never> => {
      while (true) {
        await pause((this.#transport.capabilities?.maxScanDuration ?? Infinity) * SCAN_RENEWAL_FRACTION, signal);
        await scheduleStart();
      }
    };
    await scheduleStart();
    renewUntilAborted().catch((error: unknown) => {
      if (!signal.aborted) request.failed(toBleError(error, 'scan-failed'));
    });
  }

  /**
   * Implements `Transport.connect`. It waits for a slot if the adapter is full and `events` has `makeRoom`, and for a
   * time slice if attempts are serial. If a slot is free and `id` has no pending release, the slot is reserved
   * synchronously, so that a caller who has just read `slots` cannot lose it to another request.
   * @throws BleError `connection-limit` if no slot can be freed, or the transport's error.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    const pendingRelease = this.getPendingRelease(id);
    if (pendingRelease) {
      events.waitingFor?.('The adapter is still ending an earlier attempt or link, which it cannot cancel');
      await untilAborted(pendingRelease, signal);
    }
    const slotWaiter = new SlotWaiter(events, signal);
    do {
      try {
        if (!this.#isFull) return await this.#connectInOrder(id, events, signal, settings);
      } catch (error) {
        // The slot counts may have been outdated.
        if ((error as BleError | undefined)?.code !== 'connection-limit' || !this.#isFull) throw error;
      }
      events.waitingFor?.('Every connection slot of the adapter is in use');
    } while (await slotWaiter.waitForSlot(() => this.slots?.listOccupants() ?? []));
    throw new BleError('connection-limit', 'All connection slots of the adapter are in use');
  }

  /** An adapter that only scans has a limit of 0. It is tried anyway, because its error explains the problem. */
  get #isFull(): boolean {
    const { slots } = this;
    return slots?.free === 0 && slots.limit > 0;
  }

  async #connectInOrder(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    const transport = this.#transport;
    if (!transport.capabilities?.serialConnects) return transport.connect(id, events, signal, settings);
    const runAttempt = async (attemptEvents: LinkEvents, attemptSignal: AbortSignal): Promise<Link> => {
      this.#queuedIds.delete(id);
      try {
        return await transport.connect(id, attemptEvents, attemptSignal, settings);
      } catch (error) {
        // A preempted request keeps its slot.
        if (attemptSignal.aborted && !signal.aborted) this.#queuedIds.add(id);
        throw error;
      }
    };
    this.#queuedIds.add(id);
    const request = { events, signal, runAttempt, getPendingRelease: () => this.getPendingRelease(id) };
    return this.#wrapLink(await this.#connectQueue.connect(request).finally(() => this.#queuedIds.delete(id)));
  }

  /** Routes `disconnect` through the queue, which then preempts the running attempt. All other members are unchanged. */
  #wrapLink(link: Link): Link {
    const disconnect = (): Promise<void> => this.#connectQueue.disconnect(link);
    return delegateOptionalMembers<Link>({ services: (uuid) => link.services(uuid), disconnect }, link, {
      mtu: true,
      watchServices: true,
      readRssi: true,
      setPriority: true,
      pair: true,
      hasSystemDialog: true,
      pairsByItself: true,
      maxUnflushedWrites: true,
      flush: true,
    });
  }
}
