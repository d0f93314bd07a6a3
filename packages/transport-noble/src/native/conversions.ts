import { type Advertisement, type Bytes, uuid } from 'blueproxy';
import type { NoblePeripheral } from '../binding/noble-api.ts';
import { normalizeDbm } from '../util/conversions.ts';

/** noble omits the leading zeros of short UUIDs: 0x00AB is "ab". */
export function parseNobleUuid(text: string): string {
  return uuid(text.length <= 8 ? text.padStart(8, '0') : text);
}

/** Advertisements are untrusted input, and noble passes on truncated UUIDs. */
const isCompleteUuid = (text: string): boolean => /^([\da-f]{4}|[\da-f]{8}|[\da-f]{32})$/i.test(text);

/** Converts the advertisement that noble has parsed. The native bindings do not expose the raw bytes. */
export function convertAdvertisement(peripheral: NoblePeripheral): Advertisement {
  const { localName, txPowerLevel, manufacturerData, serviceUuids, serviceData, serviceSolicitationUuids } =
    peripheral.advertisement;
  const dataByCompanyId = new Map<number, Bytes>();
  if (manufacturerData && manufacturerData.length >= 2) {
    dataByCompanyId.set(manufacturerData.readUInt16LE(0), new Uint8Array(manufacturerData.subarray(2)));
  }
  const validServiceData = (serviceData ?? []).filter((entry) => isCompleteUuid(entry.uuid));
  const advertisement: Advertisement = {
    services: (serviceUuids ?? []).map(parseNobleUuid),
    manufacturerData: dataByCompanyId,
    serviceData: new Map(validServiceData.map((entry) => [uuid(entry.uuid), new Uint8Array(entry.data)])),
  };
  const txPower = normalizeDbm(txPowerLevel);
  if (localName) advertisement.name = localName;
  if (txPower !== undefined) advertisement.txPower = txPower;
  if (serviceSolicitationUuids?.length) advertisement.solicitedServices = serviceSolicitationUuids.map(parseNobleUuid);
  if (peripheral.connectable !== undefined) advertisement.connectable = Boolean(peripheral.connectable);
  return advertisement;
}
