import type { BleError } from '../util/errors.ts';

/** The default timeout for each category of call, in milliseconds. */
export type Timeouts = Record<'operation' | 'connect' | 'find', number>;

/** The validated `CentralOptions`, with defaults applied. */
export interface Policy {
  readonly timeouts: Timeouts;
  readonly idleTimeoutMs: number;
  readonly maxConnections: number;
  /** Returns whether to reconnect after `error`. `attempt` counts consecutive failures from 1. It may throw. */
  shouldRetry(error: BleError, attempt: number): boolean;
  /** Returns the reconnect delay: `initialDelay * 2 ** exponent`, capped at `maxDelay` and reduced by jitter. */
  getRetryDelayMs(exponent: number): number;
}

export const DEFAULT_OPERATION_TIMEOUT_MS = 10_000;
export const DEFAULT_CONNECT_TIMEOUT_MS = 30_000;
