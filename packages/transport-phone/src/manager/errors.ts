// The library rejects with a string or, on iOS, with CoreBluetooth's `{ code, domain, message }`.
import { BleError } from 'blueproxy';
import { messageOf } from 'blueproxy/transport';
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
import { createDuplicateUuidError } from '../shared/uuid-table.ts';
import type { ManagerEvent } from './library.ts';

const UNKNOWN_DEVICE_PATTERN =
  /could not find peripheral|wrong uuid format|invalid peripheral uuid|peripheral not found/i;
const DISCONNECTED_PATTERN = /disconnect|not connected|gatt is null/i;
const CHARACTERISTIC_NOT_FOUND_PATTERN = /^Characteristic .* not found|^Could not find characteristic/;

const toIosError = (error: unknown): Pick<ManagerEvent, 'domain' | 'code'> => (error ?? {}) as ManagerEvent;

function isStaleBondError(error: unknown): boolean {
  const { domain, code } = toIosError(error);
  return domain === 'CBErrorDomain' && code === IOS_STALE_BOND;
}

export const isUnknownDeviceError = (error: unknown): boolean => UNKNOWN_DEVICE_PATTERN.test(messageOf(error));

export function mapConnectError(cause: unknown, disconnectEvent: ManagerEvent | undefined): BleError {
  if (isUnknownDeviceError(cause)) return createUnknownDeviceError(cause);
  if (isStaleBondError(cause) || isStaleBondError(disconnectEvent)) return createStaleBondError(cause);
  return createConnectError(disconnectEvent?.status, cause);
}

export function mapDisconnectEvent(event: ManagerEvent): BleError {
  if (isStaleBondError(event)) return createStaleBondError(event, 'disconnected');
  return createLinkLossError(event.status ? formatAndroidStatus(event.status) : event.description, event);
}

export function mapRequestError(cause: unknown): BleError {
  if (cause instanceof BleError) return cause;
  const { domain, code } = toIosError(cause);
  if (domain === 'CBATTErrorDomain' && code) return createAttError(code, cause);
  if (isStaleBondError(cause)) return createStaleBondError(cause);
  const text = messageOf(cause);
  const status = /status ?= ?(\d+)$/.exec(text)?.[1];
  if (status) return createAndroidStatusError(Number(status), cause);
  if (DISCONNECTED_PATTERN.test(text) || UNKNOWN_DEVICE_PATTERN.test(text))
    return createLinkLossError(undefined, cause);
  // The characteristic was discovered, so it must be in a second service with the same UUID.
  if (CHARACTERISTIC_NOT_FOUND_PATTERN.test(text)) return createDuplicateUuidError(cause);
  return createRequestError(cause);
}
