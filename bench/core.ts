// Memory and scale of the core, on the mock transport.
import { setImmediate as yieldToEventLoop, setTimeout as sleep } from 'node:timers/promises';
import {
  CentralManagerProxy,
  GattServer,
  type AdvertisingReport,
  type Transport,
  codecs,
  defineCharacteristic,
} from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';

const level = defineCharacteristic({
  service: '180f',
  uuid: '2a19',
  properties: ['read', 'notify'],
  codec: codecs.uint8,
});
const createServer = (): GattServer<{ level: typeof level }> => new GattServer({ level }, { level: { value: 1 } });

async function measureHeapMegabytes(): Promise<number> {
  // Weakly held entries are swept between collections, in tasks of their own.
  for (let round = 0; round < 5; round++) {
    await sleep(50);
    gc!();
  }
  return process.memoryUsage().heapUsed / 1e6;
}

async function measureReconnectHeapGrowth(): Promise<number> {
  const transport = new MockTransport();
  const server = createServer();
  const device = transport.add(server);
  await using central = new CentralManagerProxy(transport);
  const peripheral = central.peripheral(device.id);
  const proxy = peripheral.characteristic(level);
  let notificationCount = 0;
  peripheral.onConnect(async (gatt) => {
    await gatt.characteristic(level).read();
  });
  await proxy.subscribe(() => notificationCount++);
  async function runReconnectCycles(count: number): Promise<void> {
    for (let cycle = 0; cycle < count; cycle++) {
      device.dropLink();
      await proxy.read();
      await server.update('level', 2);
    }
  }
  // Enough cycles to fill the mock's bounded list of calls.
  await runReconnectCycles(2000);
  const before = await measureHeapMegabytes();
  await runReconnectCycles(10_000);
  if (notificationCount !== 12_000) throw new Error(`${notificationCount} notifications arrived, not 12,000`);
  return (await measureHeapMegabytes()) - before;
}

async function measureScanHeapGrowth(): Promise<number> {
  let emitReport: (report: AdvertisingReport) => void;
  const transport: Transport = {
    open: async (onState) => onState('poweredOn'),
    async scan(onReport) {
      emitReport = onReport;
    },
    connect: () => Promise.reject(new Error('This transport only scans')),
    close: async () => {},
  };
  await using central = new CentralManagerProxy(transport);
  const results = await central.scan({}, { duration: Infinity });
  let addressCount = 0;
  async function reportNewAddresses(count: number): Promise<void> {
    for (const end = addressCount + count; addressCount < end; addressCount++) {
      const id = addressCount.toString(16).padStart(12, '0');
      const manufacturerData = new Map([[76, new Uint8Array(20)]]);
      emitReport({
        id,
        advertisement: { name: `Phone ${addressCount}`, services: [], manufacturerData, serviceData: new Map() },
      });
      if ((await results.next()).value?.peripheral.id !== id) throw new Error(`${id} was not reported`);
      if (addressCount % 100 === 0) await yieldToEventLoop();
    }
  }
  await reportNewAddresses(20_000);
  const before = await measureHeapMegabytes();
  await reportNewAddresses(1_000_000);
  return (await measureHeapMegabytes()) - before;
}

/** CPU milliseconds to scan for, connect to, subscribe to, and read 1,000 peripherals, with one link loss each. */
async function measureCpuTime(centralCount: number): Promise<number> {
  gc!();
  const start = process.cpuUsage();
  const work = async (): Promise<void> => {
    const transport = new MockTransport();
    const devices = Array.from({ length: 1000 / centralCount }, () => transport.add(createServer()));
    await using central = new CentralManagerProxy(transport);
    const proxies = [];
    for await (const { peripheral } of await central.scan()) {
      proxies.push(peripheral.characteristic(level));
      if (proxies.length === devices.length) break;
    }
    await Promise.all(proxies.map((proxy) => proxy.subscribe(() => {})));
    for (let round = 0; round < 10; round++) {
      if (round === 5) for (const device of devices) device.dropLink();
      await Promise.all(proxies.map((proxy) => proxy.read()));
    }
  };
  await Promise.all(Array.from({ length: centralCount }, work));
  const { user, system } = process.cpuUsage(start);
  return (user + system) / 1000;
}

async function measureScalingRatio(): Promise<number> {
  const ratios: number[] = [];
  for (let round = 0; round < 9; round++) ratios.push((await measureCpuTime(1)) / (await measureCpuTime(10)));
  return ratios.toSorted((a, b) => a - b)[4]!;
}

for (const [work, measure, limit, unit] of [
  ['heap growth over 10,000 link losses and reconnections', measureReconnectHeapGrowth, 2, ' MB'],
  ['heap growth over a scan that receives a million addresses', measureScanHeapGrowth, 2, ' MB'],
  ['one central with 1,000 peripherals against ten with 100', measureScalingRatio, 1.5, ''],
] as const) {
  const result = await measure();
  console.log(`${work}: ${result.toFixed(2)}${unit} (at most ${limit}${unit}: ${result <= limit ? 'met' : 'missed'})`);
}
