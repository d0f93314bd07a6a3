import type { Advertisement } from 'blueproxy';
import type { Noble, NoblePeripheral } from '../binding/noble-api.ts';
import { removeDeviceFromNoble } from '../binding/noble-internals.ts';
import { AdvertisementAssembler } from '../hci/advertisement-assembler.ts';
import type { HciReport } from '../hci/advertising-reports.ts';
import { convertAdvertisement } from '../native/conversions.ts';
import { ScanResponseMerger } from '../native/scan-response-merger.ts';

/** Phones and tags change their address every few minutes, so a continuous scan keeps discovering new devices. */
export const MAX_DISCOVERED_DEVICE_COUNT = 2048;
const RECENTLY_SEEN_MS = 2000;

interface DiscoveredDevice {
  peripheral?: NoblePeripheral;
  /** On the HCI binding. */
  assembler?: AdvertisementAssembler;
  /** On Windows. */
  merger?: ScanResponseMerger;
  lastSeenAt?: number;
  /** noble's `mtu` before the adapter restarted. macOS reports an MTU only when it differs from the previous one. */
  lastMtu?: number;
}

/** The most recently seen devices, keyed by noble's id. An evicted device is also removed from noble's own tables. */
export class DiscoveredDevices {
  readonly #noble: Noble;
  readonly #isInUse: (id: string) => boolean;
  /** Least recently seen first. */
  readonly #devices = new Map<string, DiscoveredDevice>();

  /** @param isInUse - A device is never evicted while this returns true. */
  constructor(noble: Noble, isInUse: (id: string) => boolean) {
    this.#noble = noble;
    this.#isInUse = isInUse;
  }

  getPeripheral(id: string): NoblePeripheral | undefined {
    return this.#devices.get(id)?.peripheral;
  }

  getLastMtu(id: string): number | undefined {
    return this.#devices.get(id)?.lastMtu;
  }

  recordHciReport(id: string, report: HciReport): void {
    const device = this.#markSeen(id);
    device.assembler ??= new AdvertisementAssembler();
    device.assembler.addReport(report);
  }

  /**
   * Records a 'discover' event of noble, and returns the device's current advertisement.
   * @param isPartial - Whether each event holds either the advertising packet or the scan response, as on Windows.
   */
  recordDiscoverEvent(peripheral: NoblePeripheral, isPartial: boolean): Advertisement {
    const device = this.#markSeen(peripheral.id);
    device.peripheral = peripheral;
    if (device.assembler) return device.assembler.getAdvertisement();
    const advertisement = convertAdvertisement(peripheral);
    if (!isPartial) return advertisement;
    device.merger ??= new ScanResponseMerger();
    return device.merger.merge(advertisement);
  }

  wasSeenRecently(id: string): boolean {
    return performance.now() - (this.#devices.get(id)?.lastSeenAt ?? -Infinity) < RECENTLY_SEEN_MS;
  }

  /** Makes `wasSeenRecently` false until the device's next advertising report. */
  clearLastSeen(id: string): void {
    delete this.#devices.get(id)?.lastSeenAt;
  }

  /**
   * Discards every device's data, because after an adapter restart @stoprocent/noble creates new peripheral objects and
   * macOS invalidates its own. The ids remain, so that they are still evicted from noble's tables.
   */
  invalidateAll(): void {
    for (const [id, { peripheral, lastMtu }] of this.#devices) {
      this.#devices.set(id, { lastMtu: peripheral?.mtu ?? lastMtu });
    }
  }

  #markSeen(id: string): DiscoveredDevice {
    const device = this.#devices.get(id) ?? {};
    device.lastSeenAt = performance.now();
    this.#devices.delete(id);
    this.#devices.set(id, device);
    for (const oldestId of this.#devices.keys()) {
      if (this.#devices.size <= MAX_DISCOVERED_DEVICE_COUNT) break;
      if (oldestId === id || this.#isInUse(oldestId)) continue;
      this.#devices.delete(oldestId);
      removeDeviceFromNoble(this.#noble, oldestId);
    }
    return device;
  }
}
