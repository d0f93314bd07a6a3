import { canonicalId } from 'blueproxy/transport';
import type { AdvertiseOptions, GattServer } from 'blueproxy';
import { type DeviceOptions, SimulatedDevice } from './device.ts';
import type { ProxyOptions } from './options.ts';
import { SimulatedProxy } from './proxy.ts';

/** A set of simulated devices and proxies. */
export class ProxyHarness {
  /** By address. */
  readonly devices = new Map<number, SimulatedDevice>();
  readonly proxies: SimulatedProxy[] = [];
  readonly #advertisingTimer?: NodeJS.Timeout;

  /** With an `advertisingIntervalMs` of `Infinity`, devices advertise only when `advertise` is called. */
  constructor({ advertisingIntervalMs = 50 } = {}) {
    if (advertisingIntervalMs === Infinity) return;
    this.#advertisingTimer = setInterval(() => this.advertise(), advertisingIntervalMs).unref();
  }

  /** Adds a device. The default ids are c00000000001, c00000000002 and so on. */
  addDevice(
    server: GattServer<any>,
    advertisement: AdvertiseOptions = {},
    options: DeviceOptions = {},
  ): SimulatedDevice {
    const id = canonicalId(options.id ?? `c0${(this.devices.size + 1).toString(16).padStart(10, '0')}`);
    const device = new SimulatedDevice(id, server, advertisement, options);
    this.devices.set(device.address, device);
    return device;
  }

  /** Adds a proxy, which listens on a free port of 127.0.0.1. */
  async addProxy(options: ProxyOptions = {}): Promise<SimulatedProxy> {
    const proxy = new SimulatedProxy(this.devices, options);
    this.proxies.push(proxy);
    await proxy.listen();
    return proxy;
  }

  /** Makes every device advertise once. */
  advertise(): void {
    for (const proxy of this.proxies) proxy.sendAdvertisements();
  }

  async close(): Promise<void> {
    clearInterval(this.#advertisingTimer);
    await Promise.all(this.proxies.map((proxy) => proxy.close()));
  }
}
