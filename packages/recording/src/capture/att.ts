// The core's `toHex` is not used: its strings retain about ten times more memory, and a capture has millions of values.
import { toHex } from 'blueproxy';
import { DEFAULT_MTU, MAX_VALUE_LENGTH } from 'blueproxy/transport';
import { MAX_MTU_BYTES } from '../format/events.ts';
import type { RecordedEvent } from '../format/recording.ts';
import { OPCODE, isClientPdu, isWriteCommand } from './att-opcodes.ts';
import { parseUuid, readUint16, readUint8 } from './bytes.ts';
import type { CaptureState } from './capture-state.ts';
import { type CapturedDevice, DEVICE_NAME_UUID } from './device.ts';
import {
  applyFindByTypeValueResponse,
  applyFindInformationResponse,
  applyReadByGroupTypeResponse,
  applyReadByTypeResponse,
  getRequestedType,
} from './discovery.ts';

const SIGNATURE_BYTES = 12;
/** Losing one of these PDUs does not affect which request the next response belongs to. */
const UNSOLICITED_OPCODES: readonly number[] = [
  OPCODE.notification,
  OPCODE.indication,
  OPCODE.multipleNotification,
  OPCODE.writeCommand,
];

/** Converts the PDUs of one ATT bearer to events, where the capturing side is the client. One request is pending at most. */
export class AttBearer {
  readonly #state: CaptureState;
  readonly #device: CapturedDevice;
  #pendingRequest?: Uint8Array;
  /** The write events of the pending request, which an error response applies to. */
  #pendingWrites: RecordedEvent[] = [];
  /** The value that a Read Blob request would continue. */
  #lastRead?: { handle?: number; hex?: string };
  /** The values of prepared writes in hex, by handle. */
  readonly #preparedValues = new Map<number, string>();
  /** The MTU in the device's request, if the device starts the MTU exchange. */
  #mtuRequestedByDevice?: number;

  constructor(state: CaptureState, device: CapturedDevice) {
    this.#state = state;
    this.#device = device;
    state.countEntries(1);
  }

  handlePdu(pdu: Uint8Array, isSent: boolean): void {
    const opcode = readUint8(pdu, 0);
    this.#state.countAttPacket(this.#device);
    this.#device.hasOutgoingAtt ||= isSent;
    const isCapturingSideClient = isSent === isClientPdu(pdu);
    if (!isCapturingSideClient) this.#handleServerRolePdu(opcode, pdu, isSent);
    else if (isSent) this.#handleClientPdu(opcode, pdu);
    else this.#handleServerPdu(opcode, pdu);
  }

  /** Discards the pending request if the incomplete PDU was a request or a response, so that no response is mismatched. */
  handleIncompletePdu(prefix: Uint8Array, isSent: boolean): void {
    const isCapturingSideClient = isSent === isClientPdu(prefix);
    if (isCapturingSideClient && !UNSOLICITED_OPCODES.includes(readUint8(prefix, 0))) this.#pendingRequest = undefined;
  }

  /** Handles traffic in which the capturing side is the server. Only the MTU exchange is recorded. */
  #handleServerRolePdu(opcode: number, pdu: Uint8Array, isSent: boolean): void {
    if (opcode === OPCODE.exchangeMtu) this.#mtuRequestedByDevice = readUint16(pdu, 1);
    else if (opcode === OPCODE.exchangeMtuResponse) this.#updateMtu(this.#mtuRequestedByDevice, readUint16(pdu, 1));
    else this.#state.diagnostics.hasServerTraffic ||= isSent && opcode !== OPCODE.error;
  }

  #handleClientPdu(opcode: number, pdu: Uint8Array): void {
    if (opcode === OPCODE.confirmation) return;
    if (isWriteCommand(opcode)) {
      if (pdu.length < 3) return;
      const value = pdu.subarray(3, opcode === OPCODE.signedWrite ? -SIGNATURE_BYTES : undefined);
      const event = this.#addEvent('write', readUint16(pdu, 1), toHex(value));
      event.withoutResponse = true;
      return;
    }
    this.#pendingRequest = pdu;
    this.#pendingWrites = [];
    if (opcode === OPCODE.write && pdu.length >= 3) {
      this.#pendingWrites.push(this.#addEvent('write', readUint16(pdu, 1), toHex(pdu.subarray(3))));
    } else if (opcode === OPCODE.prepareWrite && pdu.length >= 5) {
      this.#handlePrepareWrite(readUint16(pdu, 1), readUint16(pdu, 3), pdu.subarray(5));
    } else if (opcode === OPCODE.executeWrite) {
      const isCancelled = readUint8(pdu, 1) === 0;
      if (!isCancelled) {
        this.#pendingWrites = Array.from(this.#preparedValues, ([handle, hex]) => this.#addEvent('write', handle, hex));
      }
      this.#preparedValues.clear();
    }
  }

  #handlePrepareWrite(handle: number, offset: number, part: Uint8Array): void {
    const hex = this.#preparedValues.get(handle) ?? '';
    const end = offset + part.length;
    if (offset * 2 <= hex.length && end <= MAX_VALUE_LENGTH) {
      this.#preparedValues.set(handle, hex.slice(0, offset * 2) + toHex(part) + hex.slice(end * 2));
    } else if (this.#preparedValues.delete(handle)) {
      this.#state.diagnostics.incompleteCount++;
    }
  }

  #handleServerPdu(opcode: number, pdu: Uint8Array): void {
    if (opcode === OPCODE.notification || opcode === OPCODE.indication) {
      if (pdu.length >= 3) this.#addEvent('notification', readUint16(pdu, 1), toHex(pdu.subarray(3)));
      return;
    }
    if (opcode === OPCODE.multipleNotification) return this.#handleMultipleNotification(pdu);

    const requestOpcode = opcode === OPCODE.error ? readUint8(pdu, 1) : opcode - 1;
    // Some devices send an error response to a command, which takes no response. The pending request stays pending.
    if (isWriteCommand(requestOpcode) || requestOpcode === OPCODE.confirmation) return;
    const { table } = this.#device;
    const previousTableSize = table.size;
    const request = this.#pendingRequest?.[0] === requestOpcode ? this.#pendingRequest : undefined;
    this.#pendingRequest = undefined;
    if (opcode !== OPCODE.error) this.#handleResponse(requestOpcode, request, pdu);
    else if (request) this.#handleErrorResponse(request, readUint8(pdu, 4));
    this.#state.countEntries(table.size - previousTableSize);
  }

  /** The PDU is a list of handle, length and value. */
  #handleMultipleNotification(pdu: Uint8Array): void {
    let offset = 1;
    while (true) {
      const end = offset + 4 + readUint16(pdu, offset + 2);
      if (end > pdu.length) return;
      this.#addEvent('notification', readUint16(pdu, offset), toHex(pdu.subarray(offset + 4, end)));
      offset = end;
    }
  }

  /** @param request - Undefined if the request is not in the file. */
  #handleResponse(requestOpcode: number, request: Uint8Array | undefined, response: Uint8Array): void {
    const { table } = this.#device;
    if (requestOpcode === OPCODE.findInformation) applyFindInformationResponse(table, response);
    if (requestOpcode === OPCODE.readByGroupType) applyReadByGroupTypeResponse(table, request, response);
    if (requestOpcode === OPCODE.readByType) applyReadByTypeResponse(table, request, response);
    if (!request) return;
    switch (requestOpcode) {
      case OPCODE.exchangeMtu:
        return this.#updateMtu(readUint16(request, 1), readUint16(response, 1));
      case OPCODE.findByTypeValue:
        return applyFindByTypeValueResponse(table, request, response);
      case OPCODE.read:
        return this.#recordRead(readUint16(request, 1), 0, response.subarray(1));
      case OPCODE.readBlob:
        return this.#recordRead(readUint16(request, 1), readUint16(request, 3), response.subarray(1));
      case OPCODE.readMultipleVariable:
        return this.#recordMultipleReads(request, response);
      case OPCODE.readByType:
        if (getRequestedType(request) === DEVICE_NAME_UUID) this.#recordNameReadByUuid(response);
    }
  }

  #recordNameReadByUuid(response: Uint8Array): void {
    const hex = toHex(response.subarray(4, 2 + readUint8(response, 1)));
    const nameValue = { handle: readUint16(response, 2), hex };
    this.#device.nameReadByUuid = nameValue;
    this.#lastRead = nameValue;
  }

  /** The request is a list of handles, and the response a list of length and value. */
  #recordMultipleReads(request: Uint8Array, response: Uint8Array): void {
    let responseOffset = 1;
    for (let requestOffset = 1; requestOffset < request.length; requestOffset += 2) {
      const end = responseOffset + 2 + readUint16(response, responseOffset);
      // The server may truncate the last value to fit the MTU. Such a value is omitted.
      if (end > response.length) return;
      this.#recordRead(readUint16(request, requestOffset), 0, response.subarray(responseOffset + 2, end));
      responseOffset = end;
    }
  }

  /** Adds a read event, or for an `offset` above 0 appends `part` to the previous read. */
  #recordRead(handle: number, offset: number, part: Uint8Array): void {
    if (offset === 0) {
      this.#lastRead = this.#addEvent('read', handle, toHex(part));
      this.#device.table.resolveIncludeUuid(handle, () => parseUuid(part));
      return;
    }
    const lastRead = this.#lastRead;
    if (lastRead?.handle === handle && offset * 2 <= lastRead.hex!.length && offset <= MAX_VALUE_LENGTH) {
      lastRead.hex = lastRead.hex!.slice(0, offset * 2) + toHex(part);
    }
  }

  #handleErrorResponse(request: Uint8Array, attCode: number): void {
    if (attCode === 0) return;
    for (const write of this.#pendingWrites) write.attCode = attCode;
    if (request[0] === OPCODE.read) this.#addEvent('read', readUint16(request, 1)).attCode = attCode;
    if (request[0] === OPCODE.prepareWrite) this.#preparedValues.delete(readUint16(request, 1));
  }

  #updateMtu(clientMtu: number | undefined, serverMtu: number): void {
    const mtu = Math.min(clientMtu ?? 0, serverMtu, MAX_MTU_BYTES);
    if (mtu >= (this.#device.mtu ?? DEFAULT_MTU)) this.#device.mtu = mtu;
  }

  #addEvent(kind: RecordedEvent['kind'], handle: number, hex?: string): RecordedEvent {
    const at = this.#state.timeMs;
    const event: RecordedEvent = hex === undefined ? { at, kind, handle } : { at, kind, handle, hex };
    // Handle 0 is reserved, so such an event is not recorded.
    if (handle !== 0) this.#device.addEvent(event);
    return event;
  }
}
