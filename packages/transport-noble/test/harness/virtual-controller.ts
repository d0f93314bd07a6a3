import { EventEmitter } from 'node:events';
import type { VirtualLink, LinkEnd } from './virtual-link.ts';
import { runCommand } from './commands.ts';
import { COMMAND, PACKET, type PacketField, STATUS, packFields, encodeUint16, encodeAddress } from './packets.ts';

export interface VirtualControllerOptions {
  /** Such as 'aa:bb:cc:dd:ee:ff'. Default: 02:00:00:00:00:01, then :02, in order of creation. */
  address?: string;
  maxConnections?: number;
  /** The handle of the first link. Default: 0x40. Many real controllers start at 0. */
  firstHandle?: number;
  /** The size of each transmit buffer in bytes. Default: 251. */
  aclLength?: number;
  /** The number of transmit buffers. Default: 8. */
  aclBuffers?: number;
  /** The RSSI at which other controllers receive this one, in dBm. Default: -50. */
  rssi?: number;
  /** Whether LE Create Connection stops scanning, without any event. */
  haltsScanToConnect?: boolean;
  /** Whether the host's socket imitates the kernel's, including the native addon's handling of its file descriptor. */
  kernelSocket?: boolean;
  /** The error that the host's socket gets instead of a working adapter. */
  fault?: 'no-bluetooth' | 'no-adapter' | 'no-permission';
}

const EMPTY_DATA: Buffer = Buffer.alloc(0);

/**
 * A virtual LE controller. It exchanges HCI packets with one host, through `write` and 'data' events.
 * It supports only legacy advertising and public addresses, and compares keys without encrypting anything.
 */
export class VirtualController extends EventEmitter {
  readonly wireAddress: Buffer;
  readonly ends = new Map<number, LinkEnd>();
  lastLink?: VirtualLink;
  /** With `kernelSocket`: the socket methods that were called after the file descriptor was closed. */
  readonly callsAfterClose: string[] = [];
  powered = true;
  inRange = true;
  rssi: number;
  isActiveScan = false;
  scan?: { filterDuplicates: boolean; reported: Set<VirtualController> };
  initiating?: { peer: Buffer; timing: Buffer };
  advertising = false;
  advertisingType = 0;
  advertisingData = EMPTY_DATA;
  scanResponse = EMPTY_DATA;

  /** Return an HCI status to reject the command, or 'ignore' to send no response. */
  onCommand?: (opcode: number, parameters: Buffer) => number | 'ignore' | undefined;
  /** Receives the first fragment of each ATT PDU for this host. Return true to discard the PDU. */
  onAttIn?: (pdu: Buffer, reply: (pdu: Uint8Array) => void) => boolean;
  /** Receives the first fragment of each ATT PDU from this host, and may modify it. */
  onAttOut?: (pdu: Buffer) => void;
  readonly options: VirtualControllerOptions & { address: string };

  constructor(options: VirtualControllerOptions & { address: string }) {
    super();
    this.options = options;
    this.wireAddress = encodeAddress(options.address);
    this.rssi = options.rssi ?? -50;
  }

  /** The peripheral id of this controller, as a central reports it. */
  get id(): string {
    return this.options.address.replaceAll(':', '').toLowerCase();
  }

  get links(): VirtualLink[] {
    return [...this.ends.values()].map((end) => end.link);
  }

  /** Ends every link. Both hosts receive a supervision timeout. */
  dropLinks(): void {
    for (const link of this.links) link.drop();
  }

  /** Clears all state. The host receives no event for its links, and their peers receive a supervision timeout. */
  reset(): void {
    for (const link of this.links) link.end((end) => (end.adapter === this ? undefined : STATUS.timeout));
    this.scan = undefined;
    this.initiating = undefined;
    this.isActiveScan = false;
    this.advertising = false;
    this.advertisingType = 0;
    this.advertisingData = EMPTY_DATA;
    this.scanResponse = EMPTY_DATA;
  }

  /** The host receives no event, except that on the kernel's socket it sees the kernel's Reset at power-on. */
  setPowered(isPowered: boolean): void {
    const isPoweringOn = isPowered && !this.powered;
    this.powered = isPowered;
    if (!isPowered) this.reset();
    if (isPoweringOn && this.options.kernelSocket) this.event(0x0e, 1, encodeUint16(COMMAND.reset), STATUS.ok);
  }

  /** Reuses handles, as real controllers do. */
  getFreeHandle(): number {
    let handle = this.options.firstHandle ?? 0x40;
    while (this.ends.has(handle)) handle++;
    return handle;
  }

  /** Delivers one packet per macrotask, because host stacks attach listeners in the microtasks between packets. */
  deliver(packet: Buffer): void {
    if (this.powered) setImmediate(() => this.powered && this.emit('data', packet));
  }

  event(code: number, ...fields: PacketField[]): void {
    const parameters = packFields(...fields);
    this.deliver(packFields(PACKET.event, code, parameters.length, parameters));
  }

  sendLeEvent(subevent: number, ...fields: PacketField[]): void {
    this.event(0x3e, subevent, ...fields);
  }

  /** Sends one advertising report to the host. `type` 0 is connectable, 3 is non-connectable, and 4 is a scan response. */
  sendAdvertisingReport(address: Buffer, type: number, data: Uint8Array, rssi = -50): void {
    this.sendLeEvent(0x02, 1, type, 0, address, data.length, data, rssi & 0xff);
  }

  receiveAdvertisement(advertiser: VirtualController): void {
    if (!this.scan || (this.scan.filterDuplicates && this.scan.reported.has(advertiser))) return;
    this.scan.reported.add(advertiser);
    const { wireAddress: address, advertisingType: type, rssi } = advertiser;
    this.sendAdvertisingReport(address, type, advertiser.advertisingData, rssi);
    if (this.isActiveScan && type !== 3) this.sendAdvertisingReport(address, 4, advertiser.scanResponse, rssi);
  }

  /** Receives one complete HCI packet from the host. */
  write(packet: Buffer): void {
    if (!this.powered) return;
    const header = packet.readUInt16LE(1);
    if (packet[0] === PACKET.command) return runCommand(this, header, Buffer.from(packet.subarray(4)));
    // A packet is discarded if it is longer than a buffer, or if no buffer is free.
    const { aclLength = 251, aclBuffers = 8 } = this.options;
    let occupiedBufferCount = 0;
    for (const { outbox } of this.ends.values()) {
      for (const { isInjected } of outbox) if (!isInjected) occupiedBufferCount++;
    }
    if (occupiedBufferCount >= aclBuffers || packet.length - 5 > aclLength) return;
    const end = this.ends.get(header & 0x0fff);
    const isFirst = ((header >> 12) & 3) !== 1;
    end?.link.send(end, { isFirst, data: Buffer.from(packet.subarray(5)) });
  }
}
