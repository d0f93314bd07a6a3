import type { AdapterState, BleError, BleErrorCode, CentralManagerProxy, ScanFilter, ScanResult } from 'blueproxy';

/** The result of `useScan`. */
export interface LiveScan {
  /**
   * The latest result for each device, in order of discovery, for at most 1,000 devices. A device is removed after 30 s
   * without an advertising report, unless it is connected.
   */
  readonly results: readonly ScanResult[];
  /** The reason why the scan is not running. It is cleared when the scan restarts. */
  readonly error: BleError | undefined;
}

export const EMPTY_SCAN: LiveScan = Object.freeze({ results: Object.freeze([]), error: undefined });

/** Throttles renders, because a crowded area produces thousands of advertising reports per second. */
const UPDATE_INTERVAL_MS = 100;
/** Results must expire, because phones change their address every few minutes. */
const MAX_RESULT_AGE_MS = 30_000;
const MAX_RESULT_COUNT = 1000;
const RETRY_DELAY_MS = 2000;
/** Errors that are not retried. On a phone, each retry without permission could also show the system's prompt again. */
const PERMANENT_ERROR_CODES: readonly BleErrorCode[] = [
  'invalid-argument',
  'unsupported',
  'closed',
  'permission-denied',
];

/** Scans, and passes the results and errors to `onUpdate` until the returned function is called. */
export function watchScan(
  central: CentralManagerProxy,
  filter: ScanFilter,
  onUpdate: (scan: LiveScan) => void,
): () => void {
  const entriesById = new Map<string, { result: ScanResult; ageMs: number }>();
  let currentError: BleError | undefined;
  let hasChanges = false;
  let attemptController: AbortController | undefined;
  let retryTimer: ReturnType<typeof setTimeout> | undefined;

  function emitUpdate(): void {
    hasChanges = false;
    onUpdate({ results: Array.from(entriesById.values(), ({ result }) => result), error: currentError });
  }

  const updateTimer = setInterval(() => {
    for (const [id, entry] of entriesById) {
      // A connected device does not advertise, so its result does not age.
      entry.ageMs = entry.result.peripheral.state === 'connected' ? 0 : entry.ageMs + UPDATE_INTERVAL_MS;
      if (entry.ageMs > MAX_RESULT_AGE_MS) {
        entriesById.delete(id);
        hasChanges = true;
      }
    }
    if (hasChanges) emitUpdate();
  }, UPDATE_INTERVAL_MS);

  async function runScan(signal: AbortSignal): Promise<void> {
    try {
      // The duration is finite, because an infinite scan recovers from failures silently and the UI must show them.
      const results = await central.scan(filter, { signal, duplicates: true, duration: Number.MAX_SAFE_INTEGER });
      if (currentError) {
        currentError = undefined;
        emitUpdate();
      }
      for await (const result of results) {
        const { id } = result.peripheral;
        if (entriesById.size >= MAX_RESULT_COUNT && !entriesById.has(id)) continue;
        entriesById.set(id, { result, ageMs: 0 });
        hasChanges = true;
      }
    } catch (caught) {
      if (signal.aborted) return;
      const error = caught as BleError;
      if (!PERMANENT_ERROR_CODES.includes(error.code)) retryTimer = setTimeout(startAttempt, RETRY_DELAY_MS);
      if (error.message === currentError?.message) return;
      currentError = error;
      emitUpdate();
    }
  }

  function cancelAttempt(): void {
    clearTimeout(retryTimer);
    attemptController?.abort();
  }

  function startAttempt(): void {
    cancelAttempt();
    attemptController = new AbortController();
    void runScan(attemptController.signal);
  }

  const handleState = (state: AdapterState): void => {
    if (state === 'poweredOn' && currentError) startAttempt();
  };

  central.on('state', handleState);
  startAttempt();
  return () => {
    central.off('state', handleState);
    clearInterval(updateTimer);
    cancelAttempt();
  };
}
