import { BleError } from 'blueproxy';
import { ignore, onAbort, pause } from 'blueproxy/transport';
import { BusError, isBusError } from './bus.ts';
import type { Target } from './daemon.ts';
import { toBleError, isObjectGone } from './errors.ts';

const BUSY_RETRY_DELAY_MS = 500;

class EarlyLinkLossError extends BleError {}

/** Whether the link was established and then lost before service discovery finished. */
export const isEarlyLinkLoss = (error: unknown): boolean => error instanceof EarlyLinkLossError;

export const createNotFoundError = (): BleError =>
  new BleError('peripheral-not-found', 'bluetoothd has received no recent advertisement from the device');

const isBusyError = (error: unknown): boolean =>
  isBusError(error, 'InProgress') || (error instanceof BusError && /already in progress/i.test(error.message));

/**
 * Connects to a device, and waits until bluetoothd has discovered its attributes.
 * @param onOwnershipChange - Receives whether this call may have started an attempt or link that must be disconnected.
 * @param prepareLink - Runs after the discovery. A link loss meanwhile fails the attempt.
 * @returns The MTU, which BlueZ reports from version 5.62.
 */
export async function connectDevice(
  { daemon, path }: Target,
  signal: AbortSignal,
  onOwnershipChange: (ownsConnection: boolean) => void,
  prepareLink: () => Promise<void>,
): Promise<number | undefined> {
  let wasConnected = false;
  let hasChanged = false;
  let resumeWaiter = ignore;
  const stopWatching = daemon.objects.watch((change) => {
    if (change.kind !== 'Device1' || change.path !== path) return;
    wasConnected ||= change.values.Connected === true;
    hasChanged ||= change.type === 'removed' || 'Connected' in change.values || 'ServicesResolved' in change.values;
    resumeWaiter();
  });
  const removeAbortListener = onAbort(signal, () => resumeWaiter());

  async function callConnect(): Promise<void> {
    for (;;) {
      onOwnershipChange(true);
      try {
        return await daemon.call(path, 'Device1.Connect');
      } catch (error) {
        if (!isBusyError(error)) throw error;
      }
      // Another program is connecting to the device. A later `Connect` call shares that link.
      onOwnershipChange(false);
      await pause(BUSY_RETRY_DELAY_MS, signal);
    }
  }

  /**
   * Fetches the properties after each change, because `Connected` is sometimes set without a signal. The signals that add
   * the attribute objects arrive before the reply.
   */
  async function waitUntilServicesResolved(): Promise<void> {
    while (!signal.aborted) {
      hasChanged = false;
      const { Connected, ServicesResolved } = await daemon.fetchProperties('Device1', path);
      if (!Connected) throw new Error('The link was lost');
      // A link loss may have followed the reply in the same chunk.
      if (ServicesResolved && !hasChanged) return;
      while (!hasChanged && !signal.aborted) {
        await new Promise<void>((resolve) => {
          resumeWaiter = resolve;
        });
      }
    }
  }

  try {
    await callConnect();
    wasConnected = true;
    await waitUntilServicesResolved();
    // The objects of the previous link are reused, and no signal reports their new MTU.
    const [firstCharacteristic] = daemon.objects.listDescendants(path, 'GattCharacteristic1');
    const mtu =
      firstCharacteristic && (await daemon.fetchProperties('GattCharacteristic1', firstCharacteristic[0])).MTU;
    await prepareLink();
    await waitUntilServicesResolved();
    return mtu;
  } catch (cause) {
    if (wasConnected) {
      const message = 'The link was lost immediately after connecting';
      throw new EarlyLinkLossError('connect-failed', message, { cause, transient: true });
    }
    if (isObjectGone(cause)) throw createNotFoundError();
    // BlueZ reports an abort if the controller fails to establish the link, or after 40 s without an advertisement.
    if (cause instanceof BusError && /abort/.test(cause.message)) {
      throw new BleError('connect-failed', `The device did not respond (BlueZ: ${cause.message})`, {
        cause,
        transient: true,
      });
    }
    throw toBleError('connect-failed', 'Connecting failed', cause);
  } finally {
    stopWatching();
    removeAbortListener();
  }
}
