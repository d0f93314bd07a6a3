import { ignore, pause, untilAborted } from 'blueproxy/transport';
import { createUnknownDeviceError } from './errors.ts';
import type { WebDevice } from './web-api.ts';

const CONNECT_RETRY_INTERVAL_MS = 500;
const LINUX_DISCONNECT_DURATION_MS = 3000;
const DEFAULT_DISCONNECT_DURATION_MS = 1000;

// This state is per device and not per transport, because all transports of a page share the browser's link to a device.
const earliestConnectTimes = new WeakMap<WebDevice, number>();
const latestAttemptSignals = new WeakMap<WebDevice, AbortSignal>();

/** Also true on ChromeOS. */
export const isLinux = (): boolean => /X11/.test(globalThis.navigator?.userAgent);

/**
 * Disconnects, and delays the next connection to the device. The browser reports the disconnection immediately, but the
 * operating system keeps the link for a while (BlueZ for at least 2 s). A connect during that time would get the closing
 * link, and a page cannot observe when the link has closed.
 */
export function disconnectDevice(device: WebDevice): void {
  const durationMs = isLinux() ? LINUX_DISCONNECT_DURATION_MS : DEFAULT_DISCONNECT_DURATION_MS;
  earliestConnectTimes.set(device, performance.now() + durationMs);
  device.gatt.disconnect();
}

async function attemptConnect(device: WebDevice, signal: AbortSignal): Promise<void> {
  if (signal.aborted) throw signal.reason;
  latestAttemptSignals.set(device, signal);
  const connecting = device.gatt.connect();
  try {
    await untilAborted(connecting, signal);
    if (signal.aborted) throw signal.reason;
  } catch (error) {
    if (!signal.aborted) throw error;
    disconnectDevice(device);
    // Older browsers cannot cancel an attempt. If it succeeds later and no newer attempt exists, disconnect again.
    connecting.then(() => latestAttemptSignals.get(device) === signal && disconnectDevice(device), ignore);
    throw error;
  }
}

/** Connects to a device, and rejects as soon as `signal` aborts. */
export async function connectDevice(device: WebDevice, signal: AbortSignal): Promise<void> {
  const delayMs = (earliestConnectTimes.get(device) ?? 0) - performance.now();
  if (delayMs > 0) await pause(delayMs, signal);
  let scanController: AbortController | undefined;
  try {
    for (;;) {
      try {
        return await attemptConnect(device, signal);
      } catch (error) {
        if (!/in range/.test(`${error}`)) throw error;
      }
      // The operating system has removed the device from its cache, and only a scan adds it again. On Linux no event
      // reports that, so the connect is retried.
      if (!device.watchAdvertisements) throw createUnknownDeviceError();
      if (!scanController) {
        scanController = new AbortController();
        device.watchAdvertisements(scanController).catch(ignore);
      }
      await pause(CONNECT_RETRY_INTERVAL_MS, signal);
    }
  } finally {
    scanController?.abort();
  }
}
