// Verifies the CRC of link-layer packets, for sniffers that store packets without checking them, as an Ubertooth does.
import { readUint24, readUint8 } from './bytes.ts';
import type { Container } from './containers/container.ts';
import { type LinkLayerPacket, getPayloadOffset, parseLinkLayerPacket } from './link-layer-packet.ts';

/** The polynomial of the Core Specification (Vol 6, Part B, 3.1.1), with its bits reversed. */
const REVERSED_POLYNOMIAL = 0xda6000;
const CRC_BYTES = 3;
/** Bounds memory use, because in a corrupt file every packet has its own access address and CRCInit. */
const MAX_CANDIDATE_COUNT = 100_000;

const getCrcOffset = (packet: LinkLayerPacket): number => getPayloadOffset(packet) + readUint8(packet.pdu, 1);

function reverseBits(value: number): number {
  let result = 0;
  for (let bit = 0; bit < 24; bit++) result = (result << 1) | ((value >> bit) & 1);
  return result;
}

/** Runs the CRC backwards, and returns the CRCInit for which the packet is valid. Undefined if the CRC is incomplete. */
function recoverCrcInit(packet: LinkLayerPacket): number | undefined {
  const { pdu } = packet;
  const crcOffset = getCrcOffset(packet);
  if (pdu.length < crcOffset + CRC_BYTES) return undefined;
  let state = readUint24(pdu, crcOffset);
  for (let offset = crcOffset - 1; offset >= 0; offset--) {
    for (let bit = 0; bit < 8; bit++) state = state & 0x800000 ? ((state ^ REVERSED_POLYNOMIAL) << 1) | 1 : state << 1;
    state ^= pdu[offset]!;
  }
  return reverseBits(state);
}

interface CrcStatistics {
  /** False if the tool that wrote the file omitted every CRC, or wrote zeros instead. */
  hasCrcs: boolean;
  /** By access address, the CRCInit that most packets agree on. Absent unless at least two do. */
  crcInits: Map<number, number>;
}

function collectStatistics(container: Container): CrcStatistics {
  const statistics: CrcStatistics = { hasCrcs: false, crcInits: new Map() };
  const packetCounts = new Map<string, number>();
  container.readPackets((record) => {
    const packet = parseLinkLayerPacket(record);
    if (!packet || packet.hasBadCrc !== undefined) return;
    const crcInit = recoverCrcInit(packet);
    if (crcInit === undefined) return;
    const { accessAddress, pdu } = packet;
    statistics.hasCrcs ||= readUint24(pdu, getCrcOffset(packet)) !== 0;
    const key = `${accessAddress} ${crcInit}`;
    const count = (packetCounts.get(key) ?? 0) + 1;
    if (count > 1 || packetCounts.size < MAX_CANDIDATE_COUNT) packetCounts.set(key, count);
    const highestCount = packetCounts.get(`${accessAddress} ${statistics.crcInits.get(accessAddress)}`) ?? 1;
    if (count > highestCount) statistics.crcInits.set(accessAddress, crcInit);
  });
  return statistics;
}

/** Checks the packets of one file. The first check reads the whole file, to infer each connection's CRCInit. */
export class CrcChecker {
  readonly #container: Container;
  #statistics?: CrcStatistics;

  constructor(container: Container) {
    this.#container = container;
  }

  /**
   * Returns whether the CRC of `packet` is wrong, or cannot be confirmed although the file has CRCs.
   * @param crcInit - Undefined if the connection's CONNECT_IND is not in the file.
   */
  hasBadCrc(packet: LinkLayerPacket, crcInit: number | undefined): boolean {
    this.#statistics ??= collectStatistics(this.#container);
    if (!this.#statistics.hasCrcs) return false;
    const recoveredInit = recoverCrcInit(packet);
    return (
      recoveredInit === undefined || recoveredInit !== (crcInit ?? this.#statistics.crcInits.get(packet.accessAddress))
    );
  }
}
