import { LinkGuard, abortedBy, ignore, onAbort } from 'blueproxy/transport';
import { BleError, type Link, type LinkEvents, type LinkSettings, type RemoteService } from 'blueproxy';
import { Attributes } from './attributes.ts';
import { createLinkLossError, createRequestError } from './link-errors.ts';
import { LinkRequests } from './link-requests.ts';
import type { Session } from './session.ts';
import type { Slot } from './slot.ts';
import { TableVerifier } from './table-verifier.ts';
import { FEATURE, FIELD, MESSAGE, REQUEST_TYPE } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/** Far more than a device has. It bounds the memory that a faulty proxy can consume. */
const MAX_SERVICE_COUNT = 256;
/** A link is congested beyond 20 queued packets. */
const MAX_UNFLUSHED_WRITE_COUNT = 16;
/** The handle in a `gattError` that responds to a `servicesRequest`. */
const DISCOVERY_HANDLE = 0;

type Priority = NonNullable<LinkSettings['connectionPriority']>;

/** Android's three presets. The intervals are in units of 1.25 ms, and the latency is in connection events. */
const LINK_PARAMETERS: Record<Priority, { minInterval: number; maxInterval: number; latency: number }> = {
  high: { minInterval: 9, maxInterval: 12, latency: 0 },
  balanced: { minInterval: 24, maxInterval: 40, latency: 0 },
  'low-power': { minInterval: 80, maxInterval: 100, latency: 2 },
};
const SUPERVISION_TIMEOUT_MS = 5000;
const SUPERVISION_TIMEOUT_UNIT_MS = 10;

/** One link to a device through a proxy. */
export class ProxyLink implements Link {
  readonly mtu: number | undefined;
  readonly maxUnflushedWrites = MAX_UNFLUSHED_WRITE_COUNT;
  readonly setPriority?: Link['setPriority'];
  readonly pair?: Link['pair'];
  readonly #slot: Slot;
  readonly #guard: LinkGuard;
  readonly #requests: LinkRequests;
  readonly #verifier: TableVerifier;
  readonly #attributes: Attributes;
  readonly #discoveredServices: { handle: number; service: RemoteService }[] = [];
  #discovery?: Promise<RemoteService[]>;

  constructor(session: Session, slot: Slot, events: Pick<LinkEvents, 'lost'>, mtu: number | undefined) {
    this.#slot = slot;
    this.mtu = mtu;
    this.#guard = new LinkGuard(events);
    this.#requests = new LinkRequests(session, slot, this.#guard);
    const isTableCached = !session.hasFeature(FEATURE.cacheClearing) || slot.hasCacheClearingFailed;
    this.#verifier = new TableVerifier(this.#requests, slot, isTableCached);
    this.#attributes = new Attributes(this.#requests, this.#verifier, this.#guard, mtu);
    if (session.hasFeature(FEATURE.linkParameters)) this.setPriority = (priority) => this.#setPriority(priority);
    if (session.hasFeature(FEATURE.pairing)) this.pair = (_agent, signal) => this.#pair(signal);
    slot.owner = {
      onConnected: ignore,
      onTransportClose: () => this.#guard.end(),
      onEnded: (reason) => this.#guard.lose(createLinkLossError(reason)),
      onMessage: (id, fields) => this.#handleMessage(id, fields),
    };
  }

  services(uuid?: string): Promise<RemoteService[]> {
    return this.#guard.run(async () => {
      // Discovery runs once per link, because new firmware ignores a second request.
      this.#discovery ??= this.#discoverServices();
      const services = await this.#discovery;
      return services.filter((service) => uuid === undefined || service.uuid === uuid);
    });
  }

  flush(): Promise<void> {
    return this.#requests.flush();
  }

  disconnect(): Promise<void> {
    this.#guard.end();
    return this.#slot.release();
  }

  #handleMessage(id: number, fields: Fields): void {
    if (this.#guard.signal.aborted) return;
    if (id === MESSAGE.notification) {
      this.#attributes.handleNotification(fields.getNumber(FIELD.handle), fields.getBytes(FIELD.notification.data));
    } else if (id === MESSAGE.servicesResponse) {
      if (this.#discovery) this.#addDiscoveredServices(fields);
    } else {
      this.#requests.handleResponse(id, fields);
    }
  }

  #addDiscoveredServices(response: Fields): void {
    for (const entry of response.getMessages(FIELD.servicesResponse.services)) {
      const service = this.#attributes.createService(entry);
      this.#discoveredServices.push({ handle: entry.getNumber(FIELD.handle), service });
    }
    if (this.#discoveredServices.length > MAX_SERVICE_COUNT) {
      this.#slot.terminate(`the proxy listed more than ${MAX_SERVICE_COUNT} services`);
    }
  }

  async #discoverServices(): Promise<RemoteService[]> {
    try {
      await this.#requests.sendRequest(MESSAGE.servicesRequest, {}, MESSAGE.servicesDoneResponse, DISCOVERY_HANDLE);
    } catch (error) {
      this.#discovery = undefined;
      this.#discoveredServices.length = 0;
      throw error;
    }
    if (this.#discoveredServices.length === 0) this.#verifier.markStale();
    return this.#discoveredServices.sort((a, b) => a.handle - b.handle).map(({ service }) => service);
  }

  async #setPriority(priority: Priority): Promise<void> {
    const { minInterval, maxInterval, latency } = LINK_PARAMETERS[priority];
    const field = FIELD.linkParametersRequest;
    const body = {
      [field.minInterval]: minInterval,
      [field.maxInterval]: maxInterval,
      [field.latency]: latency,
      [field.timeout]: SUPERVISION_TIMEOUT_MS / SUPERVISION_TIMEOUT_UNIT_MS,
    };
    const response = await this.#requests.sendRequest(
      MESSAGE.linkParametersRequest,
      body,
      MESSAGE.linkParametersResponse,
    );
    const errorCode = response.getInt32(FIELD.linkParametersResponse.error);
    if (errorCode !== 0) throw createRequestError(errorCode);
  }

  async #pair(signal: AbortSignal): Promise<void> {
    if (signal.aborted) throw abortedBy(signal);
    // The API has no message that cancels pairing, so the link is ended instead.
    const removeAbortListener = onAbort(signal, () => this.#slot.terminate('pairing was aborted'));
    const response = await this.#requests
      .sendRequest(MESSAGE.deviceRequest, { [FIELD.deviceRequest.type]: REQUEST_TYPE.pair }, MESSAGE.pairResponse)
      .finally(removeAbortListener);
    if (response.getBoolean(FIELD.pairResponse.isSuccess)) return;
    const errorCode = response.getInt32(FIELD.pairResponse.error);
    const hint = 'A proxy can pair only by Just Works: a device that requires a passkey needs a local adapter';
    throw new BleError('pairing-failed', `Pairing failed (error ${errorCode})`, { reason: 'just-works-only', hint });
  }
}
