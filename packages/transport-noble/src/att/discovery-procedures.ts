// The GATT discovery procedures (Core Specification, Vol 3, Part G, 4.4 to 4.7).
import { ATT, shortUuid } from 'blueproxy/transport';
import { fromHex, uuid } from 'blueproxy';
import type { SendRequest } from './att-client.ts';
import { OPCODE, checkResponse, createMalformedResponseError, decodeUuid, encodePdu, getErrorCode } from './pdu.ts';

/** Both ends are inclusive. */
export interface HandleRange {
  start: number;
  end: number;
}

export interface ServiceEntry extends HandleRange {
  uuid: string;
}

/** `start` is the handle of the declaration, and `end` is the last handle that can be one of its descriptors. */
export interface CharacteristicEntry extends ServiceEntry {
  valueHandle: number;
  propertyBits: number;
}

export interface AttributeEntry {
  uuid: string;
  handle: number;
}

/** Describes a request whose responses are pages of fixed-size entries. */
interface ListFormat {
  opcode: number;
  attributeType?: number;
  /** The size of an entry in bytes, keyed by the second byte of the response. */
  entrySizes: Record<number, number>;
  /** The minimum number of handles that an entry occupies. A smaller range needs no request. */
  minHandleCount: number;
  getLastHandle(entry: Buffer): number;
}

const ATTRIBUTE_TYPE = { primaryService: 0x2800, secondaryService: 0x2801, include: 0x2802, characteristic: 0x2803 };
const DECLARATION_UUIDS = Object.values(ATTRIBUTE_TYPE).map((type) => uuid(type));
const ALL_HANDLES: HandleRange = { start: 1, end: 0xffff };
const UNSUPPORTED_GROUP_TYPE = 0x10;
/** The error codes with which devices end a list. */
const END_OF_LIST_CODES: unknown[] = [ATT.attributeNotFound, ATT.invalidHandle, 0];
/** These codes also end a list, if the device has already returned entries for it. */
const UNSUPPORTED_CODES: unknown[] = [ATT.requestNotSupported, UNSUPPORTED_GROUP_TYPE];
/** The opcode, and the byte that gives the size of an entry. */
export const PAGE_HEADER_BYTES = 2;
const MAX_ENTRY_COUNT = 1024;
const MAX_INCLUDED_SERVICE_COUNT = 64;

const getHandle = (entry: Buffer): number => entry.readUInt16LE(0);

const SERVICE_LIST: ListFormat = {
  opcode: OPCODE.readByGroupType,
  attributeType: ATTRIBUTE_TYPE.primaryService,
  entrySizes: { 6: 6, 8: 8, 20: 20 },
  minHandleCount: 1,
  getLastHandle: (entry) => Math.max(getHandle(entry), entry.readUInt16LE(2)),
};
const CHARACTERISTIC_LIST: ListFormat = {
  opcode: OPCODE.readByType,
  attributeType: ATTRIBUTE_TYPE.characteristic,
  entrySizes: { 7: 7, 9: 9, 21: 21 },
  minHandleCount: 2,
  getLastHandle: (entry) => getHandle(entry) + 1,
};
const INCLUDE_LIST: ListFormat = {
  opcode: OPCODE.readByType,
  attributeType: ATTRIBUTE_TYPE.include,
  entrySizes: { 6: 6, 8: 8 },
  minHandleCount: 1,
  getLastHandle: getHandle,
};
const ATTRIBUTE_LIST: ListFormat = {
  opcode: OPCODE.findInformation,
  entrySizes: { 1: 4, 2: 18 },
  minHandleCount: 1,
  getLastHandle: getHandle,
};

/** Yields the entries in a range, and requests each page on demand. Skips padding and entries outside the range. */
async function* iterateEntries(
  sendRequest: SendRequest,
  format: ListFormat,
  { start, end }: HandleRange,
): AsyncGenerator<Buffer> {
  let nextHandle = start;
  let entryCount = 0;
  while (nextHandle + format.minHandleCount - 1 <= end) {
    const pageStart = nextHandle;
    const fields = format.attributeType ? [pageStart, end, format.attributeType] : [pageStart, end];
    const page = await sendRequest(encodePdu(format.opcode, fields));
    const attCode = getErrorCode(page);
    if (END_OF_LIST_CODES.includes(attCode)) return;
    // A device that does not support the search for included services has none.
    if (UNSUPPORTED_CODES.includes(attCode) && (entryCount > 0 || format === INCLUDE_LIST)) return;
    const entrySize = format.entrySizes[checkResponse(page)[1]!];
    if (!entrySize) throw createMalformedResponseError();
    // As on phones, an empty page also ends the list. However, every device has at least one service.
    if (page.length === PAGE_HEADER_BYTES && (entryCount > 0 || format !== SERVICE_LIST)) return;
    for (let offset = PAGE_HEADER_BYTES; offset + entrySize <= page.length; offset += entrySize) {
      const entry = page.subarray(offset, offset + entrySize);
      if (getHandle(entry) > end) return;
      if (getHandle(entry) < pageStart) continue;
      entryCount++;
      if (entryCount > MAX_ENTRY_COUNT) throw createMalformedResponseError();
      nextHandle = format.getLastHandle(entry) + 1;
      yield entry;
    }
    if (nextHandle === pageStart) throw createMalformedResponseError();
  }
}

/** Sorts `entries`, and ends each range before the start of the next, regardless of what the device reported. */
function clampRanges<Entry extends HandleRange>(entries: Entry[]): Entry[] {
  entries.sort((a, b) => a.start - b.start);
  return entries.map((entry, index) => ({
    ...entry,
    end: Math.min(entry.end, (entries[index + 1]?.start ?? Infinity) - 1),
  }));
}

export async function listServices(sendRequest: SendRequest): Promise<ServiceEntry[]> {
  const services: ServiceEntry[] = [];
  for await (const entry of iterateEntries(sendRequest, SERVICE_LIST, ALL_HANDLES)) {
    const end = SERVICE_LIST.getLastHandle(entry);
    services.push({ start: getHandle(entry), end, uuid: decodeUuid(entry.subarray(4)) });
  }
  return clampRanges(services);
}

/**
 * Sends one Find By Type Value Request for the primary services with `serviceUuid`.
 * @returns The ranges in its response, or undefined if the device does not support the request.
 */
export async function findServiceRanges(
  sendRequest: SendRequest,
  serviceUuid: string,
): Promise<HandleRange[] | undefined> {
  const fields = [ALL_HANDLES.start, ALL_HANDLES.end, ATTRIBUTE_TYPE.primaryService];
  const page = await sendRequest(encodePdu(OPCODE.findByTypeValue, fields, fromHex(shortUuid(serviceUuid)).reverse()));
  if (page[0] === OPCODE.error) return END_OF_LIST_CODES.includes(getErrorCode(page)) ? [] : undefined;
  return Array.from({ length: Math.floor((page.length - 1) / 4) }, (_, index) => ({
    start: page.readUInt16LE(1 + 4 * index),
    end: page.readUInt16LE(3 + 4 * index),
  }));
}

export async function listIncludedServices(sendRequest: SendRequest, service: HandleRange): Promise<ServiceEntry[]> {
  const services: ServiceEntry[] = [];
  for await (const entry of iterateEntries(sendRequest, INCLUDE_LIST, service)) {
    const start = entry.readUInt16LE(2);
    let uuidBytes = entry.subarray(6);
    // An entry omits a 128-bit UUID, which must be read from the declaration of the included service.
    if (uuidBytes.length === 0)
      uuidBytes = checkResponse(await sendRequest(encodePdu(OPCODE.read, [start]))).subarray(1);
    const isUuidValid = uuidBytes.length === 2 || uuidBytes.length === 16;
    if (!isUuidValid || services.length === MAX_INCLUDED_SERVICE_COUNT) throw createMalformedResponseError();
    services.push({ start, end: entry.readUInt16LE(4), uuid: decodeUuid(uuidBytes) });
  }
  return services;
}

export async function listCharacteristics(
  sendRequest: SendRequest,
  range: HandleRange,
): Promise<CharacteristicEntry[]> {
  const characteristics: CharacteristicEntry[] = [];
  for await (const entry of iterateEntries(sendRequest, CHARACTERISTIC_LIST, range)) {
    characteristics.push({
      start: getHandle(entry),
      end: range.end,
      valueHandle: entry.readUInt16LE(3),
      propertyBits: entry[2]!,
      uuid: decodeUuid(entry.subarray(5)),
    });
  }
  return clampRanges(characteristics);
}

/** Yields the handle and the type of every attribute in `range`, using Find Information. */
export async function* iterateAttributes(
  sendRequest: SendRequest,
  range: HandleRange,
): AsyncGenerator<AttributeEntry, undefined> {
  for await (const entry of iterateEntries(sendRequest, ATTRIBUTE_LIST, range)) {
    yield { handle: getHandle(entry), uuid: decodeUuid(entry.subarray(2)) };
  }
}

/** Whether `attribute` declares a service, an include or a characteristic, and so ends a sequence of descriptors. */
export const isDeclaration = (attribute: AttributeEntry): boolean => DECLARATION_UUIDS.includes(attribute.uuid);

/**
 * Lists the descriptors at the start of `range`, which may extend into the next characteristic.
 * @param stopAtUuid - Ends the list at the first descriptor with this UUID.
 */
export async function listDescriptors(
  sendRequest: SendRequest,
  range: HandleRange,
  stopAtUuid?: string,
): Promise<AttributeEntry[]> {
  const descriptors: AttributeEntry[] = [];
  for await (const attribute of iterateAttributes(sendRequest, range)) {
    if (isDeclaration(attribute)) break;
    // Some devices omit declarations from Find Information, so the next characteristic may start in a gap.
    const gap = { start: (descriptors.at(-1)?.handle ?? range.start - 1) + 1, end: attribute.handle - 1 };
    if ((await listCharacteristics(sendRequest, gap)).length > 0) break;
    descriptors.push(attribute);
    if (attribute.uuid === stopAtUuid) break;
  }
  return descriptors;
}
