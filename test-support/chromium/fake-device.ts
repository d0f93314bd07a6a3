import { setTimeout as sleep } from 'node:timers/promises';
import type { AdapterState, Advertisement, LocalService, PeripheralTransport, Session } from 'blueproxy';
import { addGattObjects } from './gatt-objects.ts';
import { type ObjectTree, createBluezError } from './object-tree.ts';

export const ADAPTER_PATH = '/org/bluez/hci0';
const SERVICE_DISCOVERY_DELAY_MS = 20;

/** One device as bluetoothd exposes it. A `PeripheralManagerProxy` supplies its attribute table and advertisement. */
export class FakeDevice implements PeripheralTransport {
  /** The time from a `Disconnect` call until the link closes. */
  disconnectDelayMs = 2000;
  /** Whether the attribute objects stay on the bus between links, as bluetoothd's do until it removes the device. */
  cachesAttributes = true;
  connectionCount = 0;
  readonly #tree: ObjectTree;
  readonly #address: string;
  readonly #path: string;
  #services: readonly LocalService[] = [];
  #advertisement: Advertisement | undefined;
  #link: { session: Session; controller: AbortController } | undefined;
  #isInRange = true;
  #settleAttempt: ((error?: Error) => void) | undefined;

  constructor(tree: ObjectTree, address: string) {
    this.#tree = tree;
    this.#address = address;
    this.#path = `${ADAPTER_PATH}/dev_${address.replaceAll(':', '_')}`;
  }

  get isConnected(): boolean {
    return this.#link !== undefined;
  }

  /** Whether a `Connect` call is waiting for the device to come into range. */
  get hasPendingConnect(): boolean {
    return this.#settleAttempt !== undefined;
  }

  async open(onState: (state: AdapterState) => void): Promise<void> {
    onState('poweredOn');
  }

  async serve(services: readonly LocalService[]): Promise<void> {
    this.#services = services;
    this.#failRequests();
    this.#tree.remove(`${this.#path}/`);
    if (this.#link) this.#exportAttributes();
  }

  async startAdvertising(advertisement: Advertisement): Promise<void> {
    this.#advertisement = advertisement;
  }

  async stopAdvertising(): Promise<void> {
    this.#advertisement = undefined;
  }

  async close(): Promise<void> {
    this.#advertisement = undefined;
    this.removeFromBus();
  }

  setInRange(inRange: boolean): void {
    this.#isInRange = inRange;
    if (inRange) this.#settleAttempt?.();
    else this.dropLink();
  }

  dropLink(): void {
    const link = this.#link;
    if (!link) return;
    this.#link = undefined;
    link.controller.abort();
    if (!this.cachesAttributes) this.#failRequests();
    this.#tree.set(this.#path, 'ServicesResolved', false);
    if (!this.cachesAttributes) this.#tree.remove(`${this.#path}/`);
    this.#tree.set(this.#path, 'Connected', false);
    this.#failRequests();
  }

  /** Removes the device's objects until the next scan, as bluetoothd does if it receives no advertisement for a while. */
  removeFromBus(): void {
    this.#settleAttempt?.(createBluezError('Failed'));
    this.dropLink();
    this.#tree.remove(this.#path);
  }

  /** Simulates one advertisement received by a running scan. */
  advertise(): void {
    if (!this.#advertisement || !this.#isInRange) return;
    if (!this.#tree.has(this.#path)) this.#addToBus(this.#advertisement);
    this.#tree.set(this.#path, 'RSSI', this.#tree.get(this.#path, 'RSSI') === -50 ? -51 : -50);
  }

  // The fake does not expose manufacturer data.
  #addToBus({ name, services }: Advertisement): void {
    this.#tree.add(
      this.#path,
      'Device1',
      {
        Adapter: ['o', ADAPTER_PATH],
        Address: ['s', this.#address],
        ...(name === undefined ? {} : { Name: ['s', name] }),
        Alias: ['s', name ?? this.#address],
        UUIDs: ['as', services],
        RSSI: ['n', -50],
        Paired: ['b', false],
        Connected: ['b', false],
        ServicesResolved: ['b', false],
      },
      {
        Connect: () => this.#connect(),
        Disconnect: () => this.#disconnect(),
        Pair: () => Promise.reject(createBluezError('AuthenticationFailed')),
      },
    );
  }

  async #connect(): Promise<void> {
    if (this.#settleAttempt) throw createBluezError('InProgress');
    if (!this.#isInRange) {
      const error = await new Promise<Error | undefined>((resolve) => (this.#settleAttempt = resolve));
      this.#settleAttempt = undefined;
      if (error) throw error;
    }
    if (this.#link) return;
    const controller = new AbortController();
    this.connectionCount++;
    const session = { id: `central-${this.connectionCount}`, mtu: 247, signal: controller.signal };
    this.#link = { controller, session };
    this.#tree.set(this.#path, 'Connected', true);
    // `Connect` returns before service discovery has finished.
    void sleep(SERVICE_DISCOVERY_DELAY_MS).then(() => {
      if (controller.signal.aborted) return;
      if (!this.#tree.has(`${this.#path}/service0001`)) this.#exportAttributes();
      this.#tree.set(this.#path, 'ServicesResolved', true);
    });
  }

  async #disconnect(): Promise<void> {
    this.#settleAttempt?.(createBluezError('Failed', 'le-connection-abort-by-local'));
    const link = this.#link;
    if (link && this.disconnectDelayMs)
      await sleep(this.disconnectDelayMs, undefined, { signal: link.controller.signal }).catch(() => {});
    if (link === this.#link) this.dropLink();
  }

  #exportAttributes(): void {
    addGattObjects(this.#tree, this.#path, this.#services, () => {
      if (!this.#link) throw createBluezError('Failed', 'Not connected');
      return this.#link.session;
    });
  }

  // Call this before removing the objects: if one disappears during a request, Web Bluetooth hangs until a page reload.
  #failRequests(): void {
    this.#tree.failCalls(`${this.#path}/`, createBluezError('Failed', 'Operation failed with ATT error: 0x0e'));
  }
}
