import { MAX_MTU_BYTES } from '../format/events.ts';
import { readUint8 } from './bytes.ts';

/** The opcode of a response is that of its request plus one. */
export const OPCODE = {
  error: 0x01,
  exchangeMtu: 0x02,
  exchangeMtuResponse: 0x03,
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
  readMultipleVariable: 0x20,
  multipleNotification: 0x23,
  writeCommand: 0x52,
  signedWrite: 0xd2,
} as const;

export function isWriteCommand(opcode: number): boolean {
  return opcode === OPCODE.writeCommand || opcode === OPCODE.signedWrite;
}

/** A client sends even opcodes, and a server sends odd ones. */
export function isClientPdu(pdu: Uint8Array): boolean {
  return readUint8(pdu, 0) % 2 === 0;
}

/** Whether the opcode and the length are possible for an ATT PDU. */
export function isAttPdu(pdu: Uint8Array): boolean {
  const opcode = readUint8(pdu, 0);
  const isKnownOpcode = opcode <= OPCODE.multipleNotification || isWriteCommand(opcode);
  return opcode > 0 && isKnownOpcode && pdu.length <= MAX_MTU_BYTES;
}
