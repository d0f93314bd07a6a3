import type { Hci } from './private-api.ts';

const ACL_PACKET_TYPE = 0x02;
/** Set in the handle field of every fragment but the first. */
const CONTINUATION_FLAG = 0x1000;
/** The packet type, the handle and the length. */
const ACL_HEADER_BYTES = 5;
/** The length and the channel. */
const L2CAP_HEADER_BYTES = 4;
/** Every LE controller accepts this much data in one packet. */
const MIN_ACL_DATA_BYTES = 27;

/** Queues an L2CAP packet for the link with `handle`, and flushes the queue. */
export type SendAcl = (handle: number, channel: number, data: Buffer) => void;

/**
 * A link that occupies no buffer may use any free one. Any other link must leave one buffer for each idle link and one
 * for a new link, up to half of the total.
 */
function canUseBuffer({ _aclConnections: links }: Hci, totalCount: number, occupiedCount: number): boolean {
  let freeCount = totalCount;
  let idleLinkCount = 0;
  for (const { pending } of links.values()) {
    freeCount -= pending;
    if (pending === 0) idleLinkCount++;
  }
  const reservedCount = occupiedCount === 0 ? 0 : Math.min(idleLinkCount + 1, totalCount >> 1);
  return freeCount > reservedCount;
}

/**
 * Replaces noble's `flushAcl` with one that shares the controller's ACL buffers among the links. A packet occupies its
 * buffer until the device acknowledges it, so with noble's single queue, an upload to a stalled device blocks all links.
 * @param onFlushed - Called after each flush. noble also flushes whenever the controller frees a buffer.
 * @returns A replacement for noble's `writeAclDataPkt`, which queues its packet asynchronously.
 */
export function installFairAclQueue(hci: Hci, onFlushed: () => void): SendAcl {
  let buffers = { length: MIN_ACL_DATA_BYTES, num: 0 };
  hci.flushAcl = () => {
    let blockedHandles: Set<number> | undefined;
    let index = 0;
    while (index < hci._aclQueue.length) {
      const { handle, packet } = hci._aclQueue[index]!;
      const link = hci._aclConnections.get(handle);
      if (link && (blockedHandles?.has(handle) || !canUseBuffer(hci, buffers.num, link.pending))) {
        // Later packets of this link must not overtake this one.
        blockedHandles ??= new Set();
        blockedHandles.add(handle);
        index++;
        continue;
      }
      hci._aclQueue.splice(index, 1);
      if (!link) continue;
      link.pending++;
      hci._socket.write(packet);
    }
    onFlushed();
  };
  // noble updates this object in place when it reads the buffer size again.
  void hci.getAclBuffers().then((controllerBuffers) => {
    buffers = controllerBuffers;
    hci.flushAcl();
  });

  return (handle, channel, data) => {
    // The offset in `data` of each fragment's first byte. It is negative for the first, which has the L2CAP header.
    for (let offset = -L2CAP_HEADER_BYTES; offset < data.length; offset += buffers.length) {
      const length = Math.min(data.length - offset, buffers.length);
      const packet = Buffer.allocUnsafe(ACL_HEADER_BYTES + length);
      packet[0] = ACL_PACKET_TYPE;
      packet.writeUInt16LE(offset < 0 ? handle : handle | CONTINUATION_FLAG, 1);
      packet.writeUInt16LE(length, 3);
      if (offset < 0) packet.writeUInt32LE((channel << 16) | data.length, ACL_HEADER_BYTES);
      data.copy(packet, ACL_HEADER_BYTES + Math.max(0, -offset), Math.max(0, offset));
      hci._aclQueue.push({ handle, packet });
    }
    hci.flushAcl();
  };
}
