// The plug-in's errors have only a message: the plug-in's own on Android, and CoreBluetooth's localized one on iOS.
import { BleError } from 'blueproxy';
import { messageOf } from 'blueproxy/transport';
import {
  createConnectError,
  createLinkLossError,
  createPairingRequiredError,
  createRequestError,
  createStaleBondError,
  createUnknownDeviceError,
} from '../shared/errors.ts';

const STALE_BOND_PATTERN = /removed pairing information/i;

export function mapConnectError(cause: unknown): BleError {
  if (cause instanceof BleError) return cause;
  const text = messageOf(cause);
  if (/device not found|invalid deviceId/i.test(text)) return createUnknownDeviceError(cause);
  if (STALE_BOND_PATTERN.test(text)) return createStaleBondError(cause);
  // The plug-in's `connect` includes discovery and the MTU exchange.
  if (/discovery failed|requestMtu failed/i.test(text)) return createRequestError(cause);
  const status = /status (?:code )?(\d+)/.exec(text)?.[1];
  return createConnectError(status ? Number(status) : undefined, cause);
}

export function mapRequestError(cause: unknown): BleError {
  if (cause instanceof BleError) return cause;
  const text = messageOf(cause);
  if (/not connected/i.test(text)) return createLinkLossError(undefined, cause);
  // The request is still pending, and its late response would settle the next one, so the link must end.
  if (/timeout\.?$/i.test(text)) return createLinkLossError('a request timed out', cause);
  if (/with status code/.test(text))
    return new BleError('refused', `Android did not send the request: ${text}`, { maybeSent: false, cause });
  if (/is not permitted/i.test(text)) return new BleError('not-permitted', text, { cause });
  if (STALE_BOND_PATTERN.test(text)) return createStaleBondError(cause);
  if (/(authentication|encryption).* is insufficient|pairing request was cancelled/i.test(text))
    return createPairingRequiredError('The device requires pairing', cause);
  return createRequestError(cause);
}
