import type { Fork } from '../../packages/transport-noble/test/harness/index.ts';
import { type ReportRow, getMedian } from './report.ts';
import { type Endpoint, BenchmarkFixture, measuredCharacteristic } from './fixture.ts';

const WARM_UP_ROUND_COUNT = 100;
const ROUND_COUNT = 401;
const READ_COUNT = 100;
const NOTIFICATION_COUNT = 200;

type Round = () => Promise<void>;

async function measureDuration(round: Round): Promise<number> {
  const start = performance.now();
  await round();
  return performance.now() - start;
}

/** Short rounds in pairs, in alternating order. The ratio is the median over the pairs, so other load cancels out. */
async function compareRates(work: string, count: number, target: number, raw: Round, proxy: Round): Promise<ReportRow> {
  const pairs: [raw: number, proxy: number][] = [];
  for (let round = -WARM_UP_ROUND_COUNT; round < ROUND_COUNT; round++) {
    const [first, second] = round % 2 ? [raw, proxy] : [proxy, raw];
    const times: [number, number] = [await measureDuration(first), await measureDuration(second)];
    if (round >= 0) pairs.push(first === raw ? times : [times[1], times[0]]);
  }
  const formatRate = (side: 0 | 1): string =>
    String(Math.round((1000 * count) / getMedian(pairs.map((pair) => pair[side]))));
  const ratio = getMedian(pairs.map(([rawTime, proxyTime]) => rawTime / proxyTime));
  const blueproxy = `${formatRate(1)} (ratio ${ratio.toFixed(3)})`;
  return { work, raw: formatRate(0), blueproxy, target: `ratio >= ${target}`, isMet: ratio >= target };
}

export async function measureReads(fork: Fork): Promise<ReportRow> {
  const fixture = new BenchmarkFixture(fork);
  const { characteristic } = await fixture.createRawEndpoint();
  const proxy = (await fixture.createProxyEndpoint()).peripheral.characteristic(measuredCharacteristic);
  const row = await compareRates(
    'sequential reads a second',
    READ_COUNT,
    0.9,
    async () => {
      for (let i = 0; i < READ_COUNT; i++) await characteristic.readAsync();
    },
    async () => {
      for (let i = 0; i < READ_COUNT; i++) await proxy.read();
    },
  );
  await fixture.close();
  return row;
}

/** The device sends 20 bytes at a time, as fast as its stack allows. A round ends when the listener has received them all. */
function createNotificationBurst({ server }: Endpoint): { listener(): void; round: Round } {
  const value = new Uint8Array(20);
  let remainingCount = 0;
  let finish: () => void;
  return {
    listener() {
      remainingCount--;
      if (remainingCount === 0) finish();
    },
    async round() {
      remainingCount = NOTIFICATION_COUNT;
      const allReceived = new Promise<void>((resolve) => (finish = resolve));
      for (let i = 0; i < NOTIFICATION_COUNT; i++) await server.update(measuredCharacteristic.uuid, value);
      await allReceived;
    },
  };
}

export async function measureNotifications(fork: Fork): Promise<ReportRow> {
  const fixture = new BenchmarkFixture(fork);
  const [rawEndpoint, proxyEndpoint] = [await fixture.createRawEndpoint(), await fixture.createProxyEndpoint()];
  const [raw, proxy] = [createNotificationBurst(rawEndpoint), createNotificationBurst(proxyEndpoint)];
  await rawEndpoint.characteristic.on('data', raw.listener).subscribeAsync();
  await proxyEndpoint.peripheral.characteristic(measuredCharacteristic).subscribe(proxy.listener);
  const row = await compareRates('notifications a second', NOTIFICATION_COUNT, 0.9, raw.round, proxy.round);
  await fixture.close();
  return row;
}
