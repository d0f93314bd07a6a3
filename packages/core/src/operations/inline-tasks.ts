import { ignore } from '../util/errors.ts';

/**
 * Runs an inline task, and resolves when it has ended. It must not reject.
 *
 * @param acquireLock - To be called at the task's first call. It returns a promise if the task has to wait for the lock.
 */
export type InlineTaskRunner = (acquireLock: () => Promise<void> | undefined) => Promise<void>;

/** Serializes operations by handing each one the promise of its predecessors. */
class PromiseChain {
  #tail?: Promise<void>;

  /** Appends `operation`, and returns a promise for the end of all earlier ones, or undefined if there are none. */
  append(operation: Promise<void>): Promise<void> | undefined {
    const previousTail = this.#tail;
    const tail = Promise.all([previousTail, operation]).then(() => {
      if (this.#tail === tail) this.#tail = undefined;
    });
    this.#tail = tail;
    return previousTail;
  }
}

/**
 * Orders the `exclusive` calls that are made on the `gatt` of one task, which has exclusive access already.
 *
 * The rule: an inline task holds a lock from its first call on its own `gatt` until it ends. The lock is shared
 * by the tasks of this scheduler only, and delays their calls. Calls on the outer `gatt` ignore it.
 *
 * The origin of an `exclusive` call cannot be observed. While a task that has made no call is running, a new task may
 * be nested in it, so it starts immediately, and only the lock orders its calls. Otherwise it starts when all earlier
 * tasks have ended, which also serializes tasks that use the outer `gatt`.
 */
export class InlineTaskScheduler {
  /** The number of tasks that are waiting to start, or for the lock. */
  waitingCount = 0;
  /** The running tasks that have made no call, and could be the origin of a new `exclusive` call. */
  readonly #possibleCallers = new Set<InlineTaskRunner>();
  readonly #tasks = new PromiseChain();
  readonly #lockHolders = new PromiseChain();

  scheduleTask(runTask: InlineTaskRunner): void {
    let markEnded = ignore;
    const endPromise = new Promise<void>((resolve) => {
      markEnded = resolve;
    });
    const earlierTasks = this.#tasks.append(endPromise);
    const startTask = (): void => void this.#runTask(runTask, endPromise).then(markEnded);
    if (earlierTasks && this.#possibleCallers.size === 0) void this.#countWait(earlierTasks).then(startTask);
    else startTask();
  }

  async #runTask(runTask: InlineTaskRunner, endPromise: Promise<void>): Promise<void> {
    let hasMadeCall = false;
    const markAsPossibleCaller = (): void => {
      if (!hasMadeCall) this.#possibleCallers.add(runTask);
    };
    // The task cannot resume from its first `await` before the code that started it has yielded. Until then, as in
    // `Promise.all`, a new task is its sibling.
    void Promise.resolve().then(markAsPossibleCaller);
    markAsPossibleCaller();
    const taskPromise = runTask(() => {
      hasMadeCall = true;
      this.#possibleCallers.delete(runTask);
      const earlierHolders = this.#lockHolders.append(endPromise);
      return earlierHolders && this.#countWait(earlierHolders);
    });
    this.#possibleCallers.delete(runTask);
    await taskPromise;
    this.#possibleCallers.delete(runTask);
  }

  async #countWait(promise: Promise<void>): Promise<void> {
    this.waitingCount++;
    await promise;
    this.waitingCount--;
  }
}
