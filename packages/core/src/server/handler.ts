import type { Characteristic, ValueOf, WriteValueOf } from '../definitions/characteristic.ts';
import { ATT, AttError } from '../protocol/att.ts';
import type { Session } from '../transport/peripheral-transport.ts';
import type { Bytes } from '../util/bytes.ts';
import { logError } from '../util/emitter.ts';
import { invalid } from '../util/errors.ts';

// Results that are only awaited have the type `any`. With `unknown`, TypeScript would infer the return type of
// `() => server.update(...)`, which depends on the type of the server being declared, and report a circular reference.

/**
 * The behaviour of one characteristic of a `GattServer`. `read`, `write` and `subscribed` may throw an `AttError` to reject
 * the request. Any other exception is logged with `console.error`, and rejects a read or write with ATT error 0x0e.
 */
export interface Handler<C extends Characteristic> {
  /** The value that reads return until the first update or write. Default: zero bytes. */
  value?: ValueOf<C>;
  /**
   * The security level that reads, writes and subscriptions require, including those of descriptors. Any pairing satisfies
   * `'encrypted'`; `'authenticated'` requires a passkey or numeric comparison. If the transport cannot determine the level
   * of a link, every request is rejected.
   */
  security?: 'encrypted' | 'authenticated';
  /** Computes the value for each read, instead of returning the stored one. */
  read?: (session: Session) => ValueOf<C> | Promise<ValueOf<C>>;
  /** Receives each written value. The write response is sent when the result resolves. */
  write?: (value: WriteValueOf<C>, session: Session) => any;
  /**
   * Called when a central subscribes or unsubscribes, and with `false` when a subscriber disconnects. It may run
   * indefinitely, so the response does not wait for it: to reject a subscription, throw before awaiting a timer or I/O.
   */
  subscribed?: (enabled: boolean, session: Session) => any;
  /** The descriptors by UUID. One without `read` returns `value`, and after a write the written bytes. */
  descriptors?: Record<string, { value?: Uint8Array; read?: () => Uint8Array; write?: (bytes: Bytes) => any }>;
}

/**
 * Runs a request handler, and rejects only with an `AttError`. Any other exception is a bug in the handler: it is logged,
 * and the central receives Unlikely Error.
 */
export async function runRequestHandler<T>(handler: () => T | Promise<T>): Promise<T> {
  try {
    return await handler();
  } catch (error) {
    if (error instanceof AttError) throw error;
    logError(error);
    throw new AttError(ATT.unlikelyError, { cause: error });
  }
}

/** Throws an `AttError` if the security level of `session` is insufficient. */
export type SecurityCheck = (session: Session) => void;

export function createSecurityCheck(requiredLevel: Session['security']): SecurityCheck {
  // A misspelled level must not leave the characteristic unprotected.
  if (requiredLevel !== undefined && requiredLevel !== 'encrypted' && requiredLevel !== 'authenticated') {
    throw invalid("security must be 'encrypted' or 'authenticated'");
  }
  return (session) => {
    if (!requiredLevel || session.security === requiredLevel || session.security === 'authenticated') return;
    throw new AttError(requiredLevel === 'encrypted' ? ATT.insufficientEncryption : ATT.insufficientAuthentication);
  };
}
