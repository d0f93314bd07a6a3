import { messageOf } from 'blueproxy/transport';
import { BleError, type BleErrorCode } from 'blueproxy';

// One exception name covers unrelated failures, so errors are matched by their text, which Chromium does not localize.
// The first match applies. Without a message here, the browser's message is kept.
const ERROR_MAPPINGS: [pattern: RegExp, code: BleErrorCode, message?: string, hint?: string][] = [
  [/gesture/, 'permission-denied', 'The chooser needs a user gesture', 'Call find() from a click or a key press'],
  [/blocklist/, 'permission-denied', 'Pages may not access this UUID, which is on the Web Bluetooth blocklist'],
  [
    /allowed to access/,
    'permission-denied',
    'The page may not access this service',
    "Add this service's profile to WebBluetoothTransport's `profiles`",
  ],
  [/paired|Authentication/, 'pairing-required'],
  [/not permitted/, 'not-permitted'],
  [/not authorized/, 'refused'],
  [/Security|policy|denied|disabled/, 'permission-denied'],
  [/adapter|Low Energy/, 'adapter-unavailable'],
  [/is disconnected/, 'disconnected'],
  [/Service no longer exists/, 'service-not-found'],
  [/no longer exists/, 'characteristic-not-found'],
  [
    /GATT.*nknown/,
    'refused',
    'The device rejected the request, and the browser gives no reason: it may require pairing',
  ],
  [/TypeError/, 'invalid-argument'],
];

/** Converts a browser's exception to a `BleError`, with `defaultCode` if no mapping matches. */
export function toBleError(cause: unknown, defaultCode: BleErrorCode): BleError {
  if (cause instanceof BleError) return cause;
  const mapping = ERROR_MAPPINGS.find(([pattern]) => pattern.test(`${cause}`));
  const [, code = defaultCode, message = messageOf(cause), hint] = mapping ?? [];
  // A connection attempt that the system has started fails for reasons that seldom recur.
  return new BleError(code, message, { hint, cause, transient: /attempt failed/.test(`${cause}`) || undefined });
}

/** A rejection handler for discovery calls, which report an empty result as a `NotFoundError`. */
export function convertNotFoundToEmpty(error: Error | undefined): never[] {
  if (error?.name === 'NotFoundError') return [];
  throw error;
}

export function createUnknownDeviceError(): BleError {
  return new BleError('peripheral-not-found', 'The browser does not know this device now', {
    hint: 'Call find() from a click',
  });
}
