// Holds the state that channels keep for each connection. A framing is stateful (reassembly buffer, sequence numbers),
// so all channels with the same write characteristic and the same framing factory share one instance. The state is
// keyed weakly by `Connection`, so every reconnect starts with a new framing.
import type { Connection } from '../att-client/connection.ts';
import type { Target } from '../att-client/target.ts';
import { createCodecError } from '../definitions/characteristic.ts';
import type { Framing } from '../framings/types.ts';
import { type Bytes, isBytes } from '../util/bytes.ts';
import { BleError, ignore, toBleError } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import type { Cleanup } from '../util/timer.ts';

export type FramingFactory = () => Framing<unknown, unknown>;

/** Copies the byte arrays in a message, including those in arrays and plain objects up to `maxDepth` levels deep. */
export function copyMessage(message: unknown, maxDepth = 4): unknown {
  if (isBytes(message)) return new Uint8Array(message);
  if (!message || maxDepth === 0) return message;
  if (Array.isArray(message)) return message.map((element) => copyMessage(element, maxDepth - 1));
  if (Object.getPrototypeOf(message) !== Object.prototype) return message;
  return Object.fromEntries(Object.entries(message).map(([key, value]) => [key, copyMessage(value, maxDepth - 1)]));
}

/** Limits the packets that a reassembler buffers until it has its framing. */
const MAX_DEFERRED_PACKET_COUNT = 10_000;

/** Reassembles one characteristic's packets into messages. The framing decodes each packet once for all listeners. */
class Reassembler {
  /** Copy-on-write, so that a listener can be added or removed during a delivery. */
  #sinks: Sink<unknown>[] = [];
  #removePacketListener: Cleanup = ignore;
  /** For error messages. It is a secret target if any listener has used one. */
  #target?: Target;
  #framing?: Framing<unknown, unknown>;
  /** The packets that arrived before the framing existed, because an `onConnect` task enabled the notifications. */
  #deferredPackets: [packet: Bytes, isEarly: boolean | undefined][] = [];

  /** Sets the framing, and decodes the deferred packets. */
  start(framing: Framing<unknown, unknown>): void {
    this.#framing = framing;
    for (const [packet, isEarly] of this.#deferredPackets.splice(0)) this.#decodePacket(packet, isEarly, true);
  }

  endListeners(error?: BleError): void {
    for (const sink of this.#sinks) sink.end(error);
  }

  addListener(connection: Connection, target: Target, sink: Sink<unknown>): Cleanup {
    if (!this.#target?.secret) this.#target = target;
    connection.notifier.applySecretFlag(target);
    if (this.#sinks.length === 0) {
      // Packets may have been missed while there was no listener, so any partial message is discarded.
      this.#framing?.reset?.();
      this.#deferredPackets = [];
      this.#removePacketListener = connection.notifier.addListener(target, {
        acceptsEarlyValues: true,
        push: (packet, isEarly) =>
          this.#framing ? this.#decodePacket(packet, isEarly) : this.#deferPacket(packet, isEarly),
        fail: ignore,
        end: (error) => this.endListeners(error),
      });
    }
    this.#sinks = [...this.#sinks, sink];
    return () => {
      this.#sinks = this.#sinks.filter((otherSink) => otherSink !== sink);
      if (this.#sinks.length === 0) this.#removePacketListener();
    };
  }

  #deferPacket(packet: Bytes, isEarly?: boolean): void {
    if (this.#deferredPackets.length < MAX_DEFERRED_PACKET_COUNT) {
      this.#deferredPackets.push([packet, isEarly]);
      return;
    }
    const message = `More than ${MAX_DEFERRED_PACKET_COUNT} packets arrived during the onConnect tasks`;
    for (const sink of this.#sinks) sink.fail(new BleError('overflow', message));
  }

  /** @param isDeferred - Such a packet may belong to a task's handshake in another format, so it need not decode. */
  #decodePacket(packet: Bytes, isEarly?: boolean, isDeferred = false): void {
    // An early packet with no recipient is not decoded. As a partial message, it would corrupt the next reply.
    if (this.#getRecipients(isEarly).length === 0) return;
    try {
      for (const message of this.#framing!.decode(new Uint8Array(packet))) {
        for (const sink of this.#getRecipients(isEarly)) sink.push(copyMessage(message));
      }
    } catch (error) {
      if (isDeferred) return;
      for (const sink of this.#getRecipients(isEarly))
        sink.fail(createCodecError('decode', this.#target!, error, packet));
    }
  }

  /** @param isEarly - True for a packet that the device sent before the first subscription on this link. */
  #getRecipients(isEarly?: boolean): Sink<unknown>[] {
    return isEarly ? this.#sinks.filter((sink) => sink.acceptsEarlyValues) : this.#sinks;
  }
}

/**
 * The framing state for one connection, one write characteristic and one framing factory.
 *
 * Invariant: only a job that uses the channel calls the factory. Listeners are attached before the `onConnect` tasks
 * run, and the factory may read what those tasks set, such as a session key.
 */
class FramingSession {
  /** Encodes all outgoing messages, and decodes the first notify characteristic that gets a listener. */
  #framing?: Framing<unknown, unknown>;
  /** By the `Target.key` of the notify characteristic. */
  readonly #reassemblers = new Map<string, Reassembler>();
  readonly #connection: Connection;
  readonly #createFraming: FramingFactory;

  constructor(connection: Connection, createFraming: FramingFactory) {
    this.#connection = connection;
    this.#createFraming = createFraming;
  }

  /** Returns the framing. The first call creates it, and starts decoding. If the factory throws, the listeners end. */
  getOrCreateFraming(): Framing<unknown, unknown> {
    if (this.#framing) return this.#framing;
    const reassemblers = [...this.#reassemblers.values()];
    try {
      this.#framing = this.#createFraming();
      reassemblers.forEach((reassembler, index) => this.#startReassembler(reassembler, index));
      return this.#framing;
    } catch (cause) {
      const error = toBleError(cause, 'decode-failed');
      for (const reassembler of reassemblers) reassembler.endListeners(error);
      throw error;
    }
  }

  /** Delivers the messages of `notifyTarget` to `sink`, and returns the function that stops the delivery. */
  addListener(notifyTarget: Target, sink: Sink<unknown>): Cleanup {
    let reassembler = this.#reassemblers.get(notifyTarget.key);
    if (!reassembler) {
      reassembler = new Reassembler();
      if (this.#framing) this.#startReassembler(reassembler, this.#reassemblers.size);
      this.#reassemblers.set(notifyTarget.key, reassembler);
    }
    return reassembler.addListener(this.#connection, notifyTarget, sink);
  }

  #startReassembler(reassembler: Reassembler, index: number): void {
    // Each further characteristic gets its own framing, or packets from both would be combined into one message.
    reassembler.start(index === 0 ? this.#framing! : this.#createFraming());
  }
}

/** The channel state for one connection and one write characteristic. */
interface ChannelState {
  readonly sessions: WeakMap<FramingFactory, FramingSession>;
  /** For each notify characteristic, the function that removes the listener which `retainListener` added last. */
  readonly retainedListeners: Map<string, Cleanup>;
}

/** The inner maps are keyed by the `Target.key` of the write characteristic. */
const statesByConnection = /* @__PURE__ */ new WeakMap<Connection, Map<string, ChannelState>>();

function getChannelState(connection: Connection, writeTarget: Target): ChannelState {
  const states = statesByConnection.get(connection) ?? new Map<string, ChannelState>();
  const state = states.get(writeTarget.key) ?? { sessions: new WeakMap(), retainedListeners: new Map() };
  states.set(writeTarget.key, state);
  statesByConnection.set(connection, states);
  return state;
}

/** Returns the shared session for these arguments, creating it on first use. */
export function getFramingSession(
  connection: Connection,
  writeTarget: Target,
  createFraming: FramingFactory,
): FramingSession {
  const { sessions } = getChannelState(connection, writeTarget);
  const session = sessions.get(createFraming) ?? new FramingSession(connection, createFraming);
  sessions.set(createFraming, session);
  return session;
}

/**
 * Adds a listener that discards its messages and stays for the rest of the connection, replacing that of the previous
 * request. Notifications thus stay enabled between requests, and the framing misses no packet that arrives between
 * them.
 */
export function retainListener(
  connection: Connection,
  writeTarget: Target,
  notifyTarget: Target,
  addListener: (sink: Sink<unknown>) => Cleanup,
): void {
  const { retainedListeners } = getChannelState(connection, writeTarget);
  // The new listener is added first, because the framing is reset whenever it has had no listener.
  const removeListener = addListener({ push: ignore, fail: ignore, end: ignore });
  const removePreviousListener = retainedListeners.get(notifyTarget.key);
  removePreviousListener?.();
  retainedListeners.set(notifyTarget.key, removeListener);
}
