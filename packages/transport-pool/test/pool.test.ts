// Adapter selection, report forwarding, failover, eviction and pinning, with mock transports and fake timers.
import { BleError, CentralManagerProxy, GattServer } from 'blueproxy';
import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';
import { PoolTransport } from 'blueproxy/pool';
import { afterTest, createBatteryServer, getRejection, level } from '../../transport-esphome/test/fixtures.ts';

const DEVICE_ID = 'c00000000001';
const advanceTime = (ms: number) => jest.advanceTimersByTimeAsync(ms);

/** Advances the fake clock until `promise` settles, by at most 100 s. */
async function runUntilSettled<T>(promise: Promise<T>): Promise<T> {
  let isSettled = false;
  const outcome = getRejection(promise).then(() => {
    isSettled = true;
  });
  for (let elapsedMs = 0; !isSettled && elapsedMs < 100_000; elapsedMs += 50) await advanceTime(50);
  await outcome;
  return promise;
}

/**
 * Creates a mock adapter for each entry of `rssiByAdapter`, and the device `DEVICE_ID` in range of all. A device's battery
 * level is the index of the adapter through which it is read, which is how `readAdapterName` identifies that adapter.
 */
function createFixture(rssiByAdapter: Record<string, number>, { maxConnections = Infinity, options = {} } = {}) {
  jest.useFakeTimers();
  const names = Object.keys(rssiByAdapter);
  const mocks = Object.fromEntries(names.map((name) => [name, new MockTransport({ maxConnections })]));
  const addDevice = (id: string, deviceRssiByAdapter: Record<string, number>) =>
    Object.fromEntries(
      Object.entries(deviceRssiByAdapter).map(([name, rssi]) => {
        const server = createBatteryServer(names.indexOf(name));
        return [name, Object.assign(mocks[name].add(server, { id, rssi }), { server })];
      }),
    );
  const deviceAt = addDevice(DEVICE_ID, rssiByAdapter);
  const pool = new PoolTransport(mocks);
  const central = new CentralManagerProxy(pool, options);
  afterTest(() => central.close());
  const peripheral = central.peripheral(DEVICE_ID);
  const readAdapterName = async (id = DEVICE_ID) =>
    names[await runUntilSettled(central.peripheral(id).characteristic(level).read())];
  const reconnectAndReadAdapterName = () => runUntilSettled(peripheral.disconnect()).then(() => readAdapterName());
  return { mocks, deviceAt, addDevice, pool, central, peripheral, readAdapterName, reconnectAndReadAdapterName };
}

/** Starts a scan, and returns the array to which its results are appended. */
async function collectScanResults(central) {
  const results = [];
  const stream = await central.scan({}, { duplicates: true, duration: Infinity });
  void (async () => {
    for await (const result of stream) results.push(result);
  })().catch(() => {});
  return results;
}

describe('adapter selection', () => {
  test('connects through the adapter with the highest RSSI, although another received the device first', async () => {
    const { deviceAt, readAdapterName } = createFixture({ far: -80, near: -50 });
    deviceAt.near.inRange = false;
    setTimeout(() => {
      deviceAt.near.inRange = true;
    }, 300);
    expect(await readAdapterName()).toBe('near');
  });

  test('keeps the adapter while another has a similar RSSI, and switches when the other is much stronger', async () => {
    const { deviceAt, readAdapterName, reconnectAndReadAdapterName, central } = createFixture({ a: -60, b: -62 });
    const results = await collectScanResults(central);
    expect(await readAdapterName()).toBe('a');
    for (const rssi of [-57, -63, -56, -58]) {
      deviceAt.b.rssi = rssi;
      await advanceTime(2000);
      expect(await reconnectAndReadAdapterName()).toBe('a');
    }
    expect(new Set(results.map(({ radio }) => radio))).toEqual(new Set(['a']));
    deviceAt.b.rssi = -40;
    await advanceTime(2000);
    expect([await readAdapterName(), results.at(-1).radio, await reconnectAndReadAdapterName()]).toEqual([
      'a',
      'b',
      'b',
    ]);
  });

  test('scans again before selecting an adapter if the RSSI values are outdated', async () => {
    const { deviceAt, readAdapterName, reconnectAndReadAdapterName } = createFixture({ a: -50, b: -80 });
    expect(await readAdapterName()).toBe('a');
    await advanceTime(60_000);
    deviceAt.a.rssi = -80;
    deviceAt.b.rssi = -50;
    expect(await reconnectAndReadAdapterName()).toBe('b');
  });

  test('does not report an adapter that has received nothing while no other adapter has either', async () => {
    const { deviceAt, pool, central } = createFixture({ a: -50, b: -80 });
    await collectScanResults(central);
    for (const device of Object.values(deviceAt)) device.inRange = false;
    await advanceTime(100_000);
    deviceAt.b.inRange = true;
    await advanceTime(1000);
    expect(pool.radios[0].remedy).toBeUndefined();
  });

  test('reports an adapter that has received nothing for 90 s', async () => {
    const { deviceAt, pool, central } = createFixture({ a: -50, b: -80 });
    await collectScanResults(central);
    deviceAt.a.inRange = false;
    await advanceTime(91_000);
    expect(pool.radios.map(({ remedy }) => remedy)).toEqual([
      expect.stringContaining('received no advertisement'),
      undefined,
    ]);
  });
});

describe('advertising reports', () => {
  test("forwards the primary adapter's reports, and only new payloads from the other adapters", async () => {
    const { deviceAt, central } = createFixture({ a: -50, b: -70, c: -75 });
    const results = await collectScanResults(central);
    await advanceTime(1000);
    results.length = 0;
    deviceAt.b.advertise({ name: 'Only b' });
    await advanceTime(1000);
    expect(results.filter(({ radio }) => radio === 'a')).toHaveLength(10);
    expect(results.filter(({ radio }) => radio !== 'a').map(({ advertisement }) => advertisement.name)).toEqual([
      'Only b',
    ]);
  });

  test('replaces the primary adapter when it is off or stops reporting, and restores it when it returns', async () => {
    const { deviceAt, mocks, central } = createFixture({ a: -50, b: -70 });
    const results = await collectScanResults(central);
    const getPrimaryAdapterAfter = (ms: number) => advanceTime(ms).then(() => results.at(-1).radio);
    mocks.a.setState('poweredOff');
    expect(await getPrimaryAdapterAfter(200)).toBe('b');
    mocks.a.setState('poweredOn');
    expect(await getPrimaryAdapterAfter(200)).toBe('a');
    deviceAt.a.inRange = false;
    expect(await getPrimaryAdapterAfter(7000)).toBe('b');
  });

  test('a scan survives the failure of one adapter, and fails with the last', async () => {
    const { mocks, central, pool } = createFixture({ a: -50, b: -70 });
    const findError = getRejection(central.find({ name: 'Nobody' }));
    await advanceTime(100);
    mocks.a.failScan(new Error('Scanner failure'));
    await advanceTime(100);
    expect(pool.radios[0].remedy).toContain('Scanner failure');
    mocks.b.failScan(new Error('Scanner failure'));
    expect(await runUntilSettled(findError)).toMatchObject({ code: 'scan-failed' });
  });

  test('a scan that has failed to start does not keep the adapters scanning', async () => {
    const { mocks, pool, central } = createFixture({ a: -50 });
    await central.waitUntilReady();
    jest.spyOn(mocks.a, 'scan').mockRejectedValueOnce(new Error('Scanner failure'));
    expect(await getRejection(pool.scan(() => {}, new AbortController().signal))).toMatchObject({
      code: 'scan-failed',
    });
    await advanceTime(5000);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('stops scanning when no scan is needed, and leaves no timer after close', async () => {
    const { readAdapterName, central } = createFixture({ a: -50, b: -70 });
    await readAdapterName();
    await advanceTime(3000);
    expect(jest.getTimerCount()).toBe(0);
    await central.scan();
    await central.close();
    expect(jest.getTimerCount()).toBe(0);
  });
});

describe('failover', () => {
  test('tries each adapter once, and lists the status of each in the error', async () => {
    const { deviceAt, readAdapterName, reconnectAndReadAdapterName } = createFixture({ a: -50, b: -60, c: -95 });
    for (const name of ['a', 'b']) deviceAt[name].fail('connect', new Error('Injected failure'), { times: 2 });
    expect(await readAdapterName()).toBe('c');
    deviceAt.c.fail('connect', new Error('Injected failure'));
    expect(await getRejection(reconnectAndReadAdapterName())).toMatchObject({
      code: 'connect-failed',
      radio: 'a',
      message: expect.stringMatching(/a: -50 dBm.*Injected failure.*b: -60 dBm.*c: -95 dBm/),
    });
  });

  test('fails over when a connection attempt exceeds its time slice, and ranks that adapter last for the next connection', async () => {
    const { deviceAt, readAdapterName, reconnectAndReadAdapterName } = createFixture({ a: -40, b: -85 });
    deviceAt.a.delay('connect', Infinity);
    expect([await readAdapterName(), await reconnectAndReadAdapterName()]).toEqual(['b', 'b']);
    expect(deviceAt.a.calls.filter(({ operation }) => operation === 'connect')).toHaveLength(1);
  });

  test("selects another adapter when links are lost before the device's first response", async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -60, b: -62 });
    deviceAt.a.delay('discover', Infinity);
    const linkLossTimer = setInterval(() => deviceAt.a.dropLink(), 300);
    expect(await readAdapterName().catch(() => readAdapterName())).toBe('b');
    clearInterval(linkLossTimer);
  });

  test.each([0, 300_000])(
    'selects another adapter by the third call when links are lost at their first read (calls %d ms apart)',
    async (intervalMs) => {
      const { deviceAt, readAdapterName } = createFixture({ a: -40, b: -85 });
      // Discovery succeeds, as it does when a proxy responds from its cache.
      deviceAt.a.replace(
        new GattServer(
          { level },
          { level: { read: () => new Promise(() => setTimeout(() => deviceAt.a.dropLink(), 10)) } },
        ),
      );
      const results = [];
      for (let index = 0; index < 3; index++) {
        results.push(await readAdapterName().catch(({ code }) => code));
        await advanceTime(intervalMs);
      }
      expect(results).toEqual(['disconnected', 'disconnected', 'b']);
    },
  );

  test('keeps an adapter whose links are lost only after the device has responded', async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -40, b: -85 });
    for (let index = 0; index < 4; index++) {
      expect(await readAdapterName()).toBe('a');
      deviceAt.a.delay('read', 1000);
      setTimeout(() => deviceAt.a.dropLink(), 100);
      expect(await getRejection(readAdapterName())).toMatchObject({ code: 'disconnected' });
    }
  });

  test('disconnects a link that arrives after its request was aborted', async () => {
    const { deviceAt, mocks, pool, peripheral } = createFixture({ a: -50 });
    const connect = mocks.a.connect.bind(mocks.a);
    jest
      .spyOn(mocks.a, 'connect')
      .mockImplementation((id, events) => connect(id, events, new AbortController().signal));
    deviceAt.a.delay('connect', 2000);
    const onLink = jest.spyOn(mocks.a, 'connect');
    expect(await getRejection(runUntilSettled(peripheral.connect({ timeout: 1000 })))).toMatchObject({
      code: 'timeout',
    });
    await runUntilSettled(onLink.mock.results[0].value);
    await advanceTime(100);
    expect([deviceAt.a.connected, pool.radios[0].links]).toEqual([false, []]);
  });

  test('retries a transient failure on all adapters, and rejects with its hint once', async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -50, b: -60 });
    const error = new BleError('connect-failed', 'status 133', { transient: true, hint: 'Move closer' });
    for (const device of Object.values(deviceAt)) device.fail('connect', error, { times: Infinity });
    const { code, hint, message } = await getRejection(readAdapterName());
    expect([code, hint, message.split('Move closer').length]).toEqual(['connect-failed', 'Move closer', 2]);
    expect(deviceAt.b.calls.length).toBeGreaterThan(10);
  });

  test('returns to a slow adapter after the alternative has failed', async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -40, b: -85 });
    deviceAt.a.delay('connect', 7000);
    deviceAt.b.fail('connect', new Error('Injected failure'));
    expect(await readAdapterName()).toBe('a');
  });

  test('moves a subscription when its adapter is powered off, and does not move it back', async () => {
    const { deviceAt, mocks, peripheral, pool, reconnectAndReadAdapterName } = createFixture({ a: -50, b: -70 });
    const values: number[] = [];
    await runUntilSettled(peripheral.characteristic(level).subscribe((value) => values.push(value)));
    mocks.a.setState('poweredOff');
    await advanceTime(2000);
    mocks.a.setState('poweredOn');
    await advanceTime(2000);
    await deviceAt.b.server.update('level', 7);
    expect([values, pool.radios.map(({ links }) => links)]).toEqual([[7], [[], [DEVICE_ID]]]);
    expect(await reconnectAndReadAdapterName()).toBe('a');
  });

  test("is poweredOn while any adapter is, and otherwise reports each adapter's hint", async () => {
    const { mocks, readAdapterName, reconnectAndReadAdapterName, central } = createFixture({ a: -50, b: -70 });
    mocks.a.setState('unauthorized');
    expect([await readAdapterName(), central.state]).toEqual(['b', 'poweredOn']);
    mocks.b.setState('poweredOff');
    expect(await getRejection(reconnectAndReadAdapterName())).toMatchObject({
      code: 'adapter-off',
      message: expect.stringMatching(/a: .*b: /),
    });
  });

  test('an adapter that fails to open does not block the others, and is opened again', async () => {
    const { mocks, pool, readAdapterName } = createFixture({ a: -50, b: -60, c: -70 });
    jest.spyOn(mocks.a, 'open').mockRejectedValueOnce(new BleError('adapter-unavailable', 'Plug it in'));
    jest.spyOn(mocks.b, 'open').mockReturnValue(new Promise(() => {}));
    expect(await readAdapterName()).toBe('c');
    expect(pool.radios[0]).toMatchObject({ state: 'unsupported', remedy: 'Plug it in' });
    await advanceTime(1000);
    expect(pool.radios[0].state).toBe('poweredOn');
  });

  test.each(['isPaired', 'known'])('an adapter whose %s never settles does not block the others', async (member) => {
    const { mocks, central, readAdapterName } = createFixture({ a: -50, b: -70 });
    jest.spyOn(mocks.b, member).mockReturnValue(new Promise(() => {}));
    expect(await readAdapterName()).toBe('a');
    expect(await runUntilSettled(central.find({ id: DEVICE_ID }))).toMatchObject({ id: DEVICE_ID });
    await advanceTime(3000);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('a timeout error states what the adapter was waiting for', async () => {
    const { mocks, readAdapterName } = createFixture({ a: -50 });
    jest.spyOn(mocks.a, 'connect').mockImplementation((_id, events, signal) => {
      events.waitingFor('The controller is starting');
      return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
    });
    expect((await getRejection(readAdapterName())).message).toContain('The controller is starting (adapter "a")');
  });

  test('rejects with peripheral-not-found if no adapter receives the device', async () => {
    const { readAdapterName } = createFixture({ a: -50, b: -70 });
    expect(await getRejection(readAdapterName('c00000000009'))).toMatchObject({ code: 'peripheral-not-found' });
  });
});

describe('connection slots', () => {
  const SECOND_ID = 'c00000000002';
  const THIRD_ID = 'c00000000003';

  test('skips a full adapter, and evicts an idle link only if all adapters in range are full', async () => {
    const { addDevice, deviceAt, readAdapterName } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    const secondDeviceAt = addDevice(SECOND_ID, { a: -50, b: -70 });
    addDevice(THIRD_ID, { b: -70 });
    expect([await readAdapterName(), await readAdapterName(SECOND_ID), await readAdapterName(THIRD_ID)]).toEqual([
      'a',
      'b',
      'b',
    ]);
    expect([deviceAt.a.connected, secondDeviceAt.b.connected]).toEqual([true, false]);
  });

  test('fails over from an adapter that rejects with connection-limit although it declares a free slot', async () => {
    const { mocks, deviceAt, readAdapterName } = createFixture({ a: -50, b: -70 });
    Object.assign(mocks.a, { capabilities: { slots: { free: 3, limit: 3, listOccupants: () => [] } } });
    deviceAt.a.fail('connect', new BleError('connection-limit', 'Injected failure'), { times: 100 });
    expect([await readAdapterName(), deviceAt.a.calls.length]).toEqual(['b', 1]);
  });

  test('rejects with connection-limit if no link can be evicted', async () => {
    const { addDevice, central, readAdapterName } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    for (const id of [SECOND_ID, THIRD_ID]) {
      addDevice(id, { a: -50, b: -70 });
      await runUntilSettled(central.peripheral(id).connect({ keep: true }));
    }
    expect(await getRejection(readAdapterName())).toMatchObject({ code: 'connection-limit' });
  });

  test('waits for an adapter with a free slot to receive the device before rejecting with connection-limit', async () => {
    const { addDevice, deviceAt, central, readAdapterName } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    addDevice(SECOND_ID, { a: -50 });
    deviceAt.b.inRange = false;
    await runUntilSettled(central.peripheral(SECOND_ID).connect({ keep: true }));
    setTimeout(() => {
      deviceAt.b.inRange = true;
    }, 1500);
    expect(await readAdapterName()).toBe('b');
  });

  test('evicts an idle link if the only adapter with a free slot cannot connect', async () => {
    const { addDevice, deviceAt, readAdapterName } = createFixture(
      { a: -50, b: -70 },
      { maxConnections: 1, options: { idleTimeout: Infinity } },
    );
    addDevice(SECOND_ID, { b: -70 });
    await readAdapterName(SECOND_ID);
    deviceAt.a.delay('connect', Infinity);
    expect(await readAdapterName()).toBe('b');
  });

  test('returns to a slow adapter if no link on the others can be evicted', async () => {
    const { addDevice, deviceAt, central, readAdapterName } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    addDevice(SECOND_ID, { b: -70 });
    await runUntilSettled(central.peripheral(SECOND_ID).connect({ keep: true }));
    deviceAt.a.delay('connect', 12_000);
    expect(await readAdapterName()).toBe('a');
  });

  test('rejects concurrent subscriptions that exceed the total number of slots with connection-limit', async () => {
    const { addDevice, central } = createFixture({ a: -50, b: -60, c: -70 }, { maxConnections: 2 });
    const ids = Array.from({ length: 20 }, (_, index) => `d0${index.toString().padStart(10, '0')}`);
    for (const [index, id] of ids.entries()) {
      for (const device of Object.values(addDevice(id, { a: -50, b: -60, c: -70 })))
        device.delay('connect', (index * 37) % 90);
    }
    const subscribing = ids.map((id) =>
      getRejection(
        central
          .peripheral(id)
          .characteristic(level)
          .subscribe(() => {}),
      ),
    );
    const codes = (await runUntilSettled(Promise.all(subscribing))).map(({ code }) => code).sort();
    expect(codes).toEqual([...Array(14).fill('connection-limit'), ...Array(6).fill('none: it resolved')]);
  });

  test("ignores a transport's own `slots` and `remedy` members", async () => {
    const { mocks, pool, readAdapterName } = createFixture({ a: -50 });
    Object.assign(mocks.a, { slots: 3, remedy() {} });
    expect([await readAdapterName(), pool.radios]).toEqual([
      'a',
      [{ name: 'a', state: 'poweredOn', links: [DEVICE_ID] }],
    ]);
  });

  test('waiting requests do not each retry an adapter that has reported connection-limit', async () => {
    const { addDevice, central } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    const ids = Array.from({ length: 10 }, (_, index) => `d0${index.toString().padStart(10, '0')}`);
    const devices = ids.flatMap((id) => Object.values(addDevice(id, { a: -50, b: -70 })));
    for (const device of devices) device.delay('connect', 100);
    await runUntilSettled(Promise.all(ids.map((id) => central.peripheral(id).characteristic(level).read())));
    const connects = devices.flatMap(({ calls }) => calls.filter(({ operation }) => operation === 'connect'));
    expect(connects.length).toBeLessThan(3 * ids.length);
  });

  test('reads 40 devices concurrently through two slots', async () => {
    const { addDevice, central } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    const ids = Array.from({ length: 40 }, (_, index) => `d0${index.toString().padStart(10, '0')}`);
    for (const id of ids) addDevice(id, { a: -50, b: -70 });
    const values = await runUntilSettled(
      Promise.all(ids.map((id) => central.peripheral(id).characteristic(level).read())),
    );
    expect(new Set(values)).toEqual(new Set([0, 1]));
  });

  test('a request that waits for a slot uses an adapter that is powered on again', async () => {
    const { addDevice, mocks, central, readAdapterName } = createFixture({ a: -50, b: -70 }, { maxConnections: 1 });
    addDevice(SECOND_ID, { a: -50 });
    mocks.b.setState('poweredOff');
    void getRejection(central.peripheral(SECOND_ID).exclusive(() => new Promise(() => {}), { timeout: Infinity }));
    await advanceTime(1000);
    setTimeout(() => mocks.b.setState('poweredOn'), 3000);
    expect(await readAdapterName()).toBe('b');
  });
});

describe("an adapter's capabilities", () => {
  test('an adapter with serial attempts gets one at a time', async () => {
    const { mocks, addDevice, deviceAt, peripheral, readAdapterName } = createFixture({ a: -50 });
    Object.assign(mocks.a, { capabilities: { serialConnects: true } });
    const connect = jest.spyOn(mocks.a, 'connect');
    addDevice('c00000000002', { a: -50 });
    deviceAt.a.delay('connect', Infinity);
    void getRejection(peripheral.connect());
    await advanceTime(1000);
    expect(await readAdapterName('c00000000002')).toBe('a');
    expect(connect.mock.calls[0][2].aborted).toBe(true);
  });

  test('a request that is queued behind an attempt that cannot be cancelled fails over, and that attempt does not', async () => {
    const { mocks, addDevice, deviceAt, peripheral, readAdapterName } = createFixture({ a: -40, b: -85 });
    Object.assign(mocks.a, { capabilities: { serialConnects: true }, cannotCancelConnect: true });
    addDevice('c00000000002', { a: -40, b: -85 });
    deviceAt.a.delay('connect', 20_000);
    const connected = peripheral.connect();
    await advanceTime(1000);
    expect(await readAdapterName('c00000000002')).toBe('b');
    await runUntilSettled(connected);
    expect(await readAdapterName()).toBe('a');
  });

  test("the pool has its adapters' scan hints", () => {
    const { mocks, pool } = createFixture({ a: -50, b: -60, c: -70 });
    expect(pool.capabilities.scanHint).toBeUndefined();
    for (const name of ['a', 'c']) Object.assign(mocks[name], { capabilities: { scanHint: `Fix ${name}` } });
    expect(pool.capabilities.scanHint).toBe('Fix a. Fix c');
  });

  test('only an adapter with a maximum scan duration has its scan restarted', async () => {
    const { mocks, central } = createFixture({ a: -50, b: -70 });
    Object.assign(mocks.a, { capabilities: { maxScanDuration: 10_000 } });
    const scans = [jest.spyOn(mocks.a, 'scan'), jest.spyOn(mocks.b, 'scan')];
    await collectScanResults(central);
    await advanceTime(20_000);
    expect(scans.map(({ mock }) => mock.calls.length)).toEqual([3, 1]);
  });

  test("a link's flow control reaches the core", async () => {
    const { mocks, peripheral } = createFixture({ a: -50 });
    const connect = mocks.a.connect.bind(mocks.a);
    const flush = jest.fn(async () => {});
    mocks.a.connect = async (...args) => Object.assign(await connect(...args), { maxUnflushedWrites: 2, flush });
    await runUntilSettled(peripheral.connect());
    for (const value of [1, 2, 3]) await peripheral.characteristic(level).write(value, { withResponse: false });
    expect(flush).toHaveBeenCalledTimes(1);
  });
});

describe('an adapter that may have the bond and cannot be queried', () => {
  test.each([
    ['is known to have it', true],
    ['has never been queried', false],
  ])('makes isPaired and unpair reject while it is off, if it %s', async (_, isBondKnown) => {
    const { deviceAt, mocks, central, peripheral } = createFixture({ a: -50, b: -80 });
    deviceAt.b.paired = true;
    await central.waitUntilReady();
    if (isBondKnown) await peripheral.isPaired();
    mocks.b.setState('poweredOff');
    const expected = { code: 'adapter-off', reason: 'bond-unknown', radio: 'b' };
    expect(await getRejection(peripheral.isPaired())).toMatchObject(expected);
    expect(await getRejection(runUntilSettled(peripheral.unpair()))).toMatchObject(expected);
    mocks.b.setState('poweredOn');
    expect(await peripheral.isPaired()).toBe(true);
    await runUntilSettled(peripheral.unpair());
    expect([await peripheral.isPaired(), deviceAt.b.paired]).toEqual([false, false]);
  });

  test('is waited for while it starts', async () => {
    const { deviceAt, mocks, peripheral } = createFixture({ a: -50, b: -80 });
    deviceAt.b.paired = true;
    const open = mocks.b.open.bind(mocks.b);
    mocks.b.open = async (onState) => void setTimeout(() => open(onState), 1000);
    expect(await runUntilSettled(peripheral.isPaired())).toBe(true);
  });

  test('makes isPaired unsupported if it stores bonds without reporting them, as a proxy does', async () => {
    const { deviceAt, mocks, peripheral } = createFixture({ a: -50, b: -80 });
    deviceAt.b.paired = true;
    mocks.b.isPaired = undefined;
    expect(await getRejection(peripheral.isPaired())).toMatchObject({ code: 'unsupported', radio: 'b' });
  });

  test('does not prevent pairing through another adapter', async () => {
    const { deviceAt, mocks, peripheral } = createFixture({ a: -50, b: -80 });
    mocks.b.setState('poweredOff');
    await runUntilSettled(peripheral.pair());
    expect([deviceAt.a.paired, await peripheral.isPaired()]).toEqual([true, true]);
  });
});

describe('pins', () => {
  test('a pinned device connects only through its adapter', async () => {
    const { pool, mocks, readAdapterName, reconnectAndReadAdapterName } = createFixture({ a: -50, b: -80 });
    pool.pin('C0:00:00:00:00:01', 'b');
    expect(await readAdapterName()).toBe('b');
    mocks.b.setState('poweredOff');
    expect(await getRejection(reconnectAndReadAdapterName())).toMatchObject({ code: 'connect-failed', radio: 'b' });
    pool.pin(DEVICE_ID, undefined);
    expect(await readAdapterName()).toBe('a');
    expect(() => pool.pin(DEVICE_ID, 'c')).toThrow('must be one of a, b');
  });

  test('pairing pins a device until it is unpaired', async () => {
    const { deviceAt, peripheral, reconnectAndReadAdapterName } = createFixture({ a: -50, b: -80 });
    await runUntilSettled(peripheral.pair());
    deviceAt.a.rssi = -80;
    deviceAt.b.rssi = -40;
    await advanceTime(60_000);
    expect([await reconnectAndReadAdapterName(), await peripheral.isPaired()]).toEqual(['a', true]);
    await runUntilSettled(peripheral.unpair());
    await advanceTime(60_000);
    expect([await reconnectAndReadAdapterName(), await peripheral.isPaired()]).toEqual(['b', false]);
  });

  test('a bond that predates the process also pins the device', async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -50, b: -80 });
    deviceAt.b.paired = true;
    expect(await readAdapterName()).toBe('b');
  });

  test("a bond pins the device although another adapter's isPaired rejects", async () => {
    const { deviceAt, mocks, readAdapterName } = createFixture({ a: -50, b: -80 });
    jest.spyOn(mocks.a, 'isPaired').mockRejectedValue(new Error('Query failure'));
    deviceAt.b.paired = true;
    expect(await readAdapterName()).toBe('b');
  });

  test('a pairing-required error names the adapter', async () => {
    const { deviceAt, readAdapterName } = createFixture({ a: -50, b: -80 });
    deviceAt.a.replace(new GattServer({ level }, { level: { value: 1, security: 'encrypted' } }));
    const message = expect.stringContaining('adapter "a"');
    expect(await getRejection(readAdapterName())).toMatchObject({ code: 'pairing-required', radio: 'a', message });
  });
});

describe("no request reaches another attribute after a device's table has changed", () => {
  const baseNames = conformanceCases({ scan: true }).map(({ name }) => name);
  const cases = conformanceCases({ scan: true, tableChanges: ['between-links', 'service-changed', 'out-of-sync'] });

  test.each(cases.filter(({ name }) => !baseNames.includes(name)))('$name', ({ run: assertConformance }) => {
    const mock = new MockTransport();
    const device = mock.add(conformanceServer(), conformanceAdvertisement);
    return assertConformance({
      transport: new PoolTransport({ mock }),
      dropLink: () => device.dropLink(),
      changeTable: (layout, change) =>
        device.replace(conformanceServer({ layout }), { announce: change === 'between-links' ? 'none' : change }),
    });
  });
});

test('the constructor rejects anything but an object of distinct transports', () => {
  const mock = new MockTransport();
  for (const radios of [undefined, {}, [mock], mock, { a: {} }, { a: mock, b: mock }]) {
    expect(() => new PoolTransport(radios)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  }
});

describe('a pool of mocks preserves their optional capabilities', () => {
  const capabilities = Object.fromEntries(
    'scan known mtu rssi attCodes repeatedCharacteristics repeatedServices servicesChanged powerState includedServices'
      .split(' ')
      .map((name) => [name, true]),
  );
  const optionalCapabilityPattern = /claims|known|signal strength|Service Changed|restart|included/i;

  test.each(
    conformanceCases({ ...capabilities, choose: false }).filter(({ name }) => optionalCapabilityPattern.test(name)),
  )('$name', ({ run: assertConformance }) => {
    const a = new MockTransport();
    const b = new MockTransport({ state: 'unsupported' });
    const server = conformanceServer(capabilities);
    const device = a.add(server, conformanceAdvertisement);
    return assertConformance({
      transport: new PoolTransport({ b, a }),
      dropLink: () => device.dropLink(),
      setPowered: (isPowered) => a.setState(isPowered ? 'poweredOn' : 'poweredOff'),
      signalServicesChanged: () => device.replace(server),
    });
  });
});
