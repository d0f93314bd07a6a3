// A pool of simulated proxies. BLUEPROXY_POOL_SEEDS selects the random schedules, such as 1-50. The default is 1-4.
import { BleError, CentralManagerProxy, GattServer } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { PoolTransport } from 'blueproxy/pool';
import { createSeededRandom } from '../../transport-esphome/test/random.ts';
import { FIRMWARES, ProxyHarness } from '../../transport-esphome/test/harness/index.ts';
import {
  afterTest,
  createBatteryServer,
  createCentral,
  getRejection,
  level,
  createProxyHarness,
  sleep,
  waitUntil,
} from '../../transport-esphome/test/fixtures.ts';

const INACTIVITY_TIMEOUT_MS = 700;

function createPool(proxies) {
  const transports = proxies.map(
    (proxy) => new EspHomeTransport({ ...proxy.options, silenceTimeout: INACTIVITY_TIMEOUT_MS }),
  );
  return new PoolTransport(Object.fromEntries(transports.entries()));
}

test('skips a scan-only proxy, and reports its hint if no other proxy is in range', async () => {
  const harness = createProxyHarness();
  const nearProxy = await harness.addProxy({ active: false, rssi: -40 });
  const farProxy = await harness.addProxy({ rssi: -80 });
  const sharedDevice = harness.addDevice(createBatteryServer(1));
  const nearOnlyDevice = harness.addDevice(createBatteryServer(2));
  farProxy.setRssi(nearOnlyDevice, null);
  const pool = createPool([nearProxy, farProxy]);
  const central = createCentral(pool);
  const readLevel = ({ id }) => central.peripheral(id).characteristic(level).read();
  const hint = expect.stringContaining('`active: true`');
  expect(await readLevel(sharedDevice)).toBe(1);
  expect(await getRejection(readLevel(nearOnlyDevice))).toMatchObject({
    code: 'unsupported',
    radio: '0',
    message: hint,
  });
  expect(pool.radios).toEqual([
    { name: '0', state: 'poweredOn', remedy: hint, links: [], slots: { free: 0, limit: 0 } },
    { name: '1', state: 'poweredOn', links: [sharedDevice.id], slots: { free: 2, limit: 3 } },
  ]);
});

test('an absent device occupies a slot on only one proxy at a time, however often its connect times out', async () => {
  const harness = createProxyHarness();
  for (const firmware of ['old', 'new', 'old'] as const) await harness.addProxy({ firmware, attemptTimeoutMs: 300 });
  const device = harness.addDevice(createBatteryServer(1));
  const pool = createPool(harness.proxies);
  const peripheral = await createCentral(pool).find({ id: device.id });
  await sleep(200);
  device.inRange = false;
  let maxBusyProxyCount = 0;
  const samplingTimer = setInterval(() => {
    const busyProxies = harness.proxies.filter((proxy) => proxy.usedSlotCount > 0);
    maxBusyProxyCount = Math.max(maxBusyProxyCount, busyProxies.length);
  }, 2);
  afterTest(() => clearInterval(samplingTimer));
  for (let index = 0; index < 12; index++) {
    pool.pin(device.id, `${index % 3}`);
    await getRejection(peripheral.connect({ timeout: 100 }));
  }
  device.inRange = true;
  expect([await peripheral.characteristic(level).read(), maxBusyProxyCount]).toEqual([1, 1]);
});

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  test('uses the farther proxy by the third call when each link through the nearer is lost at its first read', async () => {
    const harness = createProxyHarness();
    const nearProxy = await harness.addProxy({ firmware, rssi: -40 });
    await harness.addProxy({ firmware, rssi: -85 });
    const read = () => {
      if (nearProxy.isConnectedTo(device)) device.dropLink();
      return 1;
    };
    const device = harness.addDevice(new GattServer({ level }, { level: { read } }));
    const pool = createPool(harness.proxies);
    const central = createCentral(pool);
    await central.waitUntilReady();
    await waitUntil(() => pool.radios.every(({ state }) => state === 'poweredOn'));
    const readLevel = () => central.peripheral(device.id).characteristic(level).read();
    const errors = [await getRejection(readLevel()), await getRejection(readLevel())];
    expect([errors[0].radio, await readLevel(), pool.radios[1].links]).toEqual(['0', 1, [device.id]]);
  });

  test('requests that queue for one proxy count against its slots, so the rest use another', async () => {
    const harness = createProxyHarness();
    for (const rssi of [-40, -85]) await harness.addProxy({ firmware, rssi, slots: 2, linkDelayMs: 50 });
    const devices = [0, 1, 2, 3].map((index) => harness.addDevice(createBatteryServer(index)));
    const pool = createPool(harness.proxies);
    const central = createCentral(pool);
    await Promise.all(devices.map(({ id }) => central.peripheral(id).connect({ keep: true })));
    expect(pool.radios.map(({ links }) => links.length)).toEqual([2, 2]);
  });
});

const [firstSeed, lastSeed = firstSeed] = (process.env.BLUEPROXY_POOL_SEEDS ?? '1-4').split('-').map(Number);
const seeds = Array.from({ length: lastSeed - firstSeed + 1 }, (_, index) => firstSeed + index);

// The schedules run concurrently, because they spend most of their time waiting.
test.concurrent.each(seeds)(
  'schedule %i: calls settle, no device has two links, and no slot leaks',
  async (seed) => {
    const randomInt = createSeededRandom(seed);
    const harness = new ProxyHarness({ advertisingIntervalMs: 40 });
    for (let index = 0; index < 4; index++) {
      await harness.addProxy({
        firmware: randomInt(2) ? 'old' : 'new',
        encrypted: randomInt(2) === 1,
        slots: 2,
        attemptTimeoutMs: 250,
        linkDelayMs: 5 + randomInt(40),
      });
    }
    const servers = Array.from({ length: 12 }, (_, index) => createBatteryServer(index));
    // The devices accept a second link, so only the pool can prevent one.
    const devices = servers.map((server) => harness.addDevice(server, {}, { acceptsMultipleLinks: true }));
    for (const proxy of harness.proxies) for (const device of devices) proxy.setRssi(device, -45 - randomInt(45));
    const pool = createPool(harness.proxies);
    const central = new CentralManagerProxy(pool, { reconnect: { initialDelay: 10, maxDelay: 200 } });
    const violations: string[] = [];
    central.on('error', (error) => violations.push(`error event: ${error}`));
    const levels = devices.map(({ id }) => central.peripheral(id).characteristic(level));

    // A proxy whose API connection has timed out keeps its links until it detects that. No client can prevent it.
    const isUnreachable = (proxy) =>
      proxy.isFrozen || pool.radios[harness.proxies.indexOf(proxy)].state !== 'poweredOn';
    for (const device of devices) {
      device.onLink = () => {
        const connectedProxies = harness.proxies.filter(
          (proxy) => proxy.isConnectedTo(device) && !isUnreachable(proxy),
        );
        if (connectedProxies.length > 1) violations.push(`${device.id} has two links`);
      };
    }

    try {
      const notified = new Set<number>();
      const subscriptions = await Promise.all(
        [0, 1].map((index) => levels[index].subscribe(() => notified.add(index))),
      );
      const calls: Promise<unknown>[] = [];
      const readAndCheck = (index: number, timeout: number) =>
        levels[index].read({ timeout }).then(
          (value) => value === index || violations.push(`${index} read as ${value}`),
          (error) => error instanceof BleError || violations.push(`${index} failed with ${error}`),
        );
      for (let step = 0; step < 150; step++) {
        const proxy = harness.proxies[randomInt(4)];
        const index = randomInt(devices.length);
        const faultInjectors = [
          () => proxy.kill(),
          () => proxy.kill({ silently: true }),
          () => proxy.freeze(),
          () => proxy.restart(),
          () => proxy.restart(),
          () => proxy.unfreeze(),
          () => proxy.unfreeze(),
          () => proxy.stack.injectedFailures.push([62, 133, 256][randomInt(3)]),
          () => devices[index].dropLink(),
          () => {
            devices[index].inRange = randomInt(2) === 1;
          },
        ];
        // One step in five injects a fault.
        faultInjectors[randomInt(50)]?.();
        // A call with a short timeout is retried through another proxy, while its first attempt may still succeed.
        const retriedIndex = randomInt(devices.length);
        const retryProxyName = `${randomInt(4)}`;
        if (retriedIndex > 1 && randomInt(2)) {
          calls.push(
            central
              .peripheral(devices[retriedIndex].id)
              .disconnect()
              .catch(() => {})
              .then(async () => {
                await levels[retriedIndex].read({ timeout: 10 }).catch(() => {});
                pool.pin(devices[retriedIndex].id, retryProxyName);
                await readAndCheck(retriedIndex, 300);
                pool.pin(devices[retriedIndex].id, undefined);
              }),
          );
        }
        calls.push(readAndCheck(index, [20, 150, 3000][randomInt(3)]));
        await sleep(randomInt(40));
      }
      await Promise.all(calls);

      // Powered proxies are not restarted, so that any slot that they have leaked remains visible.
      for (const proxy of harness.proxies) {
        proxy.stack.injectedFailures.length = 0;
        if (proxy.isPowered) proxy.unfreeze();
        else proxy.restart();
      }
      for (const device of devices) device.inRange = true;
      notified.clear();
      await waitUntil(() => {
        for (const index of [0, 1]) void servers[index].update('level', index);
        return notified.size === 2;
      });
      await waitUntil(() => pool.radios.every(({ state }) => state === 'poweredOn'));
      expect(await Promise.all(levels.map((characteristic) => characteristic.read()))).toEqual(
        levels.map((_, index) => index),
      );
      await Promise.all(subscriptions.map((subscription) => subscription.unsubscribe()));
      await Promise.all(devices.map(({ id }) => central.peripheral(id).disconnect()));
      await waitUntil(() => pool.radios.every(({ slots, links }) => slots?.free === 2 && links.length === 0));
      expect([violations, harness.proxies.map((proxy) => proxy.usedSlotCount)]).toEqual([[], [0, 0, 0, 0]]);
    } finally {
      await central.close();
      await harness.close();
    }
  },
  90_000,
);
