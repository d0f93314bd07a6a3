import { framings, waitForValue } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  createTestServer,
  createWriteTask,
  encodeText,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

const LOGOUT_REQUEST = 'write fff2 09';
const logOut = createWriteTask(9);
const hang = () => new Promise(() => {});

describe('onDisconnecting', () => {
  test.each([
    ['disconnect()', {}, ({ peripheral }) => peripheral.disconnect()],
    ['close()', {}, ({ central }) => central.close()],
    ['disconnect() and close() together', {}, ({ peripheral, central }) => [peripheral.disconnect(), central.close()]],
    ['the idle timeout', { idleTimeout: 100 }, () => advanceTime(100)],
    ['an eviction', { maxConnections: 1 }, ({ addDevice }) => addDevice().level.read()],
  ])('runs once, as the last request, on %s', async (_, central, closeLink) => {
    const fixture = createFixture({ central });
    fixture.peripheral.onDisconnecting(logOut);
    await fixture.level.read();
    await closeLink(fixture);
    await advanceTime();
    expect([fixture.getRequests().slice(2), fixture.errors]).toEqual([[LOGOUT_REQUEST, 'disconnect'], []]);
  });

  test('runs on every link, after onUnsubscribing and in order of registration, until it is unregistered', async () => {
    const { peripheral, level, getRequests } = createFixture();
    const unregister = peripheral.onDisconnecting(createWriteTask(1));
    peripheral.onDisconnecting(createWriteTask(2));
    await level.subscribe(() => {}, { onUnsubscribing: createWriteTask(0) });
    await peripheral.disconnect();
    unregister();
    await peripheral.connect();
    await peripheral.disconnect();
    expect(getRequests('write')).toEqual(['write fff2 00', 'write fff2 01', 'write fff2 02', 'write fff2 02']);
  });

  test.each([
    ['without a link', ({ peripheral }) => peripheral.disconnect(), false],
    ['after a link loss', ({ device }) => device.dropLink(), true],
    ['after a request got no reply', ({ lines }) => lines.request('a', { timeout: 10 }), true],
    ['after onConnect has failed', ({ peripheral }) => peripheral.onConnect(() => Promise.reject(new Error())), true],
  ])('does not run %s', async (_, endLink, isConnected) => {
    const fixture = createFixture();
    const task = jest.fn(logOut);
    fixture.peripheral.onDisconnecting(task);
    if (isConnected) await fixture.peripheral.connect();
    trackPromise(Promise.resolve(endLink(fixture)));
    await advanceTime(1000);
    expect(fixture.device.connected).toBe(false);
    await fixture.central.close();
    expect([task.mock.calls, fixture.getRequests('connect').length]).toEqual([[], Number(isConnected)]);
  });

  test.each([
    ['throws', () => Promise.reject(new Error('no')), {}, 0, { message: 'no' }],
    ['exceeds its timeout', hang, { timeout: 100 }, 100, { code: 'timeout' }],
    ['exceeds the default timeout', hang, {}, 10_000, { code: 'timeout' }],
  ])('if it %s, the error is emitted, the next task runs and the link closes', async (_, task, options, ms, error) => {
    const { peripheral, getRequests, errors } = createFixture();
    peripheral.onDisconnecting(task, options);
    peripheral.onDisconnecting(logOut);
    await peripheral.connect();
    const call = trackPromise(peripheral.disconnect());
    await advanceTime(ms);
    expect([call.status, getRequests().slice(1), errors]).toMatchObject([
      'ok',
      [LOGOUT_REQUEST, 'disconnect'],
      [error],
    ]);
  });

  test.each([
    ['disconnect()', ({ peripheral }) => peripheral.disconnect()],
    ['close()', ({ central }) => central.close()],
    ['unpair()', ({ peripheral }) => peripheral.unpair()],
  ])('its timeout extends the default timeout of %s', async (_, closeLink) => {
    const fixture = createFixture();
    fixture.peripheral.onDisconnecting((gatt) => sleep(25_000).then(() => logOut(gatt)), { timeout: 30_000 });
    await fixture.peripheral.connect();
    const call = trackPromise(closeLink(fixture));
    await advanceTime(25_000);
    expect([call.status, fixture.getRequests('write'), fixture.errors]).toEqual(['ok', [LOGOUT_REQUEST], []]);
  });

  test("is interrupted by the caller's own timeout", async () => {
    const { peripheral, device, getRequests } = createFixture();
    peripheral.onDisconnecting((gatt) => sleep(200).then(() => logOut(gatt)));
    await peripheral.connect();
    const call = trackPromise(peripheral.disconnect({ timeout: 100 }));
    await advanceTime(200);
    expect([call.status, device.connected, getRequests('write')]).toEqual(['timeout', false, []]);
  });

  test('interrupts a running task at once, and later calls wait for the next link', async () => {
    const { peripheral, level, getRequests } = createFixture();
    const unregister = peripheral.onDisconnecting((gatt) => sleep(100).then(() => logOut(gatt)));
    const task = trackPromise(peripheral.exclusive((gatt) => sleep(50).then(() => createWriteTask(1)(gatt))));
    await advanceTime();
    const calls = [peripheral.disconnect(), level.write(2), level.read({ connect: false })].map(trackPromise);
    await advanceTime();
    expect(getStatuses(task, calls)).toEqual(['disconnected', 'pending', 'pending', 'disconnected']);
    await advanceTime(100);
    expect(getRequests()).toEqual(['connect', LOGOUT_REQUEST, 'disconnect', 'connect', 'write fff1 02']);
    unregister();
  });

  test('its notifications do not reach a subscription that waits for the next link', async () => {
    const { peripheral, server, level } = createFixture();
    const unregister = peripheral.onDisconnecting(async (gatt) => {
      await gatt.characteristic(testProfile.level).subscribe(() => {});
      await server.update('level', 9);
      await sleep(10);
    });
    await peripheral.connect();
    trackPromise(peripheral.disconnect());
    const result = trackPromise(waitForValue(level, () => true, { onSubscribed: () => server.update('level', 5) }));
    await advanceTime(100);
    expect([result.status, result.value]).toEqual(['ok', 5]);
    unregister();
  });

  test('can wait for a notification, even if close() follows', async () => {
    const { peripheral, central, server, errors } = createFixture();
    let value;
    peripheral.onDisconnecting(async (gatt) => {
      await sleep(10);
      value = await waitForValue(gatt.characteristic(testProfile.level), (level) => level === 5);
    });
    await peripheral.connect();
    const calls = [trackPromise(peripheral.disconnect())];
    await advanceTime(20);
    calls.push(trackPromise(central.close()));
    await server.update('level', 5);
    await advanceTime();
    expect([value, getStatuses(calls), errors]).toEqual([5, ['ok', 'ok'], []]);
  });

  test('can call waitForValue during close()', async () => {
    const { peripheral, central, server } = createFixture();
    let value;
    peripheral.onDisconnecting(async (gatt) => {
      value = await waitForValue(gatt.characteristic(testProfile.level), () => true);
    });
    await peripheral.connect();
    trackPromise(central.close());
    await advanceTime();
    await server.update('level', 5);
    await advanceTime();
    expect(value).toBe(5);
  });

  test('never takes the late reply to an interrupted request for its own', async () => {
    const { peripheral, lines, server, errors } = createFixture();
    let reply;
    peripheral.onDisconnecting(async (gatt) => {
      const channel = gatt.channel({ write: testProfile.rx, notify: testProfile.tx, framing: framings.lines });
      reply = await channel.request('logout');
    });
    trackPromise(lines.request('open'));
    await advanceTime();
    trackPromise(peripheral.disconnect());
    await advanceTime();
    await server.update('tx', encodeText('opened\n'));
    await advanceTime();
    expect([reply, errors]).toMatchObject([undefined, [{ code: 'refused', maybeSent: false }]]);
  });

  test('discovers again after Service Changed', async () => {
    const { peripheral, device, mode, errors } = createFixture();
    const write = jest.fn();
    peripheral.onDisconnecting((gatt) => sleep(100).then(() => logOut(gatt)));
    await mode.read();
    trackPromise(peripheral.disconnect());
    await advanceTime(50);
    device.replace(createTestServer({ mode: { write } }));
    await advanceTime(50);
    expect([write.mock.calls.length, errors]).toEqual([1, []]);
  });

  test('rejects invalid arguments', () => {
    const { peripheral } = createFixture();
    const invalidArgument = expect.objectContaining({ code: 'invalid-argument' });
    expect(() => peripheral.onDisconnecting(undefined)).toThrow(invalidArgument);
    expect(() => peripheral.onDisconnecting(logOut, { timeout: -1 })).toThrow(invalidArgument);
  });
});
