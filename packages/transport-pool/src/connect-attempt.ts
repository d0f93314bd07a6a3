// One attempt to connect to a device through one adapter, and the bookkeeping for the link that results from it.
//
// Invariants:
// - The device is in `adapter.attempts` during the attempt, and then in `adapter.links` until the link ends.
// - A link that is established after the attempt was aborted is disconnected, and never returned.
// - The core gets at most one `lost` event, and only for a link that was returned to it.
import { abortedBy, ignore, onAbort, startTimer } from 'blueproxy/transport';
import { BleError, type Link, type LinkEvents } from 'blueproxy';
import { type Adapter, getMessageWithoutHint } from './adapter.ts';
import type { PoolContext } from './pool-context.ts';
import { createPooledLink } from './pooled-link.ts';
import { recordFailure } from './ranking.ts';
import type { AdapterDeviceStats } from './tracked-device.ts';
import type { ConnectRequest } from './types.ts';

/** A local adapter waits indefinitely for an absent device, so its attempt must yield when another adapter could try. */
export interface TimeSlice {
  readonly durationMs: number;
  /** Called at the end of each time slice. If it returns false, the attempt continues for another. */
  shouldYield(): boolean;
}

export class ConnectAttempt {
  readonly #context: PoolContext;
  readonly #adapter: Adapter;
  readonly #request: ConnectRequest;
  readonly #stats: AdapterDeviceStats;
  readonly #controller = new AbortController();
  #cancelTimeSlice = ignore;
  #hasYielded = false;
  #isConnected = false;
  /** Set if the adapter reports the loss of the link before its `connect` has resolved. */
  #earlyLossError?: BleError;
  #isRequestPending = false;
  #hasDeviceResponded = false;

  constructor(context: PoolContext, adapter: Adapter, request: ConnectRequest, stats: AdapterDeviceStats) {
    this.#context = context;
    this.#adapter = adapter;
    this.#request = request;
    this.#stats = stats;
  }

  /**
   * Runs the attempt. The adapter's `connect` is called before the first `await`, so that no other request can take the
   * free slot that the caller has seen.
   * @returns The link, or `undefined` if the attempt yielded at the end of a time slice.
   * @throws The adapter's error, or the reason for which the attempt was aborted.
   */
  async connect(timeSlice: TimeSlice): Promise<Link | undefined> {
    const adapter = this.#adapter;
    const controller = this.#controller;
    const { id, signal, settings } = this.#request;
    const adapterEvents = this.#createAdapterEvents();
    const removeAbortListener = onAbort(signal, () => controller.abort(abortedBy(signal)));
    this.#startTimeSlice(timeSlice);
    adapter.attempts.set(id, (error) => controller.abort(error));

    let link: Link;
    try {
      link = await adapter.scheduler.connect(id, adapterEvents, controller.signal, settings);
      if (controller.signal.aborted) {
        await link.disconnect().catch(ignore);
        throw controller.signal.reason;
      }
      const cause = this.#earlyLossError;
      if (cause) throw new BleError('connect-failed', cause.message, { cause, transient: true });
      this.#isConnected = true;
    } catch (error) {
      if (this.#hasYielded) return undefined;
      throw controller.signal.aborted ? controller.signal.reason : error;
    } finally {
      this.#cancelTimeSlice();
      removeAbortListener();
      adapter.attempts.delete(id);
    }
    return this.#registerLink(link);
  }

  #startTimeSlice(timeSlice: TimeSlice): void {
    this.#cancelTimeSlice = startTimer(timeSlice.durationMs, () => {
      this.#hasYielded = this.#adapter.scheduler.canCancelConnect(this.#request.id) && timeSlice.shouldYield();
      if (this.#hasYielded) this.#controller.abort(new BleError('connect-failed', 'The device did not respond'));
      else this.#startTimeSlice(timeSlice);
    });
  }

  /** Omits `makeRoom`, so that a full adapter rejects with `connection-limit`: another adapter may have a free slot. */
  #createAdapterEvents(): LinkEvents {
    const { events } = this.#request;
    return {
      ...events,
      lost: this.#handleLinkLoss,
      servicesChanged: () => events.servicesChanged(),
      waitingFor: (reason) => events.waitingFor?.(`${reason} (adapter "${this.#adapter.name}")`),
      makeRoom: undefined,
    };
  }

  #registerLink(link: Link): Link {
    const { id } = this.#request;
    this.#adapter.links.set(id, this.#handleLinkLoss);
    return createPooledLink(link, this.#adapter, {
      onRequest: () => {
        this.#isRequestPending = true;
      },
      onResponse: (isFromDevice) => {
        this.#isRequestPending = false;
        // The failure history is cleared by the device's first response, not by the connection itself.
        if (isFromDevice && !this.#hasDeviceResponded) this.#stats.failures = [];
        this.#hasDeviceResponded ||= isFromDevice;
      },
      onDisconnected: () => this.#unregisterLink(),
      onPaired: () => this.#context.pins.bondPins.set(id, this.#adapter),
    });
  }

  /** Returns false if this link is not registered: it has ended already, and a newer link may have replaced it. */
  #unregisterLink(): boolean {
    const adapter = this.#adapter;
    const { id } = this.#request;
    if (adapter.links.get(id) !== this.#handleLinkLoss) return false;
    adapter.links.delete(id);
    adapter.releaseCount++;
    return true;
  }

  /** An arrow function, because it also identifies this link in `adapter.links`. */
  readonly #handleLinkLoss = (error: BleError): void => {
    if (!this.#isConnected) {
      this.#earlyLossError = error;
      return;
    }
    if (!this.#unregisterLink()) return;
    // At the limit of its range, an adapter repeatedly establishes links that are lost before the device's first
    // response. Those count as failures, so that another adapter is selected.
    const isFailure = (this.#isRequestPending && !this.#hasDeviceResponded) || error.transient;
    if (isFailure) recordFailure(this.#stats, getMessageWithoutHint(error), 'link-loss');
    this.#request.events.lost(this.#adapter.annotateError(error, 'disconnected'));
  };
}
