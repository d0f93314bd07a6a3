import type { Connection } from '../att-client/connection.ts';
import { Job, type JobFunction } from '../att-client/job.ts';
import { OperationQueue } from '../att-client/operation-queue.ts';
import type { CachePolicy } from '../att-client/value-cache.ts';
import { onAbort } from '../util/abort.ts';
import type { Bytes } from '../util/bytes.ts';
import { type CallOptions, validateCallOptions } from '../util/deadline.ts';
import { BleError, toBleError } from '../util/errors.ts';
import { Call, type CallScope } from './call.ts';
import { InlineTaskScheduler } from './inline-tasks.ts';
import type { CallContext, CallDescription, SubscriberRegistry } from './types.ts';

/** The part of a peripheral's state that its scopes share. `PeripheralState` implements it. */
export interface PeripheralContext extends CallContext {
  /** The scope of the calls that are made on the peripheral itself, outside any task. */
  readonly rootScope: Scope;
  readonly subscriptions: SubscriberRegistry;
}

/**
 * The execution context behind one `Gatt` object: it creates that object's calls, and determines their queue and their
 * lifetime. There are two kinds:
 *
 * - The root scope of a peripheral has no `connection`. Its calls wait for whichever connection comes next, and it
 *   lasts until the central is closed.
 * - A task scope (see `openTaskScope`) is bound to one connection, and lasts until the task or that connection ends.
 *
 * Invariant: once `lifetime` has aborted, every new call rejects with `closed`.
 */
export class Scope implements CallScope {
  readonly context: PeripheralContext;
  /** While `pendingLock` is defined, a queue without a connection, which only collects the jobs. */
  queue: OperationQueue;
  /** Aborts when the scope stops accepting calls. */
  readonly lifetime: AbortSignal;
  /** Defined only for a task scope. */
  readonly connection: Connection | undefined;
  /** The calls that have started and not settled. */
  readonly pendingCalls = new Set<Call>();
  /** True if a call that has settled may have written to the device. */
  hasSettledWrite = false;

  // The remaining fields are used only in a task scope.

  /** The call that runs this scope's task. Its deadline also applies to the calls in this scope. */
  parentCall?: Call;
  /** Orders the `exclusive` calls that are made on this scope. */
  readonly inlineTasks = new InlineTaskScheduler();
  /** Defined in the scope of an inline task, until its first call. See `InlineTaskRunner`. */
  acquireLock?: () => Promise<void> | undefined;
  /** Defined while the inline task waits for its lock. */
  pendingLock?: Promise<void>;

  constructor(context: PeripheralContext, queue: OperationQueue, lifetime: AbortSignal, connection?: Connection) {
    this.context = context;
    this.queue = queue;
    this.lifetime = lifetime;
    this.connection = connection;
  }

  /**
   * The operation timeout, or the connect timeout if a call made at this moment would have to wait for a connection.
   */
  get defaultTimeoutMs(): number {
    const { connectionManager, timeouts } = this.context;
    const isConnected = this.connection !== undefined || connectionManager.phase === 'queue';
    return isConnected ? timeouts.operation : timeouts.connect;
  }

  /** True if a call in this scope may have written. An open scope's task can still write after its call has failed. */
  get maybeSent(): boolean {
    return !this.lifetime.aborted || this.hasSettledWrite || [...this.pendingCalls].some((call) => call.maybeSent);
  }

  /**
   * Creates a call, applies the `timeout`, `signal` and `connect` options to it, and returns its promise. It never
   * throws.
   *
   * @param begin - Runs synchronously. It normally queues or joins a job, or settles the call at once, as for a cache
   *   hit. If it throws, the call rejects.
   */
  startCall<T>(description: CallDescription, options: CallOptions, begin: (call: Call) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      const call = new Call(this, description, resolve, reject);
      try {
        if (this.lifetime.aborted) throw this.connection ? createTaskEndedError() : this.lifetime.reason;
        const timeoutMs = validateCallOptions(options, this.defaultTimeoutMs);
        call.requiresOpenLink = options.connect === false;
        if (this.acquireLock) this.#waitForLock(this.acquireLock());
        begin(call);
        if (call.isSettled) return;
        this.pendingCalls.add(call);
        call.setDeadline(timeoutMs);
        if (options.signal) call.setAbortSignal(options.signal);
        // This starts a connection attempt if there is no link.
        this.context.connectionManager.updateState();
      } catch (error) {
        call.fail(toBleError(error, 'invalid-argument'));
      }
    });
  }

  /** Starts a call whose result comes from a new, unshared 'read' job. */
  startReadCall<T>(
    description: CallDescription,
    options: CallOptions,
    run: (connection: Connection, job: Job) => T | Promise<T>,
  ): Promise<T> {
    return this.startCall(description, options, (call) => call.enqueueJob(new Job('read', run)));
  }

  /**
   * Adds `call` to the queued or running read job for `key`, or else queues a new job that later calls can share. The
   * queue stops offering a job for sharing as soon as a write or a task is queued.
   */
  joinOrEnqueueRead(call: Call, key: string, run: JobFunction): void {
    const existingJob = this.queue.shareableReads.get(key);
    if (existingJob && !existingJob.isAbandoned) return call.joinJob(existingJob);
    const job = new Job('read', run);
    call.enqueueJob(job);
    this.queue.shareableReads.set(key, job);
  }

  /** Like `ValueCache.get`, but it misses while another task holds the lock, because that task may still write. */
  getCachedValue(key: string, policy?: CachePolicy): Bytes | undefined {
    const bytes = this.context.cache.get(key, policy);
    return this.pendingLock ? undefined : bytes;
  }

  failPendingCalls(error: BleError): void {
    for (const call of [...this.pendingCalls]) call.fail(error);
  }

  #waitForLock(lockPromise: Promise<void> | undefined): void {
    this.acquireLock = undefined;
    if (!lockPromise) return;
    const sharedQueue = this.queue;
    this.queue = new OperationQueue();
    this.pendingLock = lockPromise.then(() => {
      this.queue.moveJobsTo(sharedQueue);
      this.queue = sharedQueue;
      this.pendingLock = undefined;
    });
  }
}

/**
 * Creates a task scope. Closing it fails its pending calls.
 *
 * @param parentLifetime - The scope closes when this signal aborts, and its calls fail with the signal's reason.
 * @returns The scope, and an idempotent function that closes it with a `closed` error.
 */
export function openTaskScope(
  context: PeripheralContext,
  queue: OperationQueue,
  connection: Connection,
  parentLifetime: AbortSignal,
): [scope: Scope, closeScope: () => void] {
  const lifetimeController = new AbortController();
  const scope = new Scope(context, queue, lifetimeController.signal, connection);
  const closeWithError = (error: BleError): void => {
    lifetimeController.abort(error);
    scope.failPendingCalls(error);
  };
  const removeAbortListener = onAbort(parentLifetime, () => closeWithError(parentLifetime.reason));
  const closeScope = (): void => {
    removeAbortListener();
    if (!scope.lifetime.aborted) closeWithError(createTaskEndedError());
  };
  return [scope, closeScope];
}

function createTaskEndedError(): BleError {
  return new BleError('closed', 'This gatt cannot be used after its task or its connection has ended');
}
