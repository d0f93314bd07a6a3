import { type AdvertiseOptions, type GattServer, PeripheralManagerProxy } from 'blueproxy';
import { ADAPTER_PATH, FakeDevice } from './fake-device.ts';
import { ObjectTree } from './object-tree.ts';

const ADVERTISING_INTERVAL_MS = 50;

/** A fake bluetoothd with one adapter. */
export class FakeBluez {
  readonly tree: ObjectTree;
  readonly #devices = new Map<FakeDevice, PeripheralManagerProxy>();
  #deviceCount = 0;
  #scanTimer: NodeJS.Timeout | undefined;

  static async start(busAddress: string): Promise<FakeBluez> {
    const bluez = new FakeBluez(await ObjectTree.open(busAddress));
    bluez.addAdapter();
    return bluez;
  }

  private constructor(tree: ObjectTree) {
    this.tree = tree;
  }

  get isScanning(): boolean {
    return this.#scanTimer !== undefined;
  }

  addAdapter(): void {
    this.tree.add(
      ADAPTER_PATH,
      'Adapter1',
      { Address: ['s', 'C0:00:00:00:00:00'], Alias: ['s', 'fake'], Powered: ['b', true], Discovering: ['b', false] },
      {
        SetDiscoveryFilter: () => {},
        StartDiscovery: () => this.#setScanning(true),
        StopDiscovery: () => this.#setScanning(false),
      },
    );
  }

  removeAdapter(): void {
    this.#setScanning(false);
    this.tree.remove(ADAPTER_PATH);
  }

  /** Adds a device that serves `server` and advertises. */
  async addDevice(server: GattServer<any>, advertisement: AdvertiseOptions): Promise<FakeDevice> {
    this.#deviceCount++;
    const serial = this.#deviceCount.toString(16).toUpperCase().padStart(4, '0');
    const device = new FakeDevice(this.tree, `C0:00:00:01:${serial.slice(0, 2)}:${serial.slice(2)}`);
    const manager = new PeripheralManagerProxy(device);
    this.#devices.set(device, manager);
    await manager.serve([server]);
    await manager.startAdvertising(advertisement);
    return device;
  }

  /** Replaces a device's attribute table, as a firmware update would. */
  async replaceServer(device: FakeDevice, server: GattServer<any>): Promise<void> {
    await this.#devices.get(device)!.serve([server]);
  }

  /** Removes all devices and injected faults. */
  async reset(): Promise<void> {
    this.tree.intercept = undefined;
    for (const manager of this.#devices.values()) await manager.close();
    this.#devices.clear();
  }

  async close(): Promise<void> {
    await this.reset();
    this.#setScanning(false);
    this.tree.close();
  }

  #setScanning(isScanning: boolean): void {
    clearInterval(this.#scanTimer);
    const advertiseAll = (): void => this.#devices.forEach((_, device) => device.advertise());
    this.#scanTimer = isScanning ? setInterval(advertiseAll, ADVERTISING_INTERVAL_MS) : undefined;
    this.tree.set(ADAPTER_PATH, 'Discovering', isScanning);
  }
}
