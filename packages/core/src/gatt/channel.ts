import type { Connection } from '../att-client/connection.ts';
import type { Target } from '../att-client/target.ts';
import type { Codec } from '../codecs/types.ts';
import { type Characteristic, completeCodec, encodeValue } from '../definitions/characteristic.ts';
import { createCallError } from '../operations/call-errors.ts';
import type { Call } from '../operations/call.ts';
import type { Scope } from '../operations/scope.ts';
import { MAX_VALUE_LENGTH } from '../protocol/att.ts';
import { guardListener } from '../util/emitter.ts';
import { type BleError, checkFunction, invalid } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import { type Cleanup, checkCount } from '../util/timer.ts';
import { type FramingFactory, copyMessage, getFramingSession } from './framing-session.ts';
import { collectPackets } from './packets.ts';
import { getWriteModes } from './read-write.ts';
import { createReplyCollector } from './reply-collector.ts';
import { createDecodingSink, openSubscriptionStream } from './subscribe.ts';
import { type OutgoingMessage, type ReplyHandler, enqueueMessage } from './transmit.ts';
import type { Channel, ChannelOptions, CollectOptions } from './types.ts';

/** The union of the arguments that the overloads of `Gatt.channel` accept. */
export interface ChannelDefinition extends ChannelOptions {
  write: Characteristic;
  notify?: Characteristic;
  framing?: FramingFactory;
  codec?: Partial<Codec<unknown>>;
  writeCodec?: Partial<Codec<unknown>>;
}

interface MatchOptions {
  match?: (reply: unknown) => boolean;
  tagged?: boolean;
}

/**
 * Implements `Gatt.channel`. An outgoing message passes through the codec and then the framing, and incoming packets
 * pass through them in reverse. The channel has no state: framing state belongs to the connection (see
 * framing-session.ts).
 */
export function createChannel(scope: Scope, definition: ChannelDefinition): Channel<unknown, unknown> {
  const { context } = scope;
  const { framing, packetSize } = definition;
  const writeTarget = context.getTarget(definition.write);
  const notifyTarget = definition.notify && context.getTarget(definition.notify);
  const codec = definition.codec && completeCodec(definition.codec);
  const writeCodec = definition.writeCodec ? completeCodec(definition.writeCodec) : codec;
  const maxPacketLength = Math.min(checkCount('packetSize', packetSize, Infinity), MAX_VALUE_LENGTH);
  const window = checkCount('window', definition.window, 1);
  if (framing !== undefined) checkFunction('framing (the factory, not its result)', framing);
  const writeModes = getWriteModes(writeTarget, definition.withResponse, framing ? 'writeWithoutResponse' : 'write');
  const sendDescription = { action: 'Sending to', target: writeTarget, mayWrite: true };
  const requestDescription = { ...sendDescription, action: 'A request to' };

  function requireNotifyTarget(): Target {
    if (!notifyTarget) throw invalid('This channel has no notify characteristic');
    return notifyTarget;
  }

  /** Creates the framing of `connection`, if necessary. It is called from a job, and so after the `onConnect` tasks. */
  function startFraming(connection: Connection): void {
    if (framing) getFramingSession(connection, writeTarget, framing).getOrCreateFraming();
  }

  /** Delivers the incoming messages of `connection` to `sink`, and returns the function that stops the delivery. */
  function attachSink(connection: Connection, sink: Sink<unknown>): Cleanup {
    const target = requireNotifyTarget();
    if (!framing) {
      return connection.notifier.addListener(
        target,
        createDecodingSink(target, codec ?? target.definition.codec, sink),
      );
    }
    const frameSink = codec ? (createDecodingSink(target, codec, sink) as Sink<unknown>) : sink;
    return getFramingSession(connection, writeTarget, framing).addListener(target, frameSink);
  }

  /**
   * Encodes or copies `message` immediately, because the caller may modify it afterwards. The returned function creates
   * the packets when the message is sent, because their size depends on the connection.
   */
  function prepareMessage(message: unknown): OutgoingMessage['createPackets'] {
    if (!framing) {
      const bytes = encodeValue(writeTarget, writeCodec ?? writeTarget.definition.writeCodec, message);
      return (connection, withResponse) =>
        collectPackets(writeTarget, connection.getMaxWriteLength(withResponse, MAX_VALUE_LENGTH), () => [bytes]);
    }
    const payload = writeCodec ? encodeValue(writeTarget, writeCodec, message, Infinity) : copyMessage(message);
    return (connection) => {
      const packetLength = Math.min(maxPacketLength, connection.getMaxWriteLength(false, packetSize));
      return collectPackets(writeTarget, packetLength, () =>
        getFramingSession(connection, writeTarget, framing).getOrCreateFraming().encode(payload, packetLength),
      );
    };
  }

  /** Queues a request whose `handler` receives the replies that `match` accepts. */
  function enqueueRequest(call: Call, message: unknown, { match, tagged }: MatchOptions, handler: ReplyHandler): void {
    if (match !== undefined || tagged) checkFunction('match', match);
    enqueueMessage(scope, call, {
      target: writeTarget,
      writeModes,
      createPackets: prepareMessage(message),
      reply: {
        ...handler,
        handleMessage: (reply) => (!match || match(reply) ? handler.handleMessage(reply) : undefined),
        target: requireNotifyTarget(),
        attachSink(connection, sink) {
          startFraming(connection);
          return attachSink(connection, sink);
        },
        isTagged: tagged,
        window,
      },
    });
  }

  function reportDecodeError(error: BleError): void {
    context.reportError(createCallError(context, { action: 'A packet from', target: notifyTarget }, error));
  }

  return {
    send: (message, options = {}) =>
      scope.startCall(sendDescription, options, (call) => {
        const { onProgress, timeout } = options;
        enqueueMessage(scope, call, {
          target: writeTarget,
          writeModes,
          createPackets: prepareMessage(message),
          stallTimeoutMs: timeout === undefined ? context.timeouts.operation : undefined,
          onProgress: onProgress && guardListener(onProgress, context.reportError),
        });
      }),

    request: (message: unknown, options: MatchOptions = {}) =>
      scope.startCall(requestDescription, options as object, (call) =>
        enqueueRequest(call, message, options, {
          handleMessage: (reply) => ({ result: reply }),
          // `match` implies unrelated traffic, so a packet that cannot be decoded was not necessarily the reply.
          onDecodeError: options.match && reportDecodeError,
        }),
      ),

    collect: (message: unknown, options: CollectOptions<unknown> & MatchOptions) =>
      scope.startCall<never>(requestDescription, options, (call) =>
        enqueueRequest(call, message, options, createReplyCollector(call, options)),
      ),

    messages: async (options = {}) =>
      await openSubscriptionStream(
        scope,
        { target: requireNotifyTarget(), attachSink, checkSupport: startFraming },
        options,
      ),
  };
}
