import type { AdapterState, Transport } from '../transport/transport.ts';
import { untilAborted } from '../util/abort.ts';
import { type CallOptions, type DeadlineOptions, createTimeoutError, runWithDeadline } from '../util/deadline.ts';
import { BleError, ignore, invalid, toBleError } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { waitForWakeup } from '../util/waits.ts';

/** The error code and message for each state in which the adapter cannot be used. */
const STATE_ERRORS = {
  unknown: ['adapter-unavailable', 'The Bluetooth adapter is restarting'],
  unsupported: ['adapter-unavailable', 'No Bluetooth LE adapter is available'],
  unauthorized: ['permission-denied', 'This program is not allowed to use Bluetooth'],
  poweredOff: ['adapter-off', 'Bluetooth is turned off'],
} as const;

/** The members that central and peripheral transports have in common. */
type AdapterTransport = Pick<Transport, 'open' | 'close' | 'recheck'>;

/**
 * Manages the lifecycle of a transport, for the central role or the peripheral role: opens it on first use, tracks the
 * adapter state, and closes it.
 *
 * Invariants:
 * - `transport.open` is called again only after it has rejected.
 * - `transport.close` is called at most once, and only if `transport.open` was called.
 * - Closing is permanent: afterwards `state` does not change, and every wait rejects with `closed`.
 */
export class Adapter {
  state: AdapterState = 'unknown';
  /** The transport's advice to the user about the current state, such as how to turn Bluetooth on. */
  hint?: string;
  readonly #lifetimeController = new AbortController();
  /** Aborts with a `closed` error when `close` is called. */
  readonly lifetime = this.#lifetimeController.signal;
  #openPromise?: Promise<void>;
  #wasOpenCalled = false;
  #resolveClosePromise: () => void = ignore;
  /** Resolves when the first `close` call has settled. */
  readonly #closePromise = new Promise<void>((resolve) => {
    this.#resolveClosePromise = resolve;
  });
  readonly #stateWaiters = new Set<() => void>();
  readonly #transport: AdapterTransport;
  readonly #onStateChange: (state: AdapterState) => void;
  readonly #log: Log | undefined;

  constructor(transport: AdapterTransport, onStateChange: (state: AdapterState) => void, log?: Log) {
    if (typeof transport?.open !== 'function') throw invalid('transport must be an object with an open method');
    this.#transport = transport;
    this.#onStateChange = onStateChange;
    this.#log = log;
  }

  /** The error that describes why the adapter cannot be used, including the hint. Undefined while it is powered on. */
  get stateError(): BleError | undefined {
    if (this.state === 'poweredOn') return undefined;
    const [code, message] = STATE_ERRORS[this.state];
    return new BleError(code, message, { phase: 'adapter', hint: this.hint });
  }

  /** Opens the transport unless it is open already. Concurrent calls share one promise. */
  open(): Promise<void> {
    this.#openPromise ??= this.#openTransport().catch((cause: unknown) => {
      const error = toBleError(cause, 'adapter-unavailable');
      // The next call retries, because an adapter may have been plugged in by then.
      this.#openPromise = undefined;
      this.#setState(error.code === 'permission-denied' ? 'unauthorized' : 'unsupported');
      throw error;
    });
    return this.#openPromise;
  }

  /** Opens the transport when a `state` listener is added, because an unopened transport reports no state. */
  handleListenerAdded(event: PropertyKey): void {
    if (event === 'state') this.open().catch(ignore);
  }

  /**
   * Opens the transport and resolves when the adapter is powered on. It waits while the state is 'unknown', and rejects
   * immediately in any other state, except for 'poweredOff' if `shouldWaitForPowerOn` is true.
   */
  async ensureReady(signal: AbortSignal, shouldWaitForPowerOn = false): Promise<void> {
    const wasUnauthorized = this.#openPromise !== undefined && this.state === 'unauthorized';
    await untilAborted(this.open(), signal);
    // Phones emit no event when the user grants the permission, so the transport has to check it again.
    if (wasUnauthorized && this.#transport.recheck) await untilAborted(this.#transport.recheck().catch(ignore), signal);
    while (this.state !== 'poweredOn') {
      const shouldWait = this.state === 'unknown' || (shouldWaitForPowerOn && this.state === 'poweredOff');
      if (!shouldWait) throw this.stateError;
      await waitForWakeup(this.#stateWaiters, signal);
    }
    if (signal.aborted) throw signal.reason;
  }

  /** Implements the public `waitUntilReady`, which also waits for an adapter that is powered off. */
  waitUntilReady(options: CallOptions, defaultTimeoutMs: number): Promise<void> {
    return this.runOperation('Waiting for Bluetooth', options, defaultTimeoutMs, (signal) =>
      this.ensureReady(signal, true),
    );
  }

  /**
   * Runs `operation` until it settles, the caller's timeout or signal ends it, or the adapter is closed. If the timeout
   * expires while the adapter is not powered on, the error names the adapter state as the cause.
   *
   * @param action - The subject of the timeout message, such as 'Starting a scan'.
   * @param createError - Replaces the default error for a timeout that expires while the adapter is powered on.
   */
  runOperation<T>(
    action: string,
    options: CallOptions,
    defaultTimeoutMs: number,
    operation: (signal: AbortSignal) => Promise<T>,
    createError?: DeadlineOptions['createError'],
  ): Promise<T> {
    const createStateAwareError = (timeoutMs: number): BleError => {
      if (this.state === 'poweredOn') return createError?.(timeoutMs) ?? createTimeoutError(action, timeoutMs);
      const reason = this.state === 'unknown' ? 'The adapter has not started' : STATE_ERRORS[this.state][1];
      return createTimeoutError(action, timeoutMs, { phase: 'adapter', hint: this.hint }, `. ${reason}`);
    };
    return runWithDeadline(
      options,
      { defaultTimeout: defaultTimeoutMs, createError: createStateAwareError, lifetime: this.lifetime },
      operation,
    );
  }

  /**
   * Rejects all pending and future waits, awaits `releaseResources`, and closes the transport. If the deadline expires
   * first, it starts closing the transport regardless and rejects. Further calls resolve once the first has settled.
   */
  async close(
    options: CallOptions,
    defaultTimeoutMs: number,
    releaseResources: (reason: BleError) => Promise<unknown>,
  ): Promise<void> {
    if (this.lifetime.aborted) return this.#closePromise;
    const reason = new BleError('closed', 'The manager has been closed');
    this.#lifetimeController.abort(reason);
    let transportClosed: Promise<void> | undefined;
    const closeTransportOnce = async (): Promise<void> => {
      if (this.#wasOpenCalled) transportClosed ??= this.#transport.close();
      return transportClosed;
    };
    const shutdown = releaseResources(reason).then(closeTransportOnce);
    shutdown.catch(ignore);
    const createError = (timeoutMs: number): BleError => createTimeoutError('Closing', timeoutMs);
    try {
      await runWithDeadline(options, { defaultTimeout: defaultTimeoutMs, createError }, () => shutdown);
    } catch (error) {
      closeTransportOnce().catch(ignore);
      throw toBleError(error, 'adapter-unavailable');
    } finally {
      this.#resolveClosePromise();
    }
  }

  async #openTransport(): Promise<void> {
    // Yield until `#openPromise` is assigned. Otherwise a reentrant `state` listener would open the transport twice.
    await Promise.resolve();
    if (this.lifetime.aborted) throw this.lifetime.reason;
    this.#wasOpenCalled = true;
    let hasReportedState = false;
    await this.#transport.open((state, hint) => {
      hasReportedState = true;
      this.#setState(state, hint);
    }, this.#log);
    if (!hasReportedState) this.#setState('unknown');
  }

  #setState(state: AdapterState, hint?: string): void {
    this.hint = hint;
    if (state === this.state || this.lifetime.aborted) return;
    this.state = state;
    this.#log?.(`adapter ${state}${hint && state !== 'poweredOn' ? `: ${hint}` : ''}`);
    for (const wakeWaiter of this.#stateWaiters) wakeWaiter();
    this.#onStateChange(state);
  }
}
