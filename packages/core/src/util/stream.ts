import type { CallOptions } from './deadline.ts';
import { BleError, ignore, invalid, rejectWithCallerStack } from './errors.ts';
import { Queue } from './queue.ts';
import { asyncDispose, asyncIterator } from './symbols.ts';
import { checkCount } from './timer.ts';

/** An active subscription. It ends when it is unsubscribed, its signal aborts, or the application disconnects. */
export interface Subscription extends AsyncDisposable {
  /** Stops delivery synchronously. No further value is delivered even if the device rejects the request to stop. */
  unsubscribe(): Promise<void>;
}

/** A subscription that is consumed with `for await`. It buffers values from its creation; leaving the loop unsubscribes. */
export interface Stream<T> extends Subscription, AsyncIterableIterator<T, never, undefined> {}

/** The options of every call that returns a `Stream`. */
export interface StreamOptions extends CallOptions {
  /** The maximum number of unread values. Default: 1024. */
  bufferSize?: number;
  /**
   * What happens when a value arrives and the buffer is full. With `'error'`, the stream yields the buffered values and
   * then throws `overflow`. With `'drop-oldest'`, it discards the oldest value. Default: `'error'`, except for scans.
   */
  overflow?: 'error' | 'drop-oldest';
}

/** The interface through which a source delivers values to a consumer. */
export interface Sink<T> {
  /** @param isEarly - True for a value that the device sent before the subscription was made. */
  push(value: T, isEarly?: boolean): void;
  /** Whether the source should deliver values that the device sent before the subscription was made. */
  readonly acceptsEarlyValues?: boolean;
  /** Reports an error in a single value. The source continues. */
  fail(error: BleError): void;
  /** Reports that the source has stopped: normally if `error` is absent. */
  end(error?: BleError): void;
}

type ReadResult<T> = IteratorResult<T, never>;

const DEFAULT_BUFFER_SIZE = 1024;

/**
 * Creates a stream, and the sink that feeds it.
 * @param releaseSource - Called when the stream ends before its source does.
 * @param onDropped - Receives each value that `'drop-oldest'` discards.
 */
export function openStream<T>(
  { bufferSize, overflow = 'error' }: StreamOptions,
  releaseSource: () => Promise<void>,
  onDropped: (value: T) => void = ignore,
): [Stream<T>, Sink<T>] {
  const capacity = checkCount('bufferSize', bufferSize, DEFAULT_BUFFER_SIZE);
  if (overflow !== 'error' && overflow !== 'drop-oldest') throw invalid("overflow must be 'error' or 'drop-oldest'");
  const buffer = new Queue<T>();
  /** The `resolve` functions of the `next()` calls that are waiting for a value. */
  const pendingReads: ((result: ReadResult<T> | Promise<ReadResult<T>>) => void)[] = [];
  let hasEnded = false;
  let pendingError: BleError | undefined;

  /** The result of a read after the end. Only the first such read rejects with the error that ended the stream. */
  async function readEnd(): Promise<ReadResult<T>> {
    const error = pendingError;
    pendingError = undefined;
    if (error) await rejectWithCallerStack(error);
    return { done: true, value: undefined as never };
  }

  const sink: Sink<T> = {
    push(value) {
      if (hasEnded) return;
      const resolveRead = pendingReads.shift();
      if (resolveRead) return resolveRead({ done: false, value });
      if (buffer.length >= capacity) {
        if (overflow === 'error') {
          const message = `The stream buffer overflowed: more than ${capacity} values are unread`;
          return sink.fail(new BleError('overflow', message));
        }
        onDropped(buffer.shift());
      }
      buffer.push(value);
    },
    fail(error) {
      sink.end(error);
      // `for await` does not call `return()` after `next()` rejects, so the source must be released here.
      releaseSource().catch(ignore);
    },
    end(error) {
      if (hasEnded) return;
      hasEnded = true;
      pendingError = error;
      if (error?.code === 'aborted') buffer.clear();
      for (const resolveRead of pendingReads.splice(0)) resolveRead(readEnd());
    },
  };

  function unsubscribe(): Promise<void> {
    sink.end();
    buffer.clear();
    pendingError = undefined;
    return releaseSource();
  }

  const stream: Stream<T> = {
    ...createSubscription(unsubscribe),
    next() {
      if (buffer.length > 0) return Promise.resolve({ done: false, value: buffer.shift() });
      return hasEnded ? readEnd() : new Promise((resolve) => pendingReads.push(resolve));
    },
    return: () => unsubscribe().then(readEnd, readEnd),
    [asyncIterator]: () => stream,
  };
  return [stream, sink];
}

/** Creates a subscription whose disposal never rejects: the listener is removed however the device responds. */
export function createSubscription(unsubscribe: () => Promise<void>): Subscription {
  return { unsubscribe, [asyncDispose]: () => unsubscribe().catch(ignore) };
}
