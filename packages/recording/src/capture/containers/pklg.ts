import { readUint32, readUint8 } from '../bytes.ts';
import { type Container, HCI_TYPE, LINK_TYPE } from './container.ts';

/** The length (which excludes its own 4 bytes), seconds, microseconds and type. */
const RECORD_HEADER_BYTES = 13;
const MAX_RECORD_BYTES = 0x20000;
const PROBED_RECORD_COUNT = 4;
const RECORD_TYPE = { event: 1, aclSent: 2, aclReceived: 3 };

function getRecordEnd(file: Uint8Array, offset: number, isLittleEndian: boolean): number {
  return offset + 4 + readUint32(file, offset, isLittleEndian);
}

/** The format has no magic number, so it is detected by the lengths and types of its first records. */
function hasValidRecords(file: Uint8Array, isLittleEndian: boolean): boolean {
  if (getRecordEnd(file, 0, isLittleEndian) > file.length) return false;
  let offset = 0;
  for (let count = 0; count < PROBED_RECORD_COUNT && offset + RECORD_HEADER_BYTES <= file.length; count++) {
    const length = getRecordEnd(file, offset, isLittleEndian) - offset;
    const type = readUint8(file, offset + 12);
    const isKnownType = type < 0x20 || type >= 0xf0;
    if (length < RECORD_HEADER_BYTES || length > MAX_RECORD_BYTES || !isKnownType) return false;
    offset += length;
  }
  return file.length >= RECORD_HEADER_BYTES;
}

/** Detects the format of Apple's PacketLogger. Recent versions write little-endian files, and older ones big-endian. */
export function detectPklg(file: Uint8Array): Container | undefined {
  const isLittleEndian = [true, false].find((order) => hasValidRecords(file, order));
  if (isLittleEndian === undefined) return undefined;
  const readWord = (offset: number): number => readUint32(file, offset, isLittleEndian);
  return {
    format: 'pklg',
    readPackets(onPacket) {
      let offset = 0;
      while (true) {
        const end = getRecordEnd(file, offset, isLittleEndian);
        if (end < offset + RECORD_HEADER_BYTES || end > file.length) return offset;
        const type = readUint8(file, offset + 12);
        if (type === RECORD_TYPE.event || type === RECORD_TYPE.aclSent || type === RECORD_TYPE.aclReceived) {
          onPacket({
            linkType: LINK_TYPE.h4,
            timeMs: readWord(offset + 4) * 1000 + readWord(offset + 8) / 1000,
            data: file.subarray(offset + RECORD_HEADER_BYTES, end),
            isTruncated: false,
            hciType: type === RECORD_TYPE.event ? HCI_TYPE.event : HCI_TYPE.acl,
            isSent: type === RECORD_TYPE.aclSent,
          });
        }
        offset = end;
      }
    },
  };
}
