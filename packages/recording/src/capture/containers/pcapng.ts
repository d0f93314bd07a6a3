import { readUint16, readUint32, readUint8 } from '../bytes.ts';
import { type Container, LINK_TYPE, type Packet } from './container.ts';

const BLOCK_TYPE = { section: 0x0a0d0d0a, interface: 1, obsoletePacket: 2, simplePacket: 3, enhancedPacket: 6 };
const OPTION = { packetFlags: 2, timeResolution: 9 };
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
/** A block has its type, and its length at both ends. */
const MIN_BLOCK_BYTES = 12;
const PACKET_HEADER_BYTES = 20;
const DIRECTION_OUTBOUND = 2;
const MAX_INTERFACE_COUNT = 1024;

interface CaptureInterface {
  linkType: number;
  ticksPerMs: number;
}

const alignToWord = (length: number): number => Math.ceil(length / 4) * 4;

/** Returns the bytes from the start of the option's value. */
function findOption(options: Uint8Array, code: number, isLittleEndian: boolean): Uint8Array | undefined {
  let offset = 0;
  while (offset + 4 <= options.length) {
    if (readUint16(options, offset, isLittleEndian) === code) return options.subarray(offset + 4);
    offset += 4 + alignToWord(readUint16(options, offset + 2, isLittleEndian));
  }
  return undefined;
}

function parseInterfaceBlock(body: Uint8Array, isLittleEndian: boolean): CaptureInterface {
  const option = findOption(body.subarray(8), OPTION.timeResolution, isLittleEndian);
  const resolution = option ? readUint8(option, 0) : 6;
  const ticksPerSecond = resolution & 0x80 ? 2 ** (resolution & 0x7f) : 10 ** resolution;
  return { linkType: readUint16(body, 0, isLittleEndian), ticksPerMs: ticksPerSecond / 1000 };
}

/** Returns undefined for a block that holds no packet. */
function readInterfaceIndex(type: number, body: Uint8Array, isLittleEndian: boolean): number | undefined {
  if (type === BLOCK_TYPE.enhancedPacket) return readUint32(body, 0, isLittleEndian);
  if (type === BLOCK_TYPE.obsoletePacket) return readUint16(body, 0, isLittleEndian);
  return type === BLOCK_TYPE.simplePacket ? 0 : undefined;
}

function readIsSent(options: Uint8Array, isLittleEndian: boolean): boolean | undefined {
  const flags = findOption(options, OPTION.packetFlags, isLittleEndian);
  const direction = flags ? readUint32(flags, 0, isLittleEndian) & 3 : 0;
  return direction === 0 ? undefined : direction === DIRECTION_OUTBOUND;
}

/** Returns undefined for a block that holds no packet, or whose interface has not been declared. */
function parsePacketBlock(
  type: number,
  body: Uint8Array,
  interfaces: CaptureInterface[],
  isLittleEndian: boolean,
): Packet | undefined {
  const adapterIndex = readInterfaceIndex(type, body, isLittleEndian);
  if (adapterIndex === undefined || adapterIndex >= interfaces.length) return undefined;
  const { linkType, ticksPerMs } = interfaces[adapterIndex]!;
  const readWord = (offset: number): number => readUint32(body, offset, isLittleEndian);
  if (type === BLOCK_TYPE.simplePacket) {
    const originalLength = readWord(0);
    const data = body.subarray(4, 4 + originalLength);
    return { linkType, timeMs: 0, data, isTruncated: originalLength > body.length - 4, adapterIndex };
  }
  const data = body.subarray(PACKET_HEADER_BYTES, PACKET_HEADER_BYTES + readWord(12));
  const timeMs = (readWord(4) * 2 ** 32 + readWord(8)) / ticksPerMs;
  const optionsOffset = PACKET_HEADER_BYTES + alignToWord(data.length);
  const isSent = linkType === LINK_TYPE.h4 ? readIsSent(body.subarray(optionsOffset), isLittleEndian) : undefined;
  return { linkType, timeMs, data, isTruncated: readWord(16) > data.length, adapterIndex, isSent };
}

export function detectPcapng(file: Uint8Array): Container | undefined {
  if (readUint32(file, 0) !== BLOCK_TYPE.section) return undefined;
  return {
    format: 'pcapng',
    readPackets(onPacket) {
      let isLittleEndian = true;
      let interfaces: CaptureInterface[] = [];
      let offset = 0;
      while (true) {
        const type = readUint32(file, offset, isLittleEndian);
        if (type === BLOCK_TYPE.section) {
          isLittleEndian = readUint32(file, offset + 8) === BYTE_ORDER_MAGIC;
          interfaces = [];
        }
        const end = offset + readUint32(file, offset + 4, isLittleEndian);
        if (end < offset + MIN_BLOCK_BYTES || end > file.length) return offset;
        if (interfaces.length > MAX_INTERFACE_COUNT) return offset;
        const body = file.subarray(offset + 8, end - 4);
        if (type === BLOCK_TYPE.interface) interfaces.push(parseInterfaceBlock(body, isLittleEndian));
        const packet = parsePacketBlock(type, body, interfaces, isLittleEndian);
        if (packet) onPacket(packet);
        offset = end;
      }
    },
  };
}
