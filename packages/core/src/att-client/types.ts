import type { Link } from '../transport/link.ts';
import type { Bytes } from '../util/bytes.ts';
import type { BleError } from '../util/errors.ts';
import type { JobState } from './job-state.ts';
import type { Target } from './target.ts';
import type { ValueCache } from './value-cache.ts';

export type TrafficKind = 'read' | 'write' | 'notification' | 'subscribe' | 'unsubscribe';

/** The services that a `Connection` needs from its peripheral. */
export interface ConnectionDelegate {
  readonly cache: ValueCache;
  readonly log?: (message: string) => void;
  /** Called for each operation that is exchanged with the device. */
  onTraffic(kind: TrafficKind, target: Target, bytes?: Bytes): void;
  /** Called when the device responds with Database Out Of Sync. The delegate must treat it as Service Changed. */
  onOutOfSync(): void;
  /** Called when a request has exceeded the ATT transaction timeout. The delegate must close the link. */
  onAttTimeout(error: BleError): void;
  /**
   * Called when a request of `job` failed with `pairing-required`. Resolves if it has paired, and rejects otherwise.
   */
  pairOnDemand(job: JobState, requestError: BleError): Promise<void>;
}

/** Describes one request to the link. */
export interface RequestDescription {
  /** The name in the log. 'discover' puts the job in the 'discover' phase, and any other in the 'request' phase. */
  readonly operation: string;
  /** The attribute, for the log. */
  readonly target?: Target;
  /** The value to be written, for the log. */
  readonly bytes?: Bytes;
  /** On a write: true if the device confirms it with a response. */
  readonly withResponse?: boolean;
  /** If the request fails, jobs that exist at that time get the same error for this key, without repeating it. */
  readonly failureKey?: string;
  /** If true, `pairing-required` is thrown as it is, instead of starting pairing and a retry. */
  readonly shouldSkipPairing?: boolean;
}

/** The part of `Connection` that its attribute table and notifier use. */
export interface RequestSender {
  readonly link: Link;
  readonly delegate: ConnectionDelegate;
  /** Aborts when the connection ends. */
  readonly signal: AbortSignal;
  sendRequest<T>(job: JobState, request: RequestDescription, send: () => Promise<T>): Promise<T>;
}
