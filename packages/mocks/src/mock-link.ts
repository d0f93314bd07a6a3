import { ATT, EarlyValues, LinkGuard, attRefusal, checkLength, packetLimit } from 'blueproxy/transport';
import {
  BleError,
  type Bytes,
  type Link,
  type LinkEvents,
  type LocalCharacteristic,
  type LocalService,
  type PairingAgent,
  type RemoteService,
  type Session,
  type SubscribeOptions,
} from 'blueproxy';
import type { FaultInjector } from './fault-injector.ts';
import type { MockBond } from './mock-bond.ts';
import { type LinkDelegate, type Subscription, createRemoteServices, listCharacteristics } from './remote-table.ts';
import { simulateOperation } from './simulate-operation.ts';
import type { MockDeviceOptions, MockOperation, TableAnnouncement } from './types.ts';

/** The members of a `MockDevice` that its links use. */
export interface LinkedDevice {
  readonly rssi: number;
  readonly bond: MockBond;
  readonly faultInjector: FaultInjector;
  readonly check: MockDeviceOptions['check'];
  readonly services: readonly LocalService[];
  /** Aborts when the transport closes. */
  readonly transportSignal: AbortSignal;
  removeLink(link: MockLink): void;
}

let lastSessionNumber = 0;

/** A simulated connection. Like a real one, it allows one request at a time and enforces the MTU. */
export class MockLink implements Link {
  readonly mtu: number;
  /** True once the central has called `disconnect`. It gets no `lost` event after that, even if the call failed. */
  isDisconnectRequested = false;
  readonly #device: LinkedDevice;
  readonly #events: LinkEvents;
  readonly #guard: LinkGuard;
  readonly #session: Session;
  readonly #subscriptions = new Map<LocalCharacteristic, Subscription>();
  #earlyValues = new EarlyValues<LocalCharacteristic>();
  readonly #deliveryQueue: (() => void)[] = [];
  /** Indexed by handle. */
  #characteristics: LocalCharacteristic[];
  #serviceChangeCount = 0;
  /** True from a table change with robust caching until the device has responded with ATT error 0x12. */
  #isOutOfSync = false;
  #isRequestInFlight = false;

  constructor(device: LinkedDevice, events: LinkEvents, mtu: number) {
    this.#device = device;
    this.#events = events;
    this.#guard = new LinkGuard(events);
    this.mtu = mtu;
    this.#characteristics = listCharacteristics(device.services);
    lastSessionNumber++;
    this.#session = {
      id: `central-${lastSessionNumber}`,
      mtu,
      signal: this.#guard.signal,
      get security() {
        return device.bond.security;
      },
      disconnect: () => this.terminate('The device closed the link'),
    };
  }

  services(uuid?: string): Promise<RemoteService[]> {
    const services = createRemoteServices(() => this.#device.services, this.#createDelegate());
    return this.#sendRequest('discover', uuid, () =>
      services.filter((service) => service.uuid === (uuid ?? service.uuid)),
    );
  }

  readRssi(): Promise<number> {
    return this.#sendRequest('readRssi', undefined, () => this.#device.rssi);
  }

  pair(agent: PairingAgent, signal: AbortSignal): Promise<void> {
    const { bond, faultInjector } = this.#device;
    return this.#guard.run(() =>
      bond.pair(agent, faultInjector.interceptOperation('pair'), signal, this.#guard.signal),
    );
  }

  async disconnect(): Promise<void> {
    if (this.#guard.signal.aborted) return;
    this.isDisconnectRequested = true;
    const { faultInjector, transportSignal } = this.#device;
    await simulateOperation(faultInjector.interceptOperation('disconnect'), () => this.terminate(), transportSignal);
  }

  /** Ends the link. With `lossMessage`, the central gets a `lost` event, unless it has called `disconnect`. */
  terminate(lossMessage?: string): void {
    if (this.#guard.signal.aborted) return;
    this.#subscriptions.clear();
    this.#device.removeLink(this);
    if (lossMessage && !this.isDisconnectRequested) this.#guard.lose(new BleError('disconnected', lossMessage));
    else this.#guard.end();
  }

  /** Switches to the device's new table. Only an unannounced change retains subscriptions, at unchanged handles. */
  handleTableChange(announcement: TableAnnouncement): void {
    const previousCharacteristics = this.#characteristics;
    this.#characteristics = listCharacteristics(this.#device.services);
    this.#earlyValues = new EarlyValues();
    for (const [handle, characteristic] of previousCharacteristics.entries()) {
      const isRetained = announcement === 'none' && characteristic === this.#characteristics[handle];
      if (!isRetained && this.#subscriptions.has(characteristic)) this.#unsubscribe(characteristic);
    }
    if (announcement === 'none') return;
    this.#isOutOfSync = announcement === 'out-of-sync';
    if (this.#isOutOfSync) return;
    this.#serviceChangeCount++;
    this.#events.servicesChanged();
  }

  /** Delivers a notification, or buffers it if the central has not yet subscribed to `characteristic`. */
  notifyRaw(characteristic: LocalCharacteristic, bytes: Uint8Array): void {
    checkLength(bytes, packetLimit(this.mtu));
    if (this.#subscriptions.has(characteristic)) this.#deliverNotification(characteristic, bytes);
    else this.#earlyValues.bufferValue(characteristic, bytes);
  }

  #deliverNotification(characteristic: LocalCharacteristic, bytes: Uint8Array): void {
    checkLength(bytes, packetLimit(this.mtu));
    const value = new Uint8Array(bytes);
    // A listener may trigger another notification. That one is queued, so that the order is preserved.
    const isDelivering = this.#deliveryQueue.length > 0;
    this.#deliveryQueue.push(() => this.#subscriptions.get(characteristic)?.onValue(value));
    if (isDelivering) return;
    try {
      for (const deliver of this.#deliveryQueue) deliver();
    } finally {
      this.#deliveryQueue.length = 0;
    }
  }

  async #sendRequest<T>(
    operation: MockOperation,
    attributeUuid: string | undefined,
    execute: () => T | Promise<T>,
    bytes?: Bytes,
  ): Promise<T> {
    const { signal } = this.#guard;
    if (signal.aborted) throw signal.reason;
    if (this.#isRequestInFlight)
      throw new BleError('refused', 'Another request is running on this link', { maybeSent: false });
    this.#isRequestInFlight = true;
    try {
      const outcome = this.#device.faultInjector.interceptOperation(operation, attributeUuid, bytes);
      return await simulateOperation(outcome, execute, signal);
    } finally {
      this.#isRequestInFlight = false;
    }
  }

  #unsubscribe(characteristic: LocalCharacteristic): void {
    this.#subscriptions.delete(characteristic);
    characteristic.unsubscribe(this.#session);
  }

  async #subscribe(
    characteristic: LocalCharacteristic,
    subscription: Subscription,
    options?: SubscribeOptions,
  ): Promise<void> {
    this.#earlyValues.flushValues(characteristic, options);
    this.#subscriptions.set(characteristic, subscription);
    try {
      await characteristic.subscribe(this.#session, async (bytes) => this.#deliverNotification(characteristic, bytes));
    } catch (error) {
      this.#subscriptions.delete(characteristic);
      throw error;
    }
  }

  /** Returns the delegate for the attributes of one discovery. */
  #createDelegate(): LinkDelegate {
    const serviceChangeCount = this.#serviceChangeCount;
    return {
      session: this.#session,
      check: this.#device.check,
      getCharacteristics: () => this.#characteristics,
      sendRequest: async (operation, attributeUuid, execute, bytes) => {
        // Attributes that were discovered before a Service Changed have invalid handles.
        if (serviceChangeCount !== this.#serviceChangeCount) throw attRefusal(ATT.invalidHandle);
        return this.#sendRequest(operation, attributeUuid, execute, bytes);
      },
      isOutOfSync: () => this.#isOutOfSync,
      assertInSync: () => {
        if (!this.#isOutOfSync) return;
        this.#isOutOfSync = false;
        throw attRefusal(ATT.databaseOutOfSync);
      },
      getCccdValue: (characteristic) => this.#subscriptions.get(characteristic)?.cccdValue ?? 0,
      subscribe: (...args) => this.#subscribe(...args),
      unsubscribe: (characteristic) => this.#unsubscribe(characteristic),
    };
  }
}
