// Converts errors to text for the user. The library's own messages are written for programmers, and are never shown.
import { BleError, type BleErrorCode } from 'blueproxy';
import { LockError } from 'blueproxy/devices';
import type { SecretKind } from '../lock/secrets.ts';

export type DeviceKind = 'lock' | 'board' | 'light';

const CHOOSE_AGAIN = 'The browser has lost track of this device. Choose it again.';
const PAIRING_REQUIRED = "The * wants to be paired. Pair it in your system's Bluetooth settings.";
const UNSUPPORTED = 'This * cannot do that. Is it the right device?';
const REFUSED = 'The * refused.';

/** The message for each error code. `*` is replaced by the kind of device. */
const MESSAGE_TEMPLATES: Partial<Record<BleErrorCode | LockError['code'], string>> = {
  timeout: 'The * did not answer.',
  disconnected: 'The connection to the * was lost.',
  'connect-failed': 'The * cannot be reached.',
  'connection-limit': 'Bluetooth has too many connections. Disconnect another device.',
  'peripheral-not-found': CHOOSE_AGAIN,
  'adapter-off': 'Bluetooth is off. Switch it on.',
  'adapter-unavailable': 'The browser finds no Bluetooth adapter that it may use.',
  'permission-denied': 'The browser does not let this page use Bluetooth. Allow it in the settings for this site.',
  'scan-failed': 'Bluetooth could not look for devices.',
  'pairing-required': PAIRING_REQUIRED,
  'pairing-failed': PAIRING_REQUIRED,
  unsupported: UNSUPPORTED,
  'service-not-found': UNSUPPORTED,
  'characteristic-not-found': UNSUPPORTED,
  'not-permitted': REFUSED,
  refused: REFUSED,
  'decode-failed': 'The * sent something that makes no sense.',
  'invalid-argument': 'What was entered cannot be sent to the *.',
  protocol: 'The * did not answer as it should. Check the door, and try again.',
  'locked-out': 'Too many wrong attempts.',
};

export function getErrorCode(error: unknown): BleErrorCode | LockError['code'] | undefined {
  return error instanceof BleError || error instanceof LockError ? error.code : undefined;
}

export function describeError(error: unknown, deviceKind: DeviceKind): string {
  const code = getErrorCode(error);
  return ((code && MESSAGE_TEMPLATES[code]) ?? 'Something went wrong with the *.').replace('*', deviceKind);
}

/** Describes why Open failed with a secret of this `kind`. `requiredKind` is the lock's kind of secret, if known. */
export function describeOpenError(
  error: unknown,
  kind: SecretKind,
  requiredKind?: SecretKind,
): { text: string; hint?: string } {
  if (getErrorCode(error) === 'wrong-secret') {
    // A lock sends the same response for a wrong secret and for a secret of the wrong kind.
    const hint = `If this lock was set up with a ${kind === 'key' ? 'password' : 'key'}, enter that instead.`;
    return { text: `Incorrect ${kind}!`, hint: requiredKind ? undefined : hint };
  }
  if (mayHaveOpened(error)) return { text: 'The lock did not answer. It may have opened', hint: 'Check the door.' };
  return { text: `${error instanceof LockError ? '' : 'Not opened. '}${describeError(error, 'lock')}` };
}

export const mayHaveOpened = (error: unknown): boolean => error instanceof BleError && error.maybeSent === true;
