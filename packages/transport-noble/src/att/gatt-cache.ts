import type { CharacteristicEntry, ServiceEntry } from './discovery-procedures.ts';

const MAX_DEVICE_COUNT = 2048;
/** The limit for one device's services, and separately for its characteristics. */
const MAX_ENTRY_COUNT = 256;

/** The handles that one device had on earlier links. A firmware update can change them, so each is verified before use. */
export class GattCache {
  services?: ServiceEntry[];
  /** The handle of the Service Changed value. */
  serviceChangedHandle?: number;
  /** How many more Find By Type Value Requests may go without a response. At 0, the device is sent no more. */
  remainingUuidSearchCount = 1;
  /** Keyed by the start handle of their service. */
  readonly #characteristics = new Map<number, CharacteristicEntry[]>();

  getCharacteristics(service: ServiceEntry): CharacteristicEntry[] {
    return this.#characteristics.get(service.start) ?? [];
  }

  setCharacteristics(service: ServiceEntry, entries: CharacteristicEntry[]): void {
    this.#characteristics.delete(service.start);
    const totalCount = this.#characteristics.values().reduce((sum, list) => sum + list.length, entries.length);
    if (entries.length > 0 && totalCount <= MAX_ENTRY_COUNT) this.#characteristics.set(service.start, entries);
  }

  /** Also removes the characteristics of each service that is absent from `services`. */
  setServices(services: ServiceEntry[]): void {
    this.services = services.length <= MAX_ENTRY_COUNT ? services : undefined;
    for (const start of this.#characteristics.keys()) {
      if (!services.some((service) => service.start === start)) this.#characteristics.delete(start);
    }
  }

  /** Removes the services and their characteristics. */
  clear(): void {
    this.services = undefined;
    this.#characteristics.clear();
  }
}

/** The GATT caches of the `MAX_DEVICE_COUNT` most recently connected devices. */
export class GattCacheStore {
  /** Least recently used first. */
  readonly #caches = new Map<string, GattCache>();

  getOrCreate(deviceId: string): GattCache {
    const cache = this.#caches.get(deviceId) ?? new GattCache();
    this.#caches.delete(deviceId);
    this.#caches.set(deviceId, cache);
    if (this.#caches.size > MAX_DEVICE_COUNT) this.#caches.delete(this.#caches.keys().next().value!);
    return cache;
  }
}
