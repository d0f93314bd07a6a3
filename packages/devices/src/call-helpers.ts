import { BleError, type BleErrorCode, type CallOptions } from 'blueproxy';

/** Options for calls inside a task, which only the task's own deadline should limit. */
export const NO_DEADLINE = { timeout: Infinity } as const;

/** Copies the error of one step of a multi-step call, with a `maybeSent` value that describes the entire call. */
export function withMaybeSent(error: BleError, maybeSent: boolean | undefined, message = error.message): BleError {
  return new BleError(error.code, message, { ...error, cause: error.cause, maybeSent });
}

/** Resolves with the result of `call`, or with undefined if it rejects with a `BleError` that has one of `codes`. */
export async function ignoreErrorCodes<T>(codes: readonly BleErrorCode[], call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (error instanceof BleError && codes.includes(error.code)) return undefined;
    throw error;
  }
}

/**
 * Shares one timeout among the steps of a call. The timeout starts when this function is called.
 * @returns A function that returns the options for the next step, with `timeout` set to the remaining time.
 */
export function shareTimeout(options: CallOptions = {}): () => CallOptions {
  const { signal, timeout, connect } = options;
  const deadline = performance.now() + (timeout ?? 0);
  return () => ({ signal, connect, timeout: timeout && Math.max(0, Math.ceil(deadline - performance.now())) });
}
