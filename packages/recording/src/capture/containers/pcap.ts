import { readUint32 } from '../bytes.ts';
import type { Container } from './container.ts';

/** The magic number gives the byte order and the timestamp resolution. */
const MAGIC = { microseconds: 0xa1b2c3d4, nanoseconds: 0xa1b23c4d };
const FILE_HEADER_BYTES = 24;
const RECORD_HEADER_BYTES = 16;

export function detectPcap(file: Uint8Array): Container | undefined {
  const isLittleEndian = [true, false].find((order) => Object.values(MAGIC).includes(readUint32(file, 0, order)));
  if (isLittleEndian === undefined) return undefined;
  const readWord = (offset: number): number => readUint32(file, offset, isLittleEndian);
  const ticksPerMs = readWord(0) === MAGIC.nanoseconds ? 1e6 : 1e3;
  // The upper 16 bits may describe the frame check sequence.
  const linkType = readWord(20) & 0xffff;
  return {
    format: 'pcap',
    readPackets(onPacket) {
      if (file.length < FILE_HEADER_BYTES) return 0;
      let offset = FILE_HEADER_BYTES;
      while (true) {
        const end = offset + RECORD_HEADER_BYTES + readWord(offset + 8);
        if (end > file.length) return offset;
        const data = file.subarray(offset + RECORD_HEADER_BYTES, end);
        const timeMs = readWord(offset) * 1000 + readWord(offset + 4) / ticksPerMs;
        onPacket({ linkType, timeMs, data, isTruncated: readWord(offset + 12) > data.length });
        offset = end;
      }
    },
  };
}
