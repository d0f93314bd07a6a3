import type { Connection } from './connection.ts';
import { type JobKind, JobState } from './job-state.ts';

/** Performs a job's requests. Its result resolves the job's callers, and its exception rejects them. */
export type JobFunction = (connection: Connection, job: Job) => unknown;

/**
 * A unit of work in an `OperationQueue`, such as one read, one message or one task, including the discovery that it
 * needs. Several calls may share a job. It is removed from the queue when the last of them has settled.
 */
export class Job extends JobState {
  readonly run: JobFunction;
  /** The connection on which the job was started. Cleared if the job is requeued for the next connection. */
  connection?: Connection;
  /**
   * A job does not start while jobs with the same key are waiting for replies, except as `maxPendingReplyCount` allows.
   */
  serializationKey?: string;
  /** How many jobs with this `serializationKey`, including this one, may wait for their replies concurrently. */
  maxPendingReplyCount = 1;
  /** The neighbors in the queue's linked list. Both are undefined unless the job is queued. */
  previous?: Job;
  next?: Job;

  constructor(kind: JobKind, run: JobFunction, isInternal = false) {
    super(kind, isInternal);
    this.run = run;
  }

  /** True while the job is in a queue and has not started. */
  get isQueued(): boolean {
    return this.next !== undefined;
  }
}

/** Creates a job for the library's own work, which has no callers. */
export function createInternalJob(run: JobFunction, kind: JobKind = 'read'): Job {
  return new Job(kind, run, true);
}
