import { ATT, DEFAULT_MTU, requiresPairing } from 'blueproxy/transport';
import type { BleError, Bytes } from 'blueproxy';
import { type Bearer, CHANNEL } from './bearer.ts';
import { handleSignallingPacket } from './connection-parameters.ts';
import { LinkSecurity } from './link-security.ts';
import {
  ATT_HEADER_BYTES,
  COMMAND_FLAG,
  OPCODE,
  createServicesChangedError,
  encodeErrorResponse,
  encodePdu,
  getErrorCode,
  isRangeRequest,
  isResponseTo,
} from './pdu.ts';

const CONFIRMATION = Buffer.of(OPCODE.confirmation);
/** Some devices never respond to Find By Type Value. Its timeout is this, plus a few round trips for slow links. */
const MIN_UUID_SEARCH_TIMEOUT_MS = 1500;
const UUID_SEARCH_ROUND_TRIP_COUNT = 4;

/** Sends a request and resolves with its response, which may be an Error Response. */
export type SendRequest = (request: Buffer) => Promise<Buffer>;

export interface AttClientEvents {
  /** Receives every notification and indication. */
  onValue(handle: number, value: Bytes): void;
  /** The device has responded with Database Out Of Sync, and will serve the next request from a different table. */
  onOutOfSync(): void;
  onEncrypted(): void;
}

interface Transaction {
  request: Buffer;
  /** Whether a security error starts a pairing, after which the request is sent again. */
  canPair: boolean;
  isPairing?: boolean;
  /** The value of `AttClient.tableChangeCount` for which `request` was encoded. */
  tableChangeCount: number;
  resolve(response: Buffer): void;
  reject(error: BleError): void;
}

/** Sends the ATT requests of one link, one at a time, and handles the packets that the device initiates. */
export class AttClient {
  mtu: number;
  /** The number of table changes on this link. The owner increments it. */
  tableChangeCount = 0;
  readonly #bearer: Bearer;
  readonly #requestedMtu: number;
  readonly #security: LinkSecurity;
  readonly #events: AttClientEvents;
  /** The first transaction is in flight. */
  readonly #queue: Transaction[] = [];
  #hasExchangedMtu = false;
  /** The duration of the MTU exchange. */
  #roundTripMs = 0;
  #uuidSearchTimer?: NodeJS.Timeout;
  #endError?: BleError;

  constructor(bearer: Bearer, requestedMtu: number, events: AttClientEvents) {
    this.mtu = bearer.negotiatedMtu ?? DEFAULT_MTU;
    this.#bearer = bearer;
    this.#requestedMtu = requestedMtu;
    this.#events = events;
    this.#security = new LinkSecurity(bearer);
    bearer.listen({
      onEncryptionChange: (isEncrypted) => {
        this.#security.handleEncryptionChange(isEncrypted);
        if (isEncrypted) events.onEncrypted();
      },
      onPacket: (channel, data) => {
        if (this.#endError || data.length === 0) return;
        if (channel === CHANNEL.att) return this.#handlePdu(data);
        if (channel === CHANNEL.security) return this.#security.handlePacket(data);
        // On a shared link, the kernel responds to signalling packets.
        if (channel !== CHANNEL.signalling || bearer.isShared) return;
        const response = handleSignallingPacket(bearer, data);
        if (response) bearer.send(channel, response);
      },
    });
  }

  get opcodeInFlight(): number | undefined {
    return this.#queue[0]?.request[0];
  }

  /**
   * Queues a request and resolves with its response, which may be an Error Response.
   * @param canPair - Whether to pair and retry once if the device requires encryption.
   */
  sendRequest(request: Buffer, canPair = true): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#endError) return reject(this.#endError);
      this.#queue.push({ request, canPair, tableChangeCount: this.tableChangeCount, resolve, reject });
      if (this.#queue.length === 1) this.#startNextTransaction();
    });
  }

  /** Sends a PDU that has no response, and resolves when it has been passed to the controller. */
  async sendCommand(pdu: Buffer): Promise<void> {
    this.throwIfEnded();
    this.#sendPdu(pdu);
    await this.#bearer.waitUntilFlushed();
    this.throwIfEnded();
  }

  /** Negotiates the MTU. An Error Response leaves it unchanged. */
  async exchangeMtu(): Promise<void> {
    if (this.#requestedMtu === DEFAULT_MTU || this.#bearer.negotiatedMtu) return;
    const startTime = performance.now();
    const response = await this.sendRequest(encodePdu(OPCODE.exchangeMtu, [this.#requestedMtu]), false);
    this.#roundTripMs = performance.now() - startTime;
    if (response[0] === OPCODE.error) return;
    this.#applyRemoteMtu(response);
    this.#hasExchangedMtu = true;
  }

  /** Rejects every queued and future request with `error`. */
  end(error: BleError): void {
    this.#endError ??= error;
    this.#security.end();
    clearTimeout(this.#uuidSearchTimer);
    for (const transaction of this.#queue.splice(0)) transaction.reject(this.#endError);
  }

  throwIfEnded(): void {
    if (this.#endError) throw this.#endError;
  }

  #startNextTransaction(): void {
    const transaction = this.#queue[0];
    if (!transaction) return;
    if (transaction.tableChangeCount !== this.tableChangeCount)
      return this.#failTransaction(createServicesChangedError());
    // Evaluated at send time: if encryption starts while the request is in flight, a security error refers to the
    // unencrypted link, and the request must be retried.
    transaction.canPair &&= !this.#security.isEncrypted;
    this.#sendPdu(transaction.request);
  }

  #sendPdu(pdu: Buffer): void {
    if (pdu[0] === OPCODE.findByTypeValue) {
      const response = encodeErrorResponse(OPCODE.findByTypeValue, 0, ATT.requestNotSupported);
      const timeoutMs = MIN_UUID_SEARCH_TIMEOUT_MS + UUID_SEARCH_ROUND_TRIP_COUNT * this.#roundTripMs;
      this.#uuidSearchTimer = setTimeout(() => this.#completeTransaction(response), timeoutMs);
    }
    this.#bearer.send(CHANNEL.att, pdu);
  }

  /** @param pdu - An Exchange MTU Request or Response from the device. */
  #applyRemoteMtu(pdu: Buffer): void {
    if (pdu.length >= 3) this.mtu = Math.max(DEFAULT_MTU, Math.min(pdu.readUInt16LE(1), this.#requestedMtu));
  }

  #handlePdu(pdu: Buffer): void {
    const opcode = pdu[0]!;
    if (opcode === OPCODE.notification || opcode === OPCODE.indication) {
      // Confirm immediately: a device may delay its response to a pending request until it has the confirmation.
      if (opcode === OPCODE.indication) this.#bearer.send(CHANNEL.att, CONFIRMATION);
      if (pdu.length >= ATT_HEADER_BYTES)
        this.#events.onValue(pdu.readUInt16LE(1), pdu.subarray(ATT_HEADER_BYTES) as Bytes);
      return;
    }
    // PDUs from a client to a server have even opcodes.
    if (opcode % 2 === 0) return this.#handleRemoteRequest(pdu);

    const transaction = this.#queue[0];
    if (!transaction || transaction.isPairing) return;
    if (!isResponseTo(transaction.request, pdu, this.#bearer.isShared)) return;
    clearTimeout(this.#uuidSearchTimer);
    const attCode = getErrorCode(pdu);
    if (attCode === ATT.databaseOutOfSync) this.#events.onOutOfSync();
    if (requiresPairing(attCode) && transaction.canPair) void this.#pairAndRetry(transaction, pdu);
    else this.#completeTransaction(pdu);
  }

  #completeTransaction(response: Buffer): void {
    this.#queue.shift()?.resolve(response);
    this.#startNextTransaction();
  }

  #failTransaction(error: BleError): void {
    this.#queue.shift()?.reject(error);
    this.#startNextTransaction();
  }

  async #pairAndRetry(transaction: Transaction, errorResponse: Buffer): Promise<void> {
    transaction.isPairing = true;
    transaction.canPair = false;
    try {
      const isEncrypted = this.#security.isEncrypted || (await this.#security.pair());
      transaction.isPairing = false;
      if (isEncrypted) this.#startNextTransaction();
      else this.#completeTransaction(errorResponse);
    } catch (error) {
      this.#failTransaction(error as BleError);
    }
  }

  /** Responds as a server with no attributes. Some devices query the central for its time or its name. */
  #handleRemoteRequest(request: Buffer): void {
    const opcode = request[0]!;
    if (opcode & COMMAND_FLAG || opcode === OPCODE.confirmation) return;
    // With NOBLE_MULTI_ROLE, a GATT server on the same adapter responds.
    if (process.env.NOBLE_MULTI_ROLE) return;
    let response: Buffer;
    if (opcode === OPCODE.exchangeMtu) {
      // A device may offer a larger MTU here than in its response, yet use the smaller one. Adopting the larger one
      // would truncate long values.
      if (!this.#hasExchangedMtu) this.#applyRemoteMtu(request);
      response = encodePdu(OPCODE.exchangeMtu + 1, [this.#requestedMtu]);
    } else if (isRangeRequest(opcode)) {
      const startHandle = request.length >= ATT_HEADER_BYTES ? request.readUInt16LE(1) : 0;
      response = encodeErrorResponse(opcode, startHandle, ATT.attributeNotFound);
    } else {
      response = encodeErrorResponse(opcode, 0, ATT.requestNotSupported);
    }
    this.#bearer.send(CHANNEL.att, response);
  }
}
