// Converts the error codes that a proxy reports for a request, an attempt or a link into `BleError`s.
import { attRefusal } from 'blueproxy/transport';
import { BleError } from 'blueproxy';

/** The range of the proxy's Bluetooth stack errors. A device may use the same values as application errors. */
const MIN_STACK_ERROR = 128;
const MAX_STACK_ERROR = 146;
const STACK_ERROR_DESCRIPTIONS: Record<number, string> = {
  128: 'out of resources, such as `max_notifications`',
  132: 'busy',
  133: 'a general failure',
  143: 'congested',
};

/** The proxy's reason code, or a description if the transport itself detected the end of the link or attempt. */
export type DisconnectReason = number | string;

export const STALE_TABLE_REASON = "the device's attribute table has changed, and the next link discovers the new one";
export const REASON_UNSPECIFIED = 0;
const REASON_NOT_ESTABLISHED = 62;
const REASON_DESCRIPTIONS: Record<number, string> = {
  8: 'the device stopped responding',
  19: 'the device terminated the connection',
  22: 'the proxy terminated the connection',
  34: 'the device stopped responding',
  [REASON_NOT_ESTABLISHED]: 'the link was never established',
  133: 'a general failure, most often a device that is asleep, connected to another central or out of range',
  256: 'the proxy cancelled the attempt',
};

/** Returns whether the error `code` of a request may come from the proxy's Bluetooth stack instead of the device. */
export function isStackError(code: number): boolean {
  return code < 1 || code > 0xff || (code >= MIN_STACK_ERROR && code <= MAX_STACK_ERROR);
}

/** Returns the error for a request to which the proxy responded with the error `code`. */
export function createRequestError(code: number): BleError {
  if (code < 1 || code > 0xff) {
    return new BleError('refused', `The proxy's Bluetooth stack rejected the request (error ${code})`);
  }
  if (!isStackError(code)) return attRefusal(code);
  const description = STACK_ERROR_DESCRIPTIONS[code];
  const suffix = description ? `, for which it means ${description}` : '';
  const message = `The request was rejected with error 0x${code.toString(16)}, by either the device or the proxy${suffix}`;
  return new BleError('refused', message, { attCode: code });
}

export function createLinkLossError(reason: DisconnectReason): BleError {
  return new BleError('disconnected', `The link was lost: ${describeReason(reason)}`);
}

export function createConnectError(reason: DisconnectReason): BleError {
  // An unspecified reason reports the end of an earlier link to the device, during which the proxy ignored the request.
  const isTransient = reason === REASON_NOT_ESTABLISHED || reason === REASON_UNSPECIFIED;
  const details = { transient: isTransient || undefined };
  return new BleError('connect-failed', `Could not connect: ${describeReason(reason)}`, details);
}

function describeReason(reason: DisconnectReason): string {
  if (typeof reason === 'string') return reason;
  if (reason === REASON_UNSPECIFIED) return 'the proxy reported no reason';
  return `${REASON_DESCRIPTIONS[reason] ?? 'the proxy reported a failure'} (error ${reason})`;
}
