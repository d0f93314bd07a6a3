// Converts Android's GATT statuses and CoreBluetooth's errors to `BleError`s, for all three libraries.
import { BleError } from 'blueproxy';
import { attRefusal, messageOf } from 'blueproxy/transport';

const GATT_ERROR = 133;
const GATT_AUTH_FAIL = 137;
/** Connection timeout (8), connection not established (62), 133, and the timeout that replaces 133 on Android 15 (147). */
const TRANSIENT_STATUSES = [8, 62, GATT_ERROR, 147];
/** Authentication failure (5, 137) and missing key (6). */
const STALE_BOND_STATUSES = [5, 6, GATT_AUTH_FAIL];
const STATUS_DESCRIPTIONS: Record<number, string> = {
  8: 'supervision timeout',
  19: 'terminated by the device',
  22: 'terminated by the phone',
  62: 'connection not established',
  [GATT_ERROR]: 'GATT_ERROR',
};
/** `CBError.peerRemovedPairingInformation`. */
export const IOS_STALE_BOND = 14;

const REMOVE_BOND_HINT = "If it was paired before, unpair it, or forget the device in the phone's Bluetooth settings";

export function formatAndroidStatus(status: number): string {
  const description = STATUS_DESCRIPTIONS[status];
  return description ? `Android status ${status}, ${description}` : `Android status ${status}`;
}

export function createPairingRequiredError(message: string, cause: unknown, attCode?: number): BleError {
  return new BleError('pairing-required', message, { attCode, hint: REMOVE_BOND_HINT, cause });
}

export function createStaleBondError(cause: unknown, code: BleError['code'] = 'pairing-required'): BleError {
  const details = { reason: 'stale-bond', hint: REMOVE_BOND_HINT, cause };
  return new BleError(code, 'The device rejected the keys that the phone has stored for it', details);
}

/** Creates the error for an ATT Error Response from the device. */
export function createAttError(attCode: number, cause: unknown): BleError {
  const error = attRefusal(attCode, cause);
  return error.code === 'pairing-required' ? createPairingRequiredError(error.message, cause, attCode) : error;
}

/**
 * Creates the error for the status of a failed request on Android. Android's own statuses overlap with ATT's application
 * errors, so the common ones (133 and 137) are not reported as an `attCode`.
 */
export function createAndroidStatusError(status: number, cause: unknown): BleError {
  if (status === GATT_AUTH_FAIL)
    return createPairingRequiredError(`Pairing failed (${formatAndroidStatus(status)})`, cause);
  if (status !== GATT_ERROR && status > 0 && status <= 0xff) return createAttError(status, cause);
  return new BleError('refused', `The request failed (${formatAndroidStatus(status)})`, { cause });
}

/** Whether the native module lacks the called method, for example because it is older than the library's JavaScript. */
export function isMissingMethodError(error: unknown): boolean {
  const code = (error as { code?: unknown } | undefined)?.code;
  return code === 'UNIMPLEMENTED' || /is not a function/.test(messageOf(error));
}

export function createMissingMethodError(cause: unknown): BleError {
  return new BleError('unsupported', `The native module lacks a method: ${messageOf(cause)}`, {
    maybeSent: false,
    cause,
  });
}

/** A `catch` handler that returns an empty list if the native method is missing, and rethrows any other error. */
export function returnEmptyIfMethodMissing(error: unknown): never[] {
  if (!isMissingMethodError(error)) throw error;
  return [];
}

/** Creates the error for a failed request that has no more specific mapping. */
export function createRequestError(cause: unknown, detail = messageOf(cause)): BleError {
  return new BleError('refused', `The request failed: ${detail}`, { cause });
}

/** Creates the error for a failed connection attempt. `detail` is used when there is no `androidStatus`. */
export function createConnectError(
  androidStatus: number | undefined,
  cause: unknown,
  detail = messageOf(cause),
): BleError {
  if (!androidStatus) return new BleError('connect-failed', `The phone could not connect: ${detail}`, { cause });
  if (STALE_BOND_STATUSES.includes(androidStatus)) return createStaleBondError(cause);
  return new BleError('connect-failed', `The phone could not connect (${formatAndroidStatus(androidStatus)})`, {
    transient: TRANSIENT_STATUSES.includes(androidStatus) || undefined,
    cause,
  });
}

export function createUnknownDeviceError(cause?: unknown): BleError {
  return new BleError('peripheral-not-found', 'The phone has no record of a device with this id', { cause });
}

export function createLinkLossError(reason?: string, cause?: unknown): BleError {
  return new BleError('disconnected', reason ? `The link was lost (${reason})` : 'The link was lost', { cause });
}
