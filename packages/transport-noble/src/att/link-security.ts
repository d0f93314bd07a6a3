import { ignore } from 'blueproxy/transport';
import { BleError } from 'blueproxy';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { type Bearer, CHANNEL } from './bearer.ts';

const SECURITY_REQUEST = 0x0b;
/** Pairing Failed, with the reason Authentication Requirements. */
const PAIRING_FAILED = Buffer.of(0x05, 0x03);
/** How long the kernel has to respond to a Security Request on a shared link. */
const KERNEL_RESPONSE_TIMEOUT_MS = 700;
/** Shorter than the default timeout of a call, so that the call's error can name the cause. */
const PAIRING_RESPONSE_TIMEOUT_MS = 5000;

/** Decides when one link pairs. The bearer performs the pairing. */
export class LinkSecurity {
  isEncrypted = false;
  readonly #bearer: Bearer;
  readonly #waiter = new ConditionWaiter();
  #isPairing = false;
  #hasAttemptedPairing = false;
  #hasEnded = false;
  #receivedPacketCount = 0;

  constructor(bearer: Bearer) {
    this.#bearer = bearer;
  }

  /**
   * Starts a pairing, or joins the one in progress. Resolves with whether the link is encrypted afterwards.
   * @throws BleError `pairing-failed` if the device stops responding. A late response still completes the pairing.
   */
  async pair(): Promise<boolean> {
    if (!this.#isPairing) {
      this.#isPairing = true;
      this.#hasAttemptedPairing = true;
      this.#bearer.startPairing();
    }
    while (this.#isPairing && !this.#hasEnded) {
      const packetCount = this.#receivedPacketCount;
      const hasProgressed = (): boolean =>
        !this.#isPairing || this.#hasEnded || this.#receivedPacketCount > packetCount;
      if (await this.#waiter.waitUntil(hasProgressed, PAIRING_RESPONSE_TIMEOUT_MS)) continue;
      throw new BleError(
        'pairing-failed',
        `The device did not respond to pairing within ${PAIRING_RESPONSE_TIMEOUT_MS} ms`,
        {
          reason: 'no-response',
          hint: 'It may have a bond with this adapter, for which noble has no keys. Remove the bond on the device',
        },
      );
    }
    return this.isEncrypted;
  }

  handleEncryptionChange(isEncrypted: boolean): void {
    this.isEncrypted = isEncrypted;
    this.#isPairing = false;
    this.#waiter.notifyAll();
  }

  /** Handles a packet on the Security Manager channel. */
  handlePacket(data: Buffer): void {
    this.#receivedPacketCount++;
    this.#waiter.notifyAll();
    if (data[0] === SECURITY_REQUEST) void this.#handleSecurityRequest();
  }

  end(): void {
    this.#hasEnded = true;
    this.#waiter.notifyAll();
  }

  /** A device that receives no response disconnects after 30 s, and some serve no requests until then. */
  async #handleSecurityRequest(): Promise<void> {
    if (this.#bearer.isShared) {
      // Two concurrent pairings would both fail. A further packet shows that the kernel has started one.
      const initialPacketCount = this.#receivedPacketCount;
      await this.#waiter.waitUntil(() => this.#hasEnded, KERNEL_RESPONSE_TIMEOUT_MS);
      if (this.#receivedPacketCount !== initialPacketCount || this.isEncrypted) return;
    }
    if (this.#isPairing || this.#hasEnded) return;
    if (this.#hasAttemptedPairing || this.isEncrypted) this.#bearer.send(CHANNEL.security, PAIRING_FAILED);
    else await this.pair().catch(ignore);
  }
}
