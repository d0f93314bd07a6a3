import { BleError } from 'blueproxy';
import { messageOf } from 'blueproxy/transport';
import { createRequestPermissionsHint } from '../react-native/permissions.ts';
import { HINTS_BY_STATE, createLocationOffError } from '../shared/error-hints.ts';
import {
  IOS_STALE_BOND,
  createAndroidStatusError,
  createAttError,
  createConnectError,
  createLinkLossError,
  createRequestError,
  createStaleBondError,
  createUnknownDeviceError,
  formatAndroidStatus,
} from '../shared/errors.ts';
import type { PlxError } from './library.ts';

/** Values of the library's `BleErrorCode`. */
const PLX_CODE = {
  destroyed: 1,
  cancelled: 2,
  timedOut: 3,
  startFailed: 4,
  invalidId: 5,
  unsupported: 100,
  unauthorized: 101,
  poweredOff: 102,
  unknownState: 103,
  resetting: 104,
  disconnected: 201,
  alreadyConnected: 203,
  unknownDevice: 204,
  notConnected: 205,
  subscribeFailed: 403,
  locationOff: 601,
};
/** A failed write or read of a characteristic or descriptor. With other codes, `attErrorCode` may not be an ATT code. */
const READ_WRITE_FAILURE_CODES = [401, 402, 501, 502];

const toPlxError = (error: unknown): Partial<PlxError> => (error ?? {}) as Partial<PlxError>;
const getErrorText = (error: unknown): string => toPlxError(error).reason || messageOf(error);
/** The library puts Android's status in `attErrorCode` if it is below 0x80, and otherwise in `androidErrorCode`. */
const getStatus = (error: Partial<PlxError>): number | undefined =>
  error.androidErrorCode ?? error.attErrorCode ?? undefined;

/** Returns `undefined` unless `cause` concerns the adapter's state or the app's permissions. */
function mapAdapterError(cause: unknown): BleError | undefined {
  switch (toPlxError(cause).errorCode) {
    case PLX_CODE.unauthorized: {
      const text = getErrorText(cause);
      const isAndroidPermission = /location|BLUETOOTH_/i.test(text);
      const permissions = text.match(/BLUETOOTH_(SCAN|CONNECT)/g) ?? ['ACCESS_FINE_LOCATION'];
      const hint = isAndroidPermission ? createRequestPermissionsHint(permissions) : HINTS_BY_STATE.unauthorized;
      return new BleError('permission-denied', 'This app is not allowed to use Bluetooth', { hint, cause });
    }
    case PLX_CODE.locationOff:
      return createLocationOffError(cause);
    case PLX_CODE.poweredOff:
      return new BleError('adapter-off', 'Bluetooth is turned off', { cause });
    case PLX_CODE.destroyed:
    case PLX_CODE.unsupported:
    case PLX_CODE.unknownState:
    case PLX_CODE.resetting:
      return new BleError('adapter-unavailable', getErrorText(cause), { cause });
    default:
      return undefined;
  }
}

export function mapScanError(cause: unknown): BleError {
  return mapAdapterError(cause) ?? new BleError('scan-failed', `The scan failed: ${getErrorText(cause)}`, { cause });
}

export function mapConnectError(cause: unknown, isAndroid: boolean): BleError {
  const error = toPlxError(cause);
  if (error.errorCode === PLX_CODE.unknownDevice || error.errorCode === PLX_CODE.invalidId)
    return createUnknownDeviceError(cause);
  if (error.iosErrorCode === IOS_STALE_BOND) return createStaleBondError(cause);
  // Android has not finished releasing the previous link.
  if (error.errorCode === PLX_CODE.alreadyConnected)
    return new BleError('connect-failed', getErrorText(cause), { transient: true, cause });
  const androidStatus = isAndroid ? getStatus(error) : undefined;
  return mapAdapterError(cause) ?? createConnectError(androidStatus, cause, getErrorText(cause));
}

export function mapRequestError(cause: unknown, isAndroid: boolean): BleError {
  if (cause instanceof BleError) return cause;
  const error = toPlxError(cause);
  const status = getStatus(error);
  if (error.iosErrorCode === IOS_STALE_BOND) return createStaleBondError(cause);
  // For a failed subscription, only iOS reports the device's ATT code.
  const isIosSubscribeFailure = error.errorCode === PLX_CODE.subscribeFailed && !isAndroid;
  const isErrorResponse = READ_WRITE_FAILURE_CODES.includes(error.errorCode!) || isIosSubscribeFailure;
  if (status && isErrorResponse)
    return isAndroid ? createAndroidStatusError(status, cause) : createAttError(status, cause);

  const text = getErrorText(cause);
  switch (error.errorCode) {
    case PLX_CODE.disconnected: {
      const reason = status && isAndroid ? formatAndroidStatus(status) : error.reason;
      return createLinkLossError(reason ?? undefined, cause);
    }
    case PLX_CODE.cancelled:
    case PLX_CODE.notConnected:
      return createLinkLossError(undefined, cause);
    // After a request has timed out, ATT allows no further request on that link.
    case PLX_CODE.timedOut:
      return createLinkLossError('a request timed out', cause);
    case PLX_CODE.startFailed:
      return new BleError('refused', `Android did not send the request: ${text}`, { maybeSent: false, cause });
    default:
      return mapAdapterError(cause) ? createLinkLossError(text, cause) : createRequestError(cause, text);
  }
}
