// Builds capture files according to the specifications of their formats. Packets are written in hex.

const hexUint8 = (value: number): string => value.toString(16).padStart(2, '0');
const hexUint16 = (value: number): string => hexUint8(value & 0xff) + hexUint8(value >> 8);
export const hexText = (text: string): string => Buffer.from(text).toString('hex');
const parseHex = (hex: string): Buffer => Buffer.from(hex.replaceAll(' ', ''), 'hex');
const countBytes = (hex: string): number => parseHex(hex).length;
const hexAddress = (address: string): string => parseHex(address.replace(/[:-]/g, '')).reverse().toString('hex');
const prefixLength = (hex: string): string => hexUint8(countBytes(hex)) + hex;
const splitHex = (hex: string, byteCount: number): string[] => hex.match(new RegExp(`.{1,${byteCount * 2}}`, 'g'))!;

function encodeWords(isLittleEndian: boolean, ...values: number[]): Buffer {
  const buffer = Buffer.alloc(values.length * 4);
  values.forEach((value, index) => buffer[isLittleEndian ? 'writeUInt32LE' : 'writeUInt32BE'](value, index * 4));
  return buffer;
}

/** The content of one record in a capture file. */
export interface Frame {
  hex: string;
  /** The time since the previous frame. Default: 10. */
  delayMs?: number;
  /** The logger stores only this many bytes of the frame. */
  capturedLength?: number;
}

export interface HciPacket extends Frame {
  /** The H4 type: 1 for a command, 2 for ACL data, 4 for an event. */
  type: 1 | 2 | 4;
  isSent: boolean;
  adapterIndex?: number;
}

export function createHciEvent(code: number, hex: string): HciPacket {
  return { type: 4, isSent: false, hex: hexUint8(code) + prefixLength(hex) };
}

export function createHciCommand(opcode: number, hex: string): HciPacket {
  return { type: 1, isSent: true, hex: hexUint16(opcode) + prefixLength(hex) };
}

export const RESET_EVENT = createHciEvent(0x0e, '01 030c 00');

export function createDisconnectEvent(handle: number): HciPacket {
  return createHciEvent(0x05, `00 ${hexUint16(handle)} 13`);
}

export function createConnectEvent(handle: number, address: string, subevent = 0x01, status = 0): HciPacket {
  const otherParameters = '00'.repeat({ 0x01: 7, 0x0a: 19 }[subevent] ?? 22);
  const header = `${hexUint8(subevent)} ${hexUint8(status)} ${hexUint16(handle)}`;
  return createHciEvent(0x3e, `${header} 00 00 ${hexAddress(address)} ${otherParameters}`);
}

export function createAdvertisingReport(
  address: string,
  data: string,
  { isScanResponse = false, isExtended = false } = {},
): HciPacket {
  if (!isExtended) {
    const eventType = isScanResponse ? '04' : '00';
    return createHciEvent(0x3e, `02 01 ${eventType} 00 ${hexAddress(address)} ${prefixLength(data)} c4`);
  }
  const header = `0d 01 ${isScanResponse ? '1b00' : '1300'} 00 ${hexAddress(address)}`;
  return createHciEvent(0x3e, `${header} 01 00 ff 7f c4 0000 00 000000000000 ${prefixLength(data)}`);
}

export function encodeL2capFrame(payload: string, channelId = 4): string {
  return hexUint16(countBytes(payload)) + hexUint16(channelId) + payload.replaceAll(' ', '');
}

/**
 * Creates the ACL packets of one connection from a trace. A line is `> hex` if the phone sends it, or `< hex` if the phone
 * receives it. It is an ATT PDU unless `@channelId` follows the arrow, and it may start with its delay in milliseconds.
 */
export function createAclPackets(handle: number, trace: string[], fragmentSize = 27): HciPacket[] {
  return trace.flatMap((line) => {
    const [, delayMs = '10', arrow, channelId = '4', payload] = /^(?:(\d+) )?([<>])(?:@(\w+))? (.*)$/.exec(line)!;
    const isSent = arrow === '>';
    const startBoundary = isSent ? 0 : 2;
    return splitHex(encodeL2capFrame(payload!, Number(channelId)), fragmentSize).map((fragment, index): HciPacket => {
      const boundary = index > 0 ? 1 : startBoundary;
      const hex = hexUint16(handle | (boundary << 12)) + hexUint16(countBytes(fragment)) + fragment;
      return { type: 2, isSent, hex, delayMs: index > 0 ? 0 : Number(delayMs) };
    });
  });
}

function encodeRecords<T extends Frame>(
  frames: T[],
  encodeRecord: (frame: T, data: Buffer, timeMs: number) => Buffer[],
): Buffer {
  let timeMs = 1_700_000_000_000;
  const parts = frames.flatMap((frame) => {
    timeMs += frame.delayMs ?? 10;
    return encodeRecord(frame, parseHex(frame.hex).subarray(0, frame.capturedLength), timeMs);
  });
  return Buffer.concat(parts);
}

const prefixH4Type = (packet: HciPacket): HciPacket => ({ ...packet, hex: hexUint8(packet.type) + packet.hex });
const getMonitorOpcode = ({ type, isSent }: HciPacket): number => ({ 1: 2, 4: 3, 2: isSent ? 4 : 5 })[type];

export function buildBtsnoop(packets: HciPacket[], datalink: 1001 | 1002 | 2001 = 1002): Buffer {
  const records = encodeRecords(datalink === 1002 ? packets.map(prefixH4Type) : packets, (packet, data, timeMs) => {
    const { type, isSent, adapterIndex = 0 } = packet;
    const hciFlags = Number(!isSent) | (type === 2 ? 0 : 2);
    const flags = datalink === 2001 ? (adapterIndex << 16) | getMonitorOpcode(packet) : hciFlags;
    const timestamp = Buffer.alloc(8);
    timestamp.writeBigUInt64BE(BigInt(timeMs) * 1000n + 0x00dcddb30f2f8000n);
    return [encodeWords(false, countBytes(packet.hex), data.length, flags, 0), timestamp, data];
  });
  return Buffer.concat([Buffer.from('btsnoop\0'), encodeWords(false, 1, datalink), records]);
}

export function buildPklg(packets: HciPacket[], isLittleEndian = true): Buffer {
  return encodeRecords(packets, ({ type, isSent }, data, timeMs) => [
    encodeWords(isLittleEndian, 9 + data.length, Math.floor(timeMs / 1000), (timeMs % 1000) * 1000),
    Buffer.of({ 1: 0, 4: 1, 2: isSent ? 2 : 3 }[type]),
    data,
  ]);
}

/** Adds the header of a pcap link type to each HCI packet. */
export function toHciFrames(packets: HciPacket[], linkType: 187 | 201 | 254): Frame[] {
  return packets.map((packet) => {
    const header = {
      187: hexUint8(packet.type),
      201: `0000000${Number(!packet.isSent)} ${hexUint8(packet.type)}`,
      254: `00${hexUint8(packet.adapterIndex ?? 0)} 00${hexUint8(getMonitorOpcode(packet))}`,
    }[linkType];
    return { ...packet, hex: header + packet.hex };
  });
}

export function buildPcap(
  frames: Frame[],
  linkType: number,
  { isLittleEndian = true, hasNanoseconds = false } = {},
): Buffer {
  const magic = hasNanoseconds ? 0xa1b23c4d : 0xa1b2c3d4;
  const version = isLittleEndian ? 0x40002 : 0x20004;
  const records = encodeRecords(frames, (frame, data, timeMs) => {
    const fraction = (timeMs % 1000) * (hasNanoseconds ? 1e6 : 1e3);
    return [encodeWords(isLittleEndian, Math.floor(timeMs / 1000), fraction, data.length, countBytes(frame.hex)), data];
  });
  return Buffer.concat([encodeWords(isLittleEndian, magic, version, 0, 0, 0xffff, linkType), records]);
}

/** The packets are on the second interface, whose timestamps are in milliseconds. */
export function buildPcapng(frames: Frame[], linkType: number, isLittleEndian = true): Buffer {
  const encode = (...values: number[]): Buffer => encodeWords(isLittleEndian, ...values);
  const encodePair = (first: number, second: number): Buffer =>
    encode(isLittleEndian ? second * 0x10000 + first : first * 0x10000 + second);
  const encodeBlock = (type: number, ...parts: Buffer[]): Buffer => {
    const body = Buffer.concat(parts);
    const padding = Buffer.alloc(-body.length & 3);
    const length = body.length + padding.length + 12;
    return Buffer.concat([encode(type, length), body, padding, encode(length)]);
  };
  return Buffer.concat([
    encodeBlock(0x0a0d0d0a, encode(0x1a2b3c4d), encodePair(1, 0), Buffer.alloc(8, 0xff)),
    encodeBlock(1, encodePair(1, 0), encode(0)),
    encodeBlock(1, encodePair(linkType, 0), encode(0), encodePair(9, 1), Buffer.of(3, 0, 0, 0), encodePair(0, 0)),
    encodeRecords(frames, (frame, data, timeMs) => [
      encodeBlock(
        6,
        encode(1, Math.floor(timeMs / 2 ** 32), timeMs % 2 ** 32, data.length, countBytes(frame.hex)),
        data,
      ),
    ]),
  ]);
}

export interface LinkLayerPacket {
  isFromCentral: boolean;
  /** 1 for a continuation, 2 for a start, 3 for a control PDU. On the advertising channel, the PDU type. */
  llid: number;
  hex: string;
  sequenceNumber?: number;
  eventCounter?: number;
  isAdvertising?: boolean;
  /** Inverts one bit of the payload's last byte after the CRC has been computed. */
  hasBitError?: boolean;
  hasBadCrc?: boolean;
  /** Replaces the computed CRC. */
  crc?: string;
  encryption?: 'unknown key' | 'decrypted';
  delayMs?: number;
}

const CRC_INIT_HEX = '9a0bc1';

/** The shift register of the Core Specification, Vol 6, Part B, 3.1.1. Position 23 is transmitted first. */
function computeCrc(pduHex: string, crcInitHex: string): string {
  let register = parseHex(crcInitHex).readUIntLE(0, 3);
  for (const byte of parseHex(pduHex)) {
    for (let bit = 0; bit < 8; bit++) {
      const feedback = ((register >> 23) ^ (byte >> bit)) & 1;
      register = ((register << 1) & 0xffffff) ^ (feedback ? 0x00065b : 0);
    }
  }
  const crc = Buffer.alloc(3);
  for (let bit = 0; bit < 24; bit++) crc[bit >> 3]! |= ((register >> (23 - bit)) & 1) << (bit & 7);
  return crc.toString('hex');
}

export function createConnectInd(address: string): LinkLayerPacket {
  const hex = `112233445566 ${hexAddress(address)} 78563412 ${CRC_INIT_HEX} ${'00'.repeat(15)}`;
  return { isFromCentral: true, isAdvertising: true, llid: 5, hex };
}

/** Creates link-layer packets from a trace. Each has its own connection event, and each side alternates sequence numbers. */
export function createLinkLayerPackets(trace: string[]): LinkLayerPacket[] {
  const packetCounts = { central: 0, peripheral: 0 };
  return createAclPackets(0, trace).map(({ isSent, hex }, eventCounter) => {
    const side = isSent ? 'central' : 'peripheral';
    const sequenceNumber = packetCounts[side] % 2;
    packetCounts[side]++;
    const llid = hex.startsWith('0010') ? 1 : 2;
    return { isFromCentral: isSent, llid, hex: hex.slice(8), sequenceNumber, eventCounter };
  });
}

/**
 * Adds the header of a sniffer's link type to each link-layer packet.
 * @param isCrcChecked - False for link type 256 from an Ubertooth, whose libbtbb sets neither CRC flag.
 */
export function toSnifferFrames(
  packets: LinkLayerPacket[],
  linkType: 192 | 251 | 256 | 272,
  isCrcChecked = true,
): Frame[] {
  return packets.map((packet) => {
    const {
      isFromCentral,
      llid,
      sequenceNumber = 0,
      eventCounter = 0,
      hasBitError,
      hasBadCrc = hasBitError,
      encryption,
    } = packet;
    const accessAddress = packet.isAdvertising ? 'd6be898e' : '78563412';
    const pdu = parseHex(hexUint8(llid | (sequenceNumber << 3)) + prefixLength(packet.hex));
    const crc = packet.crc ?? computeCrc(pdu.toString('hex'), packet.isAdvertising ? '555555' : CRC_INIT_HEX);
    if (hasBitError) pdu[pdu.length - 1]! ^= 0x80;
    const body = accessAddress + pdu.toString('hex') + crc;
    const decryptedFlag = encryption === 'decrypted' ? 8 : 0;
    const nordicFlags = Number(!hasBadCrc) | (isFromCentral ? 2 : 0) | (encryption ? 4 : 0) | decryptedFlag;
    const crcFlags = hasBadCrc ? 0x400 : 0xc00;
    const rfFlags = 1 | (isCrcChecked ? crcFlags : 0) | ((isFromCentral ? 2 : 3) << 7) | decryptedFlag;
    const header = {
      192: `00 00 1800 93000000 3675 0c00 ${'00'.repeat(12)}`,
      251: '',
      256: `00 c4 00 00 00000000 ${hexUint16(rfFlags)}`,
      272: `00 ${hexUint16(10 + countBytes(body))} 03 0000 06 0a ${hexUint8(nordicFlags)} 05 3c ${hexUint16(eventCounter)} 00000000`,
    }[linkType];
    return { hex: header + body, delayMs: packet.delayMs };
  });
}

export const KETTLE_ADDRESS = 'a4:c1:38:00:11:22';

/** A phone discovers a kettle's services, reads its battery level, subscribes, and writes a target of 100 °C. */
export const KETTLE_TRACE = [
  '> 02 f700',
  '< 03 6400',
  '> 10 0100 ffff 0028',
  '< 11 06 0100 0300 0f18 0400 0900 e0ff',
  '> 08 0100 0900 0328',
  '< 09 07 0200 02 0300 192a 0500 0c 0600 e1ff 0700 10 0800 e2ff',
  '> 04 0900 0900',
  '< 05 01 0900 0229',
  '> 0a 0300',
  '< 0b 57',
  '> 12 0900 0100',
  '< 13',
  '> 12 0600 0164',
  '< 13',
  '30 < 1b 0800 8114',
  '2000 < 1b 0800 8164',
];

export function createKettleLog(): HciPacket[] {
  return [
    RESET_EVENT,
    createAdvertisingReport(KETTLE_ADDRESS, '020106 0303e0ff'),
    createAdvertisingReport(KETTLE_ADDRESS, `0709 ${hexText('Kettle')}`, { isScanResponse: true }),
    createConnectEvent(0x40, KETTLE_ADDRESS),
    ...createAclPackets(0x40, KETTLE_TRACE),
    createDisconnectEvent(0x40),
  ];
}

/** A phone writes `passwordHex` to the characteristic of `definition`, at handle 3, and receives "OK". */
export function createLockLog(
  definition: { service: string; uuid: string },
  passwordHex: string,
  { hasDiscovery = true, isAdvertised = false } = {},
): HciPacket[] {
  const [service, characteristic] = [definition.service, definition.uuid].map(hexAddress);
  const discovery = [
    '> 10 0100 ffff 0028',
    `< 11 14 0100 0400 ${service}`,
    '> 08 0100 0400 0328',
    `< 09 15 0200 1c 0300 ${characteristic}`,
  ];
  return [
    createAdvertisingReport(KETTLE_ADDRESS, isAdvertised ? `1107 ${service}` : '020106'),
    createConnectEvent(1, KETTLE_ADDRESS),
    ...createAclPackets(1, [
      ...(hasDiscovery ? discovery : []),
      `> 52 0300 ${passwordHex}`,
      `< 1b 0300 ${hexText('OK')}`,
    ]),
  ];
}
