import { ATT, MAX_VALUE_LENGTH, packetLimit } from '../protocol/att.ts';
import type { AccessOptions, Link, RemoteAttribute, RemoteCharacteristic } from '../transport/link.ts';
import { type Bytes, isBytes } from '../util/bytes.ts';
import { BleError, ignore, toBleError } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';
import { AttributeTable } from './attribute-table.ts';
import { type JobState, createAbandonedError, createServicesChangedError, getLatestJobSerial } from './job-state.ts';
import { Notifier } from './notifier.ts';
import { type Target, formatAccess } from './target.ts';
import type { ConnectionDelegate, RequestDescription, RequestSender } from './types.ts';

/** The ATT transaction timeout. After it has expired, ATT allows no further request on the link. */
export const ATT_TIMEOUT_MS = 30_000;
/** The payload of one packet at the minimum MTU, which fits on any link. */
const MIN_PAYLOAD_BYTES = 20;
/** A job fails after this many table changes during its requests, because a device could report one indefinitely. */
const MAX_TABLE_CHANGE_COUNT = 5;

interface InFlightRequest {
  readonly job: JobState;
  /** On the monotonic clock. */
  readonly sentAt: number;
  response: Promise<unknown> | undefined;
}

/**
 * The ATT client for one transport `Link`. It holds all state that a disconnection invalidates (discovered attributes,
 * enabled notifications, the request in flight), and is discarded with the link.
 *
 * Invariants:
 * - Every request but a flush goes through `sendRequest`. The `OperationQueue` ensures that at most one is in flight.
 * - No request is sent for a job that has no callers left, or after `end`.
 * - No attribute is read or written through an object that was discovered before the latest table change.
 * - A request in flight cannot be cancelled. If it gets no response within 30 s, the watchdog has the link closed.
 *   While a caller's shorter timer runs, the watchdog's timer is not needed, so it starts when that caller settles.
 */
export class Connection implements RequestSender {
  readonly table = new AttributeTable(this);
  readonly notifier = new Notifier(this, this.table);
  readonly #lifetimeController = new AbortController();
  readonly #closingController = new AbortController();
  /** Aborts when the connection ends, with the error for the pending calls. */
  readonly signal = this.#lifetimeController.signal;
  /** Aborts at `beginClosing`, or else with `signal`. Only closing tasks may use the connection afterwards. */
  readonly closingSignal = this.#closingController.signal;
  /** Jobs with a serial number up to this one existed when the link was established. */
  readonly latestJobSerialAtConnect = getLatestJobSerial();
  /**
   * Whether any request has been sent, and whether any has succeeded. It determines whether calls can be retried after
   * an early link loss. Starting a task counts as 'responded', because a task cannot be run again.
   */
  usage: 'unused' | 'requested' | 'responded' = 'unused';
  /** The keys of characteristics that received an incomplete message. The device would append any later write to it. */
  readonly partialMessageKeys = new Set<string>();
  /** The keys of characteristics that may still notify a reply to a failed request, which a new one would mistake. */
  readonly lateReplyKeys = new Set<string>();
  /** Whether a notification has arrived, and whether a read has succeeded. Either can reset the reconnect backoff. */
  hasNotifiedValue = false;
  hasReadValue = false;
  readonly link: Link;
  readonly delegate: ConnectionDelegate;
  #inFlightRequest?: InFlightRequest;
  #cancelWatchdog?: Cleanup;
  /** The writes without response that the platform may still be buffering. */
  #unflushedWriteCount = 0;
  /** Failed requests by `failureKey`. Service Changed replaces the map, so its identity also detects that event. */
  #sharedFailures = new Map<string, { error: BleError; maxJobSerial: number }>();

  constructor(link: Link, delegate: ConnectionDelegate) {
    this.link = link;
    this.delegate = delegate;
  }

  /** The job whose request is in flight. */
  get inFlightJob(): JobState | undefined {
    return this.#inFlightRequest?.job;
  }

  /** True if disconnecting without `flushWrites` could discard a write without response. */
  get hasUnflushedWrites(): boolean {
    return this.#unflushedWriteCount > 0 && this.link.flush !== undefined;
  }

  /**
   * Returns the maximum length of one write, in bytes.
   *
   * @param fallbackLength - The result for a write without response if the platform does not report the MTU.
   */
  getMaxWriteLength(withResponse: boolean, fallbackLength = MIN_PAYLOAD_BYTES): number {
    if (withResponse) return MAX_VALUE_LENGTH;
    const { mtu } = this.link;
    return mtu ? packetLimit(mtu) : fallbackLength;
  }

  /**
   * Calls `send`, which performs one request on the link, and adds logging and the watchdog. If the request fails with
   * `pairing-required`, it lets the delegate pair and then retries once. Internal jobs never start pairing.
   */
  async sendRequest<T>(job: JobState, request: RequestDescription, send: () => Promise<T>): Promise<T> {
    const { operation, target, failureKey } = request;
    const { signal } = this;
    this.throwIfCancelled(job);
    if (job.tableChangeCount >= MAX_TABLE_CHANGE_COUNT) {
      throw new BleError('refused', `The device reported changed services ${MAX_TABLE_CHANGE_COUNT} times in one call`);
    }
    const isAccess = operation === 'read' || operation === 'write';
    if (isAccess && !this.table.getCachedAttribute(target!)) throw createServicesChangedError('discovery');
    job.phase = operation === 'discover' ? 'discover' : 'request';
    const sharedFailures = this.#sharedFailures;
    const earlierFailure = failureKey ? sharedFailures.get(failureKey) : undefined;
    if (earlierFailure && job.serial <= earlierFailure.maxJobSerial) throw earlierFailure.error;
    if (this.usage === 'unused') this.usage = 'requested';

    const logOutcome = this.delegate.log && logRequest(this.delegate.log, request);
    let error: BleError;
    try {
      const inFlightRequest: InFlightRequest = { job, sentAt: performance.now(), response: undefined };
      this.#inFlightRequest = inFlightRequest;
      if (!job.hasShortCallerTimeout && !job.isWaitingForUser) this.startWatchdog();
      const responsePromise = send();
      inFlightRequest.response = responsePromise;
      const response = await responsePromise;
      // A response follows all earlier packets. Other operations may be served without a request to the device.
      if (operation === 'read' || request.withResponse) this.#unflushedWriteCount = 0;
      // The value may belong to the attribute that has this handle in the new table.
      if (operation === 'read' && sharedFailures !== this.#sharedFailures) throw createServicesChangedError('the read');
      logOutcome?.(response);
      if (signal.aborted) throw signal.reason;
      this.usage = 'responded';
      return response;
    } catch (cause) {
      error = toBleError(cause, 'refused');
      logOutcome?.(error);
    } finally {
      this.#inFlightRequest = undefined;
      this.#stopWatchdog();
      if (sharedFailures !== this.#sharedFailures) job.tableChangeCount++;
    }

    if (error.attCode === ATT.databaseOutOfSync && !signal.aborted) {
      // Some platforms have reported the change as Service Changed already.
      if (sharedFailures === this.#sharedFailures) {
        job.tableChangeCount++;
        this.delegate.onOutOfSync();
      }
      throw createServicesChangedError('the call (Database Out Of Sync)', error.attCode);
    }
    if (error.code === 'pairing-required' && !request.shouldSkipPairing && !job.isInternal) {
      await this.delegate.pairOnDemand(job, error);
      // Some devices change their attribute table after bonding, so the handle may belong to another attribute.
      const haveServicesChanged = sharedFailures !== this.#sharedFailures;
      if (haveServicesChanged) throw createServicesChangedError('pairing');
      return this.sendRequest(job, { ...request, shouldSkipPairing: true }, send);
    }
    if (failureKey) sharedFailures.set(failureKey, { error, maxJobSerial: getLatestJobSerial() });
    throw error;
  }

  /**
   * Writes one packet, sets `job.maybeSent`, and invalidates the cached value. Only the first packet of a message is
   * retried after pairing, because the device may have discarded the packets before a later one.
   */
  async writePacket(
    job: JobState,
    target: Target,
    remote: RemoteAttribute,
    bytes: Bytes,
    withResponse: boolean,
  ): Promise<void> {
    if (this.partialMessageKeys.has(target.key)) {
      throw new BleError('refused', 'An earlier message to this characteristic was only partially sent');
    }
    const wasSentBefore = job.maybeSent;
    const { cache } = this.delegate;
    // A platform that pairs by itself repeats the write afterwards, so its transport must know when no caller is left.
    const signal = withResponse && this.link.pairsByItself ? job.signal : undefined;
    const options = { secret: target.secret, expectsReply: job.expectsReply, signal };
    const request = { operation: 'write', target, bytes, withResponse, shouldSkipPairing: wasSentBefore };
    try {
      await this.sendRequest(job, request, () => {
        job.maybeSent = true;
        cache.delete(target.key);
        this.delegate.onTraffic('write', target, bytes);
        if (withResponse) return remote.write(bytes, options);
        return this.#writeWithoutResponse(remote as RemoteCharacteristic, bytes, options);
      });
    } catch (error) {
      // The transport guarantees that this packet did not reach the device.
      if ((error as BleError).maybeSent === false && !this.signal.aborted) job.maybeSent = wasSentBefore;
      throw error;
    } finally {
      // A notification from just before the write took effect may have cached the old value again.
      if (!this.signal.aborted) cache.delete(target.key);
    }
  }

  /**
   * Throws if `job` must not send: the connection has ended, or all callers have settled or are past their deadline.
   */
  throwIfCancelled(job: JobState): void {
    // Timers do not fire while a phone app is suspended, and a request must not be sent when it resumes an hour later.
    for (const caller of job.callers) caller.expireIfOverdue(job.kind !== 'read');
    if (this.signal.aborted) throw this.signal.reason;
    if (job.isAbandoned) throw createAbandonedError();
  }

  /** Starts the ATT timer for the request in flight, if any. It expires 30 s after that request was sent. */
  startWatchdog(): void {
    if (!this.#inFlightRequest || this.signal.aborted) return;
    this.#cancelWatchdog ??= startTimer(this.#inFlightRequest.sentAt + ATT_TIMEOUT_MS - performance.now(), () => {
      const error = new BleError('disconnected', 'The link was closed, because a request got no response in 30 s');
      // A flush would need another request, which ATT no longer allows.
      this.#unflushedWriteCount = 0;
      this.delegate.onAttTimeout(error);
    });
  }

  /** Discards everything that depends on attribute handles, after Service Changed. */
  invalidateServices(): void {
    this.table.clear();
    this.notifier.invalidateSubscriptions();
    this.#sharedFailures = new Map();
  }

  /** Aborts `closingSignal` with `error`. Requests can still be sent. */
  beginClosing(error: BleError): void {
    this.#closingController.abort(error);
  }

  /** Aborts `signal` with `error`, which blocks further requests. It does not disconnect the link. */
  end(error: BleError): void {
    this.#stopWatchdog();
    this.#lifetimeController.abort(error);
    this.beginClosing(error);
  }

  /** Waits for the request in flight, and then until all writes without response have been transmitted. */
  async flushWrites(signal: AbortSignal): Promise<void> {
    // A callback of the transport can close the link before `send` has returned the promise of its response.
    await Promise.resolve();
    await this.#inFlightRequest?.response?.catch(ignore);
    if (this.hasUnflushedWrites && !signal.aborted) await this.#flushLink();
  }

  /** The flush follows the write, because a write that waited for it could be sent after its caller has timed out. */
  async #writeWithoutResponse(remote: RemoteCharacteristic, bytes: Bytes, options: AccessOptions): Promise<void> {
    this.#unflushedWriteCount++;
    await remote.writeWithoutResponse(bytes, options);
    if (this.#unflushedWriteCount < (this.link.maxUnflushedWrites ?? Infinity)) return;
    // The platform has accepted the write, so a failed flush must not fail or repeat it. The next write flushes again.
    await this.#flushLink().catch((error?: BleError) => {
      // With this error, the device has discarded the writes.
      if (error?.attCode === ATT.databaseOutOfSync) throw error;
    });
  }

  async #flushLink(): Promise<void> {
    await this.link.flush?.();
    this.#unflushedWriteCount = 0;
  }

  #stopWatchdog(): void {
    this.#cancelWatchdog?.();
    this.#cancelWatchdog = undefined;
  }
}

/** Logs a request, and returns a function that logs its response or error together with the elapsed time. */
function logRequest(
  log: (message: string) => void,
  { operation, target, bytes, failureKey }: RequestDescription,
): (outcome: unknown) => void {
  const formatRequest = (value?: Uint8Array): string =>
    `${operation} ${target ? formatAccess(target, value) : (failureKey ?? '')}`;
  const sentAt = performance.now();
  log(`> ${formatRequest(bytes)}`);
  return (outcome) => {
    const value = isBytes(outcome) ? outcome : undefined;
    const failure = outcome instanceof BleError ? ` failed: ${outcome.message}` : '';
    const elapsedMs = Math.round(performance.now() - sentAt);
    log(`< ${formatRequest(value)}${failure} (${elapsedMs} ms)`);
  };
}
