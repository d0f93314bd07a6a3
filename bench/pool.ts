// Benchmarks a pool of simulated proxies on loopback. The proxies and their devices run in this process too, so the times
// are an upper bound on the library's share, and say nothing about real hardware.
import { setImmediate as yieldToEventLoop, setTimeout as sleep } from 'node:timers/promises';
import { CentralManagerProxy, GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { PoolTransport } from 'blueproxy/pool';
import { encodePlaintextFrame } from '../packages/transport-esphome/src/wire/frames.ts';
import { FIELD, MESSAGE } from '../packages/transport-esphome/src/wire/messages.ts';
import { encode } from '../packages/transport-esphome/src/wire/protobuf.ts';
import { ProxyHarness, type SimulatedDevice } from '../packages/transport-esphome/test/harness/index.ts';
import { getMedian } from './noble/report.ts';

const PROXY_COUNT = 20;
const SLOTS_PER_PROXY = 3;
const DEVICE_COUNT = 500;
const REPORTS_PER_MESSAGE = 10;
const REPORT_COUNT = 40_000;
const FAILOVER_TARGET_MS = 10_000;
/** Allows 10% for measurement noise. */
const MAX_COST_RATIO = 1.1;

const reading = defineCharacteristic({
  service: 0x181a,
  uuid: 0x2a6e,
  properties: ['read', 'notify'],
  codec: codecs.uint16,
});

function printResult(description: string, result: string, target: string, isTargetMet: boolean): void {
  console.log(`${description.padEnd(68)}${result.padEnd(26)}${target.padEnd(14)}${isTargetMet ? 'met' : 'missed'}`);
}

const formatSeconds = (ms: number): string => `${(ms / 1000).toFixed(1)} s`;

/** Resolves with true when `condition` returns true, or with false after `timeoutMs`. */
async function waitUntil(condition: () => boolean, timeoutMs = 30_000): Promise<boolean> {
  const deadline = performance.now() + timeoutMs;
  while (!condition()) {
    if (performance.now() > deadline) return false;
    await sleep(10);
  }
  return true;
}

/**
 * Creates a ring of encrypted proxies that alternate between new and old firmware. Each sensor is in range of its nearest
 * proxy and of `neighborCount` proxies on each side of that one.
 */
async function createProxyRing(sensorCount: number, neighborCount: number, advertisingIntervalMs: number) {
  const harness = new ProxyHarness({ advertisingIntervalMs });
  for (let index = 0; index < PROXY_COUNT; index++) {
    await harness.addProxy({
      firmware: index % 2 ? 'old' : 'new',
      encrypted: true,
      slots: SLOTS_PER_PROXY,
      rssi: null,
    });
  }
  const sensors = Array.from({ length: sensorCount }, (_, index) => {
    const server = new GattServer({ reading }, { reading: { value: index } });
    const device = harness.addDevice(server, { name: `Sensor ${index}` });
    for (let offset = -neighborCount; offset <= neighborCount; offset++) {
      harness.proxies[(index + offset + PROXY_COUNT) % PROXY_COUNT]!.setRssi(device, -50 - 3 * Math.abs(offset));
    }
    return { server, device };
  });
  const transports = harness.proxies.map((proxy, index) => [`proxy${index}`, new EspHomeTransport(proxy.options)]);
  const central = new CentralManagerProxy(new PoolTransport(Object.fromEntries(transports)));
  const getCharacteristic = (device: SimulatedDevice) => central.peripheral(device.id).characteristic(reading);
  return { harness, sensors, getCharacteristic, close: () => central.close().then(() => harness.close()) };
}

async function benchmarkSubscriptions(): Promise<void> {
  const sensorCount = PROXY_COUNT * SLOTS_PER_PROXY;
  const { harness, sensors, getCharacteristic, close } = await createProxyRing(sensorCount, PROXY_COUNT / 2, 200);
  const notifiedDevices = new Set<SimulatedDevice>();
  const updateTimer = setInterval(() => sensors.forEach(({ server }) => void server.update('reading', 1)), 100);
  const startedAt = performance.now();
  const subscriptions = await Promise.allSettled(
    sensors.map(({ device }) => getCharacteristic(device).subscribe(() => notifiedDevices.add(device))),
  );
  const haveAllNotified = await waitUntil(() => notifiedDevices.size === sensorCount, 5000);
  const result = `${notifiedDevices.size}, in ${formatSeconds(performance.now() - startedAt)}`;
  printResult('20 proxies of 3 slots: subscriptions that notify', result, '60', haveAllNotified);

  // All slots are in use, so each round first frees those of a standby proxy for the devices of the one that fails.
  for (const [round, silently] of [false, true].entries()) {
    const failingProxy = harness.proxies[2 * round]!;
    const standbyProxy = harness.proxies[2 * round + 1]!;
    for (const [index, { device }] of sensors.entries()) {
      const subscription = subscriptions[index]!;
      if (standbyProxy.isConnectedTo(device) && subscription.status === 'fulfilled') {
        await subscription.value.unsubscribe();
      }
    }
    const affectedDevices = sensors.map(({ device }) => device).filter((device) => failingProxy.isConnectedTo(device));
    failingProxy.kill({ silently });
    const failedAt = performance.now();
    await sleep(50);
    notifiedDevices.clear();
    const hasRecovered = await waitUntil(() => affectedDevices.every((device) => notifiedDevices.has(device)));
    const durationMs = hasRecovered ? performance.now() - failedAt : Infinity;
    const description = `A proxy ${silently ? 'loses power' : 'resets'}: its ${affectedDevices.length} devices notify again after`;
    const isTargetMet = affectedDevices.length > 0 && durationMs <= FAILOVER_TARGET_MS;
    printResult(description, formatSeconds(durationMs), '10 s', isTargetMet);
  }
  clearInterval(updateTimer);
  await close();
}

async function benchmarkPolling(): Promise<void> {
  const { sensors, getCharacteristic, close } = await createProxyRing(DEVICE_COUNT, 2, 500);
  for (const round of ['first', 'second']) {
    const startedAt = performance.now();
    const reads = await Promise.allSettled(sensors.map(({ device }) => getCharacteristic(device).read()));
    const failureCount = reads.filter((read, index) => read.status === 'rejected' || read.value !== index).length;
    const result = `${failureCount}, in ${formatSeconds(performance.now() - startedAt)}`;
    printResult(`500 sensors read concurrently, ${round} round: failures`, result, '0', failureCount === 0);
  }
  await close();
}

/** Returns the frames with one report of each device that is in range of the proxy at `proxyIndex`. */
function encodeReportStream(proxyIndex: number, proxyCount: number, receiverCount: number): Buffer {
  const data = Uint8Array.of(2, 1, 6, 3, 3, 0x1a, 0x18, 5, 0xff, 1, 2, 3, 4);
  const reports: Buffer[] = [];
  for (let index = 0; index < DEVICE_COUNT; index++) {
    if ((index + proxyIndex) % proxyCount >= receiverCount) continue;
    const zigzagRssi = 101 + 2 * ((index + proxyIndex) % 30);
    const address = 0xc00000000000 + index;
    reports.push(encode({ [FIELD.address]: address, [FIELD.report.rssi]: zigzagRssi, [FIELD.report.data]: data }));
  }
  const frames: Buffer[] = [];
  while (reports.length > 0) {
    const body = encode({ [FIELD.advertisements.reports]: reports.splice(0, REPORTS_PER_MESSAGE) });
    frames.push(encodePlaintextFrame(MESSAGE.advertisements, body));
  }
  return Buffer.concat(frames);
}

/** Returns the CPU time of one report in µs, from the socket to a scan. `receiverCount` proxies receive each device. */
async function measureReportCost(proxyCount: number, receiverCount: number): Promise<number> {
  const harness = new ProxyHarness({ advertisingIntervalMs: Infinity });
  const transports: EspHomeTransport[] = [];
  for (let index = 0; index < proxyCount; index++) {
    const proxy = await harness.addProxy();
    transports.push(new EspHomeTransport(proxy.options));
  }
  const pool = new PoolTransport(Object.fromEntries(transports.entries()));
  const central = new CentralManagerProxy(pool);
  await central.scan();
  await waitUntil(() => pool.radios.every(({ state }) => state === 'poweredOn'));
  let receivedCount = 0;
  for (const transport of transports) await transport.scan(() => receivedCount++, new AbortController().signal);

  // Encoded in advance, so that the simulated proxies use almost no CPU time during the measurement.
  const streams = harness.proxies.map((_, index) => encodeReportStream(index, proxyCount, receiverCount));
  const initialUsage = process.cpuUsage();
  let sentCount = 0;
  while (sentCount < REPORT_COUNT) {
    for (const [index, { clients }] of harness.proxies.entries()) {
      for (const { socket } of clients) socket.write(streams[index]!);
    }
    sentCount += DEVICE_COUNT * receiverCount;
    const deadline = performance.now() + 10_000;
    while (receivedCount < sentCount) {
      if (performance.now() > deadline) throw new Error(`Received only ${receivedCount} of ${sentCount} reports`);
      await yieldToEventLoop();
    }
  }
  const { user, system } = process.cpuUsage(initialUsage);
  await central.close();
  await harness.close();
  return (user + system) / receivedCount;
}

async function benchmarkReports(): Promise<void> {
  const baselineCosts: number[] = [];
  const costsByReceivers = { '2': [] as number[], all: [] as number[] };
  for (let round = 0; round < 5; round++) {
    baselineCosts.push(await measureReportCost(2, 2));
    costsByReceivers['2'].push(await measureReportCost(PROXY_COUNT, 2));
    costsByReceivers.all.push(await measureReportCost(PROXY_COUNT, PROXY_COUNT));
  }
  const baselineCost = getMedian(baselineCosts);
  for (const [receivers, costs] of Object.entries(costsByReceivers)) {
    const cost = getMedian(costs);
    const ratio = cost / baselineCost;
    const result = `${ratio.toFixed(2)} (${cost.toFixed(1)} / ${baselineCost.toFixed(1)} µs)`;
    printResult(
      `CPU per report, 20 proxies relative to 2; received by ${receivers}`,
      result,
      'no growth',
      ratio <= MAX_COST_RATIO,
    );
  }
}

/** Prints one line for each of the pool's performance targets. */

await benchmarkSubscriptions();
await benchmarkPolling();
await benchmarkReports();
