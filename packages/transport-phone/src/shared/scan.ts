import { type AdvertisingReport, BleError, type ScanRequest } from 'blueproxy';
import { abortedBy, onAbort, toBleError, untilAborted } from 'blueproxy/transport';
import type { Driver } from './types.ts';

/** Android's `ScanSettings.SCAN_MODE_LOW_LATENCY`. In the libraries' default modes, discovery takes many seconds. */
export const SCAN_MODE_LOW_LATENCY = 2;
const SCAN_FAILED_SCANNING_TOO_FREQUENTLY = 6;

/**
 * Starts a scan that runs until one of `stopSignals` aborts. The libraries report a failure as an event, which may
 * arrive before or after their call resolves: an early failure rejects, and a later one goes to `request.failed`.
 */
export async function startScan(
  driver: Driver,
  onReport: (report: AdvertisingReport) => void,
  stopSignals: readonly AbortSignal[],
  request?: ScanRequest,
): Promise<void> {
  const scanController = new AbortController();
  const { signal } = scanController;
  const listenerRemovers = stopSignals.map((stopSignal) =>
    onAbort(stopSignal, () => scanController.abort(abortedBy(stopSignal))),
  );
  onAbort(signal, () => listenerRemovers.forEach((removeListener) => removeListener()));
  let hasStarted = false;
  const handleReport = (report: AdvertisingReport | undefined): void => {
    if (report && !signal.aborted) onReport(report);
  };
  const handleError = (error: BleError): void => {
    if (signal.aborted) return;
    scanController.abort(error);
    if (hasStarted) request?.failed(error);
  };
  try {
    const context = { services: [...(request?.services ?? [])], signal, onReport: handleReport, onError: handleError };
    if (!signal.aborted) await untilAborted(driver.startScan(context), signal);
  } catch (error) {
    handleError(toBleError(error, 'scan-failed'));
  }
  if (signal.aborted) throw signal.reason;
  hasStarted = true;
}

/** `status` is one of Android's `ScanCallback.SCAN_FAILED_*`. */
export function createAndroidScanError(status: number): BleError {
  const detail = status === SCAN_FAILED_SCANNING_TOO_FREQUENTLY ? ': an app may start only five scans in 30 s' : '';
  return new BleError('scan-failed', `Android stopped the scan with status ${status}${detail}`);
}
