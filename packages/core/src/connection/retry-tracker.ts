import type { CentralContext } from '../adapter/context.ts';
import type { Connection } from '../att-client/connection.ts';
import type { BleError } from '../util/errors.ts';

/**
 * A link that stays ready this long counts as stable, so the backoff restarts from the initial delay when it is lost.
 */
const STABLE_LINK_DURATION_MS = 5000;
/** This many consecutive unstable links do not increase the delay. */
const TOLERATED_UNSTABLE_LINK_COUNT = 3;
/** Unstable links double the delay at most this often, because the device is in range. */
const MAX_UNSTABLE_LINK_EXPONENT = 6;
/** How often a transient connection failure is retried without the backoff, and without failing the waiting calls. */
export const MAX_QUICK_RETRY_COUNT = 3;

/** Counts one peripheral's connection failures, and decides whether and when to connect again. It has no timers. */
export class RetryTracker {
  /** The number of consecutive attempts that had to yield their slot. Each doubles the time slice of the next. */
  slotYieldCount = 0;
  /** On the monotonic clock. Undefined if no backoff is pending. */
  #backoffEndsAt?: number;
  /** Link losses and failed attempts since a link last became ready. */
  #failureCount = 0;
  /** Consecutive links that became ready and were lost within `STABLE_LINK_DURATION_MS`, without a value. */
  #unstableLinkCount = 0;
  /** Consecutive links that were lost before they had been used. */
  #quickRetryCount = 0;
  /** When the current link became ready, on the monotonic clock. */
  #readyAt?: number;
  readonly #context: Pick<CentralContext, 'policy' | 'reportError'>;

  constructor(context: Pick<CentralContext, 'policy' | 'reportError'>) {
    this.#context = context;
  }

  /** Undefined if no backoff is pending. */
  get remainingBackoffMs(): number | undefined {
    return this.#backoffEndsAt === undefined ? undefined : Math.max(0, this.#backoffEndsAt - performance.now());
  }

  clearBackoff(): void {
    this.#backoffEndsAt = undefined;
  }

  recordReady(): void {
    this.#failureCount = 0;
    this.#readyAt = performance.now();
  }

  /** Clears all history. It is called when nothing requires a connection any more. */
  reset(): void {
    this.slotYieldCount = 0;
    this.#failureCount = 0;
    this.#unstableLinkCount = 0;
    this.#quickRetryCount = 0;
    this.#readyAt = undefined;
    this.clearBackoff();
  }

  /**
   * Records a link loss or a failed attempt, and starts the backoff. Returns false if `shouldRetry` declines or throws.
   */
  tryStartBackoff(error: BleError, connection: Connection | undefined): boolean {
    const { policy, reportError } = this.#context;
    // Many sensors send a value and disconnect to save power. A read in a setup that failed delivered nothing, though.
    const wasReady = this.#readyAt !== undefined;
    const hasDeliveredValue = connection && (connection.hasNotifiedValue || (wasReady && connection.hasReadValue));
    if (hasDeliveredValue && error.code === 'disconnected') {
      this.#failureCount = 0;
      this.#unstableLinkCount = 0;
    } else if (this.#readyAt !== undefined) {
      const wasUnstable = performance.now() - this.#readyAt < STABLE_LINK_DURATION_MS;
      this.#unstableLinkCount = wasUnstable ? this.#unstableLinkCount + 1 : 0;
    }
    this.#readyAt = undefined;
    this.#failureCount++;
    try {
      if (!policy.shouldRetry(error, this.#failureCount)) return false;
    } catch (callbackError) {
      reportError(callbackError);
      return false;
    }
    const excessUnstableCount = Math.max(0, this.#unstableLinkCount - TOLERATED_UNSTABLE_LINK_COUNT);
    const exponent = this.#failureCount - 1 + Math.min(excessUnstableCount, MAX_UNSTABLE_LINK_EXPONENT);
    const delayMs = policy.getRetryDelayMs(exponent);
    this.#backoffEndsAt = performance.now() + delayMs;
    return true;
  }

  /**
   * Records a link loss, and returns whether the waiting calls should get another link instead of failing. That is safe
   * if no request was sent, or if none succeeded and the transport marks the loss as transient. It is limited to
   * `MAX_QUICK_RETRY_COUNT` consecutive links.
   */
  tryQuickRetry(connection: Connection | undefined, error: BleError): boolean {
    const usage = connection?.usage ?? 'unused';
    const wasLostBeforeUse = usage === 'unused' || (usage === 'requested' && error.transient === true);
    const isRetryable = error.code === 'disconnected' && wasLostBeforeUse;
    const shouldRetry = isRetryable && this.#quickRetryCount < MAX_QUICK_RETRY_COUNT;
    this.#quickRetryCount = shouldRetry ? this.#quickRetryCount + 1 : 0;
    return shouldRetry;
  }
}
