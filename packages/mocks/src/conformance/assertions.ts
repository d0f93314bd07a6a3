import { messageOf, startTimer } from 'blueproxy/transport';
import { BleError, type BleErrorCode } from 'blueproxy';

/** Long enough for a real adapter, which may take seconds to connect. */
const DEFAULT_STEP_TIMEOUT_MS = 15_000;
const POLL_INTERVAL_MS = 5;
/** How long a case waits for an event that must not occur. If this is too short a fault is missed, but no case fails. */
export const SETTLE_TIME_MS = 300;

function toPlainArrays(value: unknown): unknown {
  return Array.isArray(value) || ArrayBuffer.isView(value) ? Array.from(value as unknown[], toPlainArrays) : value;
}

const formatValue = (value: unknown): string => JSON.stringify(toPlainArrays(value));

/** Compares two values by their JSON. A typed array equals an array of the same numbers. */
export function assertEqual(label: string, actual: unknown, expected: unknown): void {
  const actualText = formatValue(actual);
  const expectedText = formatValue(expected);
  if (actualText !== expectedText) throw new Error(`${label}: expected ${expectedText}, received ${actualText}`);
}

export function sleep(delayMs: number): Promise<void> {
  return new Promise((resolve) => startTimer(delayMs, resolve));
}

function assertBleError(label: string, error: unknown, expectedCodes: BleErrorCode[]): BleError {
  if (!(error instanceof BleError)) throw new Error(`${label}: expected a BleError, received ${messageOf(error)}`);
  if (expectedCodes.length > 0 && !expectedCodes.includes(error.code)) {
    throw new Error(`${label}: expected ${expectedCodes.join(' or ')}, received ${error.code} (${error.message})`);
  }
  return error;
}

/** The assertions of one case that have to wait. Each fails after the step timeout, with `label` in its message. */
export class AsyncAssertions {
  readonly stepTimeoutMs: number;
  #isCancelled = false;

  constructor(stepTimeoutMs = DEFAULT_STEP_TIMEOUT_MS) {
    this.stepTimeoutMs = stepTimeoutMs;
  }

  /** Makes pending `waitUntil` calls reject, so that a case that has already failed leaves no timer running. */
  cancelPolling(): void {
    this.#isCancelled = true;
  }

  async waitUntil(label: string, condition: () => unknown): Promise<void> {
    const deadline = performance.now() + this.stepTimeoutMs;
    while (!(await condition())) {
      if (this.#isCancelled || performance.now() > deadline)
        throw new Error(`Timed out after ${this.stepTimeoutMs} ms waiting for ${label}`);
      await sleep(POLL_INTERVAL_MS);
    }
  }

  withTimeout<T>(label: string, promise: Promise<T>, timeoutMs = this.stepTimeoutMs): Promise<T> {
    return new Promise((resolve, reject) => {
      const stopTimer = startTimer(timeoutMs, () =>
        reject(new Error(`${label} did not settle within ${timeoutMs} ms`)),
      );
      void promise.then(resolve, reject).then(stopTimer);
    });
  }

  /**
   * Asserts that `promise` either resolves or rejects with a `BleError`, which must have one of `expectedCodes` if any
   * are given. Returns that error, or `undefined` on success.
   */
  assertSettles(
    label: string,
    promise: Promise<unknown>,
    ...expectedCodes: BleErrorCode[]
  ): Promise<BleError | undefined> {
    const result = promise.then(
      () => undefined,
      (error: unknown) => assertBleError(label, error, expectedCodes),
    );
    return this.withTimeout(label, result);
  }

  /** Like `assertSettles`, but `promise` must reject. */
  async assertRejects(label: string, promise: Promise<unknown>, ...expectedCodes: BleErrorCode[]): Promise<BleError> {
    const error = await this.assertSettles(label, promise, ...expectedCodes);
    if (!error) throw new Error(`${label}: expected a rejection, received ${formatValue(await promise) ?? 'success'}`);
    return error;
  }
}
