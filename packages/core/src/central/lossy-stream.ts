import type { CentralContext } from '../adapter/context.ts';
import { type ScanListenerFactory, openScanStream } from '../adapter/scan-stream.ts';
import { onAbort } from '../util/abort.ts';
import { BleError } from '../util/errors.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';

/** Losses are counted for this long, so that a consumer that is always too slow does not cause an error per value. */
const REPORT_INTERVAL_MS = 1000;

/**
 * Opens a scan stream in which every value counts. By default, a full buffer discards its oldest value, and `onLoss`
 * receives an `overflow` error with the count: when the consumer resumes, after 1 s, or when the stream ends. An explicit
 * `overflow: 'drop-oldest'` accepts the loss, which is then not reported.
 */
export async function openLossyStream<T>(
  context: CentralContext,
  options: StreamOptions,
  createListener: ScanListenerFactory<T>,
  onLoss: (error: BleError) => void,
): Promise<Stream<T>> {
  if (options.overflow !== undefined) return await openScanStream(context, options, createListener);
  let droppedCount = 0;
  let lastReportedAt = -Infinity;
  let cancelReportTimer: Cleanup | undefined;

  function reportLoss(): void {
    if (droppedCount === 0) return;
    cancelReportTimer?.();
    const hint = "Read faster, raise bufferSize, or accept the loss with overflow: 'drop-oldest'";
    const message = `The stream buffer was full, so ${droppedCount} advertisements were discarded`;
    const error = new BleError('overflow', message, { droppedCount, hint });
    droppedCount = 0;
    lastReportedAt = performance.now();
    onLoss(error);
  }

  function countDroppedValue(): void {
    if (droppedCount === 0) cancelReportTimer = startTimer(REPORT_INTERVAL_MS, reportLoss);
    droppedCount++;
  }

  const createReportingListener: ScanListenerFactory<T> = (controller) => {
    onAbort(controller.signal, reportLoss);
    return createListener(controller);
  };
  const streamOptions = { ...options, overflow: 'drop-oldest' } as const;
  const stream = await openScanStream(context, streamOptions, createReportingListener, countDroppedValue);
  const readNext = stream.next.bind(stream);
  stream.next = () => {
    if (droppedCount > 0 && performance.now() - lastReportedAt >= REPORT_INTERVAL_MS) reportLoss();
    return readNext();
  };
  return stream;
}
