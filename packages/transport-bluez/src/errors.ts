import { BleError, type BleErrorCode } from 'blueproxy';
import { ATT, attRefusal, messageOf } from 'blueproxy/transport';
import { BusError, isBusError } from './bus.ts';
import { HINTS } from './error-hints.ts';

const INSUFFICIENT_AUTHORIZATION = 0x08;

/** The ATT errors that BlueZ reports as text instead of a code, keyed by `kind: message`. */
const ATT_CODE_BY_ERROR: Record<string, number> = {
  'NotPermitted: Read not permitted': ATT.readNotPermitted,
  'NotPermitted: Write not permitted': ATT.writeNotPermitted,
  'NotSupported: Operation is not supported': ATT.requestNotSupported,
  'InvalidArguments: Invalid offset': ATT.invalidOffset,
  'InvalidArguments: Invalid Length': ATT.invalidAttributeValueLength,
  'NotAuthorized: Operation Not Authorized': INSUFFICIENT_AUTHORIZATION,
};

/** Whether the called object does not exist. bluetoothd has several errors for that. */
export const isObjectGone = (error: unknown): boolean =>
  isBusError(error, 'UnknownObject', 'UnknownMethod', 'DoesNotExist');

/** Whether bluetoothd or the bus is unreachable. */
export const isDaemonGone = (error: unknown): boolean =>
  isBusError(error, 'NoReply', 'ServiceUnknown', 'NameHasNoOwner', 'Disconnected');

export const createStaleTableError = (): BleError =>
  new BleError(
    'disconnected',
    'The link was closed, because bluetoothd did not rediscover the changed attribute table',
  );

/** Converts an error that needs no call-specific handling. `code` applies unless access was denied or the adapter is off. */
export function toBleError(code: BleErrorCode, summary: string, cause: unknown): BleError {
  if (cause instanceof BleError) return cause;
  if (isBusError(cause, 'AccessDenied'))
    return new BleError('permission-denied', summary, { cause, hint: HINTS.denied });
  if (isBusError(cause, 'NotReady')) return new BleError('adapter-off', summary, { cause, hint: HINTS.off });
  return new BleError(code, `${summary} (BlueZ: ${messageOf(cause)})`, { cause });
}

/** Converts the error of a read, write or subscription on a link that is still connected. */
export function toRequestError(cause: unknown): BleError {
  if (cause instanceof BusError) {
    const { kind, message } = cause;
    const hexCode = /ATT error: (0x[\da-f]{2})/.exec(message)?.[1];
    const attCode = hexCode ? Number(hexCode) : ATT_CODE_BY_ERROR[`${kind}: ${message}`];
    if (attCode) return attRefusal(attCode, cause);
    // BlueZ reports three ATT codes this way: insufficient authentication, encryption and encryption key size.
    if (message === 'Not paired') return new BleError('pairing-required', 'The device requires pairing', { cause });
    if (kind === 'NotPermitted') return toBleError('not-permitted', 'bluetoothd does not permit this request', cause);
    if (isObjectGone(cause))
      return toBleError('characteristic-not-found', 'The device no longer has this attribute', cause);
  }
  return toBleError('refused', 'The request failed', cause);
}
