// The GATT procedures that read and write a complete value (Core Specification, Vol 3, Part G, 4.8 and 4.9).
import { ATT, MAX_VALUE_LENGTH, checkLength, packetLimit } from 'blueproxy/transport';
import { BleError, type Bytes } from 'blueproxy';
import type { HandleTable } from './handle-table.ts';
import { OPCODE, checkResponse, encodePdu, getErrorCode } from './pdu.ts';

/** The opcode, the handle and the offset. */
const PREPARE_WRITE_HEADER_BYTES = 5;
const EXECUTE_PREPARED_WRITES = Buffer.of(OPCODE.executeWrite, 1);
const CANCEL_PREPARED_WRITES = Buffer.of(OPCODE.executeWrite, 0);
/** The error codes with which devices respond to a Read Blob at the end of the value. */
const END_OF_VALUE_CODES: unknown[] = [0, ATT.attributeNotLong, ATT.invalidOffset];
/** The error codes of devices that do not support Read Blob. After a successful Read Blob, they are real errors. */
const READ_BLOB_UNSUPPORTED_CODES: unknown[] = [
  ATT.requestNotSupported,
  ATT.attributeNotFound,
  ATT.invalidAttributeValueLength,
];

/** Sends a Read Request, then Read Blob Requests for as long as each response fills the MTU. */
export async function readValue(table: HandleTable, handle: number): Promise<Bytes> {
  const { att } = table;
  // The device may raise the MTU while a request is in flight, and still limit its response to the previous MTU.
  let mtuAtRequest = att.mtu;
  let response = checkResponse(await att.sendRequest(encodePdu(OPCODE.read, [handle])));
  let value = response.subarray(1);
  for (let partCount = 1; response.length >= mtuAtRequest && value.length <= MAX_VALUE_LENGTH; partCount++) {
    if (table.isStale) await table.verifyHandles();
    mtuAtRequest = att.mtu;
    response = await att.sendRequest(encodePdu(OPCODE.readBlob, [handle, value.length]));
    const attCode = getErrorCode(response);
    if (END_OF_VALUE_CODES.includes(attCode)) break;
    if (partCount === 1 && READ_BLOB_UNSUPPORTED_CODES.includes(attCode)) break;
    value = Buffer.concat([value, checkResponse(response).subarray(1)]);
  }
  // A response that follows Service Changed is from the new table.
  if (table.isStale) await table.verifyHandles();
  if (value.length <= MAX_VALUE_LENGTH) return value as Bytes;
  throw new BleError('too-long', `The device sent a value longer than ${MAX_VALUE_LENGTH} bytes`);
}

/** Sends a Write Request, or prepared writes if `bytes` does not fit in one PDU. */
export async function writeValue(table: HandleTable, handle: number, bytes: Uint8Array): Promise<void> {
  const { att } = table;
  if (bytes.length <= packetLimit(att.mtu)) {
    checkResponse(await att.sendRequest(encodePdu(OPCODE.write, [handle], bytes)));
    return;
  }
  checkLength(bytes, MAX_VALUE_LENGTH);
  const partLength = att.mtu - PREPARE_WRITE_HEADER_BYTES;
  let offset = 0;
  let response: Buffer;
  try {
    while (offset < bytes.length) {
      const part = bytes.subarray(offset, offset + partLength);
      checkResponse(await att.sendRequest(encodePdu(OPCODE.prepareWrite, [handle, offset], part)));
      offset += partLength;
      if (table.isStale) await table.verifyHandles();
    }
    response = await att.sendRequest(EXECUTE_PREPARED_WRITES);
  } catch (error) {
    // The device would otherwise apply the parts in its queue together with the next long write.
    if (offset > 0) await att.sendRequest(CANCEL_PREPARED_WRITES, false);
    throw error;
  }
  checkResponse(response);
}
