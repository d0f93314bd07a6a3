import {
  checkAdvertisement,
  checkDuration,
  invalid,
  onAbort,
  pause,
  servicesOf,
  startTimer,
  untilAborted,
} from 'blueproxy/transport';
import {
  type AdvertiseOptions,
  type Advertisement,
  type AdvertisingReport,
  BleError,
  type Characteristic,
  type Link,
  type LinkEvents,
  type LinkSettings,
  type LocalService,
  type UuidLike,
} from 'blueproxy';
import { FaultInjector } from './fault-injector.ts';
import type { MockBond } from './mock-bond.ts';
import { type LinkedDevice, MockLink } from './mock-link.ts';
import { toTransportError } from './simulate-operation.ts';
import type { MockDeviceOptions, MockOperation, MockPeripheral, MockTable, TableAnnouncement } from './types.ts';

const TABLE_ANNOUNCEMENTS = ['service-changed', 'out-of-sync', 'none'];

/** The state and the operations of a `MockTransport` that all its devices share. */
export interface TransportContext {
  /** The open links to all devices. */
  readonly links: Set<MockLink>;
  /** Aborts when the transport closes. */
  readonly signal: AbortSignal;
  /** Throws `connection-limit` if the adapter has no free connection slot. */
  assertFreeSlot(): void;
  /** Sends the device's advertising report to the active scans in a microtask, if it is advertising then. */
  scheduleReport(device: MockDevice): void;
}

const isLocalService = (entry: unknown): entry is LocalService =>
  Array.isArray((entry as LocalService)?.characteristics) && typeof (entry as LocalService).uuid === 'string';

/** Flattens a `MockTable` into its services, in order. */
export function toLocalServices(table: MockTable): LocalService[] {
  return [table].flat().flatMap((entry) => (isLocalService(entry) ? [entry] : servicesOf(entry)));
}

/** A simulated peripheral. `MockPeripheral` documents the members that tests use. */
export class MockDevice implements MockPeripheral, LinkedDevice {
  readonly faultInjector = new FaultInjector();
  services: readonly LocalService[] = [];
  check: MockDeviceOptions['check'];
  /** Undefined while a device of `peripheralTransport()` is not advertising. */
  #advertisement?: Advertisement;
  #isInRange = true;
  /** Defined only during a reboot. */
  #endReboot?: () => void;
  readonly #context: TransportContext;
  readonly #links = new Set<MockLink>();
  /** The resolvers of the connection attempts that wait for the device to become connectable. */
  readonly #connectWaiters = new Set<() => void>();
  readonly id: string;
  readonly mtu: number;
  rssi: number;
  readonly bond: MockBond;

  constructor(id: string, mtu: number, rssi: number, bond: MockBond, context: TransportContext) {
    this.id = id;
    this.mtu = mtu;
    this.rssi = rssi;
    this.bond = bond;
    this.#context = context;
  }

  get connected(): boolean {
    return this.#links.size > 0;
  }

  get calls(): MockPeripheral['calls'] {
    return this.faultInjector.calls;
  }

  get transportSignal(): AbortSignal {
    return this.#context.signal;
  }

  get inRange(): boolean {
    return this.#isInRange;
  }

  set inRange(isInRange: boolean) {
    this.#isInRange = isInRange;
    if (isInRange) this.#notifyAvailability();
    else this.dropLink();
  }

  get paired(): boolean {
    return this.bond.state === 'bonded';
  }

  set paired(isPaired: boolean) {
    if (isPaired) this.bond.state = 'bonded';
    else if (this.paired) {
      this.bond.state = 'stale';
      this.dropLink();
    }
  }

  /** The report that a scan would receive, or `undefined` if the device is not advertising in range. */
  get currentReport(): AdvertisingReport | undefined {
    return this.#isConnectable && !this.connected ? this.createReport() : undefined;
  }

  get #isConnectable(): boolean {
    return this.#isInRange && !this.#endReboot && this.#advertisement !== undefined;
  }

  createReport(additionalServiceUuids: string[] = []): AdvertisingReport {
    const advertisement = { ...checkAdvertisement(this.#advertisement ?? {}), connectable: true };
    advertisement.services = [...new Set([...advertisement.services, ...additionalServiceUuids])];
    return { id: this.id, advertisement, rssi: this.rssi };
  }

  advertise(advertisement: AdvertiseOptions): void {
    this.#advertisement = checkAdvertisement(advertisement);
    this.#notifyAvailability();
  }

  stopAdvertising(): void {
    this.#advertisement = undefined;
  }

  delay(operation: MockOperation, delayMs: number, options: { uuid?: UuidLike } = {}): void {
    this.faultInjector.setDelay(operation, delayMs, options.uuid);
  }

  fail(operation: MockOperation, error: Error, options: Parameters<MockPeripheral['fail']>[2] = {}): () => void {
    return this.faultInjector.addFault(operation, error, options);
  }

  notifyRaw({ service, serviceIndex = 0, uuid, index = 0, includedIn }: Characteristic, bytes: Uint8Array): void {
    const services = includedIn ? this.services.find((parent) => parent.uuid === includedIn)?.includes : this.services;
    const localService = services?.filter((candidate) => candidate.uuid === service)[serviceIndex];
    const characteristic = localService?.characteristics.filter((candidate) => candidate.uuid === uuid)[index];
    if (!characteristic) throw invalid(`The device has no characteristic ${uuid} in service ${service}`);
    for (const link of [...this.#links]) link.notifyRaw(characteristic, bytes);
  }

  dropLink(): void {
    for (const link of [...this.#links]) link.terminate('The link was lost');
  }

  reboot(options: { downFor?: number } = {}): void {
    const downtimeMs = checkDuration('downFor', options.downFor, 0);
    this.#endReboot?.();
    if (downtimeMs > 0) {
      const completeReboot = (): void => {
        this.#endReboot?.();
        this.#notifyAvailability();
      };
      const stopTimer = startTimer(downtimeMs, completeReboot);
      // Closing the transport completes the reboot, so that no timer is left running.
      const removeAbortListener = onAbort(this.#context.signal, completeReboot);
      this.#endReboot = () => {
        this.#endReboot = undefined;
        stopTimer();
        removeAbortListener();
      };
    }
    this.dropLink();
    this.#notifyAvailability();
  }

  replace(server: MockTable, { announce = 'service-changed' }: { announce?: TableAnnouncement } = {}): void {
    if (!TABLE_ANNOUNCEMENTS.includes(announce))
      throw invalid(`announce must be one of ${TABLE_ANNOUNCEMENTS.join(', ')}, received "${announce}"`);
    this.services = toLocalServices(server);
    for (const link of [...this.#links]) link.handleTableChange(announce);
  }

  /** Waits until the device is connectable, applies the injected outcome of `connect`, and opens a link. */
  async acceptConnection(events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    if (!this.#isConnectable) await this.#waitUntilConnectable(signal);
    const { delayMs, fault } = this.faultInjector.interceptOperation('connect');
    if (delayMs > 0) await pause(delayMs, signal);
    if (fault) throw toTransportError(fault.error, 'connect-failed');
    // The device may have gone out of range or rebooted during the delay.
    while (!this.#isConnectable) await this.#waitUntilConnectable(signal);
    if (signal.aborted) throw signal.reason;
    for (const link of [...this.#links]) if (link.isDisconnectRequested) link.terminate();
    this.#context.assertFreeSlot();
    if (this.bond.state === 'stale')
      throw new BleError('pairing-required', 'The device has lost its bond', {
        reason: 'stale-bond',
        hint: 'Call unpair(), and then pair again',
      });
    const link = new MockLink(this, events, Math.min(this.mtu, settings?.mtu ?? Infinity));
    this.#links.add(link);
    this.#context.links.add(link);
    return link;
  }

  removeLink(link: MockLink): void {
    this.#links.delete(link);
    this.#context.links.delete(link);
    this.#context.scheduleReport(this);
  }

  #waitUntilConnectable(signal: AbortSignal): Promise<void> {
    let waiter!: () => void;
    const connectable = new Promise<void>((resolve) => {
      waiter = resolve;
    });
    this.#connectWaiters.add(waiter);
    return untilAborted(connectable, signal).finally(() => this.#connectWaiters.delete(waiter));
  }

  /** Resumes the waiting connection attempts if the device is connectable, and schedules an advertising report. */
  #notifyAvailability(): void {
    if (this.#isConnectable) for (const resolve of this.#connectWaiters) resolve();
    this.#context.scheduleReport(this);
  }
}
