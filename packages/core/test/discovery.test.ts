import { BleError, CentralManagerProxy, GattServer, codecs, defineCharacteristic, uuid } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import {
  advanceTime,
  collectStream,
  createCentral,
  createFixture,
  createTestServer,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

const defineReadable = (service, id, overrides = {}) =>
  defineCharacteristic({ service, uuid: id, properties: ['read'], codec: codecs.uint8, ...overrides });

describe('implicit connection and discovery', () => {
  test('only the required service is discovered, once for each connection', async () => {
    const { level, mode, battery, device, getRequests } = createFixture();
    await level.read();
    await mode.read();
    expect(getRequests('discover')).toEqual(['discover fff0', 'discover fff0']);
    await battery.read();
    device.dropLink();
    await battery.read();
    expect(getRequests('discover').slice(2)).toEqual(Array(4).fill('discover 180f'));
  });

  test('a device that the platform has not discovered is scanned for', async () => {
    const { central, transport } = createFixture();
    const read = trackPromise(central.peripheral('AA:BB:CC:DD:EE:FF').characteristic(testProfile.level).read());
    await advanceTime(1000);
    expect(central.isScanning).toBe(true);
    transport.add(createTestServer(), { id: 'aabbccddeeff' });
    await advanceTime();
    expect([read.value, central.isScanning]).toEqual([1, false]);
  });

  test('an id that is never discovered times out with peripheral-not-found', async () => {
    const { central } = createFixture();
    const connect = trackPromise(central.peripheral('nobody').connect({ timeout: 3000 }));
    await advanceTime(3000);
    expect([connect.error.code, connect.error.peripheralId, central.isScanning]).toEqual([
      'peripheral-not-found',
      'nobody',
      false,
    ]);
  });

  test('a failed connection attempt rejects its callers, and emits no disconnect event', async () => {
    const { central, device, level, peripheral } = createFixture();
    const events = [];
    for (const event of ['connect', 'connectFailed', 'disconnect'])
      central.on(event, (source) => events.push([event, source === peripheral]));
    device.fail('connect', new Error('0x3e'));
    const calls = [trackPromise(level.read()), trackPromise(level.write(1))];
    await advanceTime();
    expect(calls.map((call) => call.error)).toMatchObject([
      { code: 'connect-failed', message: `Reading level (fff1) of ${device.id} failed: 0x3e` },
      { maybeSent: false },
    ]);
    expect(events).toEqual([['connectFailed', true]]);
  });

  test('Service Changed invalidates the attribute table and the value cache, and resubscribes', async () => {
    const { level, alarm, device, peripheral, getRequests } = createFixture();
    const changed = jest.fn();
    peripheral.on('servicesChanged', changed);
    const [levelLoop, alarmLoop] = [
      collectStream(await level.notifications()),
      collectStream(await alarm.notifications()),
    ];
    await level.read();
    const server = new GattServer({ level: testProfile.level }, { level: { value: 50 } });
    device.replace(server);
    expect(await level.read({ cachePolicy: { maxAge: 60_000 } })).toBe(50);
    await server.update('level', 51);
    await advanceTime();
    expect([levelLoop.values, alarmLoop.status, changed.mock.calls.length, getRequests('connect').length]).toEqual([
      [51],
      'characteristic-not-found',
      1,
      1,
    ]);
  });

  test('Service Changed during discovery restarts the discovery', async () => {
    const { level, device } = createFixture();
    device.delay('discover', 100);
    const read = trackPromise(level.read());
    await advanceTime(150);
    device.replace(createTestServer({ level: { value: 9 } }));
    await advanceTime(300);
    expect(read.value).toBe(9);
  });

  test('watchServices is called after the first operation', async () => {
    const { transport, level, peripheral, getRequests } = createFixture();
    const connect = transport.connect.bind(transport);
    const earlierRequests = [];
    const watchServices = async () => {
      earlierRequests.push(getRequests());
    };
    transport.connect = async (...args) => Object.assign(await connect(...args), { watchServices });
    await peripheral.connect();
    await level.read();
    await level.read();
    expect(earlierRequests).toEqual([['connect', 'read fff1']]);
  });

  test('discover returns the complete table, and has discovers only one service', async () => {
    const { peripheral, getRequests } = createFixture({
      handlers: { level: { descriptors: { 2901: { value: Uint8Array.of(65) } } } },
    });
    expect([await peripheral.has(testProfile.battery), await peripheral.has(defineReadable('aaaa', 'bbbb'))]).toEqual([
      true,
      false,
    ]);
    expect(getRequests('discover')).toEqual(['discover 180f', 'discover 180f', 'discover aaaa']);
    const table = await peripheral.discover();
    expect(table.map((service) => service.uuid)).toEqual([uuid('fff0'), uuid('180f')]);
    expect(table[0].characteristics[0]).toEqual({
      uuid: uuid('fff1'),
      properties: testProfile.level.properties,
      descriptors: [uuid('2902'), uuid('2901')],
    });
  });

  test('discover marks a service as incomplete if the platform cannot distinguish duplicate UUIDs', async () => {
    const { transport, peripheral } = createFixture();
    const connect = transport.connect.bind(transport);
    const unreachable = {
      uuid: uuid('aaaa'),
      characteristics: () => Promise.reject(new BleError('unsupported', 'duplicate UUIDs')),
    };
    transport.connect = async (...args) => {
      const link = await connect(...args);
      return { disconnect: () => link.disconnect(), services: async () => [unreachable, ...(await link.services())] };
    };
    expect(
      (await peripheral.discover()).map((service) => [service.characteristics.length, service.incomplete]),
    ).toEqual([
      [0, true],
      [6, undefined],
      [1, undefined],
    ]);
  });

  test('a rejected discovery is not reported as a missing attribute', async () => {
    const { peripheral, device } = createFixture();
    device.fail('discover', new Error('unlikely'));
    await expect(peripheral.has(testProfile.level)).rejects.toMatchObject({ code: 'refused', phase: 'discover' });
  });

  test('one UUID in two services, and a duplicate service, are distinguished', async () => {
    const { transport, central } = createFixture();
    const profile = {
      c: defineReadable('aaaa', '2a19', { serviceIndex: 1 }),
      a: defineReadable('aaaa', '2a19'),
      b: defineReadable('bbbb', '2a19'),
    };
    const { id } = transport.add(new GattServer(profile, { a: { value: 1 }, b: { value: 2 }, c: { value: 3 } }));
    const { a, b, c } = central.peripheral(id).profile(profile);
    for (const cachePolicy of ['never', 'always'])
      expect(await Promise.all([a, b, c].map((proxy) => proxy.read({ cachePolicy })))).toEqual([1, 2, 3]);
  });

  test('descriptors are read and written', async () => {
    const { level } = createFixture({ handlers: { level: { descriptors: { 2901: { value: Uint8Array.of(65) } } } } });
    const description = level.descriptor(0x2901);
    expect(await description.read()).toEqual(Uint8Array.of(65));
    await description.write(Uint8Array.of(66));
    expect(await description.read({ cachePolicy: 'always' })).toEqual(Uint8Array.of(66));
    await expect(level.descriptor('2902').write(Uint8Array.of(0, 0))).rejects.toMatchObject({
      code: 'not-permitted',
      maybeSent: false,
    });
  });
});

describe('errors name the call, the device and the missing attribute', () => {
  test.each([
    [
      (gatt) => gatt.characteristic(defineReadable('aaaa', 'fff1')),
      'service-not-found',
      'aaaa',
      'No service aaaa; found fff0, 180f',
    ],
    [
      (gatt) => gatt.characteristic(defineReadable('180f', 'bbbb')),
      'characteristic-not-found',
      'bbbb',
      'No characteristic bbbb; found 2a19',
    ],
    [
      (gatt) => gatt.characteristic(defineReadable('180f', '2a19', { index: 1 })),
      'characteristic-not-found',
      '2a19',
      'No characteristic 2a19 at index 1; found 2a19',
    ],
    [
      (gatt) => gatt.characteristic(testProfile.level).descriptor('2904'),
      'descriptor-not-found',
      '2904',
      'No descriptor 2904; found 2902',
    ],
    [
      (gatt) => gatt.characteristic(defineReadable('fff0', 'fff4')),
      'not-permitted',
      'fff4',
      'fff4 allows indicate, not read.*overrideProperties.*',
    ],
  ])('%#', async (getProxy, code, id, detailPattern) => {
    const { peripheral } = createFixture();
    const message = expect.stringMatching(`^Reading .+ of ${peripheral.id} failed: ${detailPattern}$`);
    await expect(getProxy(peripheral).read()).rejects.toMatchObject({ code, uuid: uuid(id), message });
  });

  test('connect rejects immediately on a platform that cannot scan', async () => {
    const transport = {
      open: async (onState) => onState('poweredOn'),
      connect: () => Promise.reject(new BleError('peripheral-not-found', 'Call find from a click')),
      close: async () => {},
    };
    const central = createCentral(transport);
    await expect(central.peripheral('x').connect()).rejects.toMatchObject({
      code: 'peripheral-not-found',
      message: 'Connecting to x failed: Call find from a click',
    });
    await expect(central.scan()).rejects.toMatchObject({ code: 'unsupported' });
  });
});

describe('an included service', () => {
  const profile = {
    chargingCase: defineReadable('180f', '2a19'),
    left: defineReadable('180f', '2a19', { includedIn: 'aaaa' }),
    right: defineReadable('180f', '2a19', { includedIn: 'aaaa', serviceIndex: 1 }),
  };

  function createEarbuds() {
    const { transport, central } = createFixture();
    const { id } = transport.add(
      new GattServer(profile, { chargingCase: { value: 1 }, left: { value: 2 }, right: { value: 3 } }),
    );
    return { transport, peripheral: central.peripheral(id) };
  }

  test('is accessed through its parent service, and listed under it', async () => {
    const { peripheral } = createEarbuds();
    expect(await Promise.all(Object.values(peripheral.profile(profile)).map((proxy) => proxy.read()))).toEqual([
      1, 2, 3,
    ]);
    const battery = {
      uuid: uuid('180f'),
      characteristics: [{ uuid: uuid('2a19'), properties: ['read'], descriptors: [] }],
    };
    expect(await peripheral.discover()).toEqual([
      battery,
      { uuid: uuid('aaaa'), characteristics: [], includes: [battery, battery] },
    ]);
    expect(await peripheral.has(defineReadable('180f', '2a19', { includedIn: 'bbbb' }))).toBe(false);
    const absent = peripheral.characteristic(defineReadable('180d', '2a19', { includedIn: 'aaaa' }));
    await expect(absent.read()).rejects.toThrow('No service 180d; found 180f, 180f');
  });

  test('is unsupported if the platform cannot discover included services', async () => {
    const { transport, peripheral } = createEarbuds();
    transport.connect = async () => ({ services: async () => [{ uuid: uuid('aaaa') }], disconnect: async () => {} });
    await expect(peripheral.characteristic(profile.left).read()).rejects.toMatchObject({ code: 'unsupported' });
  });
});

test('a service that the platform hides is permission-denied and not missing, even after a full discovery', async () => {
  const { transport, peripheral, battery } = createFixture();
  const services = async (id) => (id ? Promise.reject(new BleError('permission-denied', 'Add it to profiles')) : []);
  transport.connect = async () => ({ services, disconnect: async () => {} });
  await peripheral.discover();
  await expect(battery.read()).rejects.toMatchObject({ code: 'permission-denied' });
});

test('link loss during discovery rejects immediately, and only the next discovery resolves', async () => {
  const { peripheral, device } = createFixture();
  const onDiscovered = jest.fn();
  device.delay('discover', 100);
  const interrupted = trackPromise(peripheral.discover().then(onDiscovered));
  await advanceTime(50);
  device.dropLink();
  await advanceTime();
  expect(interrupted.status).toBe('disconnected');
  trackPromise(peripheral.discover().then(onDiscovered));
  await advanceTime(5000);
  expect(onDiscovered).toHaveBeenCalledTimes(1);
});

test('an id that an earlier process saved is sufficient to connect', async () => {
  const transport = new MockTransport();
  transport.add(createTestServer());
  const previousCentral = new CentralManagerProxy(transport);
  const { id } = await previousCentral.find({ services: ['fff0'] });
  await previousCentral.close();
  const central = createCentral(transport);
  expect(await central.peripheral(id).characteristic(testProfile.level).read()).toBe(1);
  const absent = trackPromise(central.peripheral('00:11:22:33:44:55').connect({ timeout: 3000 }));
  await advanceTime(3000);
  expect(absent.status).toBe('peripheral-not-found');
});
