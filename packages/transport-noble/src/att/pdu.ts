// ATT PDUs (Core Specification, Vol 3, Part F, 3.4). Every received PDU is untrusted input.
import { attRefusal } from 'blueproxy/transport';
import { BleError, toHex, uuid } from 'blueproxy';

/** The opcode of a response is that of its request plus 1. */
export const OPCODE = {
  error: 0x01,
  exchangeMtu: 0x02,
  findInformation: 0x04,
  findByTypeValue: 0x06,
  readByType: 0x08,
  read: 0x0a,
  readBlob: 0x0c,
  readByGroupType: 0x10,
  write: 0x12,
  prepareWrite: 0x16,
  executeWrite: 0x18,
  notification: 0x1b,
  indication: 0x1d,
  confirmation: 0x1e,
  writeCommand: 0x52,
} as const;

/** Set in the opcode of a command, which has no response. */
export const COMMAND_FLAG = 0x40;
/** The opcode and the handle that precede a value. */
export const ATT_HEADER_BYTES = 3;
/** The values of the Client Characteristic Configuration descriptor (CCCD). */
export const CCCD_VALUE = { off: 0, notify: 1, indicate: 2 } as const;

const RANGE_OPCODES: number[] = [
  OPCODE.findInformation,
  OPCODE.findByTypeValue,
  OPCODE.readByType,
  OPCODE.readByGroupType,
];

/** Encodes `opcode`, then each of `fields` as a little-endian uint16, then `payload`. */
export function encodePdu(opcode: number, fields: readonly number[], payload?: Uint8Array): Buffer {
  const headerLength = 1 + 2 * fields.length;
  const pdu = Buffer.allocUnsafe(headerLength + (payload?.length ?? 0));
  pdu[0] = opcode;
  fields.forEach((field, index) => pdu.writeUInt16LE(field, 1 + 2 * index));
  if (payload) pdu.set(payload, headerLength);
  return pdu;
}

export function encodeErrorResponse(requestOpcode: number, handle: number, attCode: number): Buffer {
  return Buffer.of(OPCODE.error, requestOpcode, handle, handle >> 8, attCode);
}

/** Whether a request with this opcode searches a range of handles. */
export const isRangeRequest = (opcode: number): boolean => RANGE_OPCODES.includes(opcode);

/** Decodes a little-endian UUID. */
export const decodeUuid = (bytes: Uint8Array): string => uuid(toHex(new Uint8Array(bytes).reverse()));

/** Returns the code of an Error Response, or undefined for any other PDU. */
export const getErrorCode = (pdu: Buffer): number | undefined => (pdu[0] === OPCODE.error ? pdu[4] : undefined);

/** Creates the error for a request that was not sent, or not completed, because its handle is no longer valid. The core retries it. */
export function createServicesChangedError(): BleError {
  return new BleError('refused', "The device's services have changed", {
    reason: 'services-changed',
    maybeSent: false,
  });
}

export function createMalformedResponseError(): BleError {
  return new BleError('refused', 'The device sent a malformed ATT response');
}

/** Returns `response`, or throws the corresponding `BleError` if it is an Error Response. */
export function checkResponse(response: Buffer): Buffer {
  if (response[0] !== OPCODE.error) return response;
  throw response[4] ? attRefusal(response[4]) : createMalformedResponseError();
}

/**
 * Whether `pdu` is the response to `request`.
 * @param isShared - Whether the link also carries the responses to requests of the kernel and bluetoothd.
 */
export function isResponseTo(request: Buffer, pdu: Buffer, isShared: boolean): boolean {
  const opcode = request[0]!;
  if (pdu[0] !== OPCODE.error) return pdu[0] === opcode + 1;
  // Many devices leave the request opcode or the handle of an Error Response at 0.
  if (pdu[1] !== opcode && pdu[1] !== 0) return false;
  const errorHandle = pdu.length < 4 ? 0 : pdu.readUInt16LE(2);
  if (errorHandle === 0 || opcode === OPCODE.exchangeMtu || opcode === OPCODE.executeWrite) return true;
  const requestHandle = request.readUInt16LE(1);
  if (!isRangeRequest(opcode)) return errorHandle === requestHandle;
  return !isShared || (errorHandle >= requestHandle && errorHandle <= request.readUInt16LE(3));
}
