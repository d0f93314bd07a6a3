// Adds ATT's four discovery responses to a table. A response does not contain the requested type, so the request is
// parsed too. `request` is undefined if it is not in the file.
import { uuid } from 'blueproxy';
import { parseUuid, readUint16, readUint8 } from './bytes.ts';
import type { CapturedTable } from './table.ts';

const PRIMARY_SERVICE_UUID = /* @__PURE__ */ uuid(0x2800);
const INCLUDE_UUID = /* @__PURE__ */ uuid(0x2802);
const CHARACTERISTIC_UUID = /* @__PURE__ */ uuid(0x2803);

function* splitEntries(response: Uint8Array, start: number, entrySize: number): Generator<Uint8Array> {
  if (entrySize < 2) return;
  for (let offset = start; offset + entrySize <= response.length; offset += entrySize) {
    yield response.subarray(offset, offset + entrySize);
  }
}

/** Returns the attribute type in a Read By Type or Read By Group Type request. */
export function getRequestedType(request: Uint8Array): string | undefined {
  return parseUuid(request.subarray(5));
}

export function applyFindInformationResponse(table: CapturedTable, response: Uint8Array): void {
  const hasShortUuids = readUint8(response, 1) === 1;
  for (const entry of splitEntries(response, 2, hasShortUuids ? 4 : 18)) {
    const handle = readUint16(entry, 0);
    if (handle > 0) table.attributeTypes.set(handle, parseUuid(entry.subarray(2))!);
  }
}

export function applyFindByTypeValueResponse(table: CapturedTable, request: Uint8Array, response: Uint8Array): void {
  const serviceUuid = parseUuid(request.subarray(7));
  if (!serviceUuid || parseUuid(request.subarray(5, 7)) !== PRIMARY_SERVICE_UUID) return;
  for (const entry of splitEntries(response, 1, 4)) {
    table.addService(readUint16(entry, 0), readUint16(entry, 2), serviceUuid);
  }
}

/** Services are the only groups, so the response is usable without its request. */
export function applyReadByGroupTypeResponse(
  table: CapturedTable,
  request: Uint8Array | undefined,
  response: Uint8Array,
): void {
  if (request && getRequestedType(request) !== PRIMARY_SERVICE_UUID) return;
  for (const entry of splitEntries(response, 2, readUint8(response, 1))) {
    const serviceUuid = parseUuid(entry.subarray(4));
    if (serviceUuid) table.addService(readUint16(entry, 0), readUint16(entry, 2), serviceUuid);
  }
}

/** Adds characteristic declarations and include declarations. */
export function applyReadByTypeResponse(
  table: CapturedTable,
  request: Uint8Array | undefined,
  response: Uint8Array,
): void {
  const type = request && getRequestedType(request);
  for (const entry of splitEntries(response, 2, readUint8(response, 1))) {
    const handle = readUint16(entry, 0);
    const valueHandle = readUint16(entry, 3);
    // Without the request, a characteristic declaration is recognized by a value handle that follows its own handle.
    const isCharacteristic = request ? type === CHARACTERISTIC_UUID : valueHandle === handle + 1;
    if (isCharacteristic) {
      const characteristicUuid = parseUuid(entry.subarray(5));
      if (characteristicUuid) table.addCharacteristic(valueHandle, readUint8(entry, 2), characteristicUuid);
    } else if (type === INCLUDE_UUID && entry.length >= 6) {
      table.addInclude(handle, readUint16(entry, 2), readUint16(entry, 4), parseUuid(entry.subarray(6)));
    }
  }
}
