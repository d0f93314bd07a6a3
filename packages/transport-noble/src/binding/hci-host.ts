import { isPermissionError } from './adapter-state.ts';
import { guardFileDescriptor } from './kernel-socket.ts';
import { watchOutages } from './outages.ts';
import type { HciHost } from './types.ts';

export const HCI_HOST_MEMBERS = ['_socket', 'pollIsDevUp', 'onSocketData', 'onSocketError'] as const;

/** Calls `action`, and returns the last timer that it created with `setTimeout`. */
function captureLastTimer(action: () => void): NodeJS.Timeout | undefined {
  const originalSetTimeout = globalThis.setTimeout;
  let timer: NodeJS.Timeout | undefined;
  const capturingSetTimeout = (...args: Parameters<typeof originalSetTimeout>): unknown => {
    timer = originalSetTimeout(...args);
    return timer;
  };
  globalThis.setTimeout = Object.assign(capturingSetTimeout, originalSetTimeout);
  try {
    action();
  } finally {
    globalThis.setTimeout = originalSetTimeout;
  }
  return timer;
}

/**
 * Patches the HCI layer of noble or bleno before it starts.
 * - Socket errors that mean "no Bluetooth" or "no permission" go to `onSocketError`. The @stoprocent packages do not
 *   detect the second.
 * - Packets that would crash the process are dropped: truncated ones, and the pairing and encryption packets of
 *   another program's link, such as a mouse's, which noble treats as its own.
 * - The adapter poll can be stopped. In @abandonware/noble and bleno it reschedules itself and discards the timer.
 * @param onBriefOutage - See `watchOutages`.
 * @returns A function that stops the polls and the socket.
 */
export function patchHciHost(
  host: HciHost,
  onSocketError: (error: Error) => void,
  onBriefOutage?: () => void,
): () => void {
  guardFileDescriptor(host._socket);
  const originalOnSocketError = host.onSocketError.bind(host);
  host.onSocketError = (error) => {
    if (isPermissionError(error) || error.syscall === 'socket creation failed') onSocketError(error);
    else originalOnSocketError(error);
  };

  const originalOnSocketData = host.onSocketData.bind(host);
  host.onSocketData = (packet) => {
    try {
      originalOnSocketData(packet);
    } catch (error) {
      if (!['RangeError', 'TypeError'].includes((error as Error).name)) throw error;
    }
  };

  let isStopped = false;
  let pollTimer: NodeJS.Timeout | undefined;
  if (!('_devUpPollTimer' in host)) {
    const originalPoll = host.pollIsDevUp.bind(host);
    host.pollIsDevUp = () => {
      if (isStopped) return;
      clearTimeout(pollTimer);
      pollTimer = captureLastTimer(originalPoll);
      // A state listener may have stopped the host during the poll.
      if (isStopped) clearTimeout(pollTimer);
    };
  }
  const stopWatchingOutages = watchOutages(host, onBriefOutage);
  return () => {
    isStopped = true;
    stopWatchingOutages();
    clearTimeout(pollTimer);
    host._socket.stop();
  };
}
