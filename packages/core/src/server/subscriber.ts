import { checkLength, packetLimit } from '../protocol/att.ts';
import type { Session } from '../transport/peripheral-transport.ts';
import { type Bytes, copyBytes } from '../util/bytes.ts';
import { ignore, toBleError } from '../util/errors.ts';
import type { Cleanup } from '../util/timer.ts';
import { releaseResponses } from './background-handler.ts';

/** One central's subscription to one characteristic of a `GattServer`. */
export class ServedSubscriber {
  readonly #session: Session;
  readonly #onClose: Cleanup;
  #isClosed = false;
  /** Resolves when the last queued message is sent. Only a message of several packets starts a queue. */
  #queueTail?: Promise<void>;
  /** The transport's function that sends one notification. It is replaced if the session subscribes again. */
  send: (bytes: Bytes) => Promise<void>;

  constructor(session: Session, send: (bytes: Bytes) => Promise<void>, onClose: Cleanup) {
    this.send = send;
    this.#session = session;
    this.#onClose = onClose;
  }

  close(): void {
    this.#isClosed = true;
    this.#onClose();
  }

  /** Sends the packets of one message without interleaving others. If one is `too-long`, none is sent. */
  async sendMessage(packets: readonly Bytes[]): Promise<void> {
    for (const packet of packets) checkLength(packet, packetLimit(this.#session.mtu));
    releaseResponses(this.#session);
    if (!this.#queueTail && packets.length === 1) return this.#sendPackets(packets);
    // `#queueTail` is set before the first packet is sent, because its delivery may trigger the next message.
    const result = Promise.resolve(this.#queueTail).then(() => this.#sendPackets(packets));
    const queueTail: Promise<void> = result.catch(ignore).then(() => {
      if (this.#queueTail === queueTail) this.#queueTail = undefined;
    });
    this.#queueTail = queueTail;
    return result;
  }

  async #sendPackets(packets: readonly Bytes[]): Promise<void> {
    try {
      for (const packet of packets) {
        if (!this.#isClosed) await this.send(copyBytes(packet));
      }
    } catch (error) {
      // A failure to notify a central that has disconnected or unsubscribed is not an error.
      if (!this.#isClosed) throw toBleError(error, 'refused');
    }
  }
}
