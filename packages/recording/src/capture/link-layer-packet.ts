// Parses the headers that sniffers put before a link-layer packet.
import { readInt8, readUint16, readUint32, readUint8 } from './bytes.ts';
import { LINK_TYPE, type Packet } from './containers/container.ts';

/** A packet that a sniffer received. An optional field is absent if the sniffer's header does not have it. */
export interface LinkLayerPacket {
  accessAddress: number;
  /** The PDU, starting with its two-byte header, and then its CRC. */
  pdu: Uint8Array;
  /** Absent if the sniffer did not check the CRC. */
  hasBadCrc?: boolean;
  isFromCentral?: boolean;
  /** Whether the sniffer decrypted the packet. Defined only if the sniffer knows that the link is encrypted. */
  wasDecrypted?: boolean;
  eventCounter?: number;
  rssi?: number;
}

export const ADVERTISING_ACCESS_ADDRESS = 0x8e89bed6;
const CTE_INFO_PRESENT = 0x20;
const CODED_PHY = 2;
const NORDIC_FLAG = { crcOk: 0x01, fromCentral: 0x02, encrypted: 0x04, decrypted: 0x08 };
const RF_FLAG = { rssiValid: 0x0002, decrypted: 0x0008, crcChecked: 0x0400, crcValid: 0x0800 };
const RF_DIRECTION = { fromCentral: 2, fromPeripheral: 3 };
/** A private-use link type, which older Ubertooth tools write for the link layer. */
const LEGACY_UBERTOOTH_LINK_TYPE = 147;

/** Returns the length of the PDU's header. That of a data PDU can have a third byte, CTEInfo. */
export function getPayloadOffset({ accessAddress, pdu }: LinkLayerPacket): number {
  return accessAddress !== ADVERTISING_ACCESS_ADDRESS && readUint8(pdu, 0) & CTE_INFO_PRESENT ? 3 : 2;
}

/** @param offset - The offset of the access address. */
function parsePacketAt(data: Uint8Array, offset: number, phy = 0): LinkLayerPacket {
  // On the coded PHY, a coding indicator byte follows the access address.
  return { accessAddress: readUint32(data, offset), pdu: data.subarray(offset + (phy === CODED_PHY ? 5 : 4)) };
}

function parseNordicPacket(data: Uint8Array): LinkLayerPacket | undefined {
  // The nRF Sniffer also logs control messages. Its inner header's length or its message type identifies a packet.
  const isPacket = readUint8(data, 7) === 10 || [0x02, 0x06].includes(readUint8(data, 6));
  if (!isPacket) return undefined;
  const flags = readUint8(data, 8);
  const packet = parsePacketAt(data, 17, (flags >> 4) & 7);
  packet.hasBadCrc = !(flags & NORDIC_FLAG.crcOk);
  packet.isFromCentral = (flags & NORDIC_FLAG.fromCentral) !== 0;
  packet.wasDecrypted = flags & NORDIC_FLAG.encrypted ? (flags & NORDIC_FLAG.decrypted) !== 0 : undefined;
  packet.eventCounter = readUint16(data, 11);
  packet.rssi = -readUint8(data, 10) || undefined;
  return packet;
}

function parsePacketWithRfHeader(data: Uint8Array): LinkLayerPacket {
  const flags = readUint16(data, 8);
  const direction = (flags >> 7) & 7;
  const hasDirection = direction === RF_DIRECTION.fromCentral || direction === RF_DIRECTION.fromPeripheral;
  const packet = parsePacketAt(data, 10, flags >> 14);
  packet.hasBadCrc = flags & RF_FLAG.crcChecked ? !(flags & RF_FLAG.crcValid) : undefined;
  packet.isFromCentral = hasDirection ? direction === RF_DIRECTION.fromCentral : undefined;
  packet.wasDecrypted = flags & RF_FLAG.decrypted ? true : undefined;
  packet.rssi = flags & RF_FLAG.rssiValid ? readInt8(data, 1) : undefined;
  return packet;
}

/** Returns undefined if the record is not a link-layer packet from a sniffer. */
export function parseLinkLayerPacket({ linkType, data }: Packet): LinkLayerPacket | undefined {
  if (linkType === LINK_TYPE.nordic || linkType === LINK_TYPE.legacyNordic) return parseNordicPacket(data);
  if (linkType === LINK_TYPE.linkLayerWithHeader) return parsePacketWithRfHeader(data);
  if (linkType === LINK_TYPE.linkLayer) return parsePacketAt(data, 0);
  if (linkType !== LINK_TYPE.ppi) return undefined;
  const innerLinkType = readUint32(data, 4);
  const isLinkLayer = innerLinkType === LINK_TYPE.linkLayer || innerLinkType === LEGACY_UBERTOOTH_LINK_TYPE;
  return isLinkLayer ? parsePacketAt(data, readUint16(data, 2)) : undefined;
}
