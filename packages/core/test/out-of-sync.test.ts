import { AttError, GattServer } from 'blueproxy';
import { ATT } from 'blueproxy/transport';
import { advanceTime, collectStream, createFixture, testProfile, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

/** Replaces the device's table by one in which `level` (now 50) and `mode` (now 60) have exchanged their handles. */
function swapHandles(device, announce = 'out-of-sync') {
  const { level, mode, ...rest } = testProfile;
  const server = new GattServer({ mode, level, ...rest }, { level: { value: 50 }, mode: { value: 60 } });
  device.replace(server, { announce });
  return server;
}

describe('ATT error 0x12 (Database Out Of Sync)', () => {
  test('repeats a read with the new handle, and discards the cached values', async () => {
    const { level, mode, device, peripheral } = createFixture();
    const onServicesChanged = jest.fn();
    peripheral.on('servicesChanged', onServicesChanged);
    await Promise.all([level.read(), mode.read()]);
    swapHandles(device);
    expect([await level.read(), await mode.read({ cachePolicy: 'always' })]).toEqual([50, 60]);
    expect(onServicesChanged).toHaveBeenCalledTimes(1);
  });

  test('rejects a write without repeating it, and the next write uses the new handle', async () => {
    const { level, mode, device } = createFixture();
    await level.read();
    swapHandles(device);
    await expect(level.write(7)).rejects.toMatchObject({ code: 'refused', attCode: 0x12, reason: 'services-changed' });
    expect(await level.read()).toBe(50);
    await level.write(8);
    expect([await level.read(), await mode.read()]).toEqual([8, 60]);
  });

  test('takes effect even if the caller has timed out', async () => {
    const { level, device } = createFixture();
    await level.read();
    swapHandles(device);
    device.delay('read', 100);
    const calls = [trackPromise(level.read({ timeout: 10 }))];
    await advanceTime(50);
    calls.push(trackPromise(level.read()));
    await advanceTime(200);
    expect(calls).toMatchObject([{ status: 'timeout' }, { value: 50 }]);
  });

  test('restores the subscriptions, and lets a new one succeed', async () => {
    const { level, blob, device, getRequests } = createFixture();
    const levelLoop = collectStream(await level.notifications());
    const server = swapHandles(device);
    const blobLoop = collectStream(await blob.notifications());
    await advanceTime();
    await server.update('level', 5);
    await server.update('blob', Uint8Array.of(6));
    await advanceTime();
    expect([levelLoop.values, blobLoop.values, getRequests('connect')]).toEqual([[5], [Uint8Array.of(6)], ['connect']]);
  });

  test('does not fail an unsubscribe', async () => {
    const { level, device } = createFixture();
    const subscription = await level.subscribe(() => {});
    swapHandles(device);
    await expect(subscription.unsubscribe()).resolves.toBeUndefined();
  });

  test.each([
    ['read', ({ level }) => level.read()],
    ['discover', ({ level }) => level.read()],
    ['subscribe', ({ level }) => level.subscribe(() => {})],
  ])('fails the call if every %s gets it', async (operation, call) => {
    const fixture = createFixture();
    fixture.device.fail(operation, new AttError(ATT.databaseOutOfSync), { times: Infinity });
    await expect(call(fixture)).rejects.toMatchObject({ code: 'refused' });
    expect(fixture.getRequests(operation)).toHaveLength(5);
  });
});

describe('Service Changed', () => {
  test.each([
    ['read', (level) => level.read(), [50, 60]],
    ['write', (level) => level.write(7), [7, 60]],
  ])('at any microtask before a first %s never leaves a stale handle', async (_, call, expectedValues) => {
    for (let microtaskCount = 0; microtaskCount < 80; microtaskCount++) {
      const { level, mode, device, peripheral, getRequests } = createFixture();
      await peripheral.connect();
      const result = call(level);
      for (let index = 0; index < microtaskCount; index++) await Promise.resolve();
      if (getRequests('read', 'write').length > 0) break;
      swapHandles(device, 'service-changed');
      await result;
      expect([await level.read(), await mode.read()]).toEqual(expectedValues);
    }
  });

  test('during a read repeats it, because the value may belong to another attribute', async () => {
    const { level, device } = createFixture();
    await level.read();
    device.delay('read', 100);
    const read = trackPromise(level.read());
    await advanceTime(50);
    swapHandles(device, 'service-changed');
    await advanceTime(200);
    expect(read.value).toBe(50);
  });
});
