import type { CentralContext } from '../adapter/context.ts';
import { normalizeFilter } from '../adapter/scan-filter.ts';
import { openScanStream } from '../adapter/scan-stream.ts';
import { onAbort } from '../util/abort.ts';
import { ignore } from '../util/errors.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { type Cleanup, checkDuration, startTimer } from '../util/timer.ts';
import type { PeripheralProxy } from './types.ts';

const DEFAULT_AWAY_TIMEOUT_MS = 30_000;

export type PresenceEvent = 'present' | 'arrived' | 'left';

/**
 * Implements `PeripheralProxy.watchPresence`. Advertisements and connection events show that the device is in range.
 * The away timer runs only while the scan is active and the device is not connected, because a connected device does
 * not advertise.
 *
 * @param getTimeSinceDisconnectMs - Also covers links that never became ready, which emit no `connect` or `disconnect`.
 */
export async function watchPresence(
  context: CentralContext,
  peripheral: PeripheralProxy,
  getTimeSinceDisconnectMs: () => number,
  options: StreamOptions & { minRssi?: number; awayAfter?: number },
): Promise<Stream<PresenceEvent>> {
  const awayTimeoutMs = checkDuration('awayAfter', options.awayAfter, DEFAULT_AWAY_TIMEOUT_MS);
  const filter = normalizeFilter({ id: peripheral.id, minRssi: options.minRssi });

  return openScanStream<PresenceEvent>(context, options, ({ push, signal }) => {
    let status: 'unknown' | 'in-range' | 'away' = 'unknown';
    let isScanActive = false;
    let cancelAwayTimer: Cleanup = ignore;

    function restartAwayTimer(delayMs = awayTimeoutMs): void {
      cancelAwayTimer();
      if (!isScanActive || signal.aborted || peripheral.state === 'connected') return;
      cancelAwayTimer = startTimer(delayMs, () => {
        const remainingMs = awayTimeoutMs - getTimeSinceDisconnectMs();
        if (remainingMs > 0) return restartAwayTimer(remainingMs);
        if (status === 'in-range') push('left');
        status = 'away';
      });
    }

    function markInRange(): void {
      if (status !== 'in-range') push(status === 'away' ? 'arrived' : 'present');
      status = 'in-range';
      restartAwayTimer();
    }

    peripheral.on('connect', markInRange).on('disconnect', markInRange);
    if (peripheral.state === 'connected') markInRange();
    onAbort(signal, () => {
      peripheral.off('connect', markInRange).off('disconnect', markInRange);
      cancelAwayTimer();
    });
    return {
      filter,
      isPersistent: true,
      onReport: markInRange,
      onActiveChange(isActive) {
        isScanActive = isActive;
        restartAwayTimer();
      },
    };
  });
}
