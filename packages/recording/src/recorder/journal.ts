import type { AdvertisingReport } from 'blueproxy';
import { canonicalId } from 'blueproxy/transport';
import QuickLRU from 'quick-lru';
import { serializeAdvertisement } from '../format/advertisement.ts';
import type { RecordedDevice, RecordedEvent, Recording } from '../format/recording.ts';
import { DeviceJournal, type UntimedEvent } from './device-journal.ts';

/** The limit for devices that were discovered but never connected. `maxEvents` limits the connected ones. */
const MAX_DISCOVERED_DEVICE_COUNT = 256;

type AdvertisedFields = Pick<RecordedDevice, 'name' | 'advertisement' | 'rssi'>;

/** Collects everything that a `RecordingTransport` records. */
export class Journal {
  readonly #connectedDevices = new Map<string, DeviceJournal>();
  /** QuickLRU holds up to twice its `maxSize`, so `createSnapshot` applies the exact limit. */
  readonly #discoveredDevices = new QuickLRU<string, AdvertisedFields>({
    maxSize: MAX_DISCOVERED_DEVICE_COUNT,
    onEviction: () => {
      this.#hasEvictedDevices = true;
    },
  });
  readonly #startTime = performance.now();
  readonly #maxDiscoveredCount: number;
  #remainingEventCount: number;
  #isTruncated = false;
  #hasEvictedDevices = false;

  constructor(maxEvents: number) {
    this.#maxDiscoveredCount = Math.min(maxEvents, MAX_DISCOVERED_DEVICE_COUNT);
    this.#remainingEventCount = maxEvents;
  }

  /** Timestamps the event, and appends it unless `maxEvents` has been reached. */
  addEvent(device: RecordedDevice, event: UntimedEvent): RecordedEvent {
    const timedEvent = { at: Math.max(0, Math.round(performance.now() - this.#startTime)), ...event };
    if (this.#remainingEventCount > 0) {
      this.#remainingEventCount--;
      device.events.push(timedEvent);
    } else {
      this.#isTruncated = true;
    }
    return timedEvent;
  }

  /**
   * @param isFromScan - False for a report from the platform's chooser or its list of known devices. Such a report has
   * less data than an advertisement, so it never replaces one.
   */
  recordReport(report: AdvertisingReport, isFromScan = true): void {
    const id = canonicalId(report.id);
    const connectedDevice = this.#connectedDevices.get(id)?.device;
    const previous = connectedDevice ?? this.#discoveredDevices.peek(id);
    // A replayed device must match the filter that found the real one, whatever that advertised after it connected.
    if (previous?.advertisement && (connectedDevice || !isFromScan)) return;
    const advertisement = serializeAdvertisement(report.advertisement);
    const name = advertisement.name ?? previous?.name;
    const fields = { name, advertisement, rssi: Number.isFinite(report.rssi) ? report.rssi : previous?.rssi };
    if (connectedDevice) {
      Object.assign(connectedDevice, fields);
      return;
    }
    // `set` alone does not always move an existing key to the end of the iteration order.
    this.#discoveredDevices.delete(id);
    this.#discoveredDevices.set(id, fields);
  }

  recordConnection(deviceId: string): DeviceJournal {
    const id = canonicalId(deviceId);
    const journal = this.#connectedDevices.get(id) ?? new DeviceJournal(this, id);
    if (this.#remainingEventCount > 0) this.#connectedDevices.set(id, journal);
    Object.assign(journal.device, this.#discoveredDevices.peek(id));
    this.#discoveredDevices.delete(id);
    journal.addEvent({ kind: 'connect' });
    return journal;
  }

  createSnapshot(): Recording {
    const warnings = this.#isTruncated ? ['The recording reached maxEvents, so later events are missing.'] : [];
    let selected = Array.from(this.#connectedDevices.values(), (journal) => journal.device);
    // If the program connected to a device, the others are unrelated and may belong to other people.
    if (selected.length === 0) {
      const entries = Array.from(this.#discoveredDevices.entriesAscending());
      selected = entries
        .slice(-this.#maxDiscoveredCount)
        .map(([id, fields]): RecordedDevice => ({ id, ...fields, services: [], events: [] }))
        .sort((a, b) => (a.id < b.id ? -1 : 1));
      if (this.#hasEvictedDevices || entries.length > selected.length) {
        warnings.push(`Of the devices that were never connected, only the last ${selected.length} are kept.`);
      }
    }
    // The long arrays are the last keys in the file.
    const devices = selected.map(({ services, events, ...rest }) => ({ ...rest, services, events }));
    const recording = {
      version: 1,
      truncated: this.#isTruncated || undefined,
      warnings: warnings.length > 0 ? warnings : undefined,
      devices,
    };
    // Makes a deep copy without the keys whose value is undefined.
    return JSON.parse(JSON.stringify(recording)) as Recording;
  }
}
