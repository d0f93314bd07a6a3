import { DEFAULT_CONNECT_TIMEOUT_MS, DEFAULT_OPERATION_TIMEOUT_MS, type Policy } from '../adapter/policy.ts';
import { checkLinkOptions } from '../peripheral/link-options.ts';
import type { LinkOptions } from '../peripheral/types.ts';
import { getBackoffDelay } from '../util/backoff.ts';
import { checkOptions } from '../util/deadline.ts';
import { type BleError, invalid } from '../util/errors.ts';
import type { LogEntry } from '../util/log.ts';
import { warnUnknownOptions } from '../util/option-names.ts';
import { checkCount, checkDuration } from '../util/timer.ts';

const DEFAULT_FIND_TIMEOUT_MS = 30_000;
const DEFAULT_INITIAL_DELAY_MS = 250;
const DEFAULT_MAX_DELAY_MS = 30_000;
/**
 * Jitter reduces each delay by up to this fraction, so that devices which were lost together reconnect at different
 * times.
 */
const MAX_JITTER_FRACTION = 0.25;

/** Options of a `CentralManagerProxy`, which apply to all of its peripherals. All times are in milliseconds. */
export interface CentralOptions {
  /** The timeouts for calls that have no `timeout` option. `Infinity` disables one. */
  timeouts?: {
    /**
     * For calls on a connected peripheral, `onConnect` tasks, starting a scan, `disconnect` and `close`. Default:
     * 10,000.
     */
    operation?: number;
    /** For calls that have to connect first, `waitUntilReady`, and each reconnect attempt. Default: 30,000. */
    connect?: number;
    /** For `find`, except in a browser's chooser. Default: 30,000. */
    find?: number;
  };
  /**
   * How a link that a subscription or `keep` requires is reconnected: with exponential backoff and jitter, by default
   * indefinitely. With `false`, a link loss ends the subscriptions with its error.
   */
  reconnect?:
    | false
    | {
        /** The delay before the first reconnect attempt. It doubles after each failure. Default: 250. */
        initialDelay?: number;
        /** The upper limit of the delay. Default: 30,000, or `initialDelay` if that is greater. */
        maxDelay?: number;
        /**
         * Called after each link loss or failed attempt. `attempt` is the number of the upcoming reconnect attempt,
         * from 1. Return false to stop reconnecting and end the subscriptions with `error`. Default: always true.
         */
        shouldRetry?: (error: BleError, attempt: number) => boolean;
      };
  /** Closes a link that no call, task, subscription or `keep` has used for this long. Default: never. */
  idleTimeout?: number;
  /**
   * The maximum number of links and connection attempts. Further calls wait for a slot, and the link that has been idle
   * longest is closed for them. If subscriptions or `keep` hold every slot, they reject with `connection-limit`.
   * Default: no limit.
   */
  maxConnections?: number;
  /**
   * The initial link options of every peripheral, which its `configure` can override. `pairing.passkey` must be a
   * function here, because a fixed passkey would be used for every device.
   */
  link?: LinkOptions;
  /**
   * Receives an entry for each state change, request and retry, without secrets. `DEBUG=blueproxy` prints the same
   * lines.
   */
  log?: (entry: LogEntry) => void;
}

/** Warns about each key that is not an option. `checkLinkOptions` rejects an unknown key of `link` itself. */
export function warnUnknownCentralOptions(options: CentralOptions): void {
  const { timeouts, reconnect, link } = options;
  warnUnknownOptions('CentralManagerProxy', options, {
    timeouts: true,
    reconnect: true,
    idleTimeout: true,
    maxConnections: true,
    link: true,
    log: true,
  });
  warnUnknownOptions('timeouts', timeouts, { operation: true, connect: true, find: true });
  warnUnknownOptions('reconnect', reconnect || undefined, { initialDelay: true, maxDelay: true, shouldRetry: true });
  warnUnknownOptions('link.pairing', link?.pairing, { passkey: true, confirm: true, display: true });
}

/** Validates the options and applies their defaults. Throws `invalid-argument`. */
export function createPolicy({ timeouts = {}, reconnect = {}, idleTimeout, maxConnections }: CentralOptions): Policy {
  checkOptions(timeouts);
  if (reconnect !== false) checkOptions(reconnect);
  const { initialDelay, maxDelay, shouldRetry = () => reconnect !== false } = reconnect || {};
  const initialDelayMs = checkDuration('initialDelay', initialDelay, DEFAULT_INITIAL_DELAY_MS);
  const maxDelayMs = checkDuration('maxDelay', maxDelay, Math.max(initialDelayMs, DEFAULT_MAX_DELAY_MS));
  return {
    timeouts: {
      operation: checkDuration('timeouts.operation', timeouts.operation, DEFAULT_OPERATION_TIMEOUT_MS),
      connect: checkDuration('timeouts.connect', timeouts.connect, DEFAULT_CONNECT_TIMEOUT_MS),
      find: checkDuration('timeouts.find', timeouts.find, DEFAULT_FIND_TIMEOUT_MS),
    },
    idleTimeoutMs: checkDuration('idleTimeout', idleTimeout, Infinity),
    maxConnections: checkCount('maxConnections', maxConnections, Infinity),
    shouldRetry,
    getRetryDelayMs: (exponent) => getBackoffDelay(exponent, initialDelayMs, maxDelayMs, MAX_JITTER_FRACTION),
  };
}

/** Returns a validated copy of the `link` option. Throws `invalid-argument`. */
export function getDefaultLinkOptions({ link = {} }: CentralOptions): LinkOptions {
  const options = checkLinkOptions(link);
  if (typeof options.pairing?.passkey === 'string') {
    throw invalid('link.pairing.passkey would be used for every device: pass a function, or use peripheral.configure');
  }
  return options;
}
