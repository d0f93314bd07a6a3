import { type Bytes, type AdvertisingReport, uuid } from 'blueproxy';
import { canonicalId } from 'blueproxy/transport';
import type { Dictionary, InterfaceProperties } from './object-cache.ts';

function toByteMap<Key>(parseKey: (text: string) => Key, dictionary: Dictionary<Uint8Array> = {}): Map<Key, Bytes> {
  return new Map(Object.entries(dictionary).map(([key, { value }]) => [parseKey(key), new Uint8Array(value)]));
}

/** Builds a report from a device's properties. BlueZ exposes no packets, only the merged data of all that it received. */
export function createAdvertisingReport(device: InterfaceProperties['Device1']): AdvertisingReport {
  const { Address, Name, UUIDs = [], RSSI, TxPower, ManufacturerData, ServiceData } = device;
  return {
    id: canonicalId(Address),
    advertisement: {
      ...(Name && { name: Name }),
      services: UUIDs.map(uuid),
      manufacturerData: toByteMap(Number, ManufacturerData),
      serviceData: toByteMap(uuid, ServiceData),
      ...(TxPower !== undefined && { txPower: TxPower }),
    },
    ...(RSSI !== undefined && { rssi: RSSI }),
  };
}
