import { fromHex } from 'blueproxy';
import type { SavedSecret, Secret } from '../settings/format.ts';
import type { SettingsState } from '../settings/store.ts';

export type SecretKind = 'password' | 'key';

export const getSecretKind = (secret: Secret): SecretKind => ('key' in secret ? 'key' : 'password');

/** The chosen lock's secret, and the stored secrets of other locks. */
export interface Secrets {
  /** The secret that Open sends: the one in this page's memory if there is one, otherwise `saved`. */
  active?: Secret;
  saved?: Secret;
  others: SavedSecret[];
}

export function selectSecrets({ settings, pageSecrets }: SettingsState): Secrets {
  const { lock, secrets } = settings[settings.source];
  const lockEntry = lock && secrets.find((saved) => saved.lock?.id === lock.id);
  return {
    active: (lock && pageSecrets.get(lock.id)) ?? lockEntry?.secret,
    saved: lockEntry?.secret,
    others: secrets.filter((saved) => saved !== lockEntry),
  };
}

/** Parses the entered text. Returns a string, which is the message for the user, if it is invalid. */
export async function parseSecret(kind: SecretKind, text: string): Promise<Secret | string> {
  if (kind === 'password') {
    // A password is transmitted in plain text, so a key entered as one would be exposed, even if a few digits are missing.
    const looksLikeKey = /[\da-f]{48}/i.test(text.replace(/0x|[\s:,-]/gi, ''));
    return looksLikeKey ? 'This looks like a key. Choose Key above' : { password: text };
  }
  const hex = text.replace(/[\s"]/g, '');
  if (!/^[\da-f]{64}$/i.test(hex)) return 'A key is 64 hex digits, as LOCK_KEY has them in lock_secret.h';
  if (!isSecureContext) return 'A key works only on a page that is on HTTPS or localhost';
  return {
    key: await crypto.subtle.importKey('raw', fromHex(hex), { name: 'HMAC', hash: 'SHA-256' }, false, ['sign']),
  };
}
