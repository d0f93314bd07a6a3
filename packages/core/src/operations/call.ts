import { ATT_TIMEOUT_MS, type Connection } from '../att-client/connection.ts';
import type { Caller } from '../att-client/job-state.ts';
import type { Job } from '../att-client/job.ts';
import type { OperationQueue } from '../att-client/operation-queue.ts';
import { onAbort } from '../util/abort.ts';
import { BleError, type Phase, abortedBy, ignore, rejectWithCallerStack } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import { createCallError, createDeadlineError } from './call-errors.ts';
import type { CallContext, CallDescription } from './types.ts';

/** How late a timer may be before the clock expires the call. Without it, a `timeout` of 0 could never succeed. */
const TIMER_TOLERANCE_MS = 4;
const DEADLOCK_HINT =
  'A task has exclusive access: does it use the outer peripheral or gatt instead of its gatt parameter?';

/** The part of `Scope` that its calls use. `Scope` documents the members. */
export interface CallScope {
  readonly context: CallContext;
  readonly queue: OperationQueue;
  readonly connection: Connection | undefined;
  readonly pendingCalls: Set<Call>;
  readonly parentCall?: Call;
  readonly inlineTasks: { readonly waitingCount: number };
  readonly pendingLock?: unknown;
  readonly maybeSent: boolean;
  hasSettledWrite: boolean;
}

/** Wraps the error, because an application's task may throw any value, including undefined. */
export interface CallFailure {
  readonly error: unknown;
}

/**
 * The state behind one promise that the application awaits, such as the result of `read` or `exclusive`. The call owns
 * the deadline and the abort signal. Its `Job` does the work, and may be shared with other calls.
 *
 * Invariants:
 * - A call settles exactly once: through its job, its deadline, its signal, or the end of its scope or connection.
 * - A call that settles leaves its job. If it was the last caller, a queued job is removed and never sent. A request
 *   that is in flight continues, and its result is discarded.
 */
export class Call implements Caller {
  /** Undefined if the call queues no work, as for a cache hit or an inline task. */
  job?: Job;
  isSettled = false;
  /** The scope of the task that this call runs, once that task has started. */
  taskScope?: CallScope;
  /** True if the call was made with `connect: false`. */
  requiresOpenLink = false;
  /** True if the call closes the link as part of its own work, so that this disconnection must not reject it. */
  survivesDisconnect = false;
  /**
   * Converts the job's shared result into this call's result, for example by decoding it. An exception fails the call.
   */
  mapResult?: (result: never) => unknown;
  /** Called when the deadline expires. A positive result extends the deadline by that many milliseconds. */
  getExtensionMs?: () => number;
  /** Called synchronously and in order when the call settles. */
  readonly settleCallbacks: ((failure?: CallFailure) => void)[] = [];
  #timeoutMs = Infinity;
  #monotonicDeadline = Infinity;
  /** The monotonic clock stops while a phone or laptop sleeps, so calls that may write also have this deadline. */
  #wallClockDeadline = Infinity;
  #cancelTimer: Cleanup = ignore;
  #removeAbortListener: Cleanup = ignore;
  readonly #scope: CallScope;
  readonly #description: CallDescription;
  readonly #resolvePromise: (value: never) => void;
  readonly #rejectPromise: (error: unknown) => void;

  constructor(
    scope: CallScope,
    description: CallDescription,
    resolvePromise: (value: never) => void,
    rejectPromise: (error: unknown) => void,
  ) {
    this.#scope = scope;
    this.#description = description;
    this.#resolvePromise = resolvePromise;
    this.#rejectPromise = rejectPromise;
  }

  /** True if a write of this call may have reached the device, or if its task may still write. */
  get maybeSent(): boolean {
    if (this.taskScope) return this.taskScope.maybeSent;
    return this.job?.kind === 'write' && this.job.maybeSent;
  }

  /** Joins a new job and adds it to the scope's queue: in front of `successor`, or by default at the tail. */
  enqueueJob(job: Job, successor?: Job): void {
    this.#scope.queue.checkCapacity();
    this.joinJob(job);
    this.#scope.queue.addJob(job, successor);
  }

  /** Becomes a caller of `job`. Throws `disconnected` if the call requires an open link and there is none. */
  joinJob(job: Job): void {
    if (this.requiresOpenLink && !this.#scope.connection && !this.#scope.context.connectionManager.connection) {
      throw new BleError('disconnected', 'The peripheral is not connected, and the connect option is false');
    }
    this.job = job;
    job.callers.add(this);
  }

  /** Fails the call with `aborted` when `signal` aborts. */
  setAbortSignal(signal: AbortSignal): void {
    this.#removeAbortListener = onAbort(signal, () => this.fail(abortedBy(signal)));
  }

  /**
   * Sets or replaces the deadline.
   *
   * @param timeoutMs - The timeout that the error message reports.
   * @param remainingMs - The time from now until the deadline. It differs from `timeoutMs` for an extension.
   */
  setDeadline(timeoutMs: number, remainingMs = timeoutMs): void {
    if (this.job) this.job.hasShortCallerTimeout = timeoutMs <= ATT_TIMEOUT_MS;
    this.#timeoutMs = timeoutMs;
    this.#monotonicDeadline = performance.now() + remainingMs + TIMER_TOLERANCE_MS;
    if (this.job?.kind !== 'read') this.#wallClockDeadline = Date.now() + remainingMs + TIMER_TOLERANCE_MS;
    this.#cancelTimer();
    this.#cancelTimer = startTimer(remainingMs, () => this.#handleDeadline());
  }

  expireIfOverdue(shouldCheckWallClock: boolean): void {
    // The deadline of a task also applies to the calls that the task makes.
    this.#scope.parentCall?.expireIfOverdue(shouldCheckWallClock);
    // The wall clock jumps when it is adjusted, so it is checked only where a late request could do harm.
    const isOverdue =
      performance.now() > this.#monotonicDeadline || (shouldCheckWallClock && Date.now() > this.#wallClockDeadline);
    if (isOverdue && !this.isSettled) this.#handleDeadline();
  }

  resolve(result: unknown): void {
    if (this.isSettled) return;
    try {
      const value = this.mapResult ? this.mapResult(result as never) : result;
      this.#resolvePromise(value as never);
      this.#markSettled();
    } catch (error) {
      // Only an exception from `mapResult` fails the call. One from a settle callback propagates.
      if (this.isSettled) throw error;
      this.fail(error as BleError);
    }
  }

  /**
   * Rejects with a copy of `cause` that identifies this call and has its `phase` and `maybeSent`.
   *
   * @param connectionPhase - If a disconnection causes the failure, the connection manager's phase just before it.
   */
  fail(cause: BleError, connectionPhase?: Phase): void {
    if (this.isSettled) return;
    const maybeSent = this.#description.mayWrite ? this.maybeSent : undefined;
    const details = { phase: this.#getPhase(connectionPhase), maybeSent };
    const error = createCallError(this.#scope.context, this.#description, cause, details);
    // `rejectAtCaller` adds the application's `await` to the stack trace. A call that fails synchronously, before it
    // becomes pending, has the application's frames in its stack trace already.
    if (this.#scope.pendingCalls.has(this)) this.#resolvePromise(rejectWithCallerStack(error) as never);
    else this.#rejectPromise(error);
    this.#markSettled({ error });
  }

  /** Rejects with `error` unchanged. It is for exceptions from the application's own code. */
  reject(error: unknown): void {
    if (this.isSettled) return;
    this.#rejectPromise(error);
    this.#markSettled({ error });
  }

  #markSettled(failure?: CallFailure): void {
    const scope = this.#scope;
    this.isSettled = true;
    this.#cancelTimer();
    this.#removeAbortListener();
    scope.hasSettledWrite ||= this.maybeSent;
    if (this.job) this.#leaveJob(this.job);
    const wasPending = scope.pendingCalls.delete(this);
    for (const callback of this.settleCallbacks) callback(failure);
    if (wasPending) scope.context.connectionManager.updateState(failure?.error);
  }

  #leaveJob(job: Job): void {
    job.callers.delete(this);
    // This call's timer has stopped, so a request that is still in flight needs the ATT watchdog.
    job.hasShortCallerTimeout = false;
    job.connection?.startWatchdog();
    if (!job.isAbandoned) return;
    this.#scope.queue.removeJob(job);
    job.notifyAbandoned();
  }

  /** A job that is still in the root queue may be waiting for the connection, so it reports the connection's phase. */
  #getPhase(connectionPhase = this.#scope.context.connectionManager.phase): Phase | undefined {
    const jobPhase = this.job?.phase;
    return jobPhase === 'queue' && !this.#scope.connection ? connectionPhase : jobPhase;
  }

  #handleDeadline(): void {
    const extensionMs = this.getExtensionMs?.() ?? 0;
    if (extensionMs > 0) return this.setDeadline(this.#timeoutMs, extensionMs);
    const phase = this.taskScope ? 'task' : (this.#getPhase() ?? 'request');
    const hint = this.#isDeadlockLikely() ? DEADLOCK_HINT : undefined;
    this.fail(createDeadlineError(this.#scope.context, this.#description, this.#timeoutMs, phase, hint));
  }

  /** Returns whether calls are blocked behind a running task, which may itself be waiting for one of them. */
  #isDeadlockLikely(): boolean {
    const { context, queue, inlineTasks, pendingLock } = this.#scope;
    if (inlineTasks.waitingCount > 0 || pendingLock) return true;
    const isTaskRunning = context.runningTaskCount > 0 && queue.taskQueue !== undefined;
    return isTaskRunning && context.rootScope.queue.hasWaitingCalls;
  }
}
