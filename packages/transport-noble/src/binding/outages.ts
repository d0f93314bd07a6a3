import type { HciHost } from './types.ts';

/** The host polls once per second, and so would miss a shorter outage. */
const POLL_INTERVAL_MS = 100;
/** An outage of at most this many polls counts as brief. */
const MAX_BRIEF_OUTAGE_POLL_COUNT = 5;

/**
 * Polls the adapter, and makes the host detect an outage without waiting for its own poll.
 * @param onBriefOutage - Called when a brief outage has ended. If it is given, the host does not see brief outages,
 * which would make scans and calls fail.
 * @returns A function that stops the polling.
 */
export function watchOutages(host: HciHost, onBriefOutage?: () => void): () => void {
  const socket = host._socket;
  const isAdapterUp = socket.isDevUp.bind(socket);
  let downPollCount = 0;
  const isUpOrBrieflyDown = (): boolean => {
    if (isAdapterUp()) return true;
    if (!onBriefOutage || !host._isDevUp) return false;
    downPollCount ||= 1;
    return downPollCount <= MAX_BRIEF_OUTAGE_POLL_COUNT;
  };
  // The addon's methods are read-only, so an assignment would throw.
  Object.defineProperty(socket, 'isDevUp', { configurable: true, value: isUpOrBrieflyDown });

  const timer = setInterval(() => {
    if (host._isDevUp && !isAdapterUp()) {
      downPollCount++;
      if (downPollCount > MAX_BRIEF_OUTAGE_POLL_COUNT || !onBriefOutage) host.pollIsDevUp();
      return;
    }
    if (host._isDevUp && downPollCount > 0) onBriefOutage?.();
    downPollCount = 0;
  }, POLL_INTERVAL_MS).unref();
  return () => clearInterval(timer);
}
