import { BleError } from '../util/errors.ts';

/** A call that waits for the result of a job. `Call` implements it. */
export interface Caller {
  resolve(value: unknown): void;
  fail(error: BleError): void;
  /**
   * Fails the call if its deadline has passed although its timer has not fired yet.
   *
   * @param shouldCheckWallClock - True to check the wall clock as well as the monotonic clock.
   */
  expireIfOverdue(shouldCheckWallClock: boolean): void;
}

/**
 * The ordering constraints of a job.
 *
 * - 'read' changes nothing that a later call depends on, so it may run between the packets of a long message.
 * - 'write' runs strictly in queue order.
 * - 'task' runs in queue order, and only when no earlier job is still waiting for a reply.
 */
export type JobKind = 'read' | 'write' | 'task';

let latestJobSerial = 0;

/**
 * Returns the serial number of the most recently created job. Serial numbers act as a logical clock: code stores this
 * value when an event occurs, and later compares `job.serial` with it to find out whether a job predates the event.
 */
export function getLatestJobSerial(): number {
  return latestJobSerial;
}

export function createAbandonedError(): BleError {
  return new BleError('aborted', 'The request has no remaining callers');
}

/** The `reason` of an error that results from a change of the device's attribute table. */
export const SERVICES_CHANGED = 'services-changed';

/** @param activity - Completes the message 'The services changed during …'. */
export function createServicesChangedError(activity: string, attCode?: number): BleError {
  const details = { reason: SERVICES_CHANGED, hint: 'Retry the call', attCode };
  return new BleError('refused', `The services changed during ${activity}`, details);
}

/** The callers and progress of a `Job`: the part that a `Connection` reads and updates while it sends requests. */
export class JobState {
  /** Increases in order of creation, across all peripherals. */
  readonly serial = ++latestJobSerial;
  /** The unsettled calls that share this job. A call removes itself when it settles. */
  readonly callers = new Set<Caller>();
  /** What the job is waiting for, as reported in `BleError.phase`. */
  phase: 'queue' | 'discover' | 'request' = 'queue';
  /** True once the job may have changed the device, by a write or a task. Such a job is never run again. */
  maybeSent = false;
  /**
   * True if a caller's `timeout` is no longer than the 30 s ATT transaction timeout. The ATT watchdog is then started
   * only when that caller settles, which saves a second timer for most requests.
   */
  hasShortCallerTimeout = false;
  /** True while the user may be answering a pairing dialog. The ATT watchdog then starts only when a caller settles. */
  isWaitingForUser = false;
  /** If true, the callers are not resolved when the job has run: they wait for a reply, which arrives by notification. */
  expectsReply = false;
  /** How many of the job's requests have overlapped a change of the attribute table. */
  tableChangeCount = 0;
  readonly kind: JobKind;
  /** True for the library's own work. An internal job has no callers, and is discarded when the connection ends. */
  readonly isInternal: boolean;
  /** Created lazily, because it is expensive and few jobs need it. */
  #abandonController?: AbortController;

  constructor(kind: JobKind, isInternal: boolean) {
    this.kind = kind;
    this.isInternal = isInternal;
  }

  /** True if every caller has settled. An abandoned job sends no further requests. */
  get isAbandoned(): boolean {
    return this.callers.size === 0 && !this.isInternal;
  }

  /** Aborts when the last caller has settled. */
  get signal(): AbortSignal {
    this.#abandonController ??= new AbortController();
    if (this.isAbandoned) this.notifyAbandoned();
    return this.#abandonController.signal;
  }

  /** Aborts `signal`, if it has been created. */
  notifyAbandoned(): void {
    this.#abandonController?.abort(createAbandonedError());
  }
}
