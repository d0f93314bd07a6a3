import { canonicalId, encodeAdvertisement, ignore, messageOf } from 'blueproxy/transport';
import { type Advertisement, BleError, type LocalService } from 'blueproxy';
import { AdapterMonitor } from '../binding/adapter-state.ts';
import { detectBindingType } from '../binding/private-api-check.ts';
import { ProcessListeners } from '../binding/process-listeners.ts';
import type { StateListener } from '../binding/types.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { toBuffer } from '../util/conversions.ts';
import type { Bleno, ConnectionHandle } from './bleno-api.ts';
import { BlenoHci } from './bleno-hci.ts';
import { createBlenoServices } from './bleno-services.ts';
import { CentralSession, DELIVERY_TIMEOUT_MS } from './central-session.ts';

const COMMAND_TIMEOUT_MS = 3000;

/** Drives one bleno instance, from its start to its stop. */
export class BlenoDriver {
  readonly #bleno: Bleno;
  readonly #hci: BlenoHci;
  readonly #adapter: AdapterMonitor;
  readonly #processListeners = new ProcessListeners();
  readonly #centrals = new Map<ConnectionHandle, CentralSession>();
  readonly #waiter = new ConditionWaiter();
  #isAdvertising = false;
  /** Incremented when the adapter is lost or bleno stops, which ends the wait for any pending command. */
  #adapterGeneration = 0;

  /** Starts `bleno`. Throws if there is no adapter, or if its binding or its version is not supported. */
  constructor(bleno: Bleno, onState: StateListener) {
    if (detectBindingType(bleno) !== 'hci') {
      const hint = "Use Linux, or pass withBindings('hci', …) for an HCI dongle";
      throw new BleError('unsupported', "BlenoTransport requires bleno's HCI binding", { hint });
    }
    this.#bleno = bleno;
    this.#adapter = new AdapterMonitor('hci', onState, () => this.#handleAdapterLost());
    this.#hci = new BlenoHci(bleno, {
      onSocketError: (error) => this.#adapter.handleSocketError(error),
      onConfirmation: (connection) => this.#centrals.get(connection)?.handleConfirmation(),
    });
    bleno.on('accept', (address: string, connection: ConnectionHandle) => {
      this.#centrals.set(connection, new CentralSession(this.#hci, connection, canonicalId(address)));
    });
    bleno.on('disconnect', (_address: string, connection: ConnectionHandle) => {
      this.#centrals.get(connection)?.end();
      this.#centrals.delete(connection);
    });
    // The first 'stateChange' listener starts bleno.
    const startBleno = (): void => this.#processListeners.captureDuring(() => bleno.on('stateChange', ignore));
    this.#adapter.start(bleno, startBleno, () => this.#stopBleno());
    this.#hci.setDeviceName('');
  }

  /** bleno never indicates Service Changed, so centrals are disconnected rather than left with stale handles. */
  async serve(services: readonly LocalService[]): Promise<void> {
    if (services.some((service) => service.includes)) {
      throw new BleError('unsupported', 'bleno cannot serve included services');
    }
    await this.#hci.waitUntilDelivered(DELIVERY_TIMEOUT_MS);
    for (const central of this.#centrals.values()) central.disconnect();
    const getCentral = (connection: ConnectionHandle): CentralSession | undefined => {
      const central = this.#centrals.get(connection);
      return central?.hasEnded ? undefined : central;
    };
    this.#bleno.setServices(createBlenoServices(this.#bleno, services, getCentral));
  }

  async startAdvertising(advertisement: Advertisement): Promise<void> {
    const [data, scanResponse] = encodeAdvertisement(advertisement);
    // Many controllers reject the command while they are advertising.
    await this.stopAdvertising();
    this.#adapter.throwIfNotReady();
    this.#hci.setDeviceName(advertisement.name ?? '');
    this.#isAdvertising = true;
    try {
      await this.#sendAdvertisingCommand('advertisingStart', () =>
        this.#bleno.startAdvertisingWithEIRData(toBuffer(data), toBuffer(scanResponse)),
      );
    } catch (error) {
      await this.stopAdvertising().catch(ignore);
      throw error;
    }
  }

  async stopAdvertising(): Promise<void> {
    if (!this.#isAdvertising) return;
    this.#isAdvertising = false;
    await this.#sendAdvertisingCommand('advertisingStop', () => this.#bleno.stopAdvertising());
  }

  async stop(): Promise<void> {
    this.#adapter.stop();
    for (const central of this.#centrals.values()) central.end();
    await this.#hci.waitUntilDelivered(DELIVERY_TIMEOUT_MS);
    this.#stopBleno();
  }

  #stopBleno(): void {
    this.#adapterGeneration++;
    this.#waiter.notifyAll();
    this.#processListeners.removeAll();
    try {
      this.#bleno.stop();
    } catch {
      // bleno throws if it never started.
    }
    this.#hci.stop();
  }

  /** Calls `send`, and waits for bleno to emit `event` with the result. */
  async #sendAdvertisingCommand(event: string, send: () => void): Promise<void> {
    const generation = this.#adapterGeneration;
    let result: { cause: unknown } | undefined;
    const handleResult = (cause: unknown): void => {
      result = { cause };
      this.#waiter.notifyAll();
    };
    this.#bleno.once(event, handleResult);
    try {
      send();
      await this.#waiter.waitUntil(() => !!result || this.#adapterGeneration !== generation, COMMAND_TIMEOUT_MS);
    } finally {
      this.#bleno.off(event, handleResult);
    }
    if (result && !result.cause) return;
    this.#adapter.throwIfNotReady();
    if (!result) {
      throw new BleError(
        'timeout',
        `The adapter did not respond to an advertising command within ${COMMAND_TIMEOUT_MS} ms`,
      );
    }
    throw new BleError('refused', `The adapter rejected an advertising command: ${messageOf(result.cause)}`, result);
  }

  #handleAdapterLost(): void {
    this.#adapterGeneration++;
    this.#isAdvertising = false;
    this.#waiter.notifyAll();
    for (const central of this.#centrals.values()) central.end();
    this.#hci.removeAllLinks();
  }
}
