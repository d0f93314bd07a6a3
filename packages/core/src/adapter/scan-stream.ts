import { onAbort } from '../util/abort.ts';
import { type BleError, abortedBy } from '../util/errors.ts';
import { type Sink, type Stream, type StreamOptions, openStream } from '../util/stream.ts';
import type { CentralContext } from './context.ts';
import type { ScanListener } from './scanner.ts';

/** The producer's side of a scan stream. */
export interface ScanStreamController<T> {
  push: Sink<T>['push'];
  /** Ends the stream without an error. */
  finish(): void;
  /** Aborts when the stream ends, for any reason. */
  signal: AbortSignal;
}

/** Creates the scan listener that produces a stream's values. The stream supplies `onError`. */
export type ScanListenerFactory<T> = (controller: ScanStreamController<T>) => Omit<ScanListener, 'onError'>;

/**
 * Opens a stream whose values come from a listener on the shared scan, and resolves once the scan is active. The stream
 * ends normally when the central is closed, and with `aborted` when `options.signal` aborts.
 *
 * @param onDropped - Receives each value that the 'drop-oldest' overflow policy discards.
 */
export async function openScanStream<T>(
  { adapter, scanner, policy }: CentralContext,
  options: StreamOptions,
  createListener: ScanListenerFactory<T>,
  onDropped?: (value: T) => void,
): Promise<Stream<T>> {
  const lifetimeController = new AbortController();
  const { signal } = lifetimeController;
  const [stream, sink] = openStream<T>(options, async () => lifetimeController.abort(null), onDropped);
  const endStream = (error?: BleError): void => {
    sink.end(error);
    lifetimeController.abort(null);
  };
  try {
    await adapter.runOperation('Starting a scan', options, policy.timeouts.operation, async () => {
      const listener = createListener({ push: sink.push, finish: () => endStream(), signal });
      await scanner.addListener({ ...listener, onError: endStream }, signal).catch((error: unknown) => {
        // If the stream was finished before the scan became active, the caller gets an ended stream and no error.
        if (!signal.aborted) throw error;
      });
    });
  } catch (error) {
    endStream();
    throw error;
  }
  const removeCloseListener = onAbort(adapter.lifetime, () => endStream());
  onAbort(signal, removeCloseListener);
  const removeAbortListener = onAbort(options.signal, () => endStream(abortedBy(options.signal!)));
  onAbort(signal, removeAbortListener);
  return stream;
}
