import { PACKET, type PacketField, STATUS, packFields, encodeUint16 } from './packets.ts';

const ATT_CID = 4;
const ATT_REQUEST_OPCODES = new Set([0x02, 0x04, 0x06, 0x08, 0x0a, 0x0c, 0x0e, 0x10, 0x12, 0x16, 0x18, 0x20]);

export interface LinkTiming {
  /** Milliseconds between connection events. With 0, packets are delivered immediately. */
  interval: number;
  /** The maximum number of packets per connection event, in each direction. */
  packetsPerEvent: number;
}

/** The members of `VirtualController` that a link uses. */
export interface LinkController {
  readonly wireAddress: Buffer;
  readonly ends: Map<number, LinkEnd>;
  rssi: number;
  lastLink?: VirtualLink;
  onAttIn?: (pdu: Buffer, reply: (pdu: Uint8Array) => void) => boolean;
  onAttOut?: (pdu: Buffer) => void;
  getFreeHandle(): number;
  deliver(packet: Buffer): void;
  event(code: number, ...fields: PacketField[]): void;
  sendLeEvent(subevent: number, ...fields: PacketField[]): void;
}

interface Fragment {
  isFirst: boolean;
  data: Buffer;
  /** Created by the harness, so the host receives no Number Of Completed Packets event for it. */
  isInjected?: boolean;
}

/** One adapter's end of a link. */
export class LinkEnd {
  readonly outbox: Fragment[] = [];
  /** Whether the remaining fragments of an intercepted PDU are being discarded. */
  isDiscarding = false;
  readonly link: VirtualLink;
  readonly adapter: LinkController;
  readonly handle: number;

  constructor(link: VirtualLink, adapter: LinkController, handle: number) {
    this.link = link;
    this.adapter = adapter;
    this.handle = handle;
  }

  get peer(): LinkEnd {
    return this === this.link.central ? this.link.peripheral : this.link.central;
  }
}

/** A connection between two adapters. */
export class VirtualLink {
  readonly central: LinkEnd;
  readonly peripheral: LinkEnd;
  /** The number of ATT requests that the central has sent, which is the number of round trips. */
  attRequests = 0;
  /** The number of connection events so far, if `interval` is not 0. */
  events = 0;
  key?: Buffer;
  /** Simulates the edge of range: the link stays up, but no packet is delivered, and packets keep their buffers. */
  isStalled = false;
  #hasEnded = false;
  readonly #timer?: NodeJS.Timeout;
  readonly timing: Buffer;

  constructor(
    central: LinkController,
    peripheral: LinkController,
    timing: Buffer,
    { interval, packetsPerEvent }: LinkTiming,
  ) {
    this.timing = timing;
    this.central = new LinkEnd(this, central, central.getFreeHandle());
    this.peripheral = new LinkEnd(this, peripheral, peripheral.getFreeHandle());
    this.ends.forEach(({ adapter, handle, peer }, role) => {
      adapter.ends.set(handle, peer.peer);
      adapter.lastLink = this;
      adapter.sendLeEvent(0x01, STATUS.ok, encodeUint16(handle), role, 0, peer.adapter.wireAddress, timing, 0);
    });
    if (!interval) return;
    this.#timer = setInterval(() => {
      this.events++;
      for (const end of this.ends) this.#transmit(end, packetsPerEvent);
    }, interval).unref();
  }

  get ends(): LinkEnd[] {
    return [this.central, this.peripheral];
  }

  send(sender: LinkEnd, fragment: Fragment): void {
    sender.outbox.push(fragment);
    if (!this.#timer) this.#transmit(sender, Infinity);
  }

  /** Sends a PDU from one end, bypassing the host of that end. */
  inject(sender: LinkEnd, pdu: Uint8Array, cid = ATT_CID): void {
    if (this.#hasEnded) return;
    const data = packFields(encodeUint16(pdu.length), encodeUint16(cid), pdu);
    this.send(sender, { isFirst: true, isInjected: true, data });
  }

  /** Each host receives the reason that `getReason` returns for its end, or no event. Queued packets are lost. */
  end(getReason: (end: LinkEnd) => number | undefined): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    clearInterval(this.#timer);
    for (const end of this.ends) {
      end.adapter.ends.delete(end.handle);
      const reason = getReason(end);
      if (reason !== undefined) end.adapter.event(0x05, STATUS.ok, encodeUint16(end.handle), reason);
    }
  }

  drop(reason: number = STATUS.timeout): void {
    this.end(() => reason);
  }

  #transmit(sender: LinkEnd, maxPacketCount: number): void {
    if (this.isStalled) return;
    const receiver = sender.peer;
    let completedCount = 0;
    for (const { isFirst, data, isInjected } of sender.outbox.splice(0, maxPacketCount)) {
      if (!isInjected) completedCount++;
      if (isFirst) receiver.isDiscarding = this.#runAttHooks(sender, data, isInjected);
      if (receiver.isDiscarding) continue;
      receiver.adapter.deliver(
        packFields(
          PACKET.acl,
          encodeUint16(receiver.handle | (isFirst ? 0x2000 : 0x1000)),
          encodeUint16(data.length),
          data,
        ),
      );
    }
    if (completedCount) sender.adapter.event(0x13, 1, encodeUint16(sender.handle), encodeUint16(completedCount));
  }

  /** Returns true if the receiver's `onAttIn` has intercepted the PDU. */
  #runAttHooks(sender: LinkEnd, data: Buffer, isInjected?: boolean): boolean {
    if (data.length <= 4 || data.readUInt16LE(2) !== ATT_CID) return false;
    const pdu = data.subarray(4);
    if (sender === this.central && ATT_REQUEST_OPCODES.has(pdu[0]!)) this.attRequests++;
    if (!isInjected) sender.adapter.onAttOut?.(pdu);
    return sender.peer.adapter.onAttIn?.(pdu, (response) => this.inject(sender.peer, response)) ?? false;
  }
}
