import { invalid } from 'blueproxy/transport';
import { readUint32, startsWith } from '../bytes.ts';
import { type Container, HCI_TYPE, LINK_TYPE, type Packet, parseMonitorOpcode } from './container.ts';

const FILE_HEADER_BYTES = 16;
const RECORD_HEADER_BYTES = 24;
/** `unencapsulated` records have no H4 type byte. */
const DATALINK = { unencapsulated: 1001, h4: 1002, monitor: 2001 };
const FLAG = { received: 1, commandOrEvent: 2 };

function getHciType(flags: number): number {
  if (!(flags & FLAG.commandOrEvent)) return HCI_TYPE.acl;
  return flags & FLAG.received ? HCI_TYPE.event : HCI_TYPE.other;
}

/** Detects btsnoop: Android's log, PacketLogger's export, and the output of `btmon -w`. */
export function detectBtsnoop(file: Uint8Array): Container | undefined {
  if (!startsWith(file, 'btsnoop\0')) return undefined;
  const readWord = (offset: number): number => readUint32(file, offset, false);
  const datalink = readWord(12);
  const supportedDatalinks = Object.values(DATALINK);
  if (file.length >= FILE_HEADER_BYTES && !supportedDatalinks.includes(datalink)) {
    throw invalid(`The btsnoop file has link type ${datalink}, expected one of ${supportedDatalinks.join(', ')}`);
  }
  // Timestamps are microseconds since the year 0, beyond the safe integers, so the first high word is subtracted.
  const firstHighWord = readWord(FILE_HEADER_BYTES + 16);

  function parseRecord(offset: number, data: Uint8Array): Packet {
    const isTruncated = readWord(offset) > data.length;
    const flags = readWord(offset + 8);
    const timeMs = ((readWord(offset + 16) - firstHighWord) * 2 ** 32 + readWord(offset + 20)) / 1000;
    const packet: Packet = { linkType: LINK_TYPE.h4, timeMs, data, isTruncated, isSent: !(flags & FLAG.received) };
    if (datalink === DATALINK.monitor) {
      Object.assign(packet, parseMonitorOpcode(flags & 0xffff), { adapterIndex: flags >>> 16 });
    } else if (datalink === DATALINK.unencapsulated) {
      packet.hciType = getHciType(flags);
    }
    return packet;
  }

  return {
    format: datalink === DATALINK.monitor ? 'btmon' : 'btsnoop',
    readPackets(onPacket) {
      if (file.length < FILE_HEADER_BYTES) return 0;
      let offset = FILE_HEADER_BYTES;
      while (true) {
        const end = offset + RECORD_HEADER_BYTES + readWord(offset + 4);
        if (end > file.length) return offset;
        onPacket(parseRecord(offset, file.subarray(offset + RECORD_HEADER_BYTES, end)));
        offset = end;
      }
    },
  };
}
