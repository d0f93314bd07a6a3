import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { waitForValue } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  createWriteTask,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('waitForValue', () => {
  test('resolves with the first matching value, survives link loss, and unsubscribes', async () => {
    const { level, server, device } = createFixture();
    const wait = trackPromise(waitForValue(level, (value) => value > 5));
    await advanceTime();
    await server.update('level', 5);
    device.dropLink();
    await advanceTime(250);
    await server.update('level', 6);
    await advanceTime();
    expect([wait.value, level.isNotifying]).toEqual([6, false]);
  });

  test.each([
    ['its timeout', () => advanceTime(1000), 'timeout'],
    ['an abort', ({ controller }) => controller.abort(), 'aborted'],
    ['disconnect()', ({ peripheral }) => peripheral.disconnect(), 'disconnected'],
    ['close()', ({ central }) => central.close(), 'closed'],
    [
      'a value that does not decode',
      ({ device }) => device.notifyRaw(testProfile.level, new Uint8Array()),
      'decode-failed',
    ],
    ['a predicate that throws', ({ server }) => server.update('level', 1), 'threw'],
  ])('rejects on %s, and leaves no subscription', async (_, trigger, status) => {
    const fixture = { ...createFixture(), controller: new AbortController() };
    const wait = trackPromise(
      waitForValue(fixture.level, () => JSON.parse('{'), { timeout: 1000, signal: fixture.controller.signal }),
    );
    await advanceTime();
    await trigger(fixture);
    await advanceTime();
    expect([wait.status, fixture.level.isNotifying]).toEqual([status, false]);
    expect(wait.error.peripheralId).toBe(status === 'threw' ? undefined : fixture.device.id);
  });

  test.each([
    ['survives link loss', {}, ({ device }) => device.dropLink(), 'ok'],
    [
      'survives link loss before onSubscribed has run',
      { onSubscribed: createWriteTask(1) },
      ({ device }) => device.dropLink(),
      'ok',
    ],
    ['does not reconnect with connect: false', { connect: false }, ({ device }) => device.dropLink(), 'disconnected'],
    ['does not reconnect after disconnect()', {}, ({ peripheral }) => peripheral.disconnect(), 'disconnected'],
  ])('while it is subscribing, it %s', async (_, options, endLink, status) => {
    const fixture = createFixture();
    await fixture.peripheral.connect();
    fixture.device.delay('subscribe', 100);
    const wait = trackPromise(waitForValue(fixture.level, (value) => value > 5, options));
    await advanceTime(50);
    await endLink(fixture);
    await advanceTime(200);
    await fixture.server.update('level', 6);
    await advanceTime();
    expect([wait.status, fixture.device.connected]).toEqual([status, status === 'ok']);
  });

  test('rejects after four attempts if the device disconnects on every subscription', async () => {
    const { level, device, getRequests } = createFixture();
    device.delay('subscribe', 100);
    const wait = trackPromise(waitForValue(level, () => true));
    for (let round = 0; round < 10; round++) {
      await advanceTime(50);
      device.dropLink();
    }
    expect([wait.status, getRequests('connect').length]).toEqual(['disconnected', 4]);
  });

  test('uses the default call timeout, and names the characteristic in the error', async () => {
    const { level, peripheral } = createFixture();
    const disconnectedWait = trackPromise(waitForValue(level, () => false));
    await peripheral.connect();
    const connectedWait = trackPromise(waitForValue(level, () => false));
    await advanceTime(10_000);
    expect([disconnectedWait.status, connectedWait.error.message]).toEqual([
      'pending',
      expect.stringMatching(/level \(fff1\).*10000 ms/),
    ]);
    await advanceTime(20_000);
    expect(disconnectedWait.status).toBe('timeout');
  });

  test('runs onSubscribed once, and rejects on later link loss unless the value arrived first', async () => {
    const { level, server, device, getRequests } = createFixture();
    const waits = [6, 7].map((expected) =>
      trackPromise(waitForValue(level, (value) => value === expected, { onSubscribed: createWriteTask(expected) })),
    );
    await advanceTime();
    void server.update('level', 5);
    void server.update('level', 6);
    device.dropLink();
    await advanceTime(60_000);
    expect([getStatuses(waits), getRequests('connect', 'write')]).toEqual([
      ['ok', 'disconnected'],
      ['connect', 'write fff2 06', 'write fff2 07'],
    ]);
  });

  test('receives the value that onSubscribed triggers, also inside a task', async () => {
    const { peripheral, server } = createFixture({
      handlers: { mode: { write: (value) => server.update('level', value) } },
    });
    const task = (gatt) =>
      waitForValue(gatt.characteristic(testProfile.level), (value) => value === 9, {
        onSubscribed: createWriteTask(9),
      });
    expect(await peripheral.exclusive(task)).toBe(9);
  });

  test.each([
    ['deadline', () => advanceTime(1000), 'timeout'],
    ['abort', (controller) => controller.abort(), 'aborted'],
  ])("rejects on its task's %s, early enough for the task to clean up", async (_, trigger, status) => {
    const { peripheral, getRequests } = createFixture();
    const controller = new AbortController();
    let wait;
    const task = async (gatt) => {
      const promise = waitForValue(gatt.characteristic(testProfile.level), () => false, { timeout: 300_000 });
      wait = trackPromise(promise);
      await promise.finally(() => createWriteTask(0)(gatt));
    };
    trackPromise(peripheral.exclusive(task, { timeout: 1000, signal: controller.signal }));
    await advanceTime();
    await trigger(controller);
    await advanceTime();
    expect([wait.status, getRequests('write')]).toEqual([status, ['write fff2 00']]);
  });

  test('accepts a test double in place of a proxy', async () => {
    const values = (async function* () {
      yield* [1, 2, 3];
    })();
    const unsubscribe = jest.fn(async () => {});
    expect(
      await waitForValue({ notifications: async () => Object.assign(values, { unsubscribe }) }, (n) => n > 1),
    ).toBe(2);
    expect(unsubscribe).toHaveBeenCalled();
  });
});

describe('waitForValue under load', () => {
  test.each([
    ['without onSubscribed', {}],
    ['with onSubscribed', { onSubscribed: createWriteTask(1) }],
    ['while onSubscribed is running', { onSubscribed: () => sleep(1000) }],
  ])('tests each value as it arrives, %s', async (_, options) => {
    const { level, device } = createFixture();
    const predicate = jest.fn((value) => value === 9);
    const wait = trackPromise(waitForValue(level, predicate, options));
    await advanceTime();
    for (let count = 0; count < 1100; count++) device.notifyRaw(testProfile.level, Uint8Array.of(1));
    for (const value of [9, 2]) device.notifyRaw(testProfile.level, Uint8Array.of(value));
    await advanceTime();
    expect(predicate).toHaveBeenCalledTimes(1101);
    await advanceTime(1000);
    expect(wait.value).toBe(9);
  });

  test('retains no value that does not match', async () => {
    setFlagsFromString('--expose-gc');
    const collectGarbage = runInNewContext('gc');
    const { blob, device } = createFixture();
    const references = [];
    const predicate = (value) => references.push(new WeakRef(value)) < 0;
    trackPromise(waitForValue(blob, predicate, { onSubscribed: createWriteTask(1) }));
    await advanceTime();
    for (let count = 0; count < 100; count++) device.notifyRaw(testProfile.blob, Uint8Array.of(count));
    await advanceTime(1);
    collectGarbage();
    expect(references).toHaveLength(100);
    expect(references.filter((reference) => reference.deref()).length).toBeLessThan(5);
  });
});
