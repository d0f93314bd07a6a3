import { ATT, type LinkGuard, getBackoffDelay, pause } from 'blueproxy/transport';
import { STALE_TABLE_REASON, createRequestError, isStackError } from './link-errors.ts';
import type { Session } from './session.ts';
import type { Slot } from './slot.ts';
import { CONGESTED_ERROR, FIELD, MESSAGE, NOT_CONNECTED_ERROR } from './wire/messages.ts';
import type { Body, Fields } from './wire/protobuf.ts';

/** The delays between a failure and the check of whether the link still exists. */
const MIN_CHECK_DELAY_MS = 25;
const MAX_CHECK_DELAY_MS = 400;

interface Outcome {
  readonly response?: Fields;
  /** The code of a `gattError`. */
  readonly errorCode?: number;
}

interface Request {
  readonly id: number;
  readonly body: Body;
  readonly responseId: number;
  /** Absent if the response has no handle. */
  readonly handle?: number;
}

/** The requests of one link. They carry no request id, so a response is matched by its message id and its handle. */
export class LinkRequests {
  readonly #session: Session;
  readonly #slot: Slot;
  readonly #guard: LinkGuard;
  readonly #resolversByRequest = new Map<Request, (outcome: Outcome) => void>();
  #lastCommandHandle?: number;

  constructor(session: Session, slot: Slot, guard: LinkGuard) {
    this.#session = session;
    this.#slot = slot;
    this.#guard = guard;
  }

  /** Resolves with the next message `responseId` for `handle`. A `gattError` for `handle` rejects it. */
  async sendRequest(id: number, body: Body, responseId: number, handle?: number): Promise<Fields> {
    const { response, errorCode } = await this.#sendUntilAccepted(() => this.#send({ id, body, responseId, handle }));
    if (errorCode !== undefined) throw createRequestError(errorCode);
    return response!;
  }

  /** Sends a write without response, and resolves when the proxy has queued it. */
  async sendWriteCommand(handle: number, bytes: Uint8Array): Promise<void> {
    this.#lastCommandHandle = handle;
    const { errorCode } = await this.#sendUntilAccepted(() => this.#sendCommandOnce(handle, bytes));
    // The packet was queued, but the queue is now full.
    if (errorCode !== undefined && errorCode !== CONGESTED_ERROR) throw createRequestError(errorCode);
  }

  /** Implements `Link.flush`. A proxy does not report transmissions, but a read is queued behind the write commands. */
  async flush(): Promise<void> {
    if (this.#lastCommandHandle !== undefined) await this.readDeclaration(this.#lastCommandHandle - 1);
  }

  /** Reads a declaration, which has no side effect. Resolves with `undefined` if the device rejects the read. */
  async readDeclaration(handle: number): Promise<Buffer | undefined> {
    const body = { [FIELD.handle]: handle };
    const request = { id: MESSAGE.readRequest, body, responseId: MESSAGE.readResponse, handle };
    const { response, errorCode } = await this.#sendUntilAccepted(() => this.#send(request));
    if (errorCode !== undefined && isStackError(errorCode)) throw createRequestError(errorCode);
    return response?.getBytes(FIELD.readResponse.data);
  }

  /** Settles the oldest pending request that matches the message, if there is one. */
  handleResponse(id: number, fields: Fields): void {
    const handle = fields.getNumber(FIELD.handle);
    const errorCode = id === MESSAGE.gattError ? fields.getInt32(FIELD.gattError.error) : undefined;
    // Only a new link repeats the discovery, and the device applies any later request to its new table.
    if (errorCode === ATT.databaseOutOfSync) return this.#slot.terminate(STALE_TABLE_REASON);
    const request = this.#resolversByRequest.keys().find((candidate) => {
      if (errorCode !== undefined) return candidate.handle === handle;
      return candidate.responseId === id && (candidate.handle === undefined || candidate.handle === handle);
    });
    if (request) this.#settle(request, errorCode === undefined ? { response: fields } : { errorCode });
  }

  /**
   * A proxy fails a request before it reports a link loss, so an error of its stack counts only if the link still exists
   * afterwards. `NOT_CONNECTED_ERROR` then means that the link is congested and nothing was sent.
   */
  async #sendUntilAccepted(send: () => Promise<Outcome>): Promise<Outcome> {
    for (let retryIndex = 0; ; retryIndex++) {
      const outcome = await this.#guard.run(send);
      const { errorCode } = outcome;
      if (errorCode === undefined || errorCode === CONGESTED_ERROR || !isStackError(errorCode)) return outcome;
      await pause(getBackoffDelay(retryIndex, MIN_CHECK_DELAY_MS, MAX_CHECK_DELAY_MS), this.#guard.signal);
      await this.#guard.run(() => this.#session.slots.detectLostLinks());
      if (errorCode !== NOT_CONNECTED_ERROR) return outcome;
    }
  }

  /**
   * The firmware acknowledges a write command like any write. The acknowledgement is awaited, because it would otherwise
   * be matched to a later write request. If there is none by the end of a flush, this proxy sends none.
   */
  async #sendCommandOnce(handle: number, bytes: Uint8Array): Promise<Outcome> {
    const session = this.#session;
    const body = { [FIELD.handle]: handle, [FIELD.writeRequest.data]: bytes };
    const request = { id: MESSAGE.writeRequest, body, responseId: MESSAGE.writeResponse, handle };
    const outcomePromise = this.#send(request);
    if (!session.acknowledgesCommands) {
      await session.api.ping();
      if (this.#resolversByRequest.has(request)) await this.flush().finally(() => this.#settle(request, {}));
    }
    const outcome = await outcomePromise;
    if (outcome.response) session.acknowledgesCommands = true;
    return outcome;
  }

  #send(request: Request): Promise<Outcome> {
    this.#session.api.send(request.id, { [FIELD.address]: this.#slot.address, ...request.body });
    return new Promise((resolve) => this.#resolversByRequest.set(request, resolve));
  }

  #settle(request: Request, outcome: Outcome): void {
    this.#resolversByRequest.get(request)?.(outcome);
    this.#resolversByRequest.delete(request);
  }
}
