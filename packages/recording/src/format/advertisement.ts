import { type AdvertiseOptions, type Advertisement, type Bytes, type UuidLike, fromHex, toHex, uuid } from 'blueproxy';
import type { RecordedAdvertisement } from './recording.ts';

function toHexRecord<Key>(data: ReadonlyMap<Key, Bytes>, formatKey: (key: Key) => string): Record<string, string> {
  return Object.fromEntries(Array.from(data, ([key, bytes]) => [formatKey(key), toHex(bytes)]));
}

/** Converts an advertisement to its stored form, which omits empty fields. */
export function serializeAdvertisement(advertisement: Advertisement): RecordedAdvertisement {
  const { name, services, manufacturerData, serviceData, solicitedServices, txPower, connectable } = advertisement;
  return {
    ...(name !== undefined && { name }),
    ...(services.length > 0 && { services: [...services] }),
    ...(manufacturerData.size > 0 && { manufacturerData: toHexRecord(manufacturerData, String) }),
    ...(serviceData.size > 0 && { serviceData: toHexRecord<UuidLike>(serviceData, uuid) }),
    ...(solicitedServices?.length && { solicitedServices: [...solicitedServices] }),
    ...(txPower !== undefined && { txPower }),
    ...(connectable !== undefined && { connectable }),
  };
}

export function deserializeAdvertisement(stored: RecordedAdvertisement): AdvertiseOptions {
  const { name, services = [], manufacturerData = {}, serviceData = {}, solicitedServices, txPower } = stored;
  const advertisement: Advertisement = {
    name,
    services,
    manufacturerData: new Map(Object.entries(manufacturerData).map(([id, hex]) => [Number(id), fromHex(hex)])),
    serviceData: new Map(Object.entries(serviceData).map(([id, hex]) => [id, fromHex(hex)])),
    solicitedServices,
    txPower,
    connectable: stored.connectable,
  };
  return advertisement;
}
