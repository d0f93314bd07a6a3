import { randomBytes } from 'node:crypto';
import { framings } from 'blueproxy';
import type { Fork } from '../../packages/transport-noble/test/harness/index.ts';
import { type ReportRow, getMedian } from './report.ts';
import { MTU, type Endpoint, BenchmarkFixture, measuredCharacteristic } from './fixture.ts';

const LINK_TIMING = { interval: 8, packetsPerEvent: 4 };
const PACKET_BYTES = MTU - 3;
const ROUND_COUNT = 3;
const message = randomBytes(64 * 1024);
const PACKET_COUNT = Math.ceil(message.length / PACKET_BYTES);

interface Upload {
  /** The share of the link's packet slots that were used, from the call to the last packet's arrival. */
  utilization: number;
  isIntact: boolean;
  /** The maximum number of packets that were written but not yet received, and so had to be buffered. */
  backlog: number;
}

/** Time is counted in connection events, so a late timer on a busy machine does not count against either side. */
async function measureUpload(endpoint: Endpoint, send: (onWritten: () => void) => Promise<void>): Promise<Upload> {
  const link = endpoint.device.adapter.lastLink!;
  const receivedPackets: Uint8Array[] = [];
  let writtenCount = 0;
  let backlog = 0;
  const start = link.events;
  const end = new Promise<number>((resolve) => {
    const timer = setTimeout(resolve, 10_000, Infinity);
    endpoint.onWrite = (bytes) => {
      receivedPackets.push(bytes);
      if (receivedPackets.length < PACKET_COUNT) return;
      clearTimeout(timer);
      resolve(link.events);
    };
  });
  await send(() => {
    writtenCount++;
    backlog = Math.max(backlog, writtenCount - receivedPackets.length);
  });
  const slots = ((await end) - start) * LINK_TIMING.packetsPerEvent;
  return { utilization: PACKET_COUNT / slots, isIntact: message.equals(Buffer.concat(receivedPackets)), backlog };
}

export async function measureUploads(fork: Fork): Promise<ReportRow[]> {
  const fixture = new BenchmarkFixture(fork, LINK_TIMING);
  const [rawEndpoint, proxyEndpoint] = [await fixture.createRawEndpoint(), await fixture.createProxyEndpoint()];
  const channel = proxyEndpoint.peripheral.channel({ write: measuredCharacteristic, framing: framings.raw });
  for (let i = 0; i < 2; i++) await proxyEndpoint.peripheral.characteristic(measuredCharacteristic).read();

  const raw: Upload[] = [];
  const proxy: Upload[] = [];
  for (let round = 0; round < ROUND_COUNT; round++) {
    raw.push(
      await measureUpload(rawEndpoint, async (onWritten) => {
        for (let offset = 0; offset < message.length; offset += PACKET_BYTES) {
          await rawEndpoint.characteristic.writeAsync(message.subarray(offset, offset + PACKET_BYTES), true);
          onWritten();
        }
      }),
    );
    proxy.push(await measureUpload(proxyEndpoint, (onProgress) => channel.send(message, { onProgress })));
  }
  await fixture.close();

  const createRow = (
    work: string,
    target: string,
    summarize: (uploads: Upload[]) => number,
    meetsTarget: (value: number) => boolean,
  ): ReportRow => {
    const formatSummary = (uploads: Upload[]): string => String(Number(summarize(uploads).toFixed(3)));
    return {
      work: `64 KiB upload: ${work}`,
      raw: formatSummary(raw),
      blueproxy: formatSummary(proxy),
      target,
      isMet: meetsTarget(summarize(proxy)),
    };
  };
  return [
    createRow(
      "share of the link's packet limit",
      '>= 0.95',
      (uploads) => getMedian(uploads.map(({ utilization }) => utilization)),
      (utilization) => utilization >= 0.95,
    ),
    createRow(
      'rounds with bytes lost',
      '0',
      (uploads) => uploads.filter(({ isIntact }) => !isIntact).length,
      (count) => count === 0,
    ),
    // The controller's 8 buffers, and one connection event's packets inside the device's stack.
    createRow(
      'most packets buffered',
      '<= 12',
      (uploads) => Math.max(...uploads.map(({ backlog }) => backlog)),
      (maxBacklog) => maxBacklog <= 12,
    ),
  ];
}
