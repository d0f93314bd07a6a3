// Parses and encodes advertising data (Core Specification Supplement, Part A). All parsed input is untrusted.
import { type Bytes, concatByteArrays, concatBytes, fromHex, toHex } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';
import { decodeUtf8, encodeUtf8 } from '../util/utf8.ts';
import type { Advertisement } from './types.ts';
import { UuidMap, shortUuid, uuid } from './uuid.ts';

/** An AD structure. In a packet, a length byte precedes `type` and `data`. */
interface Field {
  type: number;
  data: Uint8Array;
}

interface LabeledField extends Field {
  /** Names the field in an error message. */
  label: string;
}

const COMPLETE_UUID16_LIST = 0x03;
const INCOMPLETE_UUID128_LIST = 0x06;
const COMPLETE_UUID128_LIST = 0x07;
const SHORTENED_NAME = 0x08;
const COMPLETE_NAME = 0x09;
const TX_POWER = 0x0a;
const UUID16_SERVICE_DATA = 0x16;
const UUID128_SERVICE_DATA = 0x21;
const MANUFACTURER_DATA = 0xff;

/** The size of a UUID in bytes, by field type. */
type UuidSizes = Record<number, number>;
const SERVICE_LIST_UUID_SIZES: UuidSizes = { 0x02: 2, 0x03: 2, 0x04: 4, 0x05: 4, 0x06: 16, 0x07: 16 };
const SOLICITATION_UUID_SIZES: UuidSizes = { 0x14: 2, 0x1f: 4, 0x15: 16 };
const SERVICE_DATA_UUID_SIZES: UuidSizes = { 0x16: 2, 0x20: 4, 0x21: 16 };

/** The Flags field: LE General Discoverable Mode, BR/EDR not supported. */
const FLAGS_FIELD = [2, 0x01, 0x06];
/** The free bytes of the advertising packet, after the Flags field, and of the scan response. */
const PACKET_CAPACITIES = [28, 31] as const;

/** Parses the fields before the first truncated one. Zero bytes are padding, which a scan response may follow. */
function parseFields(packet: Uint8Array): Field[] {
  const fields: Field[] = [];
  let offset = 0;
  while (offset < packet.length) {
    const length = packet[offset]!;
    const end = offset + 1 + length;
    if (end > packet.length) break;
    if (length > 0) fields.push({ type: packet[offset + 1]!, data: packet.subarray(offset + 2, end) });
    offset = end;
  }
  return fields;
}

function readUuid(data: Uint8Array, offset: number, size: number): string {
  return uuid(toHex(new Uint8Array(data.subarray(offset, offset + size)).reverse()));
}

function parseUuidLists(fields: readonly Field[], sizes: UuidSizes): string[] {
  const uuids = new Set<string>();
  for (const { type, data } of fields) {
    const size = sizes[type];
    if (!size) continue;
    for (let offset = 0; offset + size <= data.length; offset += size) uuids.add(readUuid(data, offset, size));
  }
  return [...uuids];
}

function parseName(fields: readonly Field[], nameType: number): string | undefined {
  const field = fields.find(({ type }) => type === nameType);
  // Some devices pad the name with NUL bytes.
  return field && decodeUtf8(field.data).split('\0')[0];
}

/**
 * Concatenates the distinct values of each key. Some devices continue in the scan response the data that did not fit in
 * the advertising packet, and others repeat it.
 */
function concatByKey<Key>(entries: [Key, Uint8Array][]): [Key, Bytes][] {
  const partsByKey = new Map<Key, Map<string, Uint8Array>>();
  for (const [key, bytes] of entries) {
    const parts = partsByKey.get(key) ?? new Map<string, Uint8Array>();
    parts.set(toHex(bytes), bytes);
    partsByKey.set(key, parts);
  }
  return Array.from(partsByKey, ([key, parts]) => [key, concatByteArrays([...parts.values()])]);
}

/**
 * Parses raw advertising data. Malformed fields are skipped, so it never throws.
 * @param packets - The advertising data and the scan response data, separate or concatenated.
 */
export function parseAdvertisement(...packets: readonly Uint8Array[]): Advertisement {
  const fields = packets.flatMap(parseFields);
  const manufacturerData: [number, Uint8Array][] = [];
  const serviceData: [string, Uint8Array][] = [];
  let txPower: number | undefined;
  for (const { type, data } of fields) {
    const uuidSize = SERVICE_DATA_UUID_SIZES[type];
    if (uuidSize && data.length >= uuidSize) serviceData.push([readUuid(data, 0, uuidSize), data.subarray(uuidSize)]);
    // The shifts sign-extend the byte.
    if (type === TX_POWER && data.length > 0) txPower = (data[0]! << 24) >> 24;
    if (type === MANUFACTURER_DATA && data.length >= 2) {
      const companyId = data[0]! | (data[1]! << 8);
      manufacturerData.push([companyId, data.subarray(2)]);
    }
  }
  const name = parseName(fields, COMPLETE_NAME) || parseName(fields, SHORTENED_NAME);
  const solicitedServices = parseUuidLists(fields, SOLICITATION_UUID_SIZES);
  return {
    ...(name && { name }),
    services: parseUuidLists(fields, SERVICE_LIST_UUID_SIZES),
    manufacturerData: new Map(concatByKey(manufacturerData)),
    serviceData: new UuidMap(concatByKey(serviceData)),
    ...(solicitedServices.length > 0 && { solicitedServices }),
    ...(txPower !== undefined && { txPower }),
  };
}

/** Encodes a 16-bit Bluetooth SIG UUID in 2 bytes and any other in 16, little-endian. */
function encodeUuid(canonicalUuid: string): Bytes {
  return fromHex(shortUuid(canonicalUuid)).reverse();
}

/** The encoded size of a field, including its length and type bytes. */
function getFieldSize({ data }: Field): number {
  return data.length + 2;
}

function createFields({ name, services, manufacturerData, serviceData }: Advertisement): LabeledField[] {
  const fields: LabeledField[] = [];
  const uuids = services.map(encodeUuid);
  const shortUuids = uuids.filter((bytes) => bytes.length === 2);
  const longUuids = uuids.filter((bytes) => bytes.length === 16);
  // Two 128-bit UUIDs do not fit in one packet, so each of them is then an incomplete list.
  const longListType = longUuids.length > 1 ? INCOMPLETE_UUID128_LIST : COMPLETE_UUID128_LIST;
  for (const data of longUuids) fields.push({ label: 'a service UUID', type: longListType, data });
  if (shortUuids.length > 0) {
    fields.push({ label: 'the service UUIDs', type: COMPLETE_UUID16_LIST, data: concatByteArrays(shortUuids) });
  }
  for (const [companyId, bytes] of manufacturerData) {
    const data = concatBytes(Uint8Array.of(companyId, companyId >> 8), bytes);
    fields.push({ label: 'the manufacturer data', type: MANUFACTURER_DATA, data });
  }
  for (const [service, bytes] of serviceData) {
    const uuidBytes = encodeUuid(uuid(service));
    const type = uuidBytes.length === 2 ? UUID16_SERVICE_DATA : UUID128_SERVICE_DATA;
    fields.push({ label: 'the service data', type, data: concatBytes(uuidBytes, bytes) });
  }
  if (name) fields.push({ label: 'the name', type: COMPLETE_NAME, data: encodeUtf8(name) });
  return fields;
}

/**
 * Distributes `fields` over two packets by backtracking, and prefers the first packet for the earlier fields.
 * @param capacities - The free bytes of each packet.
 * @returns The fields of each packet, or `undefined` if no distribution fits.
 */
function distributeFields(
  fields: readonly Field[],
  capacities: readonly [number, number],
): [Field[], Field[]] | undefined {
  const [field, ...remainingFields] = fields;
  if (!field) return [[], []];
  for (const packetIndex of [0, 1] as const) {
    const remainingCapacities: [number, number] = [...capacities];
    remainingCapacities[packetIndex] -= getFieldSize(field);
    if (remainingCapacities[packetIndex] < 0) continue;
    const packets = distributeFields(remainingFields, remainingCapacities);
    if (!packets) continue;
    packets[packetIndex].unshift(field);
    return packets;
  }
  return undefined;
}

/**
 * Distributes `fields` with the longest prefix of the name that fits. The name is shortened only because a field cannot
 * span packets: all fields, with the complete name, must fit in the total capacity.
 */
function distributeWithShortenedName(fields: readonly Field[]): [Field[], Field[]] | undefined {
  const name = fields.at(-1);
  const totalSize = fields.reduce((sum, field) => sum + getFieldSize(field), 0);
  if (name?.type !== COMPLETE_NAME || totalSize > PACKET_CAPACITIES[0] + PACKET_CAPACITIES[1]) return undefined;
  for (let length = name.data.length - 1; length > 0; length--) {
    const isInsideCharacter = (name.data[length]! & 0xc0) === 0x80;
    if (isInsideCharacter) continue;
    const shortenedName = { type: SHORTENED_NAME, data: name.data.subarray(0, length) };
    const packets = distributeFields([...fields.slice(0, -1), shortenedName], PACKET_CAPACITIES);
    if (packets) return packets;
  }
  return undefined;
}

function encodeFields(fields: readonly Field[]): number[] {
  return fields.flatMap(({ type, data }) => [data.length + 1, type, ...data]);
}

/**
 * Encodes the name, services, manufacturer data and service data of `advertisement` as legacy advertising packets.
 * @returns The advertising data, which starts with the Flags field, and the scan response data.
 * @throws BleError `too-long` if the fields do not fit in the two packets. No field is omitted, and only a name that
 * would have to span both packets is truncated, as a Shortened Local Name.
 */
export function encodeAdvertisement(advertisement: Advertisement): [Bytes, Bytes] {
  const fields = createFields(advertisement);
  const packets = distributeFields(fields, PACKET_CAPACITIES) ?? distributeWithShortenedName(fields);
  if (!packets) {
    const sizes = fields.map((field) => `${field.label} takes ${getFieldSize(field)}`).join(', ');
    const message = `The advertisement does not fit two packets of ${PACKET_CAPACITIES.join(' and ')} bytes: ${sizes}`;
    throw new BleError('too-long', message);
  }
  return [Uint8Array.from([...FLAGS_FIELD, ...encodeFields(packets[0])]), Uint8Array.from(encodeFields(packets[1]))];
}
