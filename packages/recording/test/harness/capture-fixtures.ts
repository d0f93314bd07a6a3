import { type RecordedDevice, readCapture } from 'blueproxy/recording';
import {
  type HciPacket,
  type LinkLayerPacket,
  buildBtsnoop,
  buildPcap,
  buildPcapng,
  buildPklg,
  createKettleLog,
  createAclPackets,
  toHciFrames,
  toSnifferFrames,
} from './captures.ts';

export const ADDRESS_A = 'aa:00:00:00:00:01';
export const ADDRESS_B = 'bb:00:00:00:00:02';
/** Formats each event as `kind handle hex !attCode`. */
export const formatEvents = (device: RecordedDevice) =>
  device.events.map(({ kind, handle, hex, attCode }) =>
    [kind, handle, hex, attCode && `!${attCode}`].filter(Boolean).join(' '),
  );
export const readHciPackets = (packets: HciPacket[]) => readCapture(buildBtsnoop(packets));
export const readTrace = (trace: string[]) => readHciPackets(createAclPackets(1, trace)).devices[0];
export const readSnifferPackets = (packets: LinkLayerPacket[], linkType: 251 | 256 | 272 = 272) =>
  readCapture(buildPcapng(toSnifferFrames(packets, linkType), linkType));

const log = createKettleLog();
/** The same kettle session in each HCI container format. */
export const FILES = {
  "Android's btsnoop": buildBtsnoop(log),
  "PacketLogger's btsnoop": buildBtsnoop(log, 1001),
  btmon: buildBtsnoop(log, 2001),
  pklg: buildPklg(log),
  'big-endian pklg': buildPklg(log, false),
  pcap: buildPcap(toHciFrames(log, 201), 201),
  'big-endian pcap in nanoseconds': buildPcap(toHciFrames(log, 201), 201, {
    isLittleEndian: false,
    hasNanoseconds: true,
  }),
  'pcap without directions': buildPcap(toHciFrames(log, 187), 187),
  "pcapng from BlueZ's monitor": buildPcapng(toHciFrames(log, 254), 254),
  'big-endian pcapng': buildPcapng(toHciFrames(log, 201), 201, false),
};
export const KETTLE_EVENTS = [
  'read 3 57',
  'write 9 0100',
  'subscribe 8',
  'write 6 0164',
  'notification 8 8114',
  'notification 8 8164',
];
