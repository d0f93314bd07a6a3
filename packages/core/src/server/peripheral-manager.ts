import { Adapter } from '../adapter/adapter.ts';
import { copyAdvertisement } from '../adapter/advertisement.ts';
import { DEFAULT_CONNECT_TIMEOUT_MS, DEFAULT_OPERATION_TIMEOUT_MS } from '../adapter/policy.ts';
import type { Advertisement } from '../protocol/types.ts';
import type { AdvertiseOptions, LocalService, PeripheralTransport } from '../transport/peripheral-transport.ts';
import type { AdapterState } from '../transport/transport.ts';
import { untilAborted } from '../util/abort.ts';
import type { CallOptions } from '../util/deadline.ts';
import { Emitter, logError, setHooks } from '../util/emitter.ts';
import { ignore, invalid, toBleError } from '../util/errors.ts';
import { installAsyncDisposeKey } from '../util/symbols.ts';
import { type GattServer, servicesOf } from './gatt-server.ts';

/**
 * Validates the data to advertise.
 * @returns A copy of `options`, with its UUIDs in canonical form.
 * @throws BleError `invalid-argument` if a field is malformed.
 */
export function checkAdvertisement(options: AdvertiseOptions): Advertisement {
  try {
    const advertisement = copyAdvertisement(options);
    for (const companyId of advertisement.manufacturerData.keys()) {
      if (companyId !== (companyId & 0xffff)) {
        throw invalid(`A company identifier must be an integer from 0 to 0xffff, received ${companyId}`);
      }
    }
    return advertisement;
  } catch (error) {
    throw toBleError(error, 'invalid-argument');
  }
}

/**
 * Implements the peripheral role: serves `GattServer`s and advertises, and restores both after an adapter restart. It
 * emits `state` when the adapter state changes, and `advertising` when `isAdvertising` changes.
 *
 * Its calls reject with `timeout` or `aborted` according to their options, with `closed` after `close`, and with
 * `adapter-off`, `adapter-unavailable` or `permission-denied` if the adapter is unusable.
 */
export class PeripheralManagerProxy
  extends Emitter<{ state: (state: AdapterState) => void; advertising: (isAdvertising: boolean) => void }>
  implements AsyncDisposable
{
  readonly #transport: PeripheralTransport;
  readonly #adapter: Adapter;
  /** The services and the advertisement to restore after an adapter restart. */
  #services?: readonly LocalService[];
  #advertisement?: Advertisement;
  #isAdvertising = false;
  /** Resolves when the last queued operation has settled. */
  #queueTail: Promise<unknown> = Promise.resolve();
  /** Aborts when the adapter leaves `'poweredOn'`, after which a pending call to the transport may never settle. */
  #poweredOnController = new AbortController();

  /**
   * Does not open `transport` until a call or a `state` listener needs it.
   * @throws BleError `invalid-argument` if `transport` is not a transport.
   */
  constructor(transport: PeripheralTransport) {
    super();
    installAsyncDisposeKey(PeripheralManagerProxy.prototype);
    this.#transport = transport;
    this.#adapter = new Adapter(transport, (state) => this.#handleStateChange(state));
    setHooks(this, { onListenerAdded: (event) => this.#adapter.handleListenerAdded(event) });
  }

  /** The adapter state. It is `'unknown'` until a call, or a listener for the `state` event, opens the transport. */
  get state(): AdapterState {
    return this.#adapter.state;
  }

  /** Whether advertising is enabled. It stays `true` while a connection suspends advertising. */
  get isAdvertising(): boolean {
    return this.#isAdvertising;
  }

  /**
   * Waits until the adapter is powered on. Calling it is optional, but other calls reject if the adapter is powered off.
   * @param options - The default `timeout` is 30,000 ms.
   */
  waitUntilReady(options: CallOptions = {}): Promise<void> {
    return this.#adapter.waitUntilReady(options, DEFAULT_CONNECT_TIMEOUT_MS);
  }

  /**
   * Serves the services of `servers`, replacing those of any earlier call.
   * @param options - The default `timeout` is 10,000 ms.
   * @throws BleError `invalid-argument` if `servers` is not an array of `GattServer`s.
   */
  async serve(servers: readonly GattServer<any>[], options: CallOptions = {}): Promise<void> {
    if (!Array.isArray(servers)) throw invalid('servers must be an array of GattServers');
    const services = servers.flatMap(servicesOf);
    await this.#enqueueOperation('Serving', options, async () => {
      await this.#transport.serve(services);
      this.#services = services;
    });
  }

  /**
   * Starts advertising, or replaces the advertised data.
   * @param options - The default `timeout` is 10,000 ms.
   * @throws BleError `invalid-argument` if `advertisement` is malformed, or `too-long` if it does not fit.
   */
  async startAdvertising(advertisement: AdvertiseOptions, options: CallOptions = {}): Promise<void> {
    const validated = checkAdvertisement(advertisement);
    await this.#enqueueOperation('Starting to advertise', options, async (callSignal) => {
      const previous = this.#advertisement;
      await this.#applyAdvertisement(validated);
      // The call has already rejected, so its effect is rolled back.
      if (callSignal.aborted && !this.#isClosed) await this.#applyAdvertisement(previous);
    });
  }

  /**
   * Stops advertising. Connected centrals stay connected. It also succeeds while the adapter is powered off.
   * @param options - The default `timeout` is 10,000 ms.
   */
  async stopAdvertising(options: CallOptions = {}): Promise<void> {
    if (this.state === 'poweredOff') this.#advertisement = undefined;
    else await this.#enqueueOperation('Stopping advertising', options, () => this.#applyAdvertisement(undefined));
  }

  /**
   * Closes the manager and its transport permanently, even if the call rejects. Afterwards, none of their resources keeps
   * the process alive.
   * @param options - The default `timeout` is 10,000 ms.
   */
  close(options: CallOptions = {}): Promise<void> {
    return this.#adapter.close(options, DEFAULT_OPERATION_TIMEOUT_MS, async () => this.#setIsAdvertising(false));
  }

  /** Calls `close` at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  get #isClosed(): boolean {
    return this.#adapter.lifetime.aborted;
  }

  get #isOperational(): boolean {
    return this.state === 'poweredOn' && !this.#isClosed;
  }

  #handleStateChange(state: AdapterState): void {
    if (state === 'poweredOn') {
      this.#restoreConfiguration();
    } else {
      this.#poweredOnController.abort(this.#adapter.stateError);
      this.#poweredOnController = new AbortController();
      this.#setIsAdvertising(false);
    }
    this.emit('state', state);
  }

  /** Advertises `advertisement`, or stops advertising if it is `undefined`. */
  async #applyAdvertisement(advertisement: Advertisement | undefined): Promise<void> {
    if (advertisement) await this.#transport.startAdvertising(advertisement);
    else if (this.#isAdvertising) await this.#transport.stopAdvertising();
    this.#advertisement = advertisement;
    this.#setIsAdvertising(advertisement !== undefined && this.#isOperational);
  }

  #restoreConfiguration(): void {
    if (!this.#services && !this.#advertisement) return;
    this.#enqueueOperation('Resuming', {}, async () => {
      if (this.#services) await this.#transport.serve(this.#services);
      if (this.#advertisement) await this.#applyAdvertisement(this.#advertisement);
    }).catch((error: unknown) => {
      // A failure is expected if the manager was closed or the adapter stopped in the meantime.
      if (this.#isOperational) logError(error);
    });
  }

  /**
   * Runs `operation` after all earlier ones, once the adapter is ready.
   * @param action - The subject of the timeout message.
   * @param operation - Receives a signal that aborts when the call times out or is aborted.
   */
  #enqueueOperation(
    action: string,
    options: CallOptions,
    operation: (callSignal: AbortSignal) => Promise<void>,
  ): Promise<void> {
    return this.#adapter.runOperation(action, options, DEFAULT_OPERATION_TIMEOUT_MS, (callSignal) => {
      const result = this.#queueTail.then(async () => {
        await this.#adapter.ensureReady(callSignal);
        const { signal: poweredOnSignal } = this.#poweredOnController;
        await untilAborted(operation(callSignal), poweredOnSignal).catch((error: unknown) =>
          Promise.reject(toBleError(error, 'refused')),
        );
      });
      this.#queueTail = result.catch(ignore);
      return result;
    });
  }

  #setIsAdvertising(isAdvertising: boolean): void {
    if (isAdvertising === this.#isAdvertising) return;
    this.#isAdvertising = isAdvertising;
    this.emit('advertising', isAdvertising);
  }
}
