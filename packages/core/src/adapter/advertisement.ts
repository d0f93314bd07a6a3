import { canonicalId } from '../protocol/peripheral-id.ts';
import type { Advertisement } from '../protocol/types.ts';
import { UuidMap, uuid } from '../protocol/uuid.ts';
import type { AdvertiseOptions } from '../transport/peripheral-transport.ts';
import type { AdvertisingReport } from '../transport/transport.ts';
import { type Bytes, copyBytes } from '../util/bytes.ts';

/** The maximum length of a Bluetooth device name. */
const MAX_NAME_LENGTH = 248;

/** An advertising report with its order of arrival: a later report has a higher `serial`. */
export type SequencedReport = AdvertisingReport & { readonly serial?: number };

let reportCount = 0;

/** Returns a deep copy with canonical UUIDs, and with the name truncated to the maximum length. */
export function copyAdvertisement(
  source: AdvertiseOptions & Partial<Omit<Advertisement, keyof AdvertiseOptions>>,
): Advertisement {
  const { name, services = [], solicitedServices, txPower, connectable } = source;
  return {
    ...(name ? { name: name.slice(0, MAX_NAME_LENGTH) } : {}),
    services: services.map(uuid),
    manufacturerData: new Map(copyEntries(source.manufacturerData)),
    serviceData: new UuidMap(copyEntries(source.serviceData)),
    ...(solicitedServices && { solicitedServices: solicitedServices.map(uuid) }),
    ...(txPower === undefined ? {} : { txPower }),
    ...(connectable === undefined ? {} : { connectable }),
  };
}

/** Copies a transport's report with a canonical id and UUIDs, and assigns its `serial`. Throws if it is malformed. */
export function normalizeReport({ id, advertisement, rssi, radio }: AdvertisingReport): SequencedReport {
  reportCount++;
  return { id: canonicalId(id), advertisement: copyAdvertisement(advertisement), rssi, radio, serial: reportCount };
}

function copyEntries<Key>(entries: ReadonlyMap<Key, Uint8Array> = new Map()): [Key, Bytes][] {
  return [...entries].map(([key, bytes]) => [key, copyBytes(bytes)]);
}
