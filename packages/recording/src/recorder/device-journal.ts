import { BleError, type RemoteAttribute, type RemoteCharacteristic, type RemoteService } from 'blueproxy';
import { DEFAULT_MTU } from 'blueproxy/transport';
import { MAX_MTU_BYTES, REJECTION_CODES } from '../format/events.ts';
import type { RecordedCharacteristic, RecordedDevice, RecordedEvent, RecordedService } from '../format/recording.ts';

export type UntimedEvent = Omit<RecordedEvent, 'at'>;

type RecordedDescriptor = NonNullable<RecordedCharacteristic['descriptors']>[number];

interface EventSink {
  addEvent(device: RecordedDevice, event: UntimedEvent): RecordedEvent;
}

/**
 * Merges a discovery result into `entries`, in place. Attributes with the same UUID are matched by their order.
 * @returns The existing or new entry for each item of `discovered`.
 */
function mergeEntries<Remote extends { uuid: string }, Entry extends { uuid: string }>(
  entries: Entry[],
  discovered: readonly Remote[],
  createEntry: (remote: Remote) => Entry,
): Entry[] {
  const unmatched = [...entries];
  const matched = discovered.map((remote) => {
    const index = unmatched.findIndex((entry) => entry.uuid === remote.uuid);
    return index < 0 ? createEntry(remote) : unmatched.splice(index, 1)[0]!;
  });
  // A result with a single UUID has no information about its order relative to the other entries.
  const hasSingleUuid = discovered.every((remote) => remote.uuid === discovered[0]!.uuid);
  const merged = hasSingleUuid ? [...new Set([...entries, ...matched])] : [...matched, ...unmatched];
  entries.splice(0, entries.length, ...merged);
  return matched;
}

/** If `error` is the rejection of a request, stores its code in `event` and returns true. */
export function storeRejection(event: UntimedEvent, error: unknown): boolean {
  if (!(error instanceof BleError)) return false;
  if (error.attCode && error.attCode <= 0xff) {
    event.attCode = error.attCode;
    return true;
  }
  const rejectionCode = REJECTION_CODES.find((code) => code === error.code);
  if (rejectionCode) event.error = rejectionCode;
  return rejectionCode !== undefined;
}

/** Collects the attribute table and the events of one device. Each `merge` method returns an entry per discovered item. */
export class DeviceJournal {
  readonly device: RecordedDevice;
  readonly #eventSink: EventSink;
  #lastHandle = 0;

  constructor(eventSink: EventSink, id: string) {
    this.#eventSink = eventSink;
    this.device = { id, services: [], events: [] };
  }

  addEvent(event: UntimedEvent): RecordedEvent {
    return this.#eventSink.addEvent(this.device, event);
  }

  /** Keeps the largest MTU of all connections. */
  updateMtu(mtu: number | undefined): void {
    if (mtu !== undefined && mtu >= (this.device.mtu ?? DEFAULT_MTU)) this.device.mtu = Math.min(mtu, MAX_MTU_BYTES);
  }

  mergeServices(discovered: readonly RemoteService[], includedIn?: RecordedService): RecordedService[] {
    if (discovered.length === 0) return [];
    if (includedIn) includedIn.includes ??= [];
    const entries = includedIn?.includes ?? this.device.services;
    return mergeEntries(entries, discovered, ({ uuid }) => ({ uuid, characteristics: [] }));
  }

  mergeCharacteristics(
    service: RecordedService,
    discovered: readonly RemoteCharacteristic[],
  ): RecordedCharacteristic[] {
    const createEntry = ({ uuid }: RemoteAttribute): RecordedCharacteristic => ({
      uuid,
      handle: this.#allocateHandle(),
      properties: [],
    });
    const entries = mergeEntries(service.characteristics, discovered, createEntry);
    // The properties can change with the device's table. Their union keeps the earlier events replayable.
    for (const [index, entry] of entries.entries()) {
      entry.properties = [...new Set([...entry.properties, ...discovered[index]!.properties])];
    }
    return entries;
  }

  mergeDescriptors(
    characteristic: RecordedCharacteristic,
    discovered: readonly RemoteAttribute[],
  ): RecordedDescriptor[] {
    if (discovered.length === 0) return [];
    characteristic.descriptors ??= [];
    return mergeEntries(characteristic.descriptors, discovered, ({ uuid }) => ({
      uuid,
      handle: this.#allocateHandle(),
    }));
  }

  #allocateHandle(): number {
    this.#lastHandle++;
    return this.#lastHandle;
  }
}
