import { type SequencedReport, copyAdvertisement } from '../adapter/advertisement.ts';
import type { CentralContext } from '../adapter/context.ts';
import { Job } from '../att-client/job.ts';
import type { Target } from '../att-client/target.ts';
import type { TrafficKind } from '../att-client/types.ts';
import type { ConnectionState } from '../connection/connection-state.ts';
import type { ConnectionEvent } from '../connection/types.ts';
import { createGatt, toScopedTask } from '../gatt/gatt.ts';
import type { Gatt, Task } from '../gatt/types.ts';
import type { Advertisement } from '../protocol/types.ts';
import type { AdvertisingReport } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import type { Bytes } from '../util/bytes.ts';
import { type CallOptions, createTimeoutError, validateCallOptions, runWithDeadline } from '../util/deadline.ts';
import { Emitter, setHooks } from '../util/emitter.ts';
import { BleError, ignore, copyErrorWithDetails } from '../util/errors.ts';
import { replaceControlCharacters } from '../util/log.ts';
import type { Stream, StreamOptions } from '../util/stream.ts';
import { installAsyncDisposeKey } from '../util/symbols.ts';
import { checkLinkOptions } from './link-options.ts';
import { PeripheralState } from './peripheral-state.ts';
import { type PresenceEvent, watchPresence } from './presence.ts';
import { readRssi, watchRssi } from './rssi.ts';
import type { LinkOptions, PeripheralEvents, PeripheralProxy } from './types.ts';

/** What a peripheral needs from its central. */
export interface PeripheralOwner {
  /** Holds a strong reference to the peripheral, because it is in use. */
  retain(peripheral: Peripheral): void;
  /**
   * Called when the peripheral may have become evictable.
   *
   * @param hasNoState - True if it was never used, so that it has no cached values and can be released immediately.
   */
  release(peripheral: Peripheral, hasNoState: boolean): void;
  /** Emits a peripheral's event on the central. */
  emit(event: 'connect' | 'connectFailed' | 'disconnect', peripheral: Peripheral, error?: BleError): unknown;
  readonly defaultLinkOptions: LinkOptions;
}

/** The parts of a peripheral that are created on first use. */
interface PeripheralInternals {
  readonly state: PeripheralState;
  readonly gatt: Gatt;
}

/**
 * Implements `PeripheralProxy`, which documents the public members. It stores the latest advertisement and emits
 * events, and delegates everything else to a `PeripheralState`. That state is created lazily, because a scan may create
 * very many peripherals that are never used.
 *
 * Invariant: a peripheral that has listeners, pending calls, a link or a configuration is retained by its central.
 */
export class Peripheral extends Emitter<PeripheralEvents> implements PeripheralProxy {
  readonly id: string;
  name: string | undefined;
  #latestReport?: SequencedReport;
  #internals?: PeripheralInternals;
  #hasListeners = false;
  /** False if there is certainly no `traffic` listener, so that no event object has to be built. */
  #mayHaveTrafficListener = false;
  readonly #context: CentralContext;
  readonly #owner: PeripheralOwner;

  constructor(id: string, context: CentralContext, owner: PeripheralOwner) {
    super();
    this.id = id;
    this.#context = context;
    this.#owner = owner;
    installAsyncDisposeKey(Peripheral.prototype);
    setHooks(this, {
      onListenerAdded: (event) => this.#handleListenerAdded(event),
      onLastListenerRemoved: () => this.#handleLastListenerRemoved(),
      onListenerError: context.reportError,
    });
  }

  get advertisement(): Advertisement | undefined {
    return this.#latestReport && copyAdvertisement(this.#latestReport.advertisement);
  }

  get state(): ConnectionState {
    return this.#internals?.state.connectionManager.publicState ?? 'disconnected';
  }

  characteristic: Gatt['characteristic'] = (definition) => this.#activate().gatt.characteristic(definition);
  profile: Gatt['profile'] = (profile) => this.#activate().gatt.profile(profile);
  channel: Gatt['channel'] = (definition: unknown) => this.#activate().gatt.channel(definition as never) as never;
  exclusive: Gatt['exclusive'] = (task, options) => this.#activate().gatt.exclusive(task, options);
  has: Gatt['has'] = (definition, options) => this.#activate().gatt.has(definition, options);
  discover: Gatt['discover'] = (options) => this.#activate().gatt.discover(options);
  maxWriteLength: Gatt['maxWriteLength'] = (options) => this.#activate().gatt.maxWriteLength(options);

  configure(options: LinkOptions): void {
    this.#activate().state.updateLinkOptions(checkLinkOptions(options));
  }

  connect(options: CallOptions & { keep?: boolean } = {}): Promise<void> {
    const { rootScope, queue, connectionManager } = this.#activate().state;
    return rootScope.startCall({ action: 'Connecting to' }, options, (call) => {
      call.settleCallbacks.push((failure) => {
        if (!failure) connectionManager.handleConnectCallResolved(options.keep);
      });
      if (connectionManager.publicState === 'connected') return call.resolve(undefined);
      // An empty job creates the demand for a connection. At the head, it runs as soon as the connection is ready.
      const job = new Job('read', ignore);
      call.joinJob(job);
      queue.prependJob(job);
    });
  }

  async disconnect(options: CallOptions = {}): Promise<void> {
    const defaultTimeout = this.closeTimeoutMs;
    validateCallOptions(options, defaultTimeout);
    if (!this.#internals || this.#context.adapter.lifetime.aborted) return;
    const closePromise = this.disconnectWithError(new BleError('disconnected', 'The application disconnected'));
    const createError = (timeoutMs: number): BleError =>
      createTimeoutError(`Disconnecting ${this.#getLabel()}`, timeoutMs);
    try {
      await runWithDeadline(options, { defaultTimeout, createError }, () => closePromise);
    } catch (error) {
      this.forceCloseComplete();
      throw copyErrorWithDetails(error as BleError, { peripheralId: this.id });
    }
  }

  async waitForDisconnect(options: CallOptions = {}): Promise<void> {
    const { policy, adapter } = this.#context;
    const connectionManager = this.#internals?.state.connectionManager;
    const connectionSignal = connectionManager?.connection?.signal;
    const createError = (timeoutMs: number): BleError =>
      createTimeoutError(`Waiting for ${this.#getLabel()} to disconnect`, timeoutMs, { peripheralId: this.id });
    const deadlineOptions = { defaultTimeout: policy.timeouts.operation, createError, lifetime: adapter.lifetime };
    await runWithDeadline(options, deadlineOptions, async (waitSignal) => {
      if (connectionSignal) {
        await new Promise<void>((resolve) => {
          const removeAbortListener = onAbort(connectionSignal, resolve);
          onAbort(waitSignal, removeAbortListener);
        });
      }
      // A link that is closed locally stays open until the platform confirms the disconnect.
      if (connectionManager?.publicState === 'disconnecting') await connectionManager.closePromise?.catch(ignore);
    });
  }

  pair: PeripheralProxy['pair'] = (options = {}) => this.#activate().state.pairingManager.pair(options);

  unpair(options: CallOptions = {}): Promise<void> {
    return this.#activate().state.pairingManager.unpair(options);
  }

  isPaired(options: CallOptions = {}): Promise<boolean> {
    return this.#activate().state.pairingManager.isPaired(options);
  }

  onConnect(task: Task, { timeout }: { timeout?: number } = {}): () => void {
    const timeoutMs = validateCallOptions({ timeout }, this.#context.policy.timeouts.operation);
    return this.#activate().state.addConnectTask(toScopedTask(task), timeoutMs);
  }

  onDisconnecting(task: Task, { timeout }: { timeout?: number } = {}): () => void {
    const timeoutMs = validateCallOptions({ timeout }, this.#context.policy.timeouts.operation);
    return this.#activate().state.addDisconnectTask(toScopedTask(task), timeoutMs);
  }

  readRssi(options: CallOptions = {}): Promise<number> {
    return readRssi(this.#activate().state.rootScope, options);
  }

  watchRssi(options: StreamOptions = {}): Promise<Stream<number>> {
    return watchRssi(this.#activate().state.rootScope, options);
  }

  watchPresence(options: StreamOptions = {}): Promise<Stream<PresenceEvent>> {
    const getTimeSinceDisconnectMs = (): number => this.#internals?.state.timeSinceDisconnectMs ?? Infinity;
    return watchPresence(this.#context, this, getTimeSinceDisconnectMs, options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.disconnect();
  }

  // ---- Members for the central, which are not part of `PeripheralProxy` ----

  /** True if discarding this object would lose nothing but cached values. */
  get isEvictable(): boolean {
    return !this.#hasListeners && (this.#internals?.state.isEvictable ?? true);
  }

  /** The time limit for closing the link: the operation timeout, plus the timeouts of the `onDisconnecting` tasks. */
  get closeTimeoutMs(): number {
    return this.#context.policy.timeouts.operation + (this.#internals?.state.disconnectTasksTimeoutMs ?? 0);
  }

  get hasReport(): boolean {
    return this.#latestReport !== undefined;
  }

  /** Returns the latest report with the last known name, for matching this peripheral against a scan filter. */
  toReport(): AdvertisingReport {
    const { advertisement, rssi } = this.#latestReport ?? {};
    return { id: this.id, advertisement: copyAdvertisement({ ...advertisement, name: this.name }), rssi };
  }

  /** Stores an advertising report unless a newer one is stored, and emits `name` if the name has changed. */
  handleReport(report: SequencedReport): void {
    // A scan result delivers its report when its `peripheral` property is first read, which may be much later.
    if (report.serial! < (this.#latestReport?.serial ?? 0)) return;
    this.#latestReport = report;
    const { name } = report.advertisement;
    if (!name || name === this.name) return;
    this.name = name;
    this.emit('name', name);
  }

  handleAdapterStateChange(): void {
    this.#internals?.state.connectionManager.handleAdapterStateChange();
  }

  /** Like `disconnect`, but pending calls fail with `error`, and there are no call options. */
  async disconnectWithError(error: BleError): Promise<void> {
    await this.#internals?.state.connectionManager.disconnect(error);
  }

  /** Treats a link that is closing as closed, without waiting for the platform's confirmation. */
  forceCloseComplete(): void {
    this.#internals?.state.connectionManager.forceCloseComplete();
  }

  /** Has the central retain this peripheral, and returns the internals, creating them on first use. */
  #activate(): PeripheralInternals {
    this.#owner.retain(this);
    if (this.#internals) return this.#internals;
    const state = new PeripheralState(this, this.#context, this.#owner.defaultLinkOptions, {
      getLabel: () => this.#getLabel(),
      onConnectionEvent: (...event) => this.#emitConnectionEvent(...event),
      onServicesChanged: () => this.emit('servicesChanged'),
      onTraffic: (kind, target, bytes) => this.#emitTraffic(kind, target, bytes),
    });
    this.#internals = { state, gatt: createGatt(state.rootScope) };
    return this.#internals;
  }

  #getLabel(): string {
    return this.name ? `"${replaceControlCharacters(this.name)}" (${this.id})` : this.id;
  }

  #handleListenerAdded(event: PropertyKey): void {
    this.#hasListeners = true;
    this.#owner.retain(this);
    if (event === 'traffic') this.#mayHaveTrafficListener = true;
  }

  #handleLastListenerRemoved(): void {
    this.#hasListeners = false;
    this.#mayHaveTrafficListener = false;
    this.#owner.release(this, !this.#internals);
  }

  #emitConnectionEvent(...[event, value]: ConnectionEvent): void {
    // A call on an existing characteristic proxy bypasses `#activate`, and can connect a peripheral that was evicted.
    this.#owner.retain(this);
    const args = (value ? [value] : []) as [never];
    this.emit(event, ...args);
    if (event !== 'state') this.#owner.emit(event, this, ...args);
    else if (value === 'disconnected') this.#owner.release(this, false);
  }

  #emitTraffic(kind: TrafficKind, { definition, uuid, secret }: Target, bytes?: Bytes): void {
    if (!this.#mayHaveTrafficListener) return;
    const valueField = bytes && !secret && { bytes: new Uint8Array(bytes) };
    this.emit('traffic', { kind, service: definition.service, uuid, ...valueField });
  }
}
