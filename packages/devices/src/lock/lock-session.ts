import { type Bytes, toHex } from 'blueproxy';
import { ETX, MAX_MESSAGE_BYTES, STX, equalsInConstantTime, parseToken } from './protocol.ts';
import { type Credential, type LockCryptoKey, generateToken, signChallenge } from './secret.ts';
import type { Throttle } from './throttle.ts';

/** An incomplete message is discarded when no byte has arrived for this long. */
const MESSAGE_IDLE_TIMEOUT_MS = 2000;
const CHALLENGE_LIFETIME_MS = 10_000;

/** The state that all sessions of one lock share. */
export interface SharedLockState {
  readonly credential: Credential;
  readonly throttle: Throttle;
  open(): void;
}

interface Challenge {
  value: Bytes;
  nonce: Bytes;
  issuedAt: number;
}

/** The lock's side of the protocol, for one client. */
export class LockSession {
  readonly #lock: SharedLockState;
  readonly #sendLine: (line: string) => void;
  /** The bytes received since STX, or undefined between messages. */
  #message: number[] | undefined;
  #lastByteAt = 0;
  #challenge: Challenge | undefined;

  constructor(lock: SharedLockState, sendLine: (line: string) => void) {
    this.#lock = lock;
    this.#sendLine = sendLine;
  }

  /** Processes received bytes. Calls must not overlap, even across different sessions of the same lock. */
  async receive(bytes: Uint8Array): Promise<void> {
    if (bytes.length === 0) return;
    if (performance.now() - this.#lastByteAt >= MESSAGE_IDLE_TIMEOUT_MS) this.#message = undefined;
    for (const byte of bytes) {
      const message = this.#message;
      if (byte === STX) {
        if (message) this.#sendLine('Error');
        this.#message = [];
      } else if (message && byte === ETX) {
        this.#message = undefined;
        this.#sendLine(await this.#handleMessage(Uint8Array.from(message)));
      } else if (message && message.length <= MAX_MESSAGE_BYTES) {
        // Store one byte beyond the limit, so that an oversized message cannot match the password.
        message.push(byte);
      }
    }
    this.#lastByteAt = performance.now();
  }

  async #handleMessage(message: Bytes): Promise<string> {
    const { credential, throttle } = this.#lock;
    const challenge = this.#challenge;
    this.#challenge = undefined;
    const lockoutSeconds = throttle.remainingSeconds;
    if (lockoutSeconds > 0) return `Wait ${lockoutSeconds}`;
    if ('password' in credential) return this.#recordAttempt(equalsInConstantTime(credential.password, message), 'OK');
    return this.#handleKeyMessage(credential.key, String.fromCharCode(...message), challenge);
  }

  async #handleKeyMessage(key: Bytes | LockCryptoKey, text: string, challenge: Challenge | undefined): Promise<string> {
    const nonce = parseToken('?', text);
    if (nonce) {
      this.#challenge = { value: generateToken(), nonce, issuedAt: performance.now() };
      return `Challenge ${toHex(this.#challenge.value)}`;
    }
    const answer = parseToken('!', text);
    if (!answer) return this.#recordAttempt(false, '');
    if (!challenge || performance.now() - challenge.issuedAt >= CHALLENGE_LIFETIME_MS) return 'Expired';
    const expected = await signChallenge(key, 'open', challenge.value, challenge.nonce);
    const proof = await signChallenge(key, 'opened', challenge.value, challenge.nonce);
    return this.#recordAttempt(equalsInConstantTime(expected, answer), `OK ${toHex(proof)}`);
  }

  #recordAttempt(isCorrect: boolean, successReply: string): string {
    this.#lock.throttle.recordAttempt(isCorrect);
    if (isCorrect) this.#lock.open();
    return isCorrect ? successReply : 'No';
  }
}
