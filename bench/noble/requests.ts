import type { Fork } from '../../packages/transport-noble/test/harness/index.ts';
import type { ReportRow } from './report.ts';
import { type Endpoint, BenchmarkFixture, measuredCharacteristic } from './fixture.ts';

const READ_REQUEST = 0x0a;
const IDLE_WAIT_MS = 1000;

/** Counted at the device, from the MTU exchange to the read itself. */
async function countRequestsToFirstRead({ device }: Endpoint, read: () => Promise<unknown>): Promise<number> {
  let count = NaN;
  device.onAtt = ([opcode]) => {
    if (opcode === READ_REQUEST) count = device.attRequests;
    return undefined;
  };
  await read();
  return count;
}

async function countRequestsForOverlappingReads({ device }: Endpoint, read: () => Promise<unknown>): Promise<number> {
  await read(); // Completes the requests that follow a connection's first operation.
  const before = device.attRequests;
  await Promise.all(Array.from({ length: 100 }, read));
  // Raw noble resolves all pending reads with the first response, while their requests are still queued.
  for (
    let lastCount = before;
    lastCount !== device.attRequests;
    await new Promise((resolve) => setTimeout(resolve, 100))
  ) {
    lastCount = device.attRequests;
  }
  return device.attRequests - before;
}

export async function measureFirstConnection(fork: Fork): Promise<ReportRow[]> {
  const fixture = new BenchmarkFixture(fork);
  const [rawEndpoint, proxyEndpoint] = [await fixture.createRawEndpoint('all'), await fixture.createProxyEndpoint()];
  const proxy = proxyEndpoint.peripheral.characteristic(measuredCharacteristic);
  const measureRow = async (
    work: string,
    maxCount: number,
    count: typeof countRequestsForOverlappingReads,
  ): Promise<ReportRow> => {
    const raw = await count(rawEndpoint, () => rawEndpoint.characteristic.readAsync());
    const proxyCount = await count(proxyEndpoint, () => proxy.read());
    return {
      work,
      raw: String(raw),
      blueproxy: String(proxyCount),
      target: `<= ${maxCount}`,
      isMet: proxyCount <= maxCount,
    };
  };
  const rows = [
    await measureRow('ATT requests from connect to first read', 7, countRequestsToFirstRead),
    await measureRow('ATT requests for 100 overlapping reads', 1, countRequestsForOverlappingReads),
  ];
  await fixture.close();
  return rows;
}

/** Raw noble discovers only the one service here, which is its fastest way. It never subscribes to Service Changed. */
export async function measureSecondConnection(fork: Fork): Promise<ReportRow[]> {
  const fixture = new BenchmarkFixture(fork);
  const [rawEndpoint, proxyEndpoint] = [await fixture.createRawEndpoint('one'), await fixture.createProxyEndpoint()];
  const { peripheral, device } = proxyEndpoint;
  const proxy = peripheral.characteristic(measuredCharacteristic);
  await proxy.read();
  const rows: ReportRow[] = [];
  const addRow = (work: string, maxCount: number, raw: number | string, proxyCount: number): void =>
    void rows.push({
      work,
      raw: String(raw),
      blueproxy: String(proxyCount),
      target: `<= ${maxCount}`,
      isMet: proxyCount <= maxCount,
    });

  await (await rawEndpoint.reconnect()).readAsync();
  await peripheral.disconnect();
  await proxy.read();
  addRow('second connection: ATT requests to first read', 4, rawEndpoint.device.attRequests, device.attRequests);

  await (await rawEndpoint.reconnect()).subscribeAsync();
  await peripheral.disconnect();
  await proxy.subscribe(() => {});
  const countToNotifications = device.attRequests;
  addRow('second connection: ATT requests to notifications', 5, rawEndpoint.device.attRequests, countToNotifications);

  await new Promise((resolve) => setTimeout(resolve, IDLE_WAIT_MS));
  if (!device.signalServicesChanged()) throw new Error('The idle link did not subscribe to Service Changed');
  addRow('then, while idle: Service Changed and rediscovery', 5, '-', device.attRequests - countToNotifications);
  await fixture.close();
  return rows;
}
