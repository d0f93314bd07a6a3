// Shared by the client and the server. docs/lock.md specifies the protocol, and firmware/libraries/BlueLock implements
// it in C++.
import { type Bytes, fromHex } from 'blueproxy';

export const STX = 0x02;
export const ETX = 0x03;
export const KEY_BYTES = 32;
/** The size of a nonce, a challenge, an answer and a proof. */
export const TOKEN_BYTES = 16;
/** The maximum size of a message, and therefore of a password. */
export const MAX_MESSAGE_BYTES = 128;

/** Returns the token if `text` is exactly `prefix` followed by 32 lower-case hex digits, and otherwise undefined. */
export function parseToken(prefix: string, text: string): Bytes | undefined {
  const hex = text.slice(prefix.length);
  return text.startsWith(prefix) && /^[0-9a-f]{32}$/.test(hex) ? fromHex(hex) : undefined;
}

/** Compares two byte arrays in a time that does not depend on where they differ. */
export function equalsInConstantTime(expected: Uint8Array, actual: Uint8Array): boolean {
  let difference = expected.length ^ actual.length;
  for (const [i, byte] of expected.entries()) difference |= byte ^ (actual[i] ?? 0);
  return difference === 0;
}
