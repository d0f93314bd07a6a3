import type { SlotOwner } from '../adapter/connection-slots.ts';
import type { CentralContext } from '../adapter/context.ts';
import type { Connection } from '../att-client/connection.ts';
import { createCallError, isDisconnectedOrClosed } from '../operations/call-errors.ts';
import type { ConnectionController } from '../operations/types.ts';
import type { Link } from '../transport/link.ts';
import { createTimeoutError } from '../util/deadline.ts';
import { BleError, type Phase, toBleError, copyErrorWithDetails } from '../util/errors.ts';
import { startTimer } from '../util/timer.ts';
import { type Teardown, closeLink } from './close-link.ts';
import { ConnectionAttempt } from './connection-attempt.ts';
import { EventQueue } from './event-queue.ts';
import { IdleTimer } from './idle-timer.ts';
import type { ConnectionState } from './connection-state.ts';
import { type ClosingPublicState, type ManagerState, toPublicState } from './manager-state.ts';
import { RetryTracker } from './retry-tracker.ts';
import { type ConnectionManagerDelegate, type DisconnectOptions, RETAIN_UNSENT_CALLS } from './types.ts';

/**
 * The connection state machine of one peripheral. It connects on demand, reconnects with backoff, and closes the link
 * when it is idle or on request. Its delegate owns the calls and subscriptions that create the demand.
 *
 * ```text
 * disconnected → connecting → initializing → ready → closing → disconnected
 * disconnected → backoff → disconnected    (the delay has expired)
 *                backoff → connecting      (a call does not wait for the delay)
 * ```
 *
 * From 'connecting', 'initializing' and 'ready', a failure leads to 'closing' if the platform may still have a link,
 * and otherwise directly to 'disconnected'. Callers do not start transitions towards 'ready' themselves: they change
 * the demand and call `updateState`, which compares the demand with the state.
 *
 * Invariants:
 * - There is at most one attempt or link. A new attempt waits until the previous link has closed.
 * - Callbacks from an attempt or a connection that is not the current one change nothing.
 * - The connection slot is released on each return to 'disconnected' from an attempt or a link.
 * - Events are emitted only after a transition is complete, so listeners may safely call back into the peripheral.
 */
export class ConnectionManager implements ConnectionController, SlotOwner {
  readonly id: string;
  #state: ManagerState = { name: 'disconnected' };
  /** True from a successful `connect({ keep: true })` until a final disconnection. */
  #shouldKeepConnected = false;
  /**
   * The nesting depth of transitions. Calls that a transition fails invoke `updateState`, which is deferred meanwhile.
   */
  #transitionDepth = 0;
  readonly #events: EventQueue;
  readonly #retryTracker: RetryTracker;
  readonly #idleTimer: IdleTimer;
  readonly #context: CentralContext;
  readonly #delegate: ConnectionManagerDelegate;

  constructor(context: CentralContext, delegate: ConnectionManagerDelegate) {
    this.id = delegate.id;
    this.#context = context;
    this.#delegate = delegate;
    this.#events = new EventQueue((...event) => delegate.emitEvent(...event));
    this.#retryTracker = new RetryTracker(context);
    this.#idleTimer = new IdleTimer(
      context.policy.idleTimeoutMs,
      () => context.slots.markIdle(this),
      () => this.yieldSlot(),
    );
  }

  // ---- State queries. `ConnectionController` and `SlotOwner` document their members. ----

  /** The state that the application sees. */
  get publicState(): ConnectionState {
    return this.#events.state;
  }

  get connection(): Connection | undefined {
    return this.#state.connection;
  }

  get phase(): Phase {
    if (this.#state.name === 'ready') return 'queue';
    return this.#state.name === 'connecting' ? this.#state.attempt.phase : 'connect';
  }

  get isScanningForDevice(): boolean {
    return this.#state.attempt?.isScanningForDevice ?? false;
  }

  get waitReason(): string | undefined {
    if (this.#state.name !== 'connecting') return undefined;
    return this.phase === 'adapter' ? this.#context.adapter.hint : this.#state.attempt.waitReason;
  }

  get lastConnectError(): BleError | undefined {
    return this.#state.name === 'connecting' && this.phase === 'connect' ? this.#state.attempt.lastError : undefined;
  }

  get hasWaitingCalls(): boolean {
    return this.#delegate.hasWaitingCalls;
  }

  get isPinned(): boolean {
    return this.connection !== undefined && (this.#shouldKeepConnected || this.#delegate.subscriptions.isLinkInUse);
  }

  get isIdle(): boolean {
    return this.#state.name === 'ready' && !this.#delegate.isBusy && !this.isPinned;
  }

  get isClosing(): boolean {
    return this.#state.name === 'closing';
  }

  /** Defined in the 'closing' state. It settles when the link has closed. */
  get closePromise(): Promise<void> | undefined {
    return this.#state.name === 'closing' ? this.#state.closeOperation.promise : undefined;
  }

  /** True if `keep` or a subscription requires a connection, even while no call is waiting. */
  get #isConnectionRequired(): boolean {
    return this.#shouldKeepConnected || this.#delegate.subscriptions.isConnectionRequired;
  }

  hasTimeSliceExpired(isCallWaiting: boolean): boolean {
    return this.#state.name === 'connecting' && this.#state.attempt.hasTimeSliceExpired(isCallWaiting);
  }

  // ---- Inputs ----

  /**
   * Reacts to a change in demand, lets the connection slots react in turn, and emits the queued events. During a
   * transition it does nothing, because every transition ends by calling it.
   *
   * @param callError - The error of a call that has just failed. If no other call needs the attempt in progress,
   *   the attempt is cancelled, and its `connectFailed` event has this error.
   */
  updateState(callError?: unknown): void {
    if (this.#transitionDepth > 0) return;
    this.#transitionDepth++;
    if (this.#state.name === 'ready') this.#idleTimer.setIdle(this.isIdle);
    else this.#reconcileState(callError);
    this.#updatePublicState();
    this.#transitionDepth--;
    this.#context.slots.reconcileSlots();
    this.#events.flush();
  }

  /** Called when the application's `connect` call has succeeded. That counts as use, so the idle timer restarts. */
  handleConnectCallResolved(shouldKeepConnected = false): void {
    this.#shouldKeepConnected ||= shouldKeepConnected;
    this.#idleTimer.setIdle(false);
    this.updateState();
  }

  /** Called by the delegate when the `onConnect` tasks have run and the subscriptions have been restored. */
  markReady(connection: Connection): void {
    const state = this.#state;
    if (state.name !== 'initializing' || state.connection !== connection) return;
    this.#runTransition(() => {
      state.attempt.cancelTimeout();
      this.#retryTracker.recordReady();
      this.#enterState({ ...state, name: 'ready' });
      this.#updatePublicState();
      this.#events.push('connect');
    });
  }

  /** Closes `connection` and fails the pending calls with `error`. A reconnect follows if a connection is required. */
  failConnection(connection: Connection, error: BleError, options?: DisconnectOptions): void {
    if (connection === this.connection) this.#endConnection(error, options);
  }

  resetConnection(connection: Connection, reason: string, cause: unknown): void {
    if (connection !== this.connection) return;
    const message = `The link was closed, because ${reason}`;
    if (this.#state.name === 'ready') {
      this.#endConnection(new BleError('disconnected', message, { cause }), RETAIN_UNSENT_CALLS);
    } else {
      // Initialization would break the next link in the same way, so the waiting calls fail instead of being retained.
      this.#endConnection(new BleError('connect-failed', message, { cause }));
    }
  }

  /** Closes an idle link, or requeues an attempt: for another peripheral that needs the slot, or at the idle timeout. */
  yieldSlot(): void {
    const state = this.#state;
    if (state.name !== 'connecting') {
      return this.#endConnection(new BleError('disconnected', 'The idle link was closed'), { isRequested: true });
    }
    // This is not a failure: no event is emitted and the calls stay queued, so a new attempt follows the close.
    this.#runTransition(() => {
      this.#retryTracker.slotYieldCount++;
      this.#startClosing(state.attempt, new BleError('aborted', 'Another peripheral needs the slot'), 'connecting');
    });
  }

  /**
   * Disconnects on the application's request: fails the pending calls with `error`, ends the subscriptions normally,
   * and clears `keep`. It settles like `closePromise`, or resolves at once if there is nothing to close.
   */
  async disconnect(error: BleError): Promise<void> {
    await this.#runTransition(() => {
      this.#endConnection(error, { isRequested: true, isFinal: true });
      return this.closePromise;
    });
  }

  /** Disconnects a link that is closing at once, without its remaining closing tasks and without the flush. */
  abortTeardown(): void {
    if (this.#state.name === 'closing') this.#state.closeOperation.abortTeardown();
  }

  /** Treats a link that is closing as closed, without waiting for the platform's confirmation. */
  forceCloseComplete(): void {
    if (this.#state.name === 'closing') this.#state.closeOperation.forceComplete();
  }

  handleAdapterStateChange(): void {
    const { adapter } = this.#context;
    const adapterError = adapter.stateError;
    // The adapter is powered on again, so a pending reconnect starts immediately.
    if (!adapterError) return this.#endBackoff();
    if (this.connection) {
      const message = `The link was lost. ${adapterError.message}`;
      this.#endConnection(new BleError('disconnected', message, { cause: adapterError, hint: adapterError.hint }));
    } else if (this.#state.attempt && this.phase !== 'adapter') {
      // An attempt in the 'adapter' phase handles the change itself. Calls are retained if the adapter is only
      // restarting.
      const isRestarting = adapter.state === 'unknown';
      this.#endConnection(adapterError, isRestarting ? RETAIN_UNSENT_CALLS : {});
    }
    // An adapter that is down will not confirm a disconnect.
    this.forceCloseComplete();
  }

  // ---- Connecting ----

  /** In any state but 'ready', takes the next step towards a connection if there is demand, and otherwise stops. */
  #reconcileState(callError: unknown): void {
    const { name, attempt } = this.#state;
    const { hasWaitingCalls } = this.#delegate;
    if (!hasWaitingCalls && !this.#isConnectionRequired) return this.#stopConnecting(callError);
    // An attempt is in progress, or the previous link has to close first.
    if (attempt || name === 'closing') return;
    // A call does not wait for the backoff delay.
    if (hasWaitingCalls) return this.#startConnectAttempt('a call is waiting');
    if (name === 'backoff') return;
    const backoffMs = this.#retryTracker.remainingBackoffMs;
    if (backoffMs !== undefined) return this.#startBackoff(backoffMs);
    // If the adapter is not powered on, `handleAdapterStateChange` resumes the reconnect.
    if (this.#context.adapter.state === 'poweredOn') this.#startConnectAttempt('reconnecting');
  }

  /** Cancels the attempt or the backoff, because no call, subscription or `keep` needs a connection. */
  #stopConnecting(callError: unknown): void {
    const reason = 'No call or subscription requires a connection';
    if (this.#state.attempt) {
      this.#endConnection(callError instanceof BleError ? callError : new BleError('aborted', reason));
    } else if (this.#state.name === 'backoff') {
      this.#enterState({ name: 'disconnected' }, reason);
    }
    this.#retryTracker.reset();
  }

  #startBackoff(delayMs: number): void {
    const cancelTimer = startTimer(delayMs, () => this.#endBackoff());
    this.#enterState({ name: 'backoff', cancelTimer }, `retry in ${Math.round(delayMs)} ms`);
  }

  #endBackoff(): void {
    this.#retryTracker.clearBackoff();
    if (this.#state.name === 'backoff') this.#enterState({ name: 'disconnected' }, 'the backoff has ended');
    this.updateState();
  }

  /** @param reason - For the log. */
  #startConnectAttempt(reason: string): void {
    const { slotYieldCount } = this.#retryTracker;
    const attempt: ConnectionAttempt = new ConnectionAttempt(this.#context, this.#delegate, this, slotYieldCount, {
      lost: (error) => this.#handleLinkLoss(attempt, toBleError(error, 'disconnected')),
      servicesChanged: () => {
        // The closing tasks must not use stale handles either.
        if (this.#isCurrentAttempt(attempt) || this.#isClosingAttempt(attempt)) this.#delegate.handleServicesChanged();
      },
    });
    this.#retryTracker.clearBackoff();
    this.#enterState({ name: 'connecting', attempt }, reason);
    this.#startReconnectTimeout(attempt);
    attempt.linkPromise.then(
      (link) => this.#handleLinkEstablished(attempt, link),
      (error: unknown) => this.#handleConnectFailure(attempt, error),
    );
  }

  /**
   * Limits a reconnect to the connect timeout. An attempt that only calls need has no limit of its own, because it is
   * cancelled when the last of those calls times out. While calls are waiting, an expired limit is renewed.
   */
  #startReconnectTimeout(attempt: ConnectionAttempt): void {
    const timeoutMs = this.#isConnectionRequired ? this.#context.policy.timeouts.connect : Infinity;
    attempt.startTimeout(timeoutMs, () => {
      if (this.#delegate.hasWaitingCalls) return this.#startReconnectTimeout(attempt);
      this.#endConnection(createTimeoutError('Reconnecting', timeoutMs, { hint: this.waitReason }));
    });
  }

  #isCurrentAttempt(attempt: ConnectionAttempt): boolean {
    return this.#state.attempt === attempt && !attempt.isAborted;
  }

  #isClosingAttempt(attempt: ConnectionAttempt): boolean {
    return this.#state.name === 'closing' && this.#state.closeOperation.attempt === attempt && !attempt.isAborted;
  }

  #handleLinkEstablished(attempt: ConnectionAttempt, link: Link): void {
    if (!this.#isCurrentAttempt(attempt)) return;
    const connection = this.#delegate.createConnection(link);
    this.#runTransition(() => {
      this.#enterState({ name: 'initializing', attempt, connection });
      this.#delegate.initializeConnection(connection);
    });
  }

  #handleConnectFailure(attempt: ConnectionAttempt, error: unknown): void {
    if (!this.#isCurrentAttempt(attempt)) return;
    this.#endConnection(toBleError(error, 'connect-failed'), { isAlreadyClosed: true });
  }

  // ---- Disconnecting ----

  #handleLinkLoss(attempt: ConnectionAttempt, error: BleError): void {
    const state = this.#state;
    if (this.#isClosingAttempt(attempt)) this.abortTeardown();
    if (!this.#isCurrentAttempt(attempt)) return;
    let maxRetainedJobSerial = 0;
    if (this.#retryTracker.tryQuickRetry(state.connection, error)) {
      // The link was lost before it was used, so the calls that were waiting for it get another link.
      maxRetainedJobSerial = state.connection?.latestJobSerialAtConnect ?? Infinity;
    }
    this.#endConnection(error, { isAlreadyClosed: true, maxRetainedJobSerial });
  }

  /**
   * The common path of every disconnection and failed attempt. It ends the link or attempt if there is one, decides
   * whether a reconnect follows, lets the delegate fail calls and end subscriptions, and queues the event.
   */
  #endConnection(cause: BleError, options: DisconnectOptions = {}): void {
    const { name, attempt, connection } = this.#state;
    const { isRequested, isAlreadyClosed } = options;
    const { phase } = this;
    const wasReady = name === 'ready';
    // The cause may be the error of a single call, so the details that concern only that call are removed.
    const error = copyErrorWithDetails(cause, { peripheralId: this.id, uuid: undefined, maybeSent: undefined });
    this.#runTransition(() => {
      if (attempt && isAlreadyClosed) {
        this.#enterState({ name: 'disconnected' }, error.message);
        attempt.abort(error);
        this.#context.slots.releaseSlot(this);
      } else if (attempt) {
        const teardown = connection && this.#createTeardown(connection, isRequested);
        // The application sees 'disconnecting' only if it has seen 'connected'.
        this.#startClosing(attempt, error, wasReady && isRequested ? 'disconnecting' : undefined, teardown);
      }

      this.#retryTracker.slotYieldCount = 0;
      const isFinal = options.isFinal || !this.#applyReconnectPolicy(error, connection);
      if (isFinal) this.#shouldKeepConnected = false;
      this.#delegate.handleDisconnect(connection, error, { ...options, isFinal }, phase);

      this.#updatePublicState();
      // For a requested disconnection of a ready link, `#handleLinkClosed` queues the event later.
      if (wasReady && !isRequested) this.#events.push('disconnect', error);
      else if (attempt && !wasReady) this.#events.push('connectFailed', error);
    });
  }

  /** Starts the backoff if a connection is required. Returns false if the `reconnect` option ends reconnecting. */
  #applyReconnectPolicy(error: BleError, connection: Connection | undefined): boolean {
    // An unavailable adapter does not count as a failure of the device: the reconnect waits for the adapter instead.
    if (!this.#isConnectionRequired || error.phase === 'adapter') return true;
    return this.#retryTracker.tryStartBackoff(error, connection);
  }

  /** Returns the steps that precede the disconnect: the closing tasks, if the close was requested, and then the flush. */
  #createTeardown(connection: Connection, isRequested = false): Teardown {
    const flushWrites = (signal: AbortSignal): Promise<void> | undefined =>
      connection.hasUnflushedWrites ? connection.flushWrites(signal) : undefined;
    return (signal) => {
      const tasksPromise = isRequested ? this.#delegate.runClosingTasks(connection, signal) : undefined;
      return tasksPromise ? tasksPromise.then(() => flushWrites(signal)) : flushWrites(signal);
    };
  }

  #startClosing(
    attempt: ConnectionAttempt,
    error: BleError,
    publicState?: ClosingPublicState,
    teardown?: Teardown,
  ): void {
    const closeOperation = closeLink(attempt, error, {
      timeoutMs: this.#context.policy.timeouts.operation,
      extraTimeMs: teardown ? this.#delegate.disconnectTasksTimeoutMs : 0,
      teardown,
      onTeardownError: (cause) => {
        const callError = createCallError(this.#delegate, { action: 'Closing the link to' }, cause);
        if (!isDisconnectedOrClosed(cause)) this.#context.reportError(callError);
      },
      onClosed: () => this.#handleLinkClosed(publicState),
    });
    this.#enterState({ name: 'closing', closeOperation, publicState }, error.message);
  }

  #handleLinkClosed(publicState: ClosingPublicState | undefined): void {
    this.#runTransition(() => {
      this.#enterState({ name: 'disconnected' });
      this.#context.slots.releaseSlot(this);
      if (publicState !== 'disconnecting') return;
      this.#updatePublicState();
      this.#events.push('disconnect');
    });
  }

  // ---- Transition helpers ----

  /** Runs `transition` with `updateState` and events deferred, and then calls `updateState`. */
  #runTransition<T>(transition: () => T): T {
    this.#transitionDepth++;
    const result = transition();
    this.#transitionDepth--;
    this.updateState();
    return result;
  }

  /** The only assignment to `#state`. It cancels the backoff timer and the idle timer, and logs the change. */
  #enterState(state: ManagerState, reason?: string): void {
    if (this.#state.name === 'backoff') this.#state.cancelTimer();
    this.#state = state;
    this.#idleTimer.setIdle(false);
    this.#delegate.log?.(`link ${state.name}${reason ? `: ${reason}` : ''}`);
  }

  /** Queues a `state` event if the public state has changed. */
  #updatePublicState(): void {
    this.#events.setState(toPublicState(this.#state, this.#isConnectionRequired));
  }
}
