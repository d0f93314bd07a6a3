import { AttError, BleError, GattServer } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  getStatuses,
  interceptLinks,
  recordStates,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

test('link loss immediately rejects every pending and queued call', async () => {
  const { peripheral, device, level, mode, lines } = createFixture();
  const disconnects = [];
  peripheral.on('disconnect', (error) => disconnects.push(error.code));
  await peripheral.discover();
  device.delay('read', Infinity);
  const calls = [
    lines.request('a'),
    level.read(),
    mode.write(1),
    level.notifications(),
    peripheral.exclusive(async () => {}),
    peripheral.readRssi(),
  ].map(trackPromise);
  await advanceTime();
  device.dropLink();
  await advanceTime();
  expect([new Set(getStatuses(calls)), disconnects, peripheral.state]).toEqual([
    new Set(['disconnected']),
    ['disconnected'],
    'disconnected',
  ]);
});

describe('a required link is reconnected', () => {
  test('with exponential backoff up to maxDelay', async () => {
    const { peripheral, device } = createFixture({ central: { reconnect: { initialDelay: 100, maxDelay: 1000 } } });
    await peripheral.connect({ keep: true });
    const states = recordStates(peripheral);
    const times = [performance.now()];
    for (const event of ['connectFailed', 'connect']) peripheral.on(event, () => times.push(performance.now()));
    device.fail('connect', new Error('no'), { times: 5 });
    device.dropLink();
    await advanceTime(10_000);
    const delayRatios = [100, 200, 400, 800, 1000, 1000].map(
      (maxDelayMs, index) => (times[index + 1] - times[index]) / maxDelayMs,
    );
    expect(delayRatios.filter((ratio) => ratio < 0.74 || ratio > 1)).toEqual([]);
    expect([times.length, states]).toEqual([7, ['reconnecting', 'connected']]);
  });

  test('however long the device is out of range', async () => {
    const { level, device, server } = createFixture();
    const loop = collectStream(await level.notifications());
    device.inRange = false;
    await advanceTime(3_600_000);
    device.inRange = true;
    await advanceTime(30_000);
    await server.update('level', 5);
    await advanceTime();
    expect([loop.values, loop.status]).toEqual([[5], 'pending']);
  });

  test('after an adapter restart', async () => {
    const { level, transport, peripheral } = createFixture();
    await level.subscribe(() => {});
    transport.setState('poweredOff');
    await expect(level.read()).rejects.toMatchObject({ code: 'adapter-off' });
    await advanceTime(600_000);
    expect(peripheral.state).toBe('reconnecting');
    transport.setState('poweredOn');
    await advanceTime();
    expect(level.isNotifying).toBe(true);
  });

  test('immediately for a call, which runs after the tasks and the resubscriptions', async () => {
    const { level, mode, device, peripheral, getRequests } = createFixture();
    await level.subscribe(() => {});
    peripheral.onConnect((gatt) => gatt.characteristic(testProfile.mode).write(7));
    expect(await mode.read()).toBe(7);
    device.dropLink();
    await mode.read();
    expect(getRequests().slice(-4)).toEqual(['connect', 'write fff2 07', 'subscribe fff1', 'read fff2']);
  });

  test('only while something requires it', async () => {
    const { level, device, peripheral, getRequests } = createFixture();
    const subscription = await level.subscribe(() => {});
    device.dropLink();
    await subscription.unsubscribe();
    await advanceTime(60_000);
    expect([peripheral.state, getRequests('connect').length]).toEqual(['disconnected', 1]);
  });

  test('but a failing onConnect task fails every attempt until it is removed', async () => {
    const { peripheral, level, device, getRequests } = createFixture();
    const cause = new Error('wrong PIN');
    const remove = peripheral.onConnect(() => Promise.reject(cause));
    await expect(level.write(1)).rejects.toMatchObject({ code: 'connect-failed', cause, maybeSent: false });
    await advanceTime();
    expect([device.connected, getRequests('write')]).toEqual([false, []]);
    remove();
    expect(await level.read()).toBe(1);
  });

  test('but an onConnect task that fails on an open link blocks later calls', async () => {
    const { peripheral, level, getRequests } = createFixture();
    await peripheral.connect();
    peripheral.onConnect(() => Promise.reject(new Error('wrong PIN')));
    await expect(level.write(1)).rejects.toMatchObject({ code: 'connect-failed' });
    expect(getRequests('write')).toEqual([]);
  });

  test.each([
    ['reconnect is false', false, 'disconnected', 1],
    ['shouldRetry returns false', { shouldRetry: (_, attempt) => attempt < 3 }, 'connect-failed', 3],
  ])('but subscribers receive the error when %s', async (_, reconnect, code, connectCount) => {
    const { level, device, peripheral, getRequests } = createFixture({ central: { reconnect } });
    const onError = jest.fn();
    await level.subscribe(() => {}, { onError });
    const loop = collectStream(await level.notifications());
    device.fail('connect', new Error('no'), { times: Infinity });
    device.dropLink();
    await advanceTime(60_000);
    expect([loop.status, onError.mock.calls[0][0].code, peripheral.state, getRequests('connect').length]).toEqual([
      code,
      code,
      'disconnected',
      connectCount,
    ]);
  });

  test('and a subscription that is rejected once is restored, while one that is always rejected ends alone', async () => {
    const { level, alarm, device, peripheral } = createFixture();
    const [restored, rejected] = [
      collectStream(await level.notifications()),
      collectStream(await alarm.notifications()),
    ];
    device.fail('subscribe', new AttError(0x80), { uuid: 'fff1' });
    device.fail('subscribe', new AttError(0x80), { uuid: 'fff4', times: Infinity });
    device.dropLink();
    await advanceTime(60_000);
    expect([restored.status, rejected.status, level.isNotifying, peripheral.state]).toEqual([
      'pending',
      'refused',
      true,
      'connected',
    ]);
  });

  test('and a subscription to a characteristic that was removed ends when a second link lacks it too', async () => {
    const { alarm, blob, level, device, getRequests } = createFixture();
    const loops = [collectStream(await alarm.notifications()), collectStream(await blob.notifications())];
    device.dropLink();
    device.replace(new GattServer({ level: testProfile.level }, { level: { value: 5 } }));
    expect(await level.read()).toBe(5);
    await advanceTime(60_000);
    expect([getStatuses(loops), getRequests('connect').length]).toEqual([Array(2).fill('characteristic-not-found'), 3]);
  });

  test('and a subscription survives every single link whose discovery is incomplete', async () => {
    const { transport, level, device, server } = createFixture();
    const loop = collectStream(await level.notifications());
    for (const value of [5, 6]) {
      interceptLinks(transport, 1, (link) => Object.assign(link, { services: async () => [] }));
      device.dropLink();
      await advanceTime(1000);
      await server.update('level', value);
      await advanceTime();
    }
    expect([loop.status, loop.values]).toEqual(['pending', [5, 6]]);
  });

  test.each([
    ['a notification', ({ server }) => server.update('level', 5), 1000],
    ['a read', ({ level }) => level.read(), 1000],
    ['nothing', () => {}, 0],
  ])('with a backoff that depends on what a short link delivered: %s', async (_, deliverValue, minLinkCount) => {
    const fixture = createFixture();
    let dropTimer;
    fixture.peripheral.on('connect', () => {
      dropTimer = setTimeout(async () => {
        await deliverValue(fixture);
        fixture.device.dropLink();
      }, 300);
    });
    await fixture.level.subscribe(() => {});
    await advanceTime(600_000);
    clearTimeout(dropTimer);
    const linkCount = fixture.getRequests('connect').length;
    expect(linkCount).toBeGreaterThan(minLinkCount);
    expect(linkCount).toBeLessThan(minLinkCount > 0 ? 1300 : 60);
  });

  test('by a call from any event listener', async () => {
    const { peripheral, device, level } = createFixture();
    const reads = [];
    peripheral.once('disconnect', () => reads.push(trackPromise(level.read())));
    peripheral.once('connect', () => reads.push(trackPromise(level.read())));
    await peripheral.connect();
    await advanceTime();
    device.dropLink();
    await advanceTime();
    expect(reads.map((read) => read.value)).toEqual([1, 1]);
  });
});

describe('transient failures do not end a subscription', () => {
  const linkLossError = new BleError('disconnected', 'The link is closing');

  test.each([
    [
      'resubscriptions that fail with link loss',
      ({ device }) => {
        device.fail('subscribe', linkLossError, { times: 5 });
        device.dropLink();
      },
    ],
    [
      'a failed discovery after Service Changed',
      ({ device, server }) => {
        device.fail('discover', new AttError(0x11));
        device.replace(server);
      },
    ],
    ['an RSSI read that fails with link loss', ({ device }) => device.fail('readRssi', linkLossError)],
    [
      'calls made while the adapter is off',
      async ({ transport, level }) => {
        transport.setState('poweredOff');
        for (let n = 0; n < 10; n++) await level.read().catch(() => {});
        transport.setState('poweredOn');
      },
    ],
  ])('%s', async (_, injectFault) => {
    const fixture = createFixture({ central: { reconnect: { shouldRetry: (_error, attempt) => attempt < 8 } } });
    const loops = [
      collectStream(await fixture.level.notifications()),
      collectStream(await fixture.peripheral.watchRssi()),
    ];
    await advanceTime();
    await injectFault(fixture);
    await advanceTime(60_000);
    expect([getStatuses(loops), fixture.level.isNotifying]).toEqual([['pending', 'pending'], true]);
  });
});

test('an onConnect task can have a longer timeout', async () => {
  const { peripheral } = createFixture();
  peripheral.onConnect(() => sleep(15_000), { timeout: 20_000 });
  const connect = trackPromise(peripheral.connect());
  await advanceTime(15_000);
  expect(connect.status).toBe('ok');
});

describe('a reentrant listener', () => {
  test('does not change the order of events for other listeners', async () => {
    const { peripheral, device } = createFixture();
    await peripheral.connect();
    peripheral.once('state', () => peripheral.connect());
    const states = recordStates(peripheral);
    device.dropLink();
    await advanceTime();
    expect(states).toEqual(['disconnected', 'connecting', 'connected']);
  });

  test('does not open or close the transport twice', async () => {
    const { central, transport, peripheral } = createFixture();
    const spies = [jest.spyOn(transport, 'open'), jest.spyOn(transport, 'close')];
    await new Promise((resolve) => central.once('state', () => resolve(peripheral.connect())));
    peripheral.on('state', () => central.close());
    await central.close();
    expect(spies.map((spy) => spy.mock.calls.length)).toEqual([1, 1]);
  });
});
