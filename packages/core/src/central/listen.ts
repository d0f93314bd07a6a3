import type { AdvertisementFormat } from '../adapter/advertisement-format.ts';
import { copyAdvertisement } from '../adapter/advertisement.ts';
import type { CentralContext } from '../adapter/context.ts';
import { normalizeFilter } from '../adapter/scan-filter.ts';
import type { ScanListenerFactory } from '../adapter/scan-stream.ts';
import type { PeripheralProxy } from '../peripheral/types.ts';
import type { AdvertisingReport, ScanFilter } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import { checkOptions } from '../util/deadline.ts';
import { guardListener } from '../util/emitter.ts';
import { type BleError, checkFunction, ignore, toBleError, copyErrorWithDetails } from '../util/errors.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { type Cleanup, checkDuration, startTimer } from '../util/timer.ts';
import { openLossyStream } from './lossy-stream.ts';

/** A value that `central.listen` has decoded from one advertisement. */
export interface DecodedAdvertisement<T> {
  /** The device that sent the advertisement. */
  peripheral: PeripheralProxy;
  /** The decoded value. */
  value: T;
  /** The signal strength in dBm, if the platform reports it. */
  rssi?: number;
}

/** Options of `central.listen`. Without `overflow`, a full buffer discards its oldest values, and reports how many. */
export interface ListenOptions extends StreamOptions {
  /** Only advertisements that match are decoded. Default: all devices. */
  filter?: ScanFilter;
  /**
   * The time in milliseconds after which the stream ends normally. Default: `Infinity`, with which the stream also
   * continues through adapter restarts.
   */
  duration?: number;
  /**
   * Receives a `decode-failed` error for each advertisement that has the format's data but is malformed. By default
   * these are only logged, because any device in range can send them. It also receives the `overflow` error for
   * discarded values, which by default goes to the central's `error` event.
   */
  onError?: (error: BleError) => void;
}

/** Implements `CentralManagerProxy.listen`. */
export async function startListening<T>(
  context: CentralContext,
  getPeripheral: (report: AdvertisingReport) => PeripheralProxy,
  format: AdvertisementFormat<T>,
  options: ListenOptions,
): Promise<Stream<DecodedAdvertisement<T>>> {
  checkOptions(options);
  checkFunction('format.from', format?.from);
  checkFunction('onError', options.onError ?? ignore);
  const durationMs = checkDuration('duration', options.duration, Infinity);
  const onError = options.onError && guardListener(options.onError, context.reportError);
  const handleError = onError ?? context.reportError;

  function decodeReport({ id, advertisement }: AdvertisingReport): T | undefined {
    const toDecodeError = (error: unknown): BleError =>
      copyErrorWithDetails(toBleError(error, 'decode-failed'), { peripheralId: id });
    try {
      return format.from(copyAdvertisement(advertisement), id, (error) => {
        context.log?.(error.message, id);
        onError?.(toDecodeError(error));
      });
    } catch (error) {
      // `from` must not throw on malformed data, so this is a bug in the format and is always reported.
      handleError(toDecodeError(error));
      return undefined;
    }
  }

  const createListener: ScanListenerFactory<DecodedAdvertisement<T>> = ({ push, finish, signal }) => {
    let cancelDurationTimer: Cleanup | undefined;
    onAbort(signal, () => cancelDurationTimer?.());
    return {
      filter: normalizeFilter(options.filter ?? {}),
      isPersistent: durationMs === Infinity,
      onActiveChange() {
        cancelDurationTimer ??= startTimer(durationMs, finish);
      },
      onReport(report) {
        const value = decodeReport(report);
        if (value !== undefined) push({ peripheral: getPeripheral(report), value, rssi: report.rssi });
      },
    };
  };
  return await openLossyStream(context, options, createListener, handleError);
}
