import { AttError } from 'blueproxy';
import { advanceTime, createFixture, getStatuses, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('requests are sent one at a time, in call order', () => {
  test('including calls that are made before the link exists', async () => {
    const { level, mode, raw, battery, getRequests } = createFixture();
    await Promise.all([level.write(5), battery.read(), raw.send(new Uint8Array(21)), mode.write(6), level.read()]);
    expect(getRequests()).toEqual([
      'connect',
      'write fff1 05',
      'read 2a19',
      `write fff5 ${'00'.repeat(20)}`,
      'write fff5 00',
      'write fff2 06',
      'read fff1',
    ]);
  });

  test('peripherals never wait for each other', async () => {
    const { device, level, addDevice } = createFixture();
    const [unresponsiveLevel, absent, healthy] = [level, addDevice(), addDevice()];
    device.delay('read', Infinity);
    absent.device.inRange = false;
    const waiting = [trackPromise(unresponsiveLevel.read()), trackPromise(absent.level.read())];
    expect(await healthy.level.read()).toBe(1);
    expect(getStatuses(waiting)).toEqual(['pending', 'pending']);
  });

  test('a latestOnly write replaces a queued one', async () => {
    const { device, level, mode, getRequests, peripheral } = createFixture();
    await peripheral.discover();
    device.delay('write', 10);
    const writeLatest = (value) => trackPromise(level.write(value, { latestOnly: true }));
    const writes = [writeLatest(1)];
    await advanceTime(1);
    writes.push(writeLatest(2), trackPromise(mode.write(9)), writeLatest(3), writeLatest(4));
    await advanceTime();
    expect(getStatuses(writes)).toEqual(['pending', 'ok', 'pending', 'ok', 'pending']);
    await advanceTime(30);
    expect(getRequests('write')).toEqual(['write fff1 01', 'write fff1 04', 'write fff2 09']);
  });

  test('a latestOnly write neither replaces nor overtakes a plain write', async () => {
    const { level, getRequests } = createFixture();
    await Promise.all([level.write(1, { latestOnly: true }), level.write(2), level.write(3, { latestOnly: true })]);
    expect(getRequests('write')).toEqual(['write fff1 01', 'write fff1 02', 'write fff1 03']);
  });
});

describe('concurrent calls share one request', () => {
  test('connections, discoveries, subscriptions and reads', async () => {
    const { peripheral, level, getRequests } = createFixture();
    const repeatCall = (count, call) => Array.from({ length: count }, call);
    await Promise.all([
      ...repeatCall(5, () => peripheral.connect()),
      ...repeatCall(100, () => level.read()),
      ...repeatCall(5, () => level.subscribe(() => {})),
    ]);
    expect(getRequests()).toEqual(['connect', 'read fff1', 'subscribe fff1']);
    expect(getRequests('discover')).toHaveLength(2);
    await Promise.all(repeatCall(3, () => peripheral.discover()));
    const discoveryCount = getRequests('discover').length;
    await peripheral.discover();
    expect(getRequests('discover')).toHaveLength(discoveryCount);
  });

  test.each(['discover', 'subscribe'])('and its failure: %s', async (operation) => {
    const { device, level } = createFixture();
    device.fail(operation, new AttError(0x80));
    const calls = [trackPromise(level.subscribe(() => {})), trackPromise(level.subscribe(() => {}))];
    await advanceTime();
    expect(getStatuses(calls)).toEqual(['refused', 'refused']);
    await level.subscribe(() => {});
    expect(level.isNotifying).toBe(true);
  });

  test('but a read never shares a request from before a write', async () => {
    const { level, mode, getRequests } = createFixture();
    expect(await Promise.all([level.read(), level.write(5), level.read(), mode.write(1), level.read()])).toEqual([
      1,
      undefined,
      5,
      undefined,
      5,
    ]);
    expect(getRequests('read')).toHaveLength(3);
  });

  test('a timeout of one caller does not affect the others', async () => {
    const { device, level, peripheral } = createFixture();
    device.delay('connect', 200);
    device.delay('read', 200);
    const calls = [peripheral.connect({ timeout: 100 }), level.read({ timeout: 300 }), level.read()].map(trackPromise);
    await advanceTime(400);
    expect(getStatuses(calls)).toEqual(['timeout', 'timeout', 'ok']);
  });

  test('a connection attempt is cancelled when its last caller times out', async () => {
    const { device, peripheral, transport } = createFixture();
    const connect = jest.spyOn(transport, 'connect');
    const failures = [];
    peripheral.on('connectFailed', (error) => failures.push(error.code));
    device.inRange = false;
    trackPromise(peripheral.connect({ timeout: 100 }));
    trackPromise(peripheral.connect({ timeout: 200 }));
    await advanceTime(100);
    expect([connect.mock.calls[0][2].aborted, peripheral.state]).toEqual([false, 'connecting']);
    await advanceTime(100);
    expect([connect.mock.calls[0][2].aborted, peripheral.state, failures]).toEqual([true, 'disconnected', ['timeout']]);
  });
});

test('of sixteen operations in one tick, only the write that the device rejects fails', async () => {
  const written = [];
  const write = (value) => (value === 4 ? Promise.reject(new AttError(0x80)) : written.push(value));
  const { level, mode } = createFixture({ handlers: { mode: { write } } });
  const writes = Array.from({ length: 10 }, (_, n) => trackPromise(mode.write(n)));
  const otherCalls = [...Array.from({ length: 5 }, () => level.read()), level.subscribe(() => {})].map(trackPromise);
  await advanceTime();
  expect(getStatuses(writes, otherCalls)).toEqual(Array(16).fill('ok').with(4, 'refused'));
  expect(written).toEqual([0, 1, 2, 3, 5, 6, 7, 8, 9]);
});
