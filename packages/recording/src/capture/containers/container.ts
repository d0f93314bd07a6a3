import type { Recording } from '../../format/recording.ts';

/** One record of a capture file. */
export interface Packet {
  /** The pcap link type, which identifies the format of `data`. */
  linkType: number;
  /** The timestamp, relative to an arbitrary origin. */
  timeMs: number;
  data: Uint8Array;
  /** Whether the logger stored only the start of the packet. */
  isTruncated: boolean;
  /** The adapter or capture interface. Connection handles are unique only within one adapter. */
  adapterIndex?: number;
  /** The H4 packet type, if it is in the record's header and not in the first byte of `data`. */
  hciType?: number;
  /** Whether the capturing side sent the packet, if the file records the direction. */
  isSent?: boolean;
}

/** A capture file whose format has been detected. */
export interface Container {
  readonly format: NonNullable<Recording['capture']>;
  /** Calls `onPacket` for each record. Returns the offset at which the last complete record ends. */
  readPackets(onPacket: (packet: Packet) => void): number;
}

export const LINK_TYPE = {
  /** The private-use number of the nRF Sniffer before 272 was assigned. */
  legacyNordic: 157,
  h4: 187,
  /** Per-Packet Information, which an Ubertooth puts before a link-layer packet. */
  ppi: 192,
  h4WithDirection: 201,
  linkLayer: 251,
  monitor: 254,
  linkLayerWithHeader: 256,
  nordic: 272,
} as const;

export const HCI_TYPE = { other: 0, acl: 2, event: 4 } as const;

const MONITOR_OPCODE = { event: 3, aclSent: 4, aclReceived: 5 };

/** Converts an opcode of BlueZ's monitor protocol to a packet type and a direction. */
export function parseMonitorOpcode(opcode: number): Pick<Packet, 'hciType' | 'isSent'> {
  if (opcode === MONITOR_OPCODE.event) return { hciType: HCI_TYPE.event, isSent: false };
  const isSent = opcode === MONITOR_OPCODE.aclSent;
  const isAcl = isSent || opcode === MONITOR_OPCODE.aclReceived;
  return { hciType: isAcl ? HCI_TYPE.acl : HCI_TYPE.other, isSent };
}
