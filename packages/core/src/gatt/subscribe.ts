import type { Target } from '../att-client/target.ts';
import type { Codec } from '../codecs/types.ts';
import { decodeValue } from '../definitions/characteristic.ts';
import type { Scope } from '../operations/scope.ts';
import { Subscriber, type SubscriptionSource } from '../operations/subscriber.ts';
import type { Bytes } from '../util/bytes.ts';
import type { CallOptions } from '../util/deadline.ts';
import type { BleError } from '../util/errors.ts';
import { type Sink, type Stream, type StreamOptions, openStream } from '../util/stream.ts';

/**
 * Creates a subscriber and starts the call that subscribes it.
 *
 * @returns The promise of that call, and an `unsubscribe` function that may be used even while the call is pending.
 */
export function startSubscription<T>(
  scope: Scope,
  source: SubscriptionSource<T>,
  sink: Sink<T>,
  options: CallOptions,
): [startPromise: Promise<void>, unsubscribe: () => Promise<void>] {
  const subscriber = new Subscriber(scope, source, sink);
  const startPromise = scope.startCall<void>({ action: 'Subscribing to', target: source.target }, options, (call) => {
    subscriber.isBoundToLink = scope.connection !== undefined || call.requiresOpenLink;
    subscriber.enqueueStartJob(scope, call);
    call.settleCallbacks.push((failure) => {
      if (failure) subscriber.cancel(failure.error);
      else subscriber.markEstablished(options.signal);
    });
    scope.context.subscriptions.add(subscriber);
  });
  return [startPromise, () => subscriber.unsubscribe()];
}

/**
 * Subscribes to `source`, and resolves with a stream of its values.
 *
 * @param onError - Receives the errors of single values, such as `decode-failed`. Without it, they end the stream.
 */
export async function openSubscriptionStream<T>(
  scope: Scope,
  source: SubscriptionSource<T>,
  options: StreamOptions,
  onError?: Sink<T>['fail'],
): Promise<Stream<T>> {
  const [stream, sink] = openStream<T>(options, (): Promise<void> => unsubscribe());
  const [startPromise, unsubscribe] = startSubscription(
    scope,
    source,
    { ...sink, fail: onError ?? sink.fail },
    options,
  );
  await startPromise;
  return stream;
}

/** Returns a sink for bytes that passes the decoded values to `sink`, and each `decode-failed` error to `sink.fail`. */
export function createDecodingSink<T>(target: Target, codec: Codec<T>, sink: Sink<T>): Sink<Bytes> {
  return {
    ...sink,
    push(bytes) {
      let value: T;
      try {
        value = decodeValue(target, codec, bytes);
      } catch (error) {
        return sink.fail(error as BleError);
      }
      sink.push(value);
    },
  };
}
