// Connection slots, connection attempts and GATT requests through one proxy.
import { GattServer, defineCharacteristic } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE, REQUEST_TYPE } from '../src/wire/messages.ts';
import { FIRMWARES } from './harness/index.ts';
import { createBatteryServer, createCentral, getRejection, level, createProxyHarness, waitUntil } from './fixtures.ts';

const LEVEL_HANDLE = 3;

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  /** Creates `count` devices, each with its index as its battery level, and waits until all have been discovered. */
  async function createFixture(count: number, options = {}, transportOptions = {}) {
    const harness = createProxyHarness({ advertisingIntervalMs: 20 });
    const servers = Array.from({ length: count }, (_, index) => createBatteryServer(index));
    const devices = servers.map((server, index) => harness.addDevice(server, {}, { addressType: index % 2 }));
    const proxy = await harness.addProxy({ firmware, messageDelayMs: firmware === 'old' ? 1 : 0, ...options });
    const transport = new EspHomeTransport({ ...proxy.options, ...transportOptions });
    const central = createCentral(transport);
    const peripherals = await Promise.all(devices.map(({ id }) => central.find({ id })));
    const levels = peripherals.map((peripheral) => peripheral.characteristic(level));
    const areAllSlotsFree = () => proxy.usedSlotCount === 0 && transport.slots.free === transport.slots.limit;
    return { harness, servers, devices, proxy, transport, central, peripherals, levels, areAllSlotsFree };
  }

  test("reads more devices than slots concurrently, and each read returns its own device's value", async () => {
    const { levels } = await createFixture(12, { slots: 2 });
    expect(await Promise.all(levels.map((characteristic) => characteristic.read()))).toEqual(
      levels.map((_, index) => index),
    );
  });

  test('rejects with connection-limit, without sending a connect request, when subscriptions retain all slots', async () => {
    const { levels, proxy } = await createFixture(3, { slots: 2 });
    for (const characteristic of levels.slice(0, 2)) await characteristic.subscribe(() => {});
    expect(await getRejection(levels[2].read())).toMatchObject({ code: 'connection-limit' });
    const connectRequests = proxy.receivedRequests.filter(
      ({ id, fields }) => id === MESSAGE.deviceRequest && fields.getNumber(2) === REQUEST_TYPE.connect,
    );
    expect(connectRequests).toHaveLength(2);
  });

  test('aborted attempts leak no slot, whether they were running or queued', async () => {
    const { devices, peripherals, levels, proxy, areAllSlotsFree } = await createFixture(3, { attemptTimeoutMs: 400 });
    devices[0].inRange = false;
    const controller = new AbortController();
    const attempts = peripherals.map((peripheral) => getRejection(peripheral.connect({ signal: controller.signal })));
    await waitUntil(() => proxy.usedSlotCount === 1);
    controller.abort();
    expect((await Promise.all(attempts)).map(({ code }) => code)).toEqual(['aborted', 'aborted', 'aborted']);
    await waitUntil(areAllSlotsFree);
    expect(await levels[1].read()).toBe(1);
  });

  test('closes a link that is established after its attempt timed out, and connects again for the next call', async () => {
    const { devices, peripherals, levels, proxy } = await createFixture(1);
    devices[0].inRange = false;
    expect(await getRejection(peripherals[0].connect({ timeout: 100 }))).toMatchObject({ code: 'timeout' });
    const reading = levels[0].read();
    devices[0].inRange = true;
    expect([await reading, proxy.usedSlotCount]).toEqual([0, 1]);
  });

  test('a failure that is reported twice fails only one attempt, with a description of its code', async () => {
    const { levels, proxy } = await createFixture(1);
    proxy.stack.injectedFailures.push(133);
    const message = expect.stringContaining('out of range (error 133)');
    expect(await getRejection(levels[0].read())).toMatchObject({ code: 'connect-failed', message });
    proxy.stack.injectedFailures.push(62);
    expect(await levels[0].read()).toBe(0);
  });

  test("maps the proxy's error codes to BleError codes", async () => {
    const { levels, devices } = await createFixture(1);
    const outcomes = [];
    for (const code of [2, 5, 15, 0x13, 133, 0x9f, 0xfe, 259]) {
      devices[0].errorCodesByHandle.set(LEVEL_HANDLE, code);
      const error = await getRejection(levels[0].read());
      outcomes.push(`${error.code} ${error.attCode}${error.message.includes('either') ? ' either' : ''}`);
    }
    expect(outcomes).toEqual([
      'not-permitted 2',
      'pairing-required 5',
      'pairing-required 15',
      'refused 19',
      'refused 133 either',
      'refused 159',
      'refused 254',
      'refused undefined',
    ]);
    devices[0].errorCodesByHandle.clear();
    expect(await levels[0].read()).toBe(0);
  });

  test('delivers a response that is immediately followed by link loss', async () => {
    const { levels, devices, peripherals, proxy } = await createFixture(1);
    const sendToOwner = proxy.sendToOwner.bind(proxy);
    proxy.sendToOwner = (id, body) => {
      sendToOwner(id, body);
      if (id === MESSAGE.writeResponse || id === MESSAGE.readResponse) devices[0].dropLink(19);
    };
    await levels[0].write(7);
    await waitUntil(() => peripherals[0].state === 'disconnected');
    expect(await levels[0].read()).toBe(7);
  });

  test('releases a slot promptly although no slot counts follow the disconnect', async () => {
    const { peripherals, proxy, areAllSlotsFree } = await createFixture(1);
    await peripherals[0].connect();
    const sendToOwner = proxy.sendToOwner.bind(proxy);
    proxy.sendToOwner = (id, body) => {
      if (id !== MESSAGE.slotsResponse) sendToOwner(id, body);
    };
    await peripherals[0].disconnect({ timeout: 5000 });
    expect(areAllSlotsFree()).toBe(true);
  });

  test('disconnect resolves only after the slot is free, if the proxy lists no addresses', async () => {
    const { peripherals, proxy } = await createFixture(1, { linkDelayMs: 30 });
    const { stack } = proxy;
    Object.defineProperty(stack, 'slotCounts', { get: () => ({ 1: 3 - stack.connections.size, 2: 3 }) });
    await peripherals[0].connect();
    await peripherals[0].disconnect();
    expect(proxy.usedSlotCount).toBe(0);
  });

  test('detects a link loss whose report was dropped', async () => {
    const { peripherals, devices, proxy } = await createFixture(2, {}, { silenceTimeout: 700 });
    await Promise.all(peripherals.map((peripheral) => peripheral.connect()));
    proxy.shouldDropMessage = (id) => id === MESSAGE.connectionResponse || id === MESSAGE.slotsResponse;
    devices[0].dropLink();
    await waitUntil(() => proxy.usedSlotCount === 1);
    proxy.shouldDropMessage = () => false;
    await waitUntil(() => peripherals[0].state === 'disconnected');
    expect(peripherals[1].state).toBe('connected');
  });

  test('frees the slot although the response to the disconnect request was dropped', async () => {
    const { peripherals, proxy, areAllSlotsFree } = await createFixture(1);
    await peripherals[0].connect();
    proxy.shouldDropMessage = (id) => id === MESSAGE.connectionResponse;
    const disconnecting = peripherals[0].disconnect();
    await waitUntil(() => proxy.usedSlotCount === 0);
    proxy.shouldDropMessage = () => false;
    await disconnecting;
    expect(areAllSlotsFree()).toBe(true);
  });

  test.each([true, false])(
    'does not match the acknowledgement of a write command to the next write (acknowledged: %s)',
    async (acknowledgesCommands) => {
      const { levels, devices } = await createFixture(1, { acknowledgesCommands: acknowledgesCommands });
      for (const value of [1, 2, 3]) await levels[0].write(value, { withResponse: false });
      expect(await levels[0].read()).toBe(3);
      devices[0].errorCodesByHandle.set(LEVEL_HANDLE, 0x13);
      const writes = [levels[0].write(4, { withResponse: false }), getRejection(levels[0].write(5))];
      expect((await Promise.all(writes))[1]).toMatchObject({ code: 'refused', attCode: 0x13 });
    },
  );

  test('discovers the table again after the first invalid handle', async () => {
    const { harness, central, proxy } = await createFixture(0);
    const filler = defineCharacteristic({ service: 0x1800, uuid: 0x2a00, properties: ['read'] });
    const device = harness.addDevice(new GattServer({ filler, level }, { level: { value: 1 } }));
    const peripheral = central.peripheral(device.id);
    expect(await peripheral.characteristic(level).read()).toBe(1);
    device.setServer(createBatteryServer(2));
    expect(await getRejection(peripheral.characteristic(level).read())).toMatchObject({ attCode: 1 });
    await waitUntil(() => proxy.usedSlotCount === 0);
    expect(await peripheral.characteristic(level).read()).toBe(2);
  });

  test('a failed subscription releases its notification registration', async () => {
    const { harness, central } = await createFixture(0, { maxNotificationCount: 1 });
    const secondLevel = { ...level, uuid: defineCharacteristic({ ...level, uuid: 0x2a1a }).uuid };
    const device = harness.addDevice(new GattServer({ level, secondLevel }, {}));
    const profile = central.peripheral(device.id).profile({ level, secondLevel });
    device.errorCodesByHandle.set(LEVEL_HANDLE + 1, 0x13);
    expect(await getRejection(profile.level.subscribe(() => {}))).toMatchObject({ attCode: 0x13 });
    await profile.secondLevel.subscribe(() => {});
    expect((await getRejection(profile.level.subscribe(() => {}))).message).toContain('max_notifications');
  });

  test('pairs by Just Works, unpairs, and reports that a passkey needs a local adapter', async () => {
    const { harness, central, proxy } = await createFixture(0);
    const createSecureServer = () => new GattServer({ level }, { level: { value: 9, security: 'encrypted' } });
    const justWorksPeripheral = central.peripheral(harness.addDevice(createSecureServer()).id);
    const passkeyPeripheral = central.peripheral(
      harness.addDevice(createSecureServer(), {}, { requiresPasskey: true }).id,
    );
    expect(await getRejection(justWorksPeripheral.characteristic(level).read())).toMatchObject({
      code: 'pairing-required',
    });
    await justWorksPeripheral.pair();
    expect([await justWorksPeripheral.characteristic(level).read(), proxy.stack.bonds.size]).toEqual([9, 1]);
    await justWorksPeripheral.disconnect();
    justWorksPeripheral.configure({ pairing: {} });
    expect(await justWorksPeripheral.characteristic(level).read()).toBe(9);
    await justWorksPeripheral.unpair();
    expect(proxy.stack.bonds.size).toBe(0);
    const message = expect.stringContaining('local adapter');
    expect(await getRejection(passkeyPeripheral.pair())).toMatchObject({
      code: 'pairing-failed',
      reason: 'just-works-only',
      message,
    });
  });

  test('requests link parameters only if the firmware supports them', async () => {
    const { peripherals, levels, proxy } = await createFixture(1);
    peripherals[0].configure({ connectionPriority: 'high' });
    await levels[0].read();
    expect(proxy.stack.linkParameters).toEqual(firmware === 'new' ? [9, 12, 0, 500] : undefined);
  });

  test('stopping a scan ends no link', async () => {
    const { central, peripherals, proxy } = await createFixture(1);
    await peripherals[0].connect();
    proxy.receivedRequests.length = 0;
    await central.scan();
    central.stopScan();
    await peripherals[0].characteristic(level).read();
    expect(
      proxy.receivedRequests.filter(({ id }) => id === MESSAGE.unsubscribeRequest || id === MESSAGE.deviceRequest),
    ).toEqual([]);
  });
});
