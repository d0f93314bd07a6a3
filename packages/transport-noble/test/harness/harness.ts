import { type AdvertiseOptions, type GattServer, type PeripheralTransport, PeripheralManagerProxy } from 'blueproxy';
import type { VirtualController, VirtualControllerOptions } from './virtual-controller.ts';
import { VirtualMedium } from './virtual-medium.ts';
import type { LinkTiming } from './virtual-link.ts';
import { AttDevice, type AttDeviceOptions } from './att-device.ts';
import { type Fork, createSocketPackage } from './hci-socket.ts';
import { HostPeripheral, type HostPeripheralOptions } from './host-peripheral.ts';
import { loadPackage } from './load-package.ts';

/** A device that is serving and advertising. Use its `manager` to change its services or its advertisement. */
export type Device = HostPeripheral & { manager: PeripheralManagerProxy };

export interface StackOptions extends VirtualControllerOptions {
  /** A private member to rename throughout the package, to simulate an unsupported version. */
  rename?: string;
}

/** A virtual medium, and the hosts that use it. */
export class HciHarness {
  readonly medium: VirtualMedium;
  /** The HCI sockets that have been started and not stopped. */
  readonly sockets = new Set<{ stop(): void }>();
  readonly #managers: PeripheralManagerProxy[] = [];

  constructor(linkTiming?: Partial<LinkTiming>) {
    this.medium = new VirtualMedium(linkTiming);
  }

  /** Creates an unmodified noble instance on a new controller. It is not started, and the code that starts it must stop it. */
  noble(fork: Fork, options?: StackOptions): { noble: object; adapter: VirtualController } {
    const adapter = this.medium.addAdapter(options);
    return { noble: this.#loadLibrary(fork, 'noble', adapter, options), adapter };
  }

  /** Like `noble`, for bleno. */
  bleno(options?: StackOptions): { bleno: object; adapter: VirtualController } {
    const adapter = this.medium.addAdapter(options);
    return { bleno: this.#loadLibrary('stoprocent', 'bleno', adapter, options), adapter };
  }

  /** Creates a device on ble-host that serves `servers` and advertises. */
  async addDevice(
    servers: GattServer<any> | GattServer<any>[],
    advertisement: AdvertiseOptions = {},
    options: HostPeripheralOptions = {},
  ): Promise<Device> {
    return this.#startDevice(new HostPeripheral(this.medium.addAdapter(options), options), servers, advertisement);
  }

  /** Like `device`, but on the harness's own ATT server, whose responses a test can override. */
  attDevice(
    servers: GattServer<any> | GattServer<any>[],
    advertisement: AdvertiseOptions = {},
    options: AttDeviceOptions = {},
  ): Promise<AttDevice & { manager: PeripheralManagerProxy }> {
    return this.#startDevice(new AttDevice(this.medium.addAdapter(options), { ...options }), servers, advertisement);
  }

  async close(): Promise<void> {
    await Promise.all(this.#managers.splice(0).map((manager) => manager.close()));
    this.medium.close();
    for (const socket of this.sockets) socket.stop();
  }

  async #startDevice<T extends PeripheralTransport>(
    peripheral: T,
    servers: GattServer<any> | GattServer<any>[],
    advertisement: AdvertiseOptions,
  ): Promise<T & { manager: PeripheralManagerProxy }> {
    const manager = new PeripheralManagerProxy(peripheral);
    this.#managers.push(manager);
    await manager.serve([servers].flat());
    await manager.startAdvertising(advertisement);
    return Object.assign(peripheral, { manager });
  }

  #loadLibrary(fork: Fork, name: string, adapter: VirtualController, { rename }: StackOptions = {}): object {
    const replacements = {
      [`@${fork}/bluetooth-hci-socket`]: createSocketPackage(fork, adapter, this.sockets),
      // Makes the package select its HCI binding on every operating system.
      os: { platform: () => 'linux', release: () => '6', hostname: () => 'harness' },
    };
    return loadPackage(
      `@${fork}/${name}`,
      replacements,
      rename ? (source) => source.replaceAll(rename, `${rename}2`) : undefined,
    ) as object;
  }
}
