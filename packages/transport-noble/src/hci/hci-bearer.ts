import { DEFAULT_MTU } from 'blueproxy/transport';
import { type Bearer, type BearerEvents, CHANNEL, type ConnectionParameters } from '../att/bearer.ts';
import type { ConditionWaiter } from '../util/condition-waiter.ts';
import type { SendAcl } from './acl-buffers.ts';
import type { UpdateParameters } from './parameter-updates.ts';
import type { AclStream, Gatt, Hci } from './private-api.ts';

/**
 * Just Works with a 16-byte key, without bonding or key distribution. noble's own request asks for a bond, but noble
 * stores no keys, and by default NimBLE ignores a Pairing Request from an address with which it has a bond.
 */
const PAIRING_REQUEST = Buffer.of(0x01, 0x03, 0x00, 0x00, 0x10, 0x00, 0x00);

/** The state that the links of one adapter share. */
export interface BearerContext {
  readonly hci: Hci;
  readonly isShared: boolean;
  /** Notified when packets are passed to the controller, and when the controller has transmitted them. */
  readonly aclWaiter: ConditionWaiter;
  readonly sendAcl: SendAcl;
  readonly updateParameters: UpdateParameters;
}

/** A `Bearer` on one of noble's links. It diverts the link's packets from noble's own ATT client. */
export class HciBearer implements Bearer {
  readonly isShared: boolean;
  readonly negotiatedMtu: number | undefined;
  readonly #context: BearerContext;
  readonly #handle: number;
  readonly #stream: AclStream;
  #isPairing = false;
  #hasEnded = false;

  constructor(context: BearerContext, handle: number, gatt: Gatt, stream: AclStream) {
    this.isShared = context.isShared;
    // noble stores the device's MTU, rather than the smaller of the two.
    this.negotiatedMtu = gatt._mtu > DEFAULT_MTU ? Math.min(gatt._mtu, gatt._desired_mtu) : undefined;
    this.#context = context;
    this.#handle = handle;
    this.#stream = stream;
    // noble would never receive the response to its pending request.
    gatt._currentCommand = null;
  }

  listen(events: BearerEvents): void {
    const stream = this.#stream;
    const pushToNoble = stream.push.bind(stream);
    const reportEncryption = (isEncrypted: boolean): void => {
      this.#isPairing = false;
      events.onEncryptionChange(isEncrypted);
    };
    stream.push = (channel, data) => {
      if (channel === null || !data) return pushToNoble(channel, data);
      events.onPacket(channel, data);
      // noble receives only the packets of its own pairing. It would otherwise interfere with one of the kernel's.
      if (channel !== CHANNEL.security || !this.#isPairing) return;
      try {
        pushToNoble(channel, data);
      } catch {
        // noble does not validate packet lengths.
        reportEncryption(false);
      }
    };
    // noble's ATT client would crash on this event, because it has no request to retry.
    stream.pushEncrypt = (isEncrypted) => reportEncryption(!!isEncrypted);
    stream.on('encryptFail', () => reportEncryption(false));
  }

  send(channel: number, data: Buffer): void {
    // After the link has ended, the controller may reuse its handle for another device.
    if (!this.#hasEnded) this.#context.sendAcl(this.#handle, channel, data);
  }

  /** noble supports only legacy Just Works pairing. */
  startPairing(): void {
    this.#isPairing = true;
    this.#stream._smp._preq = PAIRING_REQUEST;
    this.send(CHANNEL.security, PAIRING_REQUEST);
  }

  async updateConnectionParameters(parameters: ConnectionParameters): Promise<void> {
    if (!this.#hasEnded) await this.#context.updateParameters(this.#handle, parameters);
  }

  async waitUntilFlushed(): Promise<void> {
    await this.#waitUntilEndedOr(() => !this.#hasQueuedPackets());
  }

  async waitUntilDelivered(timeoutMs?: number): Promise<void> {
    const { hci } = this.#context;
    const isDelivered = (): boolean => !this.#hasQueuedPackets() && !hci._aclConnections.get(this.#handle)?.pending;
    await this.#waitUntilEndedOr(isDelivered, timeoutMs);
  }

  end(): void {
    this.#hasEnded = true;
    this.#context.aclWaiter.notifyAll();
  }

  #waitUntilEndedOr(condition: () => boolean, timeoutMs?: number): Promise<boolean> {
    return this.#context.aclWaiter.waitUntil(() => this.#hasEnded || condition(), timeoutMs);
  }

  #hasQueuedPackets(): boolean {
    return this.#context.hci._aclQueue.some((packet) => packet.handle === this.#handle);
  }
}
