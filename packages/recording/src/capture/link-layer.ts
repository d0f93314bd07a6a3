import { readAddress, readUint24, readUint32, readUint8 } from './bytes.ts';
import type { CaptureState } from './capture-state.ts';
import type { CrcChecker } from './crc.ts';
import { CapturedLink } from './l2cap.ts';
import { ADVERTISING_ACCESS_ADDRESS, type LinkLayerPacket, getPayloadOffset } from './link-layer-packet.ts';

const ADVERTISING_CRC_INIT = 0x555555;
const ADVERTISING_PDU_TYPE = { connectable: 0, nonConnectable: 2, scanResponse: 4, connect: 5, scannable: 6 };
const LLID = { continuation: 1, start: 2, control: 3 };
const CONTROL_OPCODE = { terminate: 0x02, startEncryptionRequest: 0x05, startEncryptionResponse: 0x06 };
const HEADER_MASK = { llid: 0x03, sequenceNumber: 0x08 };
/** Without an event counter, an identical packet within this time is assumed to be in the next connection event. */
const MAX_RETRANSMISSION_DELAY_MS = 100;
/** Added to an access address, so that its link key cannot equal that of an HCI connection. */
const LINK_KEY_OFFSET = 2 ** 48;

interface DataPacket {
  header: number;
  payload: Uint8Array;
  eventCounter: number | undefined;
  timeMs: number;
  /** The packet's position in its connection, from 1, counting both directions. */
  position: number;
}

interface Connection {
  link: CapturedLink;
  packetCount: number;
  /** Absent if the CONNECT_IND is not in the file. */
  crcInit?: number;
  /** A tool such as crackle has decrypted the rest of the connection. */
  wasDecryptedByTool?: boolean;
  isEncrypted?: boolean;
  isTerminated?: boolean;
  /** The file has empty packets of this connection, which a display filter would have removed. */
  isUnfiltered?: boolean;
  lastFromCentral?: DataPacket;
  lastFromPeripheral?: DataPacket;
}

/** LL_START_ENC_RSP is transmitted encrypted, and 4 bytes longer. If it is plaintext, a tool has decrypted the file. */
function isDecryptedStartResponse(packet: LinkLayerPacket): boolean {
  const { pdu } = packet;
  const isOneByteControlPdu = (readUint8(pdu, 0) & HEADER_MASK.llid) === LLID.control && readUint8(pdu, 1) === 1;
  return isOneByteControlPdu && pdu[getPayloadOffset(packet)] === CONTROL_OPCODE.startEncryptionResponse;
}

function isRetransmission(packet: DataPacket, previous: DataPacket | undefined, isUnfiltered = false): boolean {
  if (!previous || (packet.header ^ previous.header) & (HEADER_MASK.sequenceNumber | HEADER_MASK.llid)) return false;
  const { payload, eventCounter, timeMs } = packet;
  if (payload.length !== previous.payload.length) return false;
  if (payload.some((byte, index) => byte !== previous.payload[index])) return false;
  // If a filter removed the empty packets, a new packet with the same payload can also have the same sequence number.
  if (eventCounter === undefined) return isUnfiltered || timeMs - previous.timeMs <= MAX_RETRANSMISSION_DELAY_MS;
  return ((eventCounter - previous.eventCounter!) & 0xffff) <= 1;
}

/** Tracks the connections in a sniffer's link-layer packets. The central is treated as the capturing side. */
export class LinkLayerReader {
  readonly #state: CaptureState;
  readonly #crcChecker: CrcChecker;
  readonly #connectionsByAccessAddress = new Map<number, Connection>();

  constructor(state: CaptureState, crcChecker: CrcChecker) {
    this.#state = state;
    this.#crcChecker = crcChecker;
  }

  handlePacket(packet: LinkLayerPacket): void {
    const { accessAddress, pdu, hasBadCrc = this.#hasBadCrc(packet) } = packet;
    const payloadLength = readUint8(pdu, 1);
    if (accessAddress === ADVERTISING_ACCESS_ADDRESS) {
      if (hasBadCrc) return;
      this.#handleAdvertisingPdu(readUint8(pdu, 0) & 0x0f, pdu.subarray(2, 2 + payloadLength), packet.rssi);
    } else if (hasBadCrc) {
      if (payloadLength > 0) this.#state.diagnostics.badCrcCount++;
    } else if (pdu.length >= 2) {
      const connection =
        this.#connectionsByAccessAddress.get(accessAddress) ?? this.#addUnknownConnection(accessAddress);
      this.#handleDataPdu(connection, packet);
    }
  }

  #hasBadCrc(packet: LinkLayerPacket): boolean {
    const { accessAddress, wasDecrypted } = packet;
    if (accessAddress === ADVERTISING_ACCESS_ADDRESS) return this.#crcChecker.hasBadCrc(packet, ADVERTISING_CRC_INIT);
    const connection = this.#connectionsByAccessAddress.get(accessAddress);
    // The CRC does not apply to a decrypted packet. The tool that decrypted it has verified its MIC instead.
    if (wasDecrypted || connection?.wasDecryptedByTool || isDecryptedStartResponse(packet)) return false;
    return this.#crcChecker.hasBadCrc(packet, connection?.crcInit);
  }

  #handleAdvertisingPdu(type: number, payload: Uint8Array, rssi: number | undefined): void {
    const state = this.#state;
    state.diagnostics.hasAdvertising = true;
    if (type !== ADVERTISING_PDU_TYPE.connect) {
      if (payload.length < 6 || !Object.values(ADVERTISING_PDU_TYPE).includes(type)) return;
      const isScanResponse = type === ADVERTISING_PDU_TYPE.scanResponse;
      state.recordAdvertisement(readAddress(payload, 0), payload.subarray(6), isScanResponse, rssi);
    } else if (payload.length >= 19) {
      // CONNECT_IND starts with the central's address, the peripheral's address, the access address and CRCInit.
      const link = new CapturedLink(state, state.recordConnection(readAddress(payload, 6)));
      const connection = { packetCount: 0, link, crcInit: readUint24(payload, 16) };
      this.#connectionsByAccessAddress.set(readUint32(payload, 12), connection);
    }
  }

  /** Adds a connection whose CONNECT_IND is not in the file. */
  #addUnknownConnection(accessAddress: number): Connection {
    const device = this.#state.getDeviceWithoutAddress(LINK_KEY_OFFSET + accessAddress);
    const connection = { packetCount: 0, link: new CapturedLink(this.#state, device) };
    this.#connectionsByAccessAddress.set(accessAddress, connection);
    return connection;
  }

  #handleDataPdu(connection: Connection, packet: LinkLayerPacket): void {
    const { pdu, isFromCentral, wasDecrypted, eventCounter } = packet;
    const { diagnostics, timeMs } = this.#state;
    const header = readUint8(pdu, 0);
    const length = readUint8(pdu, 1);
    const payloadOffset = getPayloadOffset(packet);
    const payload = pdu.subarray(payloadOffset, payloadOffset + length);
    const llid = header & HEADER_MASK.llid;
    const isStart = llid === LLID.start;
    const isDirectionUnknown = isFromCentral === undefined;
    connection.isUnfiltered ||= length === 0;
    connection.packetCount++;
    const position = connection.packetCount;
    // The direction of an empty packet cannot be inferred.
    if (length === 0 && isDirectionUnknown) return;

    if (isDecryptedStartResponse(packet)) {
      connection.wasDecryptedByTool = true;
      connection.isEncrypted = false;
    }
    const isPlaintext = wasDecrypted ?? !connection.isEncrypted;
    if (length > 0 && !isPlaintext) {
      diagnostics.encryptedCount++;
      return;
    }

    const isSent = isFromCentral ?? connection.link.inferIsSent(payload, isStart);
    const side = isSent ? 'lastFromCentral' : 'lastFromPeripheral';
    // The two sides alternate, so a retransmission is at most two packets after the original.
    const isStale = isDirectionUnknown && position - (connection[side]?.position ?? 0) > 2;
    const previous = isStale ? undefined : connection[side];
    const current = { header, payload, eventCounter, timeMs, position };
    connection[side] = current;
    if (length === 0 || isRetransmission(current, previous, connection.isUnfiltered)) return;

    if (llid === LLID.control) {
      this.#handleControlPdu(connection, readUint8(payload, 0));
    } else if (isStart || llid === LLID.continuation) {
      diagnostics.isDirectionUnknown ||= isDirectionUnknown;
      connection.link.handleFragment({ data: payload, isStart, isSent, isTruncated: payload.length < length });
    }
  }

  #handleControlPdu(connection: Connection, opcode: number): void {
    if (opcode === CONTROL_OPCODE.startEncryptionRequest) connection.isEncrypted = true;
    if (opcode !== CONTROL_OPCODE.terminate || connection.isTerminated) return;
    connection.isTerminated = true;
    connection.link.recordDisconnect();
  }
}
