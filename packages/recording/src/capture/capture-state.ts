import { parseAdvertisement } from 'blueproxy/transport';
import { serializeAdvertisement } from '../format/advertisement.ts';
import type { RecordedDevice } from '../format/recording.ts';
import { CapturedDevice } from './device.ts';
import { CaptureDiagnostics } from './diagnostics.ts';

export const MAX_EVENT_COUNT = 4_000_000;
/** A device takes several kilobytes of memory, and in a corrupt file every packet can appear to have its own link. */
export const MAX_DEVICE_COUNT = 50_000;
/** The limit for links and handles together. A file declares one in a few bytes, and storing it takes 100 times more. */
export const MAX_ENTRY_COUNT = 500_000;
const MAX_ADVERTISER_COUNT = 50_000;
/** A larger backward step in the timestamps is a clock adjustment. A smaller one is two records logged out of order. */
const MAX_REORDERING_MS = 1000;

interface AdvertisingData {
  data?: Uint8Array;
  scanResponse?: Uint8Array;
  rssi?: number;
}

/** The state that the readers of all protocol layers share while they parse one capture. */
export class CaptureState {
  readonly diagnostics = new CaptureDiagnostics();
  /** The time since the first record, as an integer. It never decreases. */
  timeMs = 0;
  /** Whether a size limit has been reached. The remaining records are then skipped. */
  isFull = false;
  #originMs?: number;
  #eventCount = 0;
  #entryCount = 0;
  readonly #devicesByAddress = new Map<number, CapturedDevice>();
  readonly #devicesByLinkKey = new Map<number, CapturedDevice>();
  /** In the order of their first ATT packet, which is their order in the recording. */
  readonly #devicesWithAtt = new Set<CapturedDevice>();
  readonly #latestAdvertising = new Map<number, AdvertisingData>();
  readonly #advertisingBeforeConnect = new Map<number, AdvertisingData>();

  advanceTime(timestampMs: number): void {
    this.#originMs ??= timestampMs;
    const wasClockAdjusted = timestampMs - this.#originMs < this.timeMs - MAX_REORDERING_MS;
    if (wasClockAdjusted) this.#originMs = timestampMs - this.timeMs;
    this.timeMs = Math.max(this.timeMs, Math.round(timestampMs - this.#originMs));
  }

  /** Counts one event. Returns false if a limit has been reached, and the event must not be stored. */
  tryReserveEvent(): boolean {
    this.#eventCount++;
    this.isFull ||= this.#eventCount > MAX_EVENT_COUNT;
    return !this.isFull;
  }

  /** Counts new links or handles towards `MAX_ENTRY_COUNT`. */
  countEntries(count: number): void {
    this.#entryCount += count;
    this.isFull ||= this.#entryCount > MAX_ENTRY_COUNT;
  }

  countAttPacket(device: CapturedDevice): void {
    this.diagnostics.attPacketCount++;
    this.#devicesWithAtt.add(device);
  }

  recordAdvertisement(address: number, data: Uint8Array, isScanResponse: boolean, rssi?: number): void {
    this.diagnostics.hasAdvertising = true;
    let advertising = this.#latestAdvertising.get(address);
    if (!advertising) {
      // A device advertises just before it is connected, so clearing the map rarely loses an entry that is needed.
      if (this.#latestAdvertising.size >= MAX_ADVERTISER_COUNT) this.#latestAdvertising.clear();
      advertising = {};
      this.#latestAdvertising.set(address, advertising);
    }
    advertising[isScanResponse ? 'scanResponse' : 'data'] = data;
    advertising.rssi = rssi;
  }

  /** Adds a `connect` event to the device with this address, and returns the device. */
  recordConnection(address: number): CapturedDevice {
    this.diagnostics.hasLeConnection = true;
    const advertising = this.#latestAdvertising.get(address);
    if (advertising && !this.#advertisingBeforeConnect.has(address)) {
      this.#advertisingBeforeConnect.set(address, { ...advertising });
    }
    const device = this.#devicesByAddress.get(address) ?? this.#createDevice(address);
    this.#devicesByAddress.set(address, device);
    device.addEvent({ at: this.timeMs, kind: 'connect' });
    return device;
  }

  /**
   * Returns the device of a connection whose start is not in the file, creating it if necessary.
   * @param linkKey - A number that is unique to the connection handle or access address.
   */
  getDeviceWithoutAddress(linkKey: number): CapturedDevice {
    const device = this.#devicesByLinkKey.get(linkKey) ?? this.#createDevice();
    this.#devicesByLinkKey.set(linkKey, device);
    return device;
  }

  buildDevices(): RecordedDevice[] {
    let lastPlaceholderAddress = 0;
    const allocatePlaceholderAddress = (): number => {
      do lastPlaceholderAddress++;
      while (this.#devicesByAddress.has(lastPlaceholderAddress));
      return lastPlaceholderAddress;
    };
    return [...this.#devicesWithAtt]
      .filter((device) => device.isRealDevice && device.hasContent)
      .map((device) => {
        const address = device.address ?? allocatePlaceholderAddress();
        const advertising = device.address === undefined ? undefined : this.#getAdvertising(address);
        const packets = [advertising?.data, advertising?.scanResponse].filter((packet) => packet !== undefined);
        const advertisement = advertising && serializeAdvertisement(parseAdvertisement(...packets));
        const { name = advertisement?.name, ...rest } = device.toRecordedDevice();
        return {
          id: address.toString(16).padStart(12, '0'),
          ...(name && { name }),
          ...(advertisement && { advertisement }),
          ...(advertising?.rssi !== undefined && { rssi: advertising.rssi }),
          ...rest,
        };
      });
  }

  #createDevice(address?: number): CapturedDevice {
    this.isFull ||= this.#devicesByAddress.size + this.#devicesByLinkKey.size >= MAX_DEVICE_COUNT;
    return new CapturedDevice(this, address);
  }

  /** Returns the data from before the first connection, with any missing packet taken from later data. */
  #getAdvertising(address: number): AdvertisingData | undefined {
    const beforeConnect = this.#advertisingBeforeConnect.get(address);
    const latest = this.#latestAdvertising.get(address);
    return beforeConnect || latest ? { ...latest, ...beforeConnect } : undefined;
  }
}
