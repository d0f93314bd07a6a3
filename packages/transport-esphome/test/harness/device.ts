import {
  CONFIGURATION_DESCRIPTOR,
  checkAdvertisement,
  encodeAdvertisement,
  servicesOf,
  shortUuid,
} from 'blueproxy/transport';
import type { AdvertiseOptions, GattServer, LocalAttribute, LocalCharacteristic, Property } from 'blueproxy';
import { encode } from '../../src/wire/protobuf.ts';

const PROPERTY_BITS: Record<Property, number> = {
  read: 2,
  writeWithoutResponse: 4,
  write: 8,
  notify: 16,
  indicate: 32,
};
const REASON_SUPERVISION_TIMEOUT = 8;

export interface DeviceOptions {
  id?: string;
  /** Default: 247. */
  mtu?: number;
  /** Default: 1 (random). A connect request with another type fails as if the device were absent. */
  addressType?: number;
  /** If true, the device advertises while it is connected, and accepts further links. */
  acceptsMultipleLinks?: boolean;
  /** If true, the device rejects pairing by Just Works. */
  requiresPasskey?: boolean;
}

/** A characteristic value or a descriptor. */
export interface AttributeEntry {
  readonly handle: number;
  readonly uuid: string;
  /** Absent for a Client Characteristic Configuration Descriptor (CCCD). */
  readonly attribute?: LocalAttribute;
  readonly characteristic: LocalCharacteristic;
  readonly valueHandle: number;
}

interface CharacteristicEntry extends AttributeEntry {
  readonly propertyBits: number;
  readonly descriptors: AttributeEntry[];
}

export interface AttributeTable {
  services: { uuid: string; handle: number; characteristics: CharacteristicEntry[] }[];
  entriesByHandle: Map<number, AttributeEntry>;
  /** The values of the service and characteristic declarations. */
  declarationsByHandle: Map<number, Uint8Array>;
}

/** Returns the 16- or 128-bit form of `uuid`, little-endian. */
function encodeUuid(uuid: string): Buffer {
  const hex = shortUuid(uuid).length === 4 ? shortUuid(uuid) : uuid.replaceAll('-', '');
  return Buffer.from(hex, 'hex').reverse();
}

function createAttributeTable(server: GattServer<any>): AttributeTable {
  const entriesByHandle = new Map<number, AttributeEntry>();
  const declarationsByHandle = new Map<number, Uint8Array>();
  let nextHandle = 1;

  function addCharacteristic(characteristic: LocalCharacteristic): CharacteristicEntry {
    // The characteristic's declaration takes the handle before its value.
    nextHandle++;
    const valueHandle = nextHandle;
    const addEntry = (uuid: string, attribute?: LocalAttribute): AttributeEntry => {
      const entry = { handle: nextHandle++, uuid, attribute, characteristic, valueHandle };
      entriesByHandle.set(entry.handle, entry);
      return entry;
    };
    const propertyBits = characteristic.properties.reduce((bits, property) => bits | PROPERTY_BITS[property], 0);
    const declaration = [propertyBits, valueHandle & 0xff, valueHandle >> 8, ...encodeUuid(characteristic.uuid)];
    declarationsByHandle.set(valueHandle - 1, Uint8Array.from(declaration));
    const valueEntry = addEntry(characteristic.uuid, characteristic);
    const hasCccd = propertyBits & (PROPERTY_BITS.notify | PROPERTY_BITS.indicate);
    const descriptors = hasCccd ? [addEntry(CONFIGURATION_DESCRIPTOR)] : [];
    for (const descriptor of characteristic.descriptors) descriptors.push(addEntry(descriptor.uuid, descriptor));
    return { ...valueEntry, propertyBits, descriptors };
  }

  const services = servicesOf(server).map(({ uuid, characteristics }) => ({
    uuid,
    handle: nextHandle++,
    characteristics: characteristics.map(addCharacteristic),
  }));
  for (const { handle, uuid } of services) declarationsByHandle.set(handle, encodeUuid(uuid));
  return { services, entriesByHandle, declarationsByHandle };
}

/** A peripheral in range of the simulated proxies. */
export class SimulatedDevice {
  readonly id: string;
  readonly options: DeviceOptions;
  readonly address: number;
  readonly mtu: number;
  readonly addressType: number;
  readonly links = new Set<{ isOutOfSync: boolean; terminate(reason: number): void }>();
  /** Error codes with which requests fail, without reaching the server. */
  readonly errorCodesByHandle = new Map<number, number>();
  table!: AttributeTable;
  /** Called each time that a link to the device is established. */
  onLink?: () => void;
  /** The advertisement and the scan response. */
  #advertisingPackets!: Uint8Array[];
  readonly #reportCache = new Map<string, Buffer>();
  #isInRange = true;

  constructor(id: string, server: GattServer<any>, advertisement: AdvertiseOptions, options: DeviceOptions) {
    this.id = id;
    this.options = options;
    this.address = parseInt(id, 16);
    this.mtu = options.mtu ?? 247;
    this.addressType = options.addressType ?? 1;
    this.setServer(server);
    this.setAdvertisement(advertisement);
  }

  get connected(): boolean {
    return this.links.size > 0;
  }

  get isAdvertising(): boolean {
    return this.#isInRange && (!this.connected || this.options.acceptsMultipleLinks === true);
  }

  set inRange(isInRange: boolean) {
    this.#isInRange = isInRange;
    if (!isInRange) this.dropLink();
  }

  /**
   * Replaces the attribute table. No client is notified: ESP-IDF consumes Service Changed, and a proxy does not report it.
   * @param reportsOutOfSync - If true, the next request on each open link gets ATT error 0x12.
   */
  setServer(server: GattServer<any>, { reportsOutOfSync = false } = {}): void {
    this.table = createAttributeTable(server);
    for (const link of this.links) link.isOutOfSync = reportsOutOfSync;
  }

  setAdvertisement(advertisement: AdvertiseOptions): void {
    this.#advertisingPackets = encodeAdvertisement(checkAdvertisement(advertisement));
    this.#reportCache.clear();
  }

  /** Returns the encoded advertising report that a proxy sends for this device at `rssi`. */
  getReport(rssi: number, hasScanResponse: boolean): Buffer {
    const key = `${rssi} ${hasScanResponse}`;
    if (!this.#reportCache.has(key)) {
      const data = Buffer.concat(this.#advertisingPackets.slice(0, hasScanResponse ? 2 : 1));
      const zigzagRssi = (rssi << 1) ^ (rssi >> 31);
      const report = encode({ 1: this.address, 2: zigzagRssi, 3: this.addressType, 4: data });
      this.#reportCache.set(key, report);
    }
    return this.#reportCache.get(key)!;
  }

  /** Ends all links to the device. */
  dropLink(reason = REASON_SUPERVISION_TIMEOUT): void {
    for (const link of [...this.links]) link.terminate(reason);
  }
}
