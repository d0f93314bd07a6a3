// Runs tasks: application functions that get exclusive access to one connection (`exclusive`, `onConnect`,
// `onSubscribed`, `onUnsubscribing` and `onDisconnecting`). Each task makes its calls in a scope of its own.
//
// Invariants:
// - A queued task blocks its queue until it ends, so that no outside call runs between two of its calls.
// - A task that has started is never run again for the same call, and never moves to another connection.
// - A task cannot block the queue indefinitely once its call has failed. It gets one operation timeout to clean up, and
//   then its scope is closed even if its function is still running. On a link that is closing, it gets none.
import type { Connection } from '../att-client/connection.ts';
import { Job } from '../att-client/job.ts';
import { onAbort } from '../util/abort.ts';
import type { CallOptions } from '../util/deadline.ts';
import { BleError, ignore, copyErrorWithDetails } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import type { Call } from './call.ts';
import type { OperationQueue } from '../att-client/operation-queue.ts';
import { isDisconnectedOrClosed } from './call-errors.ts';
import { type PeripheralContext, Scope, openTaskScope } from './scope.ts';
import type { CallDescription } from './types.ts';

/** The internal form of a `Task`. It takes the task scope, from which it creates the application's `Gatt`. */
export type ScopedTask<T = unknown> = (scope: Scope, signal: AbortSignal) => Promise<T>;

const TASK_CALL: CallDescription = { action: 'A task on', mayWrite: true };

/** Starts a call that runs `task` when it reaches the head of the scope's queue. */
export function enqueueTask<T>(scope: Scope, task: ScopedTask<T>, options: CallOptions): Promise<T> {
  return scope.startCall(TASK_CALL, options, (call) => {
    call.enqueueJob(new Job('task', (connection) => runTask(scope, call, connection, task)));
  });
}

/**
 * Queues an `onUnsubscribing` or `onDisconnecting` task. Its call has a scope of its own that lasts as long as
 * `connection`, so neither the end of another task nor `disconnect()` interrupts it.
 *
 * @returns A promise that never rejects: a failure of the task goes to the central's `error` event.
 */
export async function enqueueClosingTask(
  context: PeripheralContext,
  queue: OperationQueue,
  connection: Connection,
  task: ScopedTask,
  timeoutMs: number,
): Promise<void> {
  const { signal } = connection;
  const scope = new Scope(context, queue, signal, connection);
  const resultPromise = enqueueTask(scope, task, { timeout: timeoutMs });
  const removeAbortListener = onAbort(signal, () => scope.failPendingCalls(signal.reason));
  try {
    await resultPromise;
  } catch (error) {
    // The end of the connection is reported separately, so an error that merely results from it is not.
    const isCausedByConnection = signal.aborted && (error as BleError)?.code === signal.reason.code;
    if (!isCausedByConnection && !isDisconnectedOrClosed(error)) context.reportError(error);
  }
  removeAbortListener();
}

/**
 * Implements `exclusive` inside a task. The enclosing task has exclusive access already, so no job is queued, and
 * `InlineTaskScheduler` decides when the task runs.
 */
export function runInlineTask<T>(
  scope: Scope,
  connection: Connection,
  task: ScopedTask<T>,
  options: CallOptions,
): Promise<T> {
  let call: Call | undefined;
  const resultPromise = scope.startCall<T>(TASK_CALL, options, (startedCall) => {
    call = startedCall;
  });

  const scheduleTask = (): void =>
    scope.inlineTasks.scheduleTask(async (acquireLock) => {
      if (!call || call.isSettled) return;
      const lockingTask: ScopedTask = (taskScope, signal) => {
        taskScope.acquireLock = acquireLock;
        return task(taskScope, signal);
      };
      call.resolve(await runTask(scope, call, connection, lockingTask));
    });

  // The enclosing task may be an inline task too, which has to get its own lock first.
  if (scope.pendingLock) void scope.pendingLock.then(scheduleTask);
  else scheduleTask();
  return resultPromise;
}

/**
 * Runs `task` in a new task scope on behalf of `call`, which belongs to `outerScope`. If the task throws, `call` is
 * rejected with that exception. Resolving `call` is left to the caller of this function.
 *
 * @returns A promise that never rejects. It resolves with the task's result, or with undefined if the task threw or its
 *   cleanup time expired. By then the task scope is closed, and other jobs may use the link.
 */
export function runTask(outerScope: Scope, call: Call, connection: Connection, task: ScopedTask): Promise<unknown> {
  const { job } = call;
  const { context } = outerScope;
  // A queued task blocks the outer queue, so its calls need a nested one. An inline task shares the outer queue.
  const queue = job ? outerScope.queue.createTaskQueue(connection) : outerScope.queue;
  // The root scope outlives connections, so a task that is queued there ends with its connection instead.
  const parentLifetime = outerScope.connection ? outerScope.lifetime : connection.closingSignal;
  const [scope, closeScope] = openTaskScope(context, queue, connection, parentLifetime);
  /** Controls the `signal` parameter of the application's function. */
  const taskController = new AbortController();
  call.taskScope = scope;
  scope.parentCall = call;
  // A task may have any side effect. Marking the link as used prevents the quick retry after a link loss.
  connection.usage = 'responded';
  if (job) {
    job.maybeSent = true;
    job.phase = 'request';
  }
  context.runningTaskCount++;

  return new Promise((resolve) => {
    let hasExclusiveAccess = true;
    let cancelCleanupTimer: Cleanup = ignore;
    let removeClosingListener: Cleanup = ignore;

    function releaseAccess(): void {
      if (!hasExclusiveAccess) return;
      hasExclusiveAccess = false;
      cancelCleanupTimer();
      removeClosingListener();
      closeScope();
      context.runningTaskCount--;
      context.connectionManager.updateState();
    }

    function finishTask(result?: unknown): void {
      releaseAccess();
      resolve(result);
    }

    function handleTaskError(error: unknown): void {
      releaseAccess();
      // `maybeSent: false` describes the one write that failed. Earlier writes of the task may have been sent.
      const hasEarlierWrite = error instanceof BleError && error.maybeSent === false && scope.maybeSent;
      call.reject(hasEarlierWrite ? copyErrorWithDetails(error, { maybeSent: true }) : error);
      finishTask();
    }

    async function invokeTask(): Promise<unknown> {
      return await task(scope, taskController.signal);
    }

    // The connection or the enclosing task has ended. If that has not rejected `call`, the task's outcome settles it.
    onAbort(scope.lifetime, () => {
      if (!hasExclusiveAccess) return;
      scope.failPendingCalls(scope.lifetime.reason);
      releaseAccess();
      taskController.abort(scope.lifetime.reason);
      if (call.isSettled) resolve(undefined);
    });

    // If `call` settles while the task is running, it has timed out or been aborted. The task's pending calls fail, but
    // its scope stays open for one operation timeout, so that it can make new calls to clean up.
    call.settleCallbacks.push((failure) => {
      if (!hasExclusiveAccess) return resolve(undefined);
      cancelCleanupTimer = startTimer(context.timeouts.operation, finishTask);
      if (failure?.error instanceof BleError) scope.failPendingCalls(failure.error);
      taskController.abort(failure?.error);
      removeClosingListener = onAbort(connection.closingSignal, finishTask);
    });

    invokeTask().then(finishTask, handleTaskError);
  });
}
