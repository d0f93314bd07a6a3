import type { Target } from '../att-client/target.ts';
import { createCodecError } from '../definitions/characteristic.ts';
import { checkLength } from '../protocol/att.ts';
import { type Bytes, copyBytes } from '../util/bytes.ts';

/** The packets of one message, concatenated in one buffer so that a long upload needs no object per packet. */
export interface Packets {
  readonly buffer: Bytes;
  /** The offset in `buffer` at which each packet ends. */
  readonly endOffsets: number[];
}

/**
 * Runs `encode` to completion, so that an invalid message is rejected before any of its packets is sent.
 *
 * @throws BleError `encode-failed` if `encode` throws, or `too-long` if a packet exceeds `maxPacketLength` bytes.
 */
export function collectPackets(target: Target, maxPacketLength: number, encode: () => Iterable<Uint8Array>): Packets {
  let buffer = new Uint8Array(maxPacketLength);
  let offset = 0;
  let longestPacket = buffer.subarray(0, 0);
  const endOffsets: number[] = [];
  try {
    for (const encodedPacket of encode()) {
      const packet = copyBytes(encodedPacket);
      const endOffset = offset + packet.length;
      if (packet.length > longestPacket.length) longestPacket = packet;
      if (endOffset > buffer.length) {
        const largerBuffer = new Uint8Array(2 * endOffset);
        largerBuffer.set(buffer);
        buffer = largerBuffer;
      }
      buffer.set(packet, offset);
      endOffsets.push(endOffset);
      offset = endOffset;
    }
  } catch (error) {
    throw createCodecError('encode', target, error);
  }
  checkLength(longestPacket, maxPacketLength);
  return { buffer, endOffsets };
}
