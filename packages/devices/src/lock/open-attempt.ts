import { BleError, type Bytes, type Gatt, codecs, toHex } from 'blueproxy';
import { NO_DEADLINE, withMaybeSent } from '../call-helpers.ts';
import { BEAN_MESSAGE_ID } from './bean-framing.ts';
import { createClosedPromise } from './closed-promise.ts';
import {
  type IncomingMessage,
  type Line,
  type LockChannel,
  createLockChannel,
  detectLockLink,
  isLine,
} from './lock-channel.ts';
import { LockError } from './lock-error.ts';
import { ETX, STX, equalsInConstantTime, parseToken } from './protocol.ts';
import { type Credential, type LockCryptoKey, generateToken, signChallenge } from './secret.ts';

/**
 * How long to wait for a result after an `Error` line. `Error` can refer to an incomplete message that another client
 * left behind, in which case the result of the current request still follows.
 */
const RESULT_AFTER_ERROR_TIMEOUT_MS = 1500;
/** Matches the replies that complete a request. Other lines, such as `Closed` or debug output, are ignored. */
const RESULT_PATTERN = /^(OK|No|Wait|Challenge|Expired)( |$)/;

/** Converts an unsuccessful reply to an error. The reply is untrusted, so the message does not quote it. */
function createLockError({ text }: Line, wrongSecretMessage: string): LockError {
  if (text === 'No') return new LockError('wrong-secret', wrongSecretMessage);
  if (text === 'Expired') return new LockError('protocol', 'The challenge expired before the lock received the answer');
  if (text.startsWith('Wait')) {
    const seconds = /^Wait (\d{1,6})$/.exec(text)?.[1];
    const message = `Too many wrong attempts: try again ${seconds ? `in ${seconds} s` : 'later'}`;
    return new LockError('locked-out', message, { retryAfter: seconds ? Number(seconds) * 1000 : undefined });
  }
  return new LockError('protocol', "The device's reply does not follow the lock's protocol");
}

/**
 * The state of one `LockProxy.open()` call. A timeout or link loss rejects the call from outside `run`, so the progress
 * is recorded in fields for `translateError`.
 */
export class OpenAttempt {
  /** True if the password or the answer may have been sent. If false, this attempt cannot have opened the lock. */
  #maybeSent = false;
  #hasReceivedError = false;
  #hasResultTimedOut = false;
  /** Appended to the message of a timeout, to name a likely cause. Undefined until the first request. */
  #timeoutHint: string | undefined;
  /** True if an earlier attempt had `mayBlockLock` set when this one started. */
  readonly #mayBeBlocked: boolean;
  /**
   * True while a lock that this attempt opened is open, if it may run the classic firmware. That firmware reads no
   * input until it has closed.
   */
  mayBlockLock = false;

  constructor(mayBeBlocked: boolean) {
    this.#mayBeBlocked = mayBeBlocked;
  }

  async run(gatt: Gatt, signal: AbortSignal, credential: Credential): Promise<{ closed: Promise<void> }> {
    const link = await detectLockLink(gatt);
    const channel = createLockChannel(gatt, link);
    // `signal` is not passed, because the `closed` promise uses this stream after the call has ended.
    const replies = await channel.messages({ ...NO_DEADLINE, overflow: 'drop-oldest' });
    try {
      // A Bean discards its sketch's output at the start of a connection until it receives `endGate`, which is
      // idempotent.
      if (link === 'bean')
        await channel.send({ id: BEAN_MESSAGE_ID.endGate, payload: new Uint8Array() }, { ...NO_DEADLINE, signal });
      const okLine = await ('password' in credential
        ? this.#authenticateWithPassword(channel, signal, credential.password)
        : this.#authenticateWithKey(channel, signal, credential.key));
      this.mayBlockLock = link === 'bean' && 'password' in credential;
      const closed = createClosedPromise(replies, okLine, () => {
        this.mayBlockLock = false;
      });
      return { closed };
    } catch (error) {
      replies.unsubscribe().catch(() => {});
      throw error;
    }
  }

  /** Returns the error that `open()` rejects with, given the error that ended the attempt. */
  translateError(error: unknown): unknown {
    if (!(error instanceof BleError)) return error;
    if (this.#hasResultTimedOut || (error.code === 'timeout' && this.#hasReceivedError)) {
      return new LockError('protocol', 'The lock replied "Error"');
    }
    if (error.code !== 'timeout' || this.#timeoutHint === undefined) return withMaybeSent(error, this.#maybeSent);
    const message = `Opening ${error.peripheralId} timed out while waiting for the lock's reply${this.#timeoutHint}`;
    return withMaybeSent(error, this.#maybeSent, message);
  }

  async #authenticateWithPassword(channel: LockChannel, signal: AbortSignal, password: Bytes): Promise<Line> {
    this.#timeoutHint = this.#mayBeBlocked
      ? '. The classic firmware reads no input while it is open, and opens again afterwards for a buffered password'
      : '. The classic firmware does not reply to a password that is longer than its own';
    let result = await this.#sendRequest(channel, signal, password, { canOpenLock: true });
    // The classic firmware may prepend an incomplete earlier message to this one, and then rejects even the correct
    // password once.
    if (result.text === 'No' && this.#hasReceivedError)
      result = await this.#sendRequest(channel, signal, password, { canOpenLock: true });
    if (result.text !== 'OK') throw createLockError(result, 'The lock rejected the password');
    return result;
  }

  async #authenticateWithKey(channel: LockChannel, signal: AbortSignal, key: Bytes | LockCryptoKey): Promise<Line> {
    const nonce = generateToken();
    this.#timeoutHint =
      '. A lock with the classic firmware requires a password, and does not reply to a challenge request';
    const challengeReply = await this.#sendRequest(channel, signal, codecs.utf8.encode(`?${toHex(nonce)}`), {
      canOpenLock: false,
    });
    this.#timeoutHint = '';
    const challenge = parseToken('Challenge ', challengeReply.text);
    if (!challenge) throw createLockError(challengeReply, 'The lock requires a password, not a key');

    const [answer, proof] = await Promise.all([
      signChallenge(key, 'open', challenge, nonce),
      signChallenge(key, 'opened', challenge, nonce),
    ]);
    const result = await this.#sendRequest(channel, signal, codecs.utf8.encode(`!${toHex(answer)}`), {
      canOpenLock: true,
    });
    if (!result.text.startsWith('OK')) throw createLockError(result, 'The lock rejected the key');
    if (!equalsInConstantTime(proof, parseToken('OK ', result.text) ?? new Uint8Array())) {
      throw new LockError(
        'protocol',
        'The device replied "OK" without a valid proof of the key, so it may not be the real lock',
      );
    }
    return result;
  }

  /** Sends one message and resolves with the line that completes it. `canOpenLock` marks a password or an answer. */
  async #sendRequest(
    channel: LockChannel,
    signal: AbortSignal,
    body: Bytes,
    { canOpenLock }: { canOpenLock: boolean },
  ): Promise<Line> {
    // A task can still make calls after its signal is aborted, but `open()` has already rejected by then.
    if (signal.aborted) throw signal.reason;
    const requestController = new AbortController();
    const forwardAbort = (): void => requestController.abort(signal.reason);
    signal.addEventListener('abort', forwardAbort);
    let resultTimer: ReturnType<typeof setTimeout> | undefined;
    const match = (reply: IncomingMessage): boolean => {
      if (!isLine(reply)) return false;
      if (reply.text === 'Error') {
        this.#hasReceivedError = true;
        resultTimer ??= setTimeout(() => {
          this.#hasResultTimedOut = true;
          requestController.abort();
        }, RESULT_AFTER_ERROR_TIMEOUT_MS);
      }
      return RESULT_PATTERN.test(reply.text);
    };

    const previousMaybeSent = this.#maybeSent;
    this.#maybeSent ||= canOpenLock;
    this.#hasReceivedError = false;
    try {
      const message = { id: BEAN_MESSAGE_ID.serial, payload: Uint8Array.from([STX, ...body, ETX]) };
      return (await channel.request(message, { ...NO_DEADLINE, signal: requestController.signal, match })) as Line;
    } catch (error) {
      if (error instanceof BleError && error.maybeSent === false) this.#maybeSent = previousMaybeSent;
      throw error;
    } finally {
      clearTimeout(resultTimer);
      signal.removeEventListener('abort', forwardAbort);
    }
  }
}
