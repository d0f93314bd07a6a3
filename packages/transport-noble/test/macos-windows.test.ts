import { AttError, GattServer, defineCharacteristic, uuid } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { FORKS, type Fork } from './harness/index.ts';
import { type System, createNativeNoble } from './harness/fake-native-binding.ts';
import {
  SAMPLE_BYTES,
  createCentralWithNoble,
  captureError,
  testProfile,
  createTestServer,
  defineTestCharacteristic,
  waitUntil,
} from './fixtures.ts';

const DEVICE_IDS = { macOS: '5e6f0a1b2c3d4e5f8091a2b3c4d5e6f7', Windows: 'c0ffee000001' };

function createNativeFixture(system: System, fork: Fork, server: GattServer<any> = createTestServer().server) {
  const os = new MockTransport();
  const device = os.add(server, { id: DEVICE_IDS[system], name: 'Gadget', mtu: 185, rssi: -60 });
  const onStop = jest.fn();
  const central = createCentralWithNoble(createNativeNoble(system, fork, os, onStop));
  const peripheral = central.peripheral(device.id);
  return { os, device, server, onStop, central, peripheral, ...peripheral.profile(testProfile) };
}

const systemAndForkCases = [['macOS', 'stoprocent'] as const, ...FORKS.map((fork) => ['Windows', fork] as const)];

describe.each(systemAndForkCases)('a fake %s binding of @%s/noble', (system, fork) => {
  test('a lock opens, and close() releases the binding', async () => {
    const { central, peripheral, server, device, onStop } = createNativeFixture(
      system,
      fork,
      new LockServer({ password: 'sesame' }),
    );
    await new LockProxy(peripheral, { password: 'sesame' }).open();
    expect((server as LockServer).isOpen).toBe(true);
    await central.close();
    expect([device.connected, onStop.mock.calls.length]).toEqual([false, 1]);
  });

  test('empty advertisement fields are omitted', async () => {
    const value = (await (await createNativeFixture(system, fork).central.scan()).next()).value!;
    expect(value.advertisement).toMatchObject({ name: 'Gadget', manufacturerData: new Map() });
    expect(value.advertisement).not.toHaveProperty('txPower');
  });

  test('the write limit follows the MTU if the binding reports it, and is 20 bytes otherwise', async () => {
    const { peripheral, setting } = createNativeFixture(system, fork);
    expect(await setting.descriptor(0x2901).read()).toEqual(Uint8Array.of(0x41));
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(fork === 'stoprocent' ? 182 : 20);
  });

  test('a notification during a read of another characteristic is delivered, and the read gets its own response', async () => {
    const server: GattServer<typeof testProfile> = new GattServer(testProfile, {
      setting: { read: () => server.update('value', Uint8Array.of(9)).then(() => SAMPLE_BYTES) },
    });
    const { value, setting } = createNativeFixture(system, fork, server);
    const values = await value.notifications();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(Uint8Array.of(9));
  });

  test("a read of a subscribed value does not hang when a notification has cleared the binding's pending-read flag", async () => {
    const server: GattServer<typeof testProfile> = new GattServer(testProfile, {
      value: { read: () => server.update('alert', SAMPLE_BYTES).then(() => SAMPLE_BYTES) },
    });
    const { value, alert } = createNativeFixture(system, fork, server);
    await Promise.all([value.notifications(), alert.notifications()]);
    expect(await value.read()).toEqual(SAMPLE_BYTES);
  });

  test('link loss rejects a read, and a subscription is restored', async () => {
    const { device, server, value, setting } = createNativeFixture(system, fork);
    const values = await value.notifications();
    device.delay('read', Infinity);
    const read = captureError(setting.read());
    await waitUntil(() => device.calls.at(-1)?.operation === 'read');
    device.dropLink();
    expect(await read).toMatchObject({ code: 'disconnected' });
    await waitUntil(() => value.isNotifying);
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
  });

  test('adapter-off has the hint for this system, and calls succeed when the adapter is on again', async () => {
    const { os, central, setting } = createNativeFixture(system, fork);
    await setting.read();
    jest.spyOn(console, 'warn').mockImplementation(); // @stoprocent/noble warns about a device that it has just removed.
    os.setState('poweredOff');
    await waitUntil(() => central.state === 'poweredOff');
    const message = expect.stringContaining(system === 'macOS' ? 'System Settings' : 'Bluetooth & devices');
    await expect(setting.read()).rejects.toMatchObject({ code: 'adapter-off', message });
    os.setState('poweredOn');
    await central.waitUntilReady();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('the MTU is still known after the adapter has been off', async () => {
    const { os, central, peripheral, setting } = createNativeFixture(system, fork);
    await setting.read();
    jest.spyOn(console, 'warn').mockImplementation();
    os.setState('poweredOff');
    await waitUntil(() => central.state === 'poweredOff');
    os.setState('poweredOn');
    await central.waitUntilReady();
    await setting.read();
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(fork === 'stoprocent' ? 182 : 20);
  });

  test('writes without response are delivered before a disconnect', async () => {
    const { server, written } = createTestServer();
    const { peripheral, value } = createNativeFixture(system, fork, server);
    for (const byte of [1, 2, 3]) await value.write(Uint8Array.of(byte), { withResponse: false });
    await peripheral.disconnect();
    expect(written).toEqual([[1], [2], [3]]);
  });

  test('discovery is repeated for a missing attribute, and an existing subscription continues', async () => {
    const { peripheral, device, server, value, setting } = createNativeFixture(system, fork);
    const values = await value.notifications();
    await setting.descriptor(0x2901).read();
    const missingDefinitions = [
      defineTestCharacteristic(0xfff9, 'read'),
      defineCharacteristic({ service: 0x181a, uuid: 0x2a6e, properties: ['read'] }),
    ];
    const countDiscoveries = () => device.calls.filter(({ operation }) => operation === 'discover').length;
    for (const definition of [...missingDefinitions, ...missingDefinitions]) {
      const before = countDiscoveries();
      await expect(peripheral.characteristic(definition).read()).rejects.toMatchObject({
        code: expect.stringMatching(/not-found/),
      });
      expect(countDiscoveries()).toBeGreaterThan(before);
    }
    await expect(setting.descriptor(0x2904).read()).rejects.toMatchObject({ code: 'descriptor-not-found' });
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
    expect([await setting.read(), await setting.descriptor(0x2901).read()]).toEqual([
      SAMPLE_BYTES,
      Uint8Array.of(0x41),
    ]);
  });

  test('characteristics and services with duplicate UUIDs are unsupported', async () => {
    const defineDuplicate = (options: object) =>
      defineCharacteristic({ ...defineTestCharacteristic(0x2a6e, 'read'), ...options });
    const profile = {
      a: defineDuplicate({}),
      b: defineDuplicate({ index: 1 }),
      c: defineDuplicate({ service: 0x181a }),
      d: defineDuplicate({ service: 0x181a, serviceIndex: 1 }),
      setting: testProfile.setting,
    };
    const { peripheral } = createNativeFixture(
      system,
      fork,
      new GattServer(profile, { setting: { value: SAMPLE_BYTES } }),
    );
    const { setting, ...duplicates } = peripheral.profile(profile);
    for (const proxy of Object.values(duplicates))
      await expect(proxy.read()).rejects.toMatchObject({ code: 'unsupported' });
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect((await peripheral.discover()).map(({ incomplete }) => incomplete)).toEqual([true, true, true]);
  });
});

test('@abandonware/noble is rejected on macOS before it starts, with a hint that names the other fork', async () => {
  const { central, device, setting } = createNativeFixture('macOS', 'abandonware');
  const hint = expect.stringContaining('npm install @stoprocent/noble');
  await expect(setting.write(SAMPLE_BYTES)).rejects.toMatchObject({ code: 'adapter-unavailable', hint });
  expect([central.state, device.calls]).toEqual(['unsupported', []]);
});

describe('a fake macOS binding of @stoprocent/noble', () => {
  const fork = 'stoprocent';

  test.each([true, false])('loses no write without response in a burst (a CCCD exists: %s)', async (hasCccd) => {
    const target = hasCccd ? testProfile.value : defineTestCharacteristic(0xfff1, 'writeWithoutResponse');
    const written: number[] = [];
    const server = new GattServer<any>({ target }, { target: { write: (bytes) => void written.push(bytes[0]) } });
    const { peripheral } = createNativeFixture('macOS', fork, server);
    const expected = Array.from({ length: hasCccd ? 100 : 20 }, (_, index) => index);
    const proxy = peripheral.characteristic(target as typeof testProfile.value);
    for (const byte of expected) await proxy.write(Uint8Array.of(byte), { withResponse: false });
    await peripheral.disconnect();
    expect(written).toEqual(expected);
  });

  test('reads of a subscribed characteristic are not delivered as notifications', async () => {
    const { server, value } = createNativeFixture('macOS', fork);
    const values = await value.notifications();
    for (let i = 0; i < 3; i++) expect(await value.read()).toEqual(Uint8Array.of(1));
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
  });

  test('an out-of-range device does not block another, and an abort cancels its connect', async () => {
    const { os, central, device, peripheral, setting } = createNativeFixture('macOS', fork);
    const presentDevice = os.add(createTestServer().server, { id: 'f'.repeat(32) });
    await central.find({ id: device.id });
    device.inRange = false;
    const abortController = new AbortController();
    const connect = captureError(peripheral.connect({ signal: abortController.signal }));
    await central.peripheral(presentDevice.id).connect();
    abortController.abort();
    expect(await connect).toMatchObject({ code: 'aborted' });
    device.inRange = true;
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect(device.calls.filter(({ operation }) => operation === 'disconnect')).toEqual([]);
  });

  test('a subscription that gets an error response rejects, and the RSSI can be read', async () => {
    const { device, peripheral, value } = createNativeFixture('macOS', fork);
    device.fail('subscribe', new AttError(0x80));
    await expect(value.notifications()).rejects.toMatchObject({ code: 'refused' });
    expect(await peripheral.readRssi()).toBe(-60);
  });

  test('permission-denied names the system setting', async () => {
    const central = createCentralWithNoble(
      createNativeNoble('macOS', fork, new MockTransport({ state: 'unauthorized' })),
    );
    const message = expect.stringContaining('Privacy & Security');
    await expect(central.scan()).rejects.toMatchObject({ code: 'permission-denied', message });
  });
});

describe.each(FORKS)('a fake Windows binding of @%s/noble', (fork) => {
  async function emitDiscoverEvents(...events: [connectable: boolean, fields: object][]) {
    const noble: any = createNativeNoble('Windows', fork, new MockTransport());
    const scan = await createCentralWithNoble(noble).scan({}, { duplicates: true });
    const defaultFields = { localName: 'A', manufacturerData: Buffer.alloc(0), serviceData: [], serviceUuids: [] };
    const advertisements = [];
    for (const [connectable, fields] of events) {
      noble._bindings.emit(
        'discover',
        DEVICE_IDS.Windows,
        '',
        'unknown',
        connectable,
        { ...defaultFields, ...fields },
        -50,
      );
      advertisements.push((await scan.next()).value.advertisement);
    }
    return advertisements;
  }
  const serviceFields = { serviceUuids: ['180d'] };
  const createManufacturerFields = (...bytes: number[]) => ({ manufacturerData: Buffer.of(0x4c, 0, ...bytes) });
  const createManufacturerMap = (...bytes: number[]) => new Map([[0x4c, Uint8Array.from(bytes)]]);

  test.each([true, false])(
    'an advertisement (connectable: %s) and its scan response are merged',
    async (connectable) => {
      const advertisements = await emitDiscoverEvents(
        [connectable, serviceFields],
        [false, createManufacturerFields(1)],
        [connectable, serviceFields],
        [false, createManufacturerFields(2)],
      );
      expect(advertisements.slice(1)).toMatchObject(
        [1, 1, 2].map((byte) => ({
          services: [uuid(0x180d)],
          manufacturerData: createManufacturerMap(byte),
          connectable,
        })),
      );
    },
  );

  test('data that continues in the scan response is concatenated, whichever part is received first', async () => {
    const advertisements = await emitDiscoverEvents(
      [false, createManufacturerFields(2)],
      [true, createManufacturerFields(1)],
      [false, createManufacturerFields(1)],
    );
    expect(advertisements.slice(1)).toMatchObject([
      { manufacturerData: createManufacturerMap(1, 2) },
      { manufacturerData: createManufacturerMap(1) },
    ]);
  });

  test('fields that a device no longer advertises expire', async () => {
    const advertisements = await emitDiscoverEvents(
      [true, serviceFields],
      ...Array(20).fill([false, createManufacturerFields(1)]),
    );
    expect(advertisements.at(-1)).toMatchObject({
      services: [],
      manufacturerData: createManufacturerMap(1),
      connectable: false,
    });
  });

  test('a write that only its ATT response would confirm is unsupported, and is not sent', async () => {
    const { device, setting } = createNativeFixture('Windows', fork);
    const hint = expect.stringContaining('new NobleTransport({ allowUnconfirmedWrites: true })');
    for (const proxy of [setting, setting.descriptor(0x2901)]) {
      await expect(proxy.write(SAMPLE_BYTES)).rejects.toMatchObject({ code: 'unsupported', maybeSent: false, hint });
    }
    expect(device.calls.filter(({ operation }) => /write/i.test(operation))).toEqual([]);
  });

  test('allowUnconfirmedWrites sends such a write', async () => {
    const os = new MockTransport();
    const { server, written } = createTestServer();
    const { id } = os.add(server, { id: DEVICE_IDS.Windows });
    const central = createCentralWithNoble(createNativeNoble('Windows', fork, os), { allowUnconfirmedWrites: true });
    await central.peripheral(id).characteristic(testProfile.value).write(SAMPLE_BYTES, { withResponse: true });
    expect(written).toEqual([[...SAMPLE_BYTES]]);
  });

  test('a service that Windows reserves is incomplete, and the other services are listed', async () => {
    const report = defineCharacteristic({ service: 0x1812, uuid: 0x2a4d, properties: ['read'] });
    const { peripheral } = createNativeFixture(
      'Windows',
      fork,
      new GattServer({ report, setting: testProfile.setting }),
    );
    expect(await peripheral.discover()).toMatchObject([
      { uuid: uuid(0x1812), incomplete: true, characteristics: [] },
      { characteristics: [{ uuid: uuid(0xfff2) }] },
    ]);
    await expect(peripheral.characteristic(report).read()).rejects.toMatchObject({ code: 'permission-denied' });
  });

  test('a subscription that gets an error response appears to succeed', async () => {
    const { device, value } = createNativeFixture('Windows', fork);
    device.fail('subscribe', new AttError(0x80));
    await value.notifications();
    expect(value.isNotifying).toBe(true);
  });
});

describe("classification of the operating systems' errors", () => {
  test.each([
    ['macOS', 0x02, 'not-permitted'],
    ['macOS', 0x05, 'pairing-required'],
    ['macOS', 0x80, 'refused'],
    ['Windows', 0x02, 'refused'],
  ] as const)('on %s, @stoprocent/noble reports ATT error %d as %s, without attCode', async (system, attCode, code) => {
    const { device, setting } = createNativeFixture(system, 'stoprocent');
    device.fail('read', new AttError(attCode));
    const error = await captureError(setting.read());
    expect([error.code, error.attCode]).toEqual([code, undefined]);
  });

  test('on Windows, a device that is reported as connected but is unreachable counts as disconnected', async () => {
    const { device, peripheral, setting } = createNativeFixture('Windows', 'stoprocent');
    device.fail('connect', new Error('no response'));
    await expect(setting.read()).rejects.toMatchObject({ code: 'disconnected' });
    expect(peripheral.state).toBe('disconnected');
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('on Windows, @abandonware/noble emits no event for a read that gets an error response, so it times out', async () => {
    const { device, setting } = createNativeFixture('Windows', 'abandonware');
    await setting.read();
    device.fail('read', new AttError(0x02));
    await expect(setting.read({ timeout: 100 })).rejects.toMatchObject({ code: 'timeout' });
  });

  test.each(FORKS)('on Windows, the stale RSSI of @%s/noble is not reported', async (fork) => {
    await expect(createNativeFixture('Windows', fork).peripheral.readRssi()).rejects.toMatchObject({
      code: 'unsupported',
    });
  });
});
