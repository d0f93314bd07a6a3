import { execFileSync } from 'node:child_process';
import {
  advanceTime,
  collectStream,
  createFixture,
  getStatuses,
  recordStates,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('disconnect', () => {
  test('rejects calls, ends streams normally and stops reconnecting, and a later call connects again', async () => {
    const { peripheral, device, level, mode, errors } = createFixture();
    await peripheral.connect({ keep: true });
    await level.subscribe(() => {});
    const loops = [collectStream(await level.notifications()), collectStream(await peripheral.watchRssi())];
    const [states, disconnected] = [recordStates(peripheral), jest.fn()];
    peripheral.on('disconnect', disconnected);
    device.delay('write', 100);
    const write = trackPromise(mode.write(1));
    await advanceTime(10);
    await peripheral.disconnect();
    await advanceTime(60_000);
    expect(getStatuses(write, loops)).toEqual(['disconnected', 'ok', 'ok']);
    expect([states, disconnected.mock.calls, device.connected, errors]).toEqual([
      ['disconnecting', 'disconnected'],
      [[]],
      false,
      [],
    ]);
    expect([await level.read(), level.isNotifying]).toEqual([1, false]);
  });

  test('cancels a connection attempt', async () => {
    const { peripheral, device } = createFixture();
    device.delay('connect', 100);
    const connect = trackPromise(peripheral.connect());
    await advanceTime(50);
    await peripheral.disconnect();
    await advanceTime(100);
    expect([connect.status, device.connected, peripheral.state]).toEqual(['disconnected', false, 'disconnected']);
  });

  test('is shared by concurrent callers, and a call made in the meantime waits for it', async () => {
    const { peripheral, device, level, getRequests } = createFixture();
    await peripheral.connect();
    device.delay('disconnect', 100);
    const calls = [peripheral.disconnect(), peripheral.disconnect(), level.read()].map(trackPromise);
    await advanceTime(99);
    expect(getRequests()).toEqual(['connect', 'disconnect']);
    await advanceTime(1);
    expect(getStatuses(calls)).toEqual(['ok', 'ok', 'ok']);
  });

  test.each([
    ['never confirms', (device) => device.delay('disconnect', Infinity), 'timeout'],
    ['rejects', (device) => device.fail('disconnect', new Error('no')), 'refused'],
  ])('leaves the peripheral disconnected even if the platform %s', async (_, injectFault, code) => {
    const { peripheral, device, level } = createFixture();
    await peripheral.connect();
    injectFault(device);
    const call = trackPromise(peripheral.disconnect({ timeout: 100 }));
    await advanceTime(100);
    expect([call.status, peripheral.state, await level.read()]).toEqual([code, 'disconnected', 1]);
  });
});

describe('close', () => {
  test('permanently ends all calls, streams and links', async () => {
    const { central, level, device, addDevice } = createFixture({ central: { idleTimeout: 5000 } });
    const [absent, unresponsive] = [addDevice(), addDevice()];
    await level.read();
    const loops = [
      await absent.level.notifications(),
      await central.scan(),
      await absent.peripheral.watchPresence(),
    ].map(collectStream);
    absent.device.inRange = false;
    unresponsive.device.delay('read', Infinity);
    const calls = [
      unresponsive.level.read(),
      absent.level.read(),
      central.find({ name: 'x' }),
      addDevice().peripheral.exclusive(() => new Promise(() => {})),
    ].map(trackPromise);
    await advanceTime(10);
    await Promise.all([central.close(), central.close()]);
    expect(getStatuses(calls, loops)).toEqual(['closed', 'closed', 'closed', 'closed', 'ok', 'ok', 'ok']);
    expect([jest.getTimerCount(), device.connected, central.isScanning]).toEqual([0, false, false]);
    for (const call of [
      () => level.read({ cachePolicy: { maxAge: 1e6 } }),
      () => central.scan(),
      () => central.waitUntilReady(),
    ]) {
      await expect(call()).rejects.toMatchObject({ code: 'closed' });
    }
  });

  test('closes the transport even if a disconnection is never confirmed', async () => {
    const { central, peripheral, device, transport } = createFixture();
    const close = jest.spyOn(transport, 'close');
    await peripheral.connect();
    device.delay('disconnect', Infinity);
    const call = trackPromise(central.close({ timeout: 100 }));
    await advanceTime(100);
    expect([call.status, close.mock.calls.length, peripheral.state, jest.getTimerCount()]).toEqual([
      'timeout',
      1,
      'disconnected',
      0,
    ]);
  });
});

test('a process that has scanned, connected and subscribed exits after close', () => {
  const script = `
    import { CentralManagerProxy, GattServer, defineCharacteristic } from 'blueproxy';
    import { MockTransport } from 'blueproxy/mocks';
    const value = defineCharacteristic({ service: 'fff0', uuid: 'fff1', properties: ['notify'] });
    const transport = new MockTransport();
    transport.add(new GattServer({ value }));
    const central = new CentralManagerProxy(transport, { idleTimeout: 60_000 });
    await central.scan({}, { duration: Infinity });
    await (await central.find({})).characteristic(value).subscribe(() => {});
    const countTimers = () => process.getActiveResourcesInfo().filter((type) => type === 'Timeout').length;
    const initialCount = countTimers();
    await central.close();
    console.log(initialCount > 0, countTimers());`;
  const options = {
    cwd: __dirname,
    input: script,
    encoding: 'utf8',
    timeout: 25_000,
    env: { ...process.env, NO_COLOR: '1', FORCE_COLOR: undefined },
  };
  expect(execFileSync(process.execPath, ['--input-type=module'], options)).toBe('true 0\n');
});
