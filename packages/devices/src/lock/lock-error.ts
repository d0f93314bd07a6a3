/** The lock responded, but did not confirm that it opened. Bluetooth failures are reported as `BleError` instead. */
export class LockError extends Error {
  /** Always `'LockError'`. */
  override name = 'LockError';
  /**
   * - `wrong-secret`: the lock replied `No`.
   * - `locked-out`: the lock temporarily accepts no attempts, because of earlier failed ones.
   * - `protocol`: the lock replied `Error`, its challenge expired, or it did not prove that it has the key.
   */
  readonly code: 'wrong-secret' | 'locked-out' | 'protocol';
  /** For `locked-out`: the time until the lock accepts another attempt, in milliseconds, if the lock reported it. */
  declare readonly retryAfter?: number;

  /**
   * Creates the error.
   * @param code - The kind of failure.
   * @param message - A description that contains no secret.
   * @param details - `retryAfter`, in milliseconds, for a `locked-out` error.
   */
  constructor(code: LockError['code'], message: string, details: { retryAfter?: number } = {}) {
    super(message);
    this.code = code;
    if (details.retryAfter !== undefined) Object.assign(this, { retryAfter: details.retryAfter });
  }
}
