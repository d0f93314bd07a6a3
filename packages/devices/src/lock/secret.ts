import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { BleError, type Bytes, codecs } from 'blueproxy';
import { createInvalidArgumentError } from '../arguments.ts';
import { ETX, KEY_BYTES, MAX_MESSAGE_BYTES, STX, TOKEN_BYTES } from './protocol.ts';

/** A 256-bit Web Crypto `CryptoKey` for HMAC with SHA-256. It does not have to be extractable. */
export interface LockCryptoKey {
  /** `'secret'` for an HMAC key. */
  readonly type: string;
  /** The key's algorithm. Its `name` must be `'HMAC'`. */
  readonly algorithm: { readonly name: string };
  /** The permitted operations. They must include `'sign'`. */
  readonly usages: readonly string[];
}

/**
 * The secret of a lock. `password` selects the classic protocol. `key` (32 bytes) selects the challenge-response
 * protocol, which never falls back to the classic one.
 */
export type LockSecret = { password: string } | { key: Uint8Array };

/** A `LockSecret` whose key may also be a `CryptoKey`. */
export type LockSecretInput = { password: string } | { key: Uint8Array | LockCryptoKey };

/** A secret that has been validated and copied. */
export type Credential = { password: Bytes } | { key: Bytes | LockCryptoKey };

function checkPassword(password: unknown): Bytes {
  if (typeof password !== 'string' || password === '')
    throw createInvalidArgumentError('password must be a non-empty string');
  const bytes = codecs.utf8.encode(password);
  if (bytes.includes(STX) || bytes.includes(ETX))
    throw createInvalidArgumentError('password must not contain STX (0x02) or ETX (0x03)');
  return bytes;
}

function checkKey(key: unknown): Bytes | LockCryptoKey {
  if (ArrayBuffer.isView(key) && (key as Uint8Array)[Symbol.toStringTag] === 'Uint8Array') {
    if (key.byteLength !== KEY_BYTES)
      throw createInvalidArgumentError(`key must have ${KEY_BYTES} bytes, received ${key.byteLength}`);
    return new Uint8Array(key as Uint8Array);
  }
  const { algorithm, usages } = (key ?? {}) as { algorithm?: Partial<HmacKeyAlgorithm>; usages?: string[] };
  const isSupportedAlgorithm =
    algorithm?.name === 'HMAC' && algorithm.hash?.name === 'SHA-256' && algorithm.length === KEY_BYTES * 8;
  if (isSupportedAlgorithm && usages?.includes('sign')) return key as LockCryptoKey;
  throw createInvalidArgumentError(
    `key must be a Uint8Array of ${KEY_BYTES} bytes, or an HMAC-SHA256 signing CryptoKey of that length`,
  );
}

export function createCredential(secret: LockSecretInput | undefined): Credential {
  const { password, key } = (secret ?? {}) as { password?: unknown; key?: unknown };
  if ((password === undefined) === (key === undefined))
    throw createInvalidArgumentError('The secret must have either a password or a key');
  return key === undefined ? { password: checkPassword(password) } : { key: checkKey(key) };
}

/** Like `createCredential`, but also limits the password to the size of the lock's message buffer. */
export function createServerCredential(secret: LockSecretInput): Credential {
  const credential = createCredential(secret);
  if ('password' in credential && credential.password.length > MAX_MESSAGE_BYTES) {
    throw createInvalidArgumentError(`password must have at most ${MAX_MESSAGE_BYTES} bytes of UTF-8`);
  }
  return credential;
}

export function generateToken(): Bytes {
  if (typeof globalThis.crypto?.getRandomValues !== 'function') {
    const hint = "On React Native, install react-native-get-random-values and import it first in the app's entry file";
    throw new BleError('unsupported', `A lock with a key requires crypto.getRandomValues. ${hint}`);
  }
  return globalThis.crypto.getRandomValues(new Uint8Array(TOKEN_BYTES));
}

/** Uses `crypto.subtle` if available. React Native and pages served over plain HTTP do not have it. */
async function computeHmac(key: Bytes | LockCryptoKey, message: Bytes): Promise<Uint8Array> {
  const subtle = globalThis.crypto?.subtle as SubtleCrypto | undefined;
  const isRaw = ArrayBuffer.isView(key);
  if (typeof subtle?.sign !== 'function') {
    if (isRaw) return hmac(sha256, key, message);
    throw new BleError('unsupported', 'A CryptoKey requires crypto.subtle. Pass the key as a Uint8Array instead');
  }
  const cryptoKey = isRaw
    ? await subtle.importKey('raw', key, { name: 'HMAC', hash: 'SHA-256' }, false, ['sign'])
    : (key as CryptoKey);
  return new Uint8Array(await subtle.sign('HMAC', cryptoKey, message));
}

/**
 * Computes the client's answer (`purpose` is `'open'`) or the lock's proof (`'opened'`). `purpose` is part of the
 * signed data, so an answer cannot be reused as a proof, or a proof as an answer.
 */
export async function signChallenge(
  key: Bytes | LockCryptoKey,
  purpose: 'open' | 'opened',
  challenge: Uint8Array,
  nonce: Uint8Array,
): Promise<Bytes> {
  const label = codecs.utf8.encode(`lock1 ${purpose}`);
  const mac = await computeHmac(key, Uint8Array.of(...label, ...challenge, ...nonce));
  return mac.slice(0, TOKEN_BYTES);
}
