/** Keeps `2 ** retryIndex` finite, because an initial delay of 0 times `Infinity` would be NaN. */
const MAX_EXPONENT = 64;

/**
 * Computes an exponential backoff: `initialDelayMs * 2 ** retryIndex`, capped at `maxDelayMs`.
 * @param retryIndex - 0 for the first retry.
 * @param jitterFraction - The delay is reduced by a random fraction of at most this, so that clients which failed together
 * retry at different times. Default: 0.
 * @returns The delay in milliseconds.
 */
export function getBackoffDelay(
  retryIndex: number,
  initialDelayMs: number,
  maxDelayMs: number,
  jitterFraction = 0,
): number {
  const delayMs = Math.min(initialDelayMs * 2 ** Math.min(retryIndex, MAX_EXPONENT), maxDelayMs);
  return delayMs * (1 - Math.random() * jitterFraction);
}
