import type { ServiceInfo } from '../att-client/service-info.ts';
import type { CachePolicy } from '../att-client/value-cache.ts';
import type { Codec } from '../codecs/types.ts';
import type { Characteristic, Profile, ValueOf, WriteValueOf } from '../definitions/characteristic.ts';
import type { Framing } from '../framings/types.ts';
import type { Property } from '../protocol/types.ts';
import type { UuidLike } from '../protocol/uuid.ts';
import type { Bytes, Input } from '../util/bytes.ts';
import type { CallOptions } from '../util/deadline.ts';
import type { BleError } from '../util/errors.ts';
import type { Stream, StreamOptions, Subscription } from '../util/stream.ts';

/** A readable characteristic or descriptor. */
export interface ReadProxy<T> {
  /**
   * Reads and decodes the value, connecting and discovering its service if necessary. Concurrent reads share one
   * request, unless a write or a task was requested between them.
   *
   * @param options - `cachePolicy` determines whether a cached value may be returned, in which case the call neither
   *   connects nor sends a request. Default: `'never'`.
   * @returns The decoded value. Each caller gets its own copy.
   * @throws BleError `not-permitted` if the device does not allow reading, `refused` for another ATT error response,
   *   `decode-failed` if the codec throws, or one of the errors that {@link Gatt} lists.
   */
  read(options?: CallOptions & { cachePolicy?: CachePolicy }): Promise<T>;
}

/** A writable characteristic or descriptor. */
export interface WriteProxy<T> {
  /**
   * Encodes and writes a value, connecting and discovering its service if necessary. It resolves when the device has
   * acknowledged the write or, without a response, when the platform has accepted the packet. A write that may have
   * reached the device is never retried: check `maybeSent` on the error.
   *
   * @param value - It is encoded immediately, so the caller may modify it afterwards.
   * @param options - `withResponse` selects the type of write. By default a response is used if both the definition and
   *   the device allow it. `latestOnly` (default false, useful for a slider) replaces an earlier `latestOnly` write to
   *   this attribute that is still queued; the earlier call then resolves without being sent.
   * @throws BleError `encode-failed` if the codec throws, `too-long` above 512 bytes (or above MTU − 3 without a
   *   response), `not-permitted` if the definition or the device does not allow this type of write, `refused` for
   *   another ATT error response, or one of the errors that {@link Gatt} lists.
   */
  write(value: Input<T>, options?: CallOptions & { withResponse?: boolean; latestOnly?: boolean }): Promise<void>;
}

/** Options of `subscribe` and `notifications`. */
export interface NotifyOptions {
  /**
   * A task that sends the device's "start" command. It runs after notifications have been enabled: on every connection,
   * and after Service Changed. If its first run fails, the subscribing call rejects. If a later run fails, the
   * connection attempt fails, and the third such failure in a row ends the subscription.
   */
  onSubscribed?: Task;
  /**
   * A task that sends the device's "stop" command. It runs before notifications are disabled, including at
   * `disconnect()` and `close()`, but only if the link is still open. It has the operation timeout, and its failure
   * goes to the central's `error` event.
   */
  onUnsubscribing?: Task;
  /** Called once for each link loss that the subscription survives, at the time of the loss. Values may be missed. */
  onGap?: () => void;
  /**
   * An inactivity timeout in milliseconds. If no value arrives for this long, whether or not the device is connected,
   * the subscription ends with `timeout`. Default: no limit.
   */
  silenceTimeout?: number;
}

/**
 * A characteristic that sends notifications or indications. All subscribers share one subscription on the device.
 *
 * A subscription keeps the link open, and reconnects after a link loss. One that is created inside a task or with
 * `connect: false` does not reconnect: it ends with `disconnected` when the link is lost.
 */
export interface NotifyProxy<T> {
  /** True while notifications are enabled on the device, on the current connection. */
  readonly isNotifying: boolean;
  /**
   * Enables notifications and calls `listener` with each decoded value.
   *
   * @param listener - Its exceptions go to the central's `error` event, and do not end the subscription.
   * @param options - `timeout` applies only to subscribing, whereas `signal` also ends the subscription later.
   *   `onError` receives each `decode-failed` error, and the error that ends the subscription unless `signal` caused
   *   it. Default: the central's `error` event.
   * @returns The subscription, once notifications are enabled and `onSubscribed` has finished.
   * @throws BleError `not-permitted` if the characteristic cannot notify, `refused` for an ATT error response, or one
   *   of the errors that {@link Gatt} lists. An exception from `onSubscribed` is rethrown.
   */
  subscribe(
    listener: (value: T) => void,
    options?: CallOptions & NotifyOptions & { onError?: (error: BleError) => void },
  ): Promise<Subscription>;
  /**
   * Like `subscribe`, but returns the values as a stream for `for await`. Leaving the loop unsubscribes.
   *
   * @param options - `onError` receives each `decode-failed` error. Without it, such an error ends the stream.
   * @returns The stream, which buffers values from the moment that notifications are enabled.
   * @throws BleError The same errors as `subscribe`. Iteration throws the error that ends the subscription, or
   *   `overflow` if more than `bufferSize` values are unread.
   */
  notifications(options?: StreamOptions & NotifyOptions & { onError?: (error: BleError) => void }): Promise<Stream<T>>;
}

/**
 * The typed client for one characteristic. It has `read`, `write`, and `subscribe` with `notifications`, only as far as
 * the definition's `properties` allow them.
 */
export type CharacteristicProxy<C extends Characteristic> = {
  /**
   * Returns a proxy that reads and writes one of the characteristic's descriptors as raw bytes. It sends no request.
   * Writing descriptor 2902 rejects with `not-permitted`, because subscriptions manage it.
   *
   * @param uuid - The descriptor's UUID.
   * @throws BleError `invalid-argument` if `uuid` is malformed.
   */
  descriptor(uuid: UuidLike): ReadProxy<Bytes> & WriteProxy<Bytes>;
} & IfHasProperty<C, 'read', ReadProxy<ValueOf<C>>> &
  IfHasProperty<C, 'write' | 'writeWithoutResponse', WriteProxy<WriteValueOf<C>>> &
  IfHasProperty<C, 'notify' | 'indicate', NotifyProxy<ValueOf<C>>>;

/** `Proxy` if `C` has any of the properties `P`. Otherwise `unknown`, which adds nothing to an intersection. */
type IfHasProperty<C extends Characteristic, P extends Property, Proxy> = [
  Extract<C['properties'][number], P>,
] extends [never]
  ? unknown
  : Proxy;

/** Options of `Channel.collect`. */
export interface CollectOptions<In> extends CallOptions {
  /** Called with each matching reply. Return true for the last one, which is included in the result. */
  until: (reply: In) => boolean;
  /**
   * An inactivity timeout in milliseconds, which starts when the request has been sent. If no matching reply arrives
   * for this long, the call rejects with `timeout`. Default: no limit.
   */
  silenceTimeout?: number;
  /** Declares that `match` rejects the replies to all other requests, as for `Channel.request`. Default: false. */
  tagged?: boolean;
}

/** Options that apply to every form of `Gatt.channel`. */
export interface ChannelOptions {
  /**
   * Whether packets are written with a response. By default, a channel with a framing prefers writes without response
   * and any other prefers writes with a response, as far as the definition and the device allow.
   */
  withResponse?: boolean;
  /** How many `tagged` requests may wait for their replies concurrently. Default: 1. */
  window?: number;
  /**
   * The maximum packet length in bytes for a channel with a framing. It is also limited to MTU − 3 if the platform
   * reports the MTU. Default: MTU − 3, or 20 if the MTU is unknown.
   */
  packetSize?: number;
}

/**
 * Sends messages of type `Out` and receives messages of type `In`, over a control point or a UART-like pair of
 * characteristics. It keeps the link open only during a call, or while a `messages()` stream is open.
 */
export interface Channel<Out, In> {
  /**
   * Splits a message into packets and sends them with flow control. The packets of two messages never interleave, but
   * reads may run between them. If the call fails when only part of the message has been sent, the link is closed,
   * because the device would append the next message to that part.
   *
   * @param message - It is copied or encoded immediately, so the caller may modify it afterwards.
   * @param options - Without `timeout`, the operation timeout applies to each packet of this message and of those queued
   *   before it, so that a long upload fails only if it stalls.
   *   `onProgress` is called after each packet with the sent and total byte counts, including framing
   *   bytes.
   * @throws BleError `encode-failed` if the codec or framing throws, `too-long` if a packet exceeds the limit,
   *   `not-permitted`, `refused`, or one of the errors that {@link Gatt} lists. The error has `maybeSent`.
   */
  send(
    message: Out | Input<Out>,
    options?: CallOptions & { onProgress?: (sent: number, total: number) => void },
  ): Promise<void>;
  /**
   * Sends a request and resolves with the first reply that `match` accepts. Because `match` is a type guard, the result
   * has the narrower type. Otherwise it behaves like the general overload.
   */
  request<Reply extends In>(
    message: Out | Input<Out>,
    options: CallOptions & { match: (reply: In) => reply is Reply; tagged?: boolean },
  ): Promise<Reply>;
  /**
   * Enables notifications, sends a request, and resolves with its reply. Requests to one characteristic run one at a
   * time, except as `window` allows. If an untagged request fails after it was sent, the link is closed, because its
   * late reply would be taken for the reply to the next request.
   *
   * @param message - The request.
   * @param options - `match` selects the reply; by default it is the first message that arrives. `tagged` (default
   *   false) requires `match`, and declares that it rejects the replies to all other requests, for example by sequence
   *   number.
   * @returns The first matching message that arrives after sending has begun.
   * @throws BleError The errors of `send`, `invalid-argument` if the channel has no `notify` characteristic, or
   *   `decode-failed` if there is no `match` and a packet cannot be decoded. An exception from `match` is rethrown.
   */
  request(
    message: Out | Input<Out>,
    options?: CallOptions & { match?: (reply: In) => boolean; tagged?: boolean },
  ): Promise<In>;
  /**
   * Sends a request and collects the replies that `match` accepts. Because `match` is a type guard, the replies have
   * the narrower type. Otherwise it behaves like the general overload.
   */
  collect<Reply extends In>(
    message: Out | Input<Out>,
    options: CollectOptions<Reply> & { match: (reply: In) => reply is Reply },
  ): Promise<Reply[]>;
  /**
   * Like `request`, for a request that has several replies.
   *
   * @param message - The request.
   * @param options - `until` identifies the last reply. `match` selects the replies; by default every message is one.
   * @returns All matching replies, up to and including the one for which `until` returns true.
   * @throws BleError The errors of `request`, `decode-failed` if any packet cannot be decoded, or `overflow` after
   *   100,000 replies. An exception from `match` or `until` is rethrown.
   */
  collect(message: Out | Input<Out>, options: CollectOptions<In> & { match?: (reply: In) => boolean }): Promise<In[]>;
  /**
   * Subscribes to every incoming message, including the replies to requests. Like any subscription, it reconnects after
   * a link loss. A packet that cannot be decoded ends the stream with `decode-failed`.
   *
   * @returns The stream, once notifications are enabled.
   * @throws BleError `invalid-argument` if the channel has no `notify` characteristic, or an error of `subscribe`.
   */
  messages(options?: StreamOptions): Promise<Stream<In>>;
}

/**
 * A function that has exclusive access to one connection while it runs.
 *
 * @param gatt - The task must make its calls through this object. A call on the outer peripheral would wait for the
 *   task to end. Once the task has ended, calls through this object reject with `closed`.
 * @param signal - Aborts when the task times out or is aborted, or when the link ends. If the link is still open, the
 *   task then has one operation timeout in which to make calls that clean up.
 */
export type Task<T = void> = (gatt: Gatt, signal: AbortSignal) => Promise<T>;

/**
 * Access to the attributes of a device. A `PeripheralProxy` implements it, and so does the `gatt` parameter of a task,
 * so code that accepts a `Gatt` works in both.
 *
 * Every call connects and discovers as necessary. Its default `timeout` is `timeouts.operation` (10 s) if the
 * peripheral is connected, and otherwise `timeouts.connect` (30 s). Every call may reject with a `BleError` that has
 * one of these codes:
 *
 * - `timeout`, `aborted`, `closed`, `invalid-argument`, or `overflow` if 100,000 calls are queued already
 * - `adapter-off`, `adapter-unavailable` or `permission-denied`
 * - `peripheral-not-found`, `connect-failed`, `connection-limit` or `disconnected`
 * - for an attribute: `service-not-found`, `characteristic-not-found`, `descriptor-not-found`, `pairing-required`,
 *   `pairing-failed` or `unsupported`
 */
export interface Gatt {
  /**
   * Returns the typed proxy for a characteristic. It sends no request, and returns the same proxy each time for the
   * same definition object.
   *
   * @param definition - A result of `defineCharacteristic`.
   * @throws BleError `invalid-argument` if `definition` is not a characteristic definition.
   */
  characteristic<C extends Characteristic>(definition: C): CharacteristicProxy<C>;
  /**
   * Returns a proxy for each characteristic of a profile, under the same keys. It sends no request.
   *
   * @param profile - Definitions by name. Errors and the log use the key for a definition that has no `name`.
   * @throws BleError `invalid-argument` if a value is not a characteristic definition.
   */
  profile<P extends Profile>(profile: P): { [K in keyof P]: CharacteristicProxy<P[K]> };
  /**
   * Creates a channel whose messages are converted by codecs. The codecs apply to whole frames if there is a `framing`,
   * and otherwise to single packets. No form of `channel` sends a request.
   *
   * @param definition - `write` and `notify` are the characteristics; without `notify`, the channel can only `send`.
   *   `framing` is a factory, which is called for each connection. `writeCodec` defaults to `codec`.
   * @throws BleError `invalid-argument` if `definition` is malformed, or `not-permitted` if the definition of `write`
   *   does not allow the type of write.
   */
  channel<In, Out = In>(
    definition: ChannelOptions & {
      write: Characteristic;
      notify?: Characteristic;
      framing?: () => Framing<Uint8Array, Bytes>;
      codec: Partial<Codec<In>>;
      writeCodec?: Partial<Codec<Out>>;
    },
  ): Channel<Out, In>;
  /**
   * Creates a framed channel that encodes outgoing messages with `writeCodec`, and returns incoming frames as bytes.
   */
  channel<Out>(
    definition: ChannelOptions & {
      write: Characteristic;
      notify?: Characteristic;
      framing: () => Framing<Uint8Array, Bytes>;
      writeCodec: Partial<Codec<Out>>;
    },
  ): Channel<Out, Bytes>;
  /** Creates a channel of single packets, encoded with `writeCodec` and decoded with the codec of `notify`. */
  channel<Out, N extends Characteristic>(
    definition: ChannelOptions & {
      write: Characteristic;
      notify?: N;
      framing?: undefined;
      writeCodec: Partial<Codec<Out>>;
    },
  ): Channel<Out, ValueOf<N>>;
  /** Creates a channel whose `framing` splits messages into packets and reassembles them, with no codec. */
  channel<Out, In>(
    definition: ChannelOptions & { write: Characteristic; notify?: Characteristic; framing: () => Framing<Out, In> },
  ): Channel<Out, In>;
  /** Creates a channel in which each packet is one message, converted by the codecs of the two definitions. */
  channel<W extends Characteristic, N extends Characteristic>(
    definition: ChannelOptions & { write: W; notify: N },
  ): Channel<WriteValueOf<W>, ValueOf<N>>;
  /**
   * Runs a sequence of calls on one connection with no other call in between, as for a read-modify-write. The task
   * starts after all earlier calls, and later calls wait until it ends. It is never retried.
   *
   * @param task - It must use its `gatt` parameter for all calls, including nested `exclusive` calls.
   * @param options - `timeout` covers both the wait and the whole task.
   * @returns The task's result.
   * @throws The task's exception, or a BleError that {@link Gatt} lists. `maybeSent` covers all writes of the task.
   */
  exclusive<T>(task: Task<T>, options?: CallOptions): Promise<T>;
  /**
   * Checks whether the device has a characteristic, discovering only its service.
   *
   * @returns False if the service or the characteristic is absent. Its properties are not compared.
   * @throws BleError One of the errors that {@link Gatt} lists.
   */
  has(definition: Characteristic, options?: CallOptions): Promise<boolean>;
  /**
   * Discovers all services, characteristics and descriptors. Reads, writes and subscriptions do not require this.
   *
   * @returns The primary services in handle order.
   * @throws BleError One of the errors that {@link Gatt} lists.
   */
  discover(options?: CallOptions): Promise<ServiceInfo[]>;
  /**
   * Returns the maximum length of one write, connecting if necessary.
   *
   * @param options - `withResponse` selects the type of write. Default: true.
   * @returns The length in bytes: 512 with a response. Without one it is MTU − 3 (at most 512), or 20 if the platform
   *   does not report the MTU.
   * @throws BleError One of the errors that {@link Gatt} lists.
   */
  maxWriteLength(options?: CallOptions & { withResponse?: boolean }): Promise<number>;
}
