import { BleError, ignore, toBleError } from '../util/errors.ts';
import type { Connection } from './connection.ts';
import { SERVICES_CHANGED, getLatestJobSerial } from './job-state.ts';
import { type Job, createInternalJob } from './job.ts';

const MAX_QUEUED_JOB_COUNT = 100_000;

/**
 * A FIFO queue that runs jobs one at a time on the attached connection, because ATT allows one outstanding request.
 *
 * Each peripheral has one root queue, which outlives its connections: while none is attached, jobs stay queued. A job
 * that runs a task (exclusive access to the link) creates a nested queue for the task's calls. The outer queue is
 * blocked meanwhile, because that job is still running.
 *
 * A reply is the notification that answers a channel's request, unlike the ATT response. The job of a request ends when
 * its packets are sent, so that other jobs can run while its callers wait for the reply.
 *
 * Invariants:
 * - Only the job at the head can start. If it has to wait for the reply to an earlier job, so do all jobs behind it.
 * - No job starts synchronously within `addJob` or `attachConnection`.
 * - A job that may have changed the device (`maybeSent`) is never run twice.
 * - `detachConnection` cannot cancel a running job, so code that resumes after an `await` checks that its connection is
 *   still the current one.
 */
export class OperationQueue {
  /**
   * The latest read job for each key, which a new read may share unless it is abandoned. Cleared when a write or a task
   * is queued, so that a read always observes the writes that were requested before it.
   */
  readonly shareableReads = new Map<string, Job>();
  /**
   * The latest `latestOnly` write job for each attribute, which a new one may replace while it is queued. Cleared when
   * a task is queued, so that a replacement never moves ahead of that task.
   */
  readonly replaceableWrites = new Map<string, Job>();
  /** The nested queue of the task that is running in this queue, if any. */
  taskQueue?: OperationQueue;

  /** The sentinel of a circular doubly linked list, which allows removal in constant time. Its `next` is the head. */
  readonly #sentinel = createInternalJob(ignore);
  #queuedJobCount = 0;
  #connection?: Connection;
  /** Defined while the `#drainQueue` loop is running for the attached connection. */
  #drainPromise?: Promise<void>;
  /** A stack. It holds a second job only while a read runs between the packets of a long message. */
  readonly #runningJobs: Job[] = [];
  /** Started jobs with `expectsReply` whose callers have not settled. */
  readonly #jobsAwaitingReply = new Set<Job>();

  constructor() {
    this.#sentinel.next = this.#sentinel;
    this.#sentinel.previous = this.#sentinel;
  }

  /** True if a job that belongs to a call is queued. Internal jobs and running jobs do not count. */
  get hasWaitingCalls(): boolean {
    let job = this.#sentinel.next!;
    while (job !== this.#sentinel && job.isInternal) job = job.next!;
    return job !== this.#sentinel;
  }

  /** Throws `overflow` if the queue is full. */
  checkCapacity(): void {
    if (this.#queuedJobCount < MAX_QUEUED_JOB_COUNT) return;
    throw new BleError('overflow', `The queue is full: ${MAX_QUEUED_JOB_COUNT} calls are waiting`);
  }

  /** Inserts a job in front of the queued job `successor`, or by default at the tail. */
  addJob(job: Job, successor = this.#sentinel): void {
    if (job.kind !== 'read') this.shareableReads.clear();
    if (job.kind === 'task') this.replaceableWrites.clear();
    const predecessor = successor.previous!;
    job.previous = predecessor;
    job.next = successor;
    predecessor.next = job;
    successor.previous = job;
    this.#queuedJobCount++;
    this.#startDraining();
  }

  /** Inserts a job at the head. */
  prependJob(job: Job): void {
    this.addJob(job, this.#sentinel.next);
  }

  /** Appends all queued jobs to `queue`, in order. */
  moveJobsTo(queue: OperationQueue): void {
    for (let job = this.#sentinel.next!; job !== this.#sentinel; job = this.#sentinel.next!) {
      this.#unlinkJob(job);
      queue.addJob(job);
    }
    // A later `latestOnly` write must not move ahead of these jobs.
    queue.replaceableWrites.clear();
  }

  /** Removes a job whose callers have all settled. If it was waiting for a reply, this may unblock the head. */
  removeJob(job: Job): void {
    this.#unlinkJob(job);
    this.#jobsAwaitingReply.delete(job);
    this.#startDraining();
  }

  /**
   * Sets the connection on which jobs run.
   *
   * @param initializationJob - Runs before every other job, even one that is prepended later. Only a queue that is
   *   empty may omit it, because draining then starts with the next `addJob`.
   */
  attachConnection(connection: Connection, initializationJob?: Job): void {
    this.#connection = connection;
    if (initializationJob) this.#drainPromise = this.#drainQueue(connection, initializationJob);
  }

  /**
   * Stops running jobs, because the connection or the task has ended. It settles no calls: the owner of the queue
   * decides which calls fail, and the jobs of the others run on the next connection.
   */
  detachConnection(): void {
    this.#connection = undefined;
    this.#drainPromise = undefined;
    this.taskQueue = undefined;
    this.#jobsAwaitingReply.clear();
    this.#requeueUnsentJobs();
    this.removeInternalJobs();
  }

  /** Creates the nested queue for a task. The running job calls this, and the nested queue ends when that job does. */
  createTaskQueue(connection: Connection): OperationQueue {
    this.taskQueue = new OperationQueue();
    this.taskQueue.attachConnection(connection);
    return this.taskQueue;
  }

  /**
   * Runs the consecutive 'read' jobs at the head. A job that sends a long message calls this between packets. Reads
   * that are created meanwhile are not included, so that continuous polling cannot starve the message.
   */
  async runQueuedReads(connection: Connection): Promise<void> {
    const maxSerial = getLatestJobSerial();
    const isEarlierRead = (job: Job): boolean => job.kind === 'read' && job.serial <= maxSerial;
    let job = this.#dequeueJobIf(connection, isEarlierRead);
    while (job) {
      await this.#runJob(job, connection);
      job = this.#dequeueJobIf(connection, isEarlierRead);
    }
  }

  /** Returns the running jobs that are safe to repeat to the head of the queue, in their original order. */
  #requeueUnsentJobs(): void {
    for (const job of this.#runningJobs.splice(0).reverse()) {
      if (job.maybeSent || job.callers.size === 0) continue;
      job.connection = undefined;
      job.phase = 'queue';
      this.prependJob(job);
    }
  }

  /** Discards the internal jobs that have not started. */
  removeInternalJobs(): void {
    let job = this.#sentinel.next!;
    while (job !== this.#sentinel) {
      const nextJob = job.next!;
      if (job.isInternal) this.#unlinkJob(job);
      job = nextJob;
    }
  }

  #unlinkJob(job: Job): void {
    const { previous, next } = job;
    if (!previous || !next) return;
    previous.next = next;
    next.previous = previous;
    job.previous = undefined;
    job.next = undefined;
    this.#queuedJobCount--;
  }

  /** Removes and returns the head, if `connection` is still attached and the head satisfies `predicate`. */
  #dequeueJobIf(connection: Connection, predicate: (job: Job) => boolean): Job | undefined {
    const head = this.#sentinel.next!;
    if (this.#connection !== connection || head === this.#sentinel || !predicate(head)) return undefined;
    this.#unlinkJob(head);
    return head;
  }

  /** Returns whether the jobs that are waiting for replies allow `job` to start. */
  readonly #canStartJob = (job: Job): boolean => {
    if (this.#jobsAwaitingReply.size === 0) return true;
    if (job.kind === 'task') return false;
    // Messages to one characteristic have the same key. Other jobs have none, and so are never blocked here.
    const sameKeyJobs = [...this.#jobsAwaitingReply].filter(
      ({ serializationKey }) => serializationKey === job.serializationKey,
    );
    // The lowest limit applies, among the new job and those that are waiting.
    if (sameKeyJobs.length >= job.maxPendingReplyCount) return false;
    return sameKeyJobs.every(({ maxPendingReplyCount }) => sameKeyJobs.length < maxPendingReplyCount);
  };

  #startDraining(): void {
    if (this.#connection && this.#queuedJobCount > 0) this.#drainPromise ??= this.#drainQueue(this.#connection);
  }

  /** Runs jobs until the queue is empty, the head is blocked, or `connection` is detached. */
  async #drainQueue(connection: Connection, initializationJob?: Job): Promise<void> {
    // Yield first, so that the application can still abort or replace a call in the tick in which it made the call.
    await Promise.resolve();
    if (this.#connection !== connection) return;
    let job = initializationJob ?? this.#dequeueJobIf(connection, this.#canStartJob);
    while (job) {
      await this.#runJob(job, connection);
      const { taskQueue } = this;
      if (taskQueue && this.#connection === connection) {
        // The task has ended, but a request that it abandoned may still be in flight.
        await taskQueue.#drainPromise;
        taskQueue.detachConnection();
        if (this.taskQueue === taskQueue) this.taskQueue = undefined;
      }
      job = this.#dequeueJobIf(connection, this.#canStartJob);
    }
    if (this.#connection === connection) this.#drainPromise = undefined;
  }

  /** Runs one job and passes its outcome to its callers, unless the job has been requeued meanwhile. */
  async #runJob(job: Job, connection: Connection): Promise<void> {
    job.connection = connection;
    this.#runningJobs.push(job);
    if (job.expectsReply) this.#jobsAwaitingReply.add(job);
    try {
      const result = await job.run(connection, job);
      if (job.connection === connection && !job.expectsReply) {
        for (const caller of job.callers) caller.resolve(result);
      }
    } catch (error) {
      const cause = toBleError(error, 'refused');
      if (this.#connection === connection && canRepeatJob(job, cause)) {
        this.#runningJobs.pop();
        return this.#runJob(job, connection);
      }
      if (job.connection === connection) for (const caller of job.callers) caller.fail(cause);
    }
    if (this.#connection === connection) this.#runningJobs.pop();
  }
}

/** Returns whether `job` failed only because the attribute table changed, and has not changed the device. */
function canRepeatJob(job: Job, error: BleError): boolean {
  if (error.reason !== SERVICES_CHANGED || job.maybeSent) return false;
  // If the device has rejected a write, only the application can decide whether the value suits the new firmware.
  return job.kind === 'read' || error.attCode === undefined;
}
