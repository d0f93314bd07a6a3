import { readAddress, readInt8, readUint16, readUint8 } from './bytes.ts';
import type { CaptureState } from './capture-state.ts';
import { HCI_TYPE, type Packet } from './containers/container.ts';
import { CapturedLink } from './l2cap.ts';

const EVENT_CODE = { classicConnection: 0x03, disconnection: 0x05, commandComplete: 0x0e, leMeta: 0x3e };
/** LE Connection Complete, and the two versions of LE Enhanced Connection Complete. */
const CONNECTION_SUBEVENTS = [0x01, 0x0a, 0x29];
const REPORT_SUBEVENT = { legacy: 0x02, extended: 0x0d };
const RESET_OPCODE = 0x0c03;
const RSSI_UNAVAILABLE = 127;
/** Qualcomm controllers send debug data on this connection handle. */
const QUALCOMM_DEBUG_HANDLE = 0xedc;
const PACKET_BOUNDARY = { hostStart: 0, continuation: 1 };
const CONNECTION_HANDLE_COUNT = 0x1000;
const ACL_HEADER_BYTES = 4;

function readConnectionHandle(bytes: Uint8Array, offset: number): number {
  return readUint16(bytes, offset) % CONNECTION_HANDLE_COUNT;
}

function readRssi(bytes: Uint8Array, offset: number): number | undefined {
  return offset >= bytes.length || bytes[offset] === RSSI_UNAVAILABLE ? undefined : readInt8(bytes, offset);
}

/** Tracks the connections in the HCI packets of one adapter. Commands are never parsed, because they carry link keys. */
export class HciReader {
  readonly #state: CaptureState;
  readonly #adapterIndex: number;
  readonly #linksByHandle = new Map<number, CapturedLink | 'classic'>();
  #hasSeenReset = false;
  /** Whether the host uses a packet boundary flag that controllers do not. If so, that flag gives the direction. */
  #hasHostStartFlag = false;

  constructor(state: CaptureState, adapterIndex: number) {
    this.#state = state;
    this.#adapterIndex = adapterIndex;
  }

  handlePacket({ data, hciType, isSent, isTruncated }: Packet): void {
    const type = hciType ?? readUint8(data, 0);
    const body = hciType === undefined ? data.subarray(1) : data;
    if (type === HCI_TYPE.acl && body.length >= ACL_HEADER_BYTES) this.#handleAclPacket(body, isSent, isTruncated);
    else if (type === HCI_TYPE.event) this.#handleEvent(readUint8(body, 0), body.subarray(2));
  }

  #handleAclPacket(packet: Uint8Array, isSent: boolean | undefined, isTruncated: boolean): void {
    const handle = readConnectionHandle(packet, 0);
    const boundary = (readUint8(packet, 1) >> 4) & 3;
    const link = this.#linksByHandle.get(handle) ?? this.#addUnknownConnection(handle);
    if (link === undefined || link === 'classic') return;
    const isStart = boundary !== PACKET_BOUNDARY.continuation;
    const end = ACL_HEADER_BYTES + readUint16(packet, 2);
    link.handleFragment({
      data: packet.subarray(ACL_HEADER_BYTES, end),
      isStart,
      isSent: isSent === undefined && isStart ? this.#inferIsSent(boundary) : isSent,
      isTruncated: isTruncated || packet.length < end,
    });
  }

  /** Infers the direction of a start fragment, in a file that does not record directions. */
  #inferIsSent(boundary: number): boolean | undefined {
    const isHostStart = boundary === PACKET_BOUNDARY.hostStart;
    this.#hasHostStartFlag ||= isHostStart;
    this.#state.diagnostics.isDirectionUnknown = !this.#hasHostStartFlag;
    return this.#hasHostStartFlag ? isHostStart : undefined;
  }

  /** Adds a connection whose Connection Complete event is not in the file. */
  #addUnknownConnection(handle: number): CapturedLink | undefined {
    if (handle === QUALCOMM_DEBUG_HANDLE) return undefined;
    const device = this.#state.getDeviceWithoutAddress(this.#adapterIndex * CONNECTION_HANDLE_COUNT + handle);
    device.isConnectionUnexpected ||= this.#hasSeenReset && device.validityScore === 0;
    const link = new CapturedLink(this.#state, device);
    this.#linksByHandle.set(handle, link);
    return link;
  }

  #handleEvent(code: number, parameters: Uint8Array): void {
    const isSuccess = parameters.length >= 3 && readUint8(parameters, 0) === 0;
    if (code === EVENT_CODE.leMeta) {
      this.#handleLeEvent(readUint8(parameters, 0), parameters.subarray(1));
    } else if (code === EVENT_CODE.disconnection && isSuccess) {
      this.#removeLink(readConnectionHandle(parameters, 1));
    } else if (code === EVENT_CODE.classicConnection && isSuccess) {
      const handle = readConnectionHandle(parameters, 1);
      this.#state.diagnostics.hasClassicTraffic = true;
      this.#removeLink(handle);
      this.#linksByHandle.set(handle, 'classic');
    } else if (code === EVENT_CODE.commandComplete && readUint16(parameters, 1) === RESET_OPCODE) {
      this.#hasSeenReset = true;
      for (const handle of [...this.#linksByHandle.keys()]) this.#removeLink(handle);
    }
  }

  #handleLeEvent(subevent: number, parameters: Uint8Array): void {
    if (subevent === REPORT_SUBEVENT.legacy || subevent === REPORT_SUBEVENT.extended) {
      return this.#handleAdvertisingReports(parameters, subevent === REPORT_SUBEVENT.extended);
    }
    // All three connection subevents start with status, handle, role, address type and address.
    if (!CONNECTION_SUBEVENTS.includes(subevent) || parameters.length < 11 || readUint8(parameters, 0) !== 0) return;
    const handle = readConnectionHandle(parameters, 1);
    this.#removeLink(handle);
    const device = this.#state.recordConnection(readAddress(parameters, 5));
    this.#linksByHandle.set(handle, new CapturedLink(this.#state, device));
  }

  #handleAdvertisingReports(parameters: Uint8Array, isExtended: boolean): void {
    this.#state.diagnostics.hasAdvertising = true;
    const reportCount = readUint8(parameters, 0);
    let offset = 1;
    for (let index = 0; index < reportCount; index++) {
      const dataStart = offset + (isExtended ? 24 : 9);
      const dataEnd = dataStart + readUint8(parameters, dataStart - 1);
      if (dataEnd > parameters.length) return;
      const eventType = readUint8(parameters, offset);
      const isScanResponse = isExtended ? (eventType & 0x08) !== 0 : eventType === 4;
      const address = readAddress(parameters, offset + (isExtended ? 3 : 2));
      // In a legacy report, the RSSI follows the data.
      const rssi = readRssi(parameters, isExtended ? offset + 13 : dataEnd);
      this.#state.recordAdvertisement(address, parameters.subarray(dataStart, dataEnd), isScanResponse, rssi);
      offset = isExtended ? dataEnd : dataEnd + 1;
    }
  }

  #removeLink(handle: number): void {
    const link = this.#linksByHandle.get(handle);
    if (link !== 'classic') link?.recordDisconnect();
    this.#linksByHandle.delete(handle);
  }
}
