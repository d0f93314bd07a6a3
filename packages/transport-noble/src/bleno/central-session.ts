import { setMaxListeners } from 'node:events';
import { DEFAULT_MTU, checkLength, ignore, packetLimit } from 'blueproxy/transport';
import type { Bytes, LocalAttribute, Session } from 'blueproxy';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import type { ConnectionHandle } from './bleno-api.ts';
import type { BlenoHci, SendValue } from './bleno-hci.ts';

/** The ATT transaction timeout. */
const CONFIRMATION_TIMEOUT_MS = 30_000;
/** How long a disconnect waits for sent packets to be delivered. */
export const DELIVERY_TIMEOUT_MS = 1000;

/** The connection of one central. */
export class CentralSession {
  /** The object that the server's handlers receive. */
  readonly session: Session;
  /** The value at the start of the latest read. The remaining parts of a long read are taken from it. */
  lastRead?: { attribute: LocalAttribute; value: Bytes };
  readonly #abortController = new AbortController();
  readonly #waiter = new ConditionWaiter();
  readonly #hci: BlenoHci;
  readonly #connection: ConnectionHandle;
  #indicationQueue: Promise<unknown> = Promise.resolve();
  #isAwaitingConfirmation = false;

  constructor(hci: BlenoHci, connection: ConnectionHandle, id: string) {
    this.#hci = hci;
    this.#connection = connection;
    const { signal } = this.#abortController;
    setMaxListeners(0, signal);
    this.session = {
      id,
      signal,
      get mtu() {
        return hci.getMtu(connection) ?? DEFAULT_MTU;
      },
      // The controller reports that a link is encrypted, but not whether its key is authenticated.
      get security() {
        return !signal.aborted && hci.isEncrypted(connection) ? 'encrypted' : undefined;
      },
      disconnect: () => void this.#flushAndDisconnect(),
    };
  }

  get hasEnded(): boolean {
    return this.#abortController.signal.aborted;
  }

  /** Resolves when the notification has been passed to the controller. */
  async notify(send: SendValue, bytes: Bytes): Promise<void> {
    if (this.#trySend(send, bytes)) await this.#hci.waitUntilFlushed(this.#connection);
  }

  /**
   * Queues an indication, because ATT allows only one unconfirmed indication at a time. Resolves when it has been sent,
   * rather than confirmed: some centrals confirm only after the response to their write, whose handler may be the caller.
   */
  indicate(send: SendValue, bytes: Bytes): Promise<void> {
    const sent = this.#indicationQueue.then(async () => {
      const canSend = (): boolean => !this.#isAwaitingConfirmation || this.hasEnded;
      const hasTimedOut = !(await this.#waiter.waitUntil(canSend, CONFIRMATION_TIMEOUT_MS));
      if (hasTimedOut) this.disconnect();
      else this.#isAwaitingConfirmation = this.#trySend(send, bytes);
    });
    this.#indicationQueue = sent.catch(ignore);
    return sent;
  }

  handleConfirmation(): void {
    this.#isAwaitingConfirmation = false;
    this.#waiter.notifyAll();
  }

  /** Ends the session, and disconnects immediately. */
  disconnect(): void {
    this.end();
    this.#hci.disconnect(this.#connection);
  }

  /** Aborts the session's signal, without disconnecting. */
  end(): void {
    this.#abortController.abort();
    this.#waiter.notifyAll();
  }

  /** Lets the calling handler's response and its last notifications be delivered first. */
  async #flushAndDisconnect(): Promise<void> {
    await new Promise((resolve) => setImmediate(resolve));
    await this.#hci.waitUntilDelivered(DELIVERY_TIMEOUT_MS);
    if (!this.hasEnded) this.disconnect();
  }

  /** Returns false if the session has ended. */
  #trySend(send: SendValue, bytes: Bytes): boolean {
    if (this.hasEnded) return false;
    checkLength(bytes, packetLimit(this.session.mtu));
    send(Buffer.from(bytes));
    return true;
  }
}
