import { BleError, GattServer, defineCharacteristic } from 'blueproxy';
import {
  collectStream,
  testProfile,
  advanceTime,
  useFakeTimers,
  trackPromise,
  createFixture,
} from '../../core/test/fixtures.ts';

useFakeTimers();

test('notifyRaw() before the first subscription is delivered, on every link', async () => {
  const { peripheral, device, level, server } = createFixture();
  let connectCount = 0;
  peripheral.onConnect(async () => {
    connectCount++;
    device.notifyRaw(testProfile.level, Uint8Array.of(connectCount));
  });
  const { values } = collectStream(await level.notifications());
  device.dropLink();
  await advanceTime(2000);
  await server.update('level', 9);
  await advanceTime();
  expect(values).toEqual([1, 2, 9]);
});

test.each([
  [['notify', 'indicate'], 1],
  [['indicate'], 2],
])('a definition with %j sets the configuration descriptor to %i', async (properties, value) => {
  const { transport, central } = createFixture();
  const dualMode = defineCharacteristic({ ...testProfile.alarm, properties: ['notify', 'indicate'] });
  const peripheral = central.peripheral(transport.add(new GattServer({ dualMode })).id);
  const proxy = peripheral.characteristic(defineCharacteristic({ ...dualMode, properties }));
  await proxy.notifications();
  expect(await proxy.descriptor('2902').read()).toEqual(Uint8Array.of(value, 0));
});

test.each([
  [23, 20],
  [517, 182],
])('requesting an MTU of %i allows packets of %i bytes', async (mtu, length) => {
  const { peripheral } = createFixture({ device: { mtu: 185 } });
  peripheral.configure({ mtu });
  expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(length);
});

test('a rebooting device is unreachable for downFor milliseconds', async () => {
  const { device, level, peripheral } = createFixture();
  await level.write(5);
  device.reboot({ downFor: 3000 });
  expect(peripheral.state).toBe('disconnected');
  const read = trackPromise(level.read());
  await advanceTime(2999);
  expect(read.status).toBe('pending');
  await advanceTime(1);
  expect(read.value).toBe(5);
  // The fixture's teardown verifies that closing the central also stops this timer.
  device.reboot({ downFor: 60_000 });
});

test('session.disconnect() ends the link', async () => {
  const { level, device } = createFixture({ handlers: { level: { write: (_, session) => session.disconnect() } } });
  await expect(level.write(1)).rejects.toMatchObject({ code: 'disconnected', maybeSent: true });
  expect(device.connected).toBe(false);
});

test('add() accepts a list of servers and plain services', async () => {
  const { transport, central } = createFixture();
  const { level, battery } = testProfile;
  const emptyService = { uuid: '0000aaa0-0000-1000-8000-00805f9b34fb', characteristics: [] };
  const servers = [
    new GattServer({ level }, { level: { value: 3 } }),
    new GattServer({ battery }, { battery: { value: 4 } }),
  ];
  const { id } = transport.add([...servers, emptyService]);
  const peripheral = await central.find({ services: ['aaa0'] });
  const values = await Promise.all([level, battery].map((definition) => peripheral.characteristic(definition).read()));
  expect([peripheral.id, values]).toEqual([id, [3, 4]]);
});

test('the check option can reject even a write without response', async () => {
  const check = jest.fn((_attribute, { operation }) => {
    if (operation === 'write') throw new BleError('refused', 'Write rejected by check');
  });
  const { level } = createFixture({ device: { check } });
  await expect(level.write(7, { withResponse: false })).rejects.toThrow('Write rejected by check');
  expect(await level.read()).toBe(1);
  expect(check.mock.calls[0][1]).toEqual({ operation: 'write', bytes: Uint8Array.of(7), secret: false });
});

test('failScan() fails the next scan or the active one', async () => {
  const { transport, central, peripheral } = createFixture();
  transport.failScan(new Error('Too many scans'));
  await expect(central.find({ name: 'Gadget' })).rejects.toMatchObject({ code: 'scan-failed' });
  const scan = collectStream(await central.scan());
  transport.failScan(new Error('Adapter failure'));
  await advanceTime();
  expect([scan.status, scan.error.message]).toEqual(['scan-failed', expect.stringContaining('Adapter failure')]);
  expect(await central.find({ name: 'Gadget' })).toBe(peripheral);
});
