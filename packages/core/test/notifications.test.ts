import { AttError } from 'blueproxy';
import { advanceTime, collectStream, createFixture, testProfile, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('notifications', () => {
  test('the first value reaches all concurrent subscribers, on every connection', async () => {
    const { level, server, device } = createFixture({
      handlers: { level: { subscribed: (enabled) => enabled && server.update('level', 9) } },
    });
    const loops = (await Promise.all([level.notifications(), level.notifications()])).map(collectStream);
    device.dropLink();
    await advanceTime(250);
    expect(loops.map((loop) => loop.values)).toEqual([
      [9, 9],
      [9, 9],
    ]);
  });

  test('subscribers share one subscription on the device, which ends with the last subscriber', async () => {
    const { level, server, getRequests } = createFixture();
    const [firstListener, secondListener] = [jest.fn(), jest.fn()];
    const subscriptions = [await level.subscribe(firstListener), await level.subscribe(secondListener)];
    await subscriptions[0].unsubscribe();
    await subscriptions[0].unsubscribe();
    await server.update('level', 5);
    expect([firstListener.mock.calls, secondListener.mock.calls, level.isNotifying]).toEqual([[], [[5]], true]);
    await subscriptions[1].unsubscribe();
    expect([getRequests(), level.isNotifying]).toEqual([['connect', 'subscribe fff1', 'unsubscribe fff1'], false]);
  });

  test('stay in order when a listener triggers the next one', async () => {
    const { level, server } = createFixture();
    await level.subscribe((value) => value < 3 && server.update('level', value + 1));
    const loop = collectStream(await level.notifications());
    await server.update('level', 1);
    await advanceTime();
    expect(loop.values).toEqual([1, 2, 3]);
  });

  test('indications are delivered like notifications', async () => {
    const { alarm, server } = createFixture();
    const loop = collectStream(await alarm.notifications());
    await server.update('alarm', 300);
    await advanceTime();
    expect(loop.values).toEqual([300]);
  });

  test('leaving a loop or a using block unsubscribes', async () => {
    const { level, server, getRequests } = createFixture();
    const stream = await level.notifications();
    await server.update('level', 5);
    for await (const value of stream) if (value === 5) break;
    {
      await using _subscription = await level.subscribe(() => {});
    }
    expect(getRequests('unsubscribe')).toHaveLength(2);
  });

  test('an abort after setup makes an iterator throw, and stops a listener silently', async () => {
    const { level, server, errors } = createFixture();
    const controller = new AbortController();
    const listener = jest.fn();
    await level.subscribe(listener, controller);
    const loop = collectStream(await level.notifications({ signal: controller.signal }));
    controller.abort('enough');
    await server.update('level', 5);
    await advanceTime();
    expect([loop.error.code, loop.error.cause, listener.mock.calls, errors, level.isNotifying]).toEqual([
      'aborted',
      'enough',
      [],
      [],
      false,
    ]);
  });

  test('a subscription that times out in flight is rolled back', async () => {
    const { level, device, getRequests } = createFixture();
    device.delay('subscribe', 200);
    const call = trackPromise(level.subscribe(() => {}, { timeout: 100 }));
    await advanceTime(200);
    expect([call.status, getRequests().slice(1)]).toEqual(['timeout', ['subscribe fff1', 'unsubscribe fff1']]);
  });

  test('a failed unsubscribe rejects, but still removes the listener', async () => {
    const { level, device, server } = createFixture();
    const listener = jest.fn();
    const subscription = await level.subscribe(listener);
    device.fail('unsubscribe', new AttError(0x80));
    await expect(subscription.unsubscribe()).rejects.toMatchObject({ attCode: 0x80 });
    await server.update('level', 5);
    device.delay('unsubscribe', Infinity);
    const unanswered = trackPromise((await level.subscribe(listener)).unsubscribe());
    await advanceTime(10_000);
    expect([listener.mock.calls, unanswered.status]).toEqual([[], 'timeout']);
  });

  test('onSubscribed runs after notifications are enabled, on every connection', async () => {
    const { level, device, getRequests } = createFixture();
    await level.subscribe(() => {}, { onSubscribed: (gatt) => gatt.characteristic(testProfile.mode).write(1) });
    device.dropLink();
    await advanceTime(250);
    const requestsPerConnection = ['connect', 'subscribe fff1', 'write fff2 01'];
    expect(getRequests()).toEqual([...requestsPerConnection, ...requestsPerConnection]);
  });

  test('a failed onSubscribed rejects the subscription, and rolls it back', async () => {
    const { level } = createFixture();
    await expect(
      level.subscribe(() => {}, { onSubscribed: () => Promise.reject(new Error('no start')) }),
    ).rejects.toThrow('no start');
    await advanceTime();
    expect(level.isNotifying).toBe(false);
  });
});

describe('a slow consumer', () => {
  async function overflowBuffer(options) {
    const { level, server } = createFixture();
    const stream = await level.notifications({ bufferSize: 3, ...options });
    for (const value of [1, 2, 3, 4, 5]) await server.update('level', value);
    const loop = collectStream(stream);
    await advanceTime();
    return [loop.values, loop.status, level.isNotifying];
  }

  test('receives the buffered values, then overflow', async () =>
    expect(await overflowBuffer({})).toEqual([[1, 2, 3], 'overflow', false]));
  test("loses the oldest values with 'drop-oldest'", async () =>
    expect(await overflowBuffer({ overflow: 'drop-oldest' })).toEqual([[3, 4, 5], 'pending', true]));
});

describe('errors in notifications', () => {
  test('a malformed value goes to onError with its bytes, makes an iterator throw, and does not affect other subscribers', async () => {
    const { alarm, device, server, errors } = createFixture();
    const [listener, onError] = [jest.fn(), jest.fn()];
    await alarm.subscribe(listener, { onError });
    const loop = collectStream(await alarm.notifications());
    await server.update('alarm', 1);
    device.notifyRaw(testProfile.alarm, Uint8Array.of(0xab));
    await server.update('alarm', 2);
    await advanceTime();
    expect(onError.mock.calls).toMatchObject([
      [{ code: 'decode-failed', peripheralId: device.id, message: expect.stringContaining('bytes: ab') }],
    ]);
    expect([listener.mock.calls, loop.values, loop.status, errors]).toEqual([[[1], [2]], [1], 'decode-failed', []]);
  });

  test("a listener's exception, and an error without onError, go to the central's error event", async () => {
    const { alarm, device, server, errors, peripheral } = createFixture();
    peripheral.on('connect', () => {
      throw new Error('event');
    });
    await alarm.subscribe(() => {
      throw new Error('sync');
    });
    await alarm.subscribe(() => Promise.reject(new Error('async')), { onError() {} });
    await server.update('alarm', 1);
    device.notifyRaw(testProfile.alarm, Uint8Array.of(1));
    await advanceTime();
    expect(errors.map((error) => error.code ?? error.message)).toEqual(['event', 'sync', 'async', 'decode-failed']);
  });

  test('an exception in an error listener is logged to the console', async () => {
    const { central, level, server } = createFixture();
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    central.on('error', () => {
      throw new Error('worse');
    });
    await level.subscribe(() => {
      throw new Error('bad');
    });
    await server.update('level', 1);
    expect(log.mock.calls).toEqual([[new Error('worse')]]);
    log.mockRestore();
  });
});

describe('subscription options', () => {
  test('silenceTimeout ends the subscription with timeout, with or without a link', async () => {
    const { level, server, device } = createFixture();
    const onError = jest.fn();
    const loop = collectStream(await level.notifications({ silenceTimeout: 1000 }));
    await level.subscribe(() => {}, { silenceTimeout: 2000, onError });
    await advanceTime(999);
    await server.update('level', 5);
    await advanceTime(999);
    expect(loop.status).toBe('pending');
    await advanceTime(1);
    expect([loop.status, loop.values]).toEqual(['timeout', [5]]);
    device.inRange = false;
    await advanceTime(1000);
    expect(onError.mock.calls).toMatchObject([[{ code: 'timeout', peripheralId: device.id }]]);
  });

  test('with onError, a stream continues after a value that fails to decode', async () => {
    const { level, server, device } = createFixture();
    const onError = jest.fn();
    const loop = collectStream(await level.notifications({ onError }));
    device.notifyRaw(testProfile.level, new Uint8Array());
    await server.update('level', 5);
    await advanceTime();
    expect([loop.status, loop.values, onError.mock.calls]).toMatchObject([
      'pending',
      [5],
      [[{ code: 'decode-failed' }]],
    ]);
  });

  test('onGap is called once for each link loss regardless of the retries, and not for disconnect()', async () => {
    const { level, device, peripheral } = createFixture();
    const onGap = jest.fn();
    await level.subscribe(() => {}, { onGap });
    for (const lossCount of [1, 2]) {
      device.fail('connect', new Error('no'));
      device.fail('subscribe', new AttError(0x80));
      device.dropLink();
      await advanceTime(60_000);
      expect([onGap.mock.calls.length, level.isNotifying]).toEqual([lossCount, true]);
    }
    await peripheral.disconnect();
    expect(onGap).toHaveBeenCalledTimes(2);
  });

  test.each([{ silenceTimeout: -1 }, { onGap: 1 }, { onUnsubscribing: 1 }, { onError: 1 }])(
    'rejects %j',
    async (options) => {
      await expect(createFixture().level.notifications(options)).rejects.toMatchObject({ code: 'invalid-argument' });
    },
  );
});

test('a listener is called exactly once for a value after three reconnections', async () => {
  const { level, device, server, getRequests } = createFixture();
  const listener = jest.fn();
  await level.subscribe(listener);
  for (let lossCount = 0; lossCount < 3; lossCount++) {
    device.dropLink();
    await advanceTime(250);
  }
  await server.update('level', 0x2a);
  expect([listener.mock.calls, getRequests('connect').length]).toEqual([[[0x2a]], 4]);
});

test('values that are sent before the subscription resolves are not lost', async () => {
  const subscribed = (enabled) => enabled && Promise.all([server.update('level', 1), server.update('level', 2)]);
  const { level, server, device } = createFixture({ handlers: { level: { subscribed } } });
  device.delay('subscribe', 10);
  const stream = level.notifications();
  await advanceTime(10);
  const loop = collectStream(await stream);
  await server.update('level', 3);
  await advanceTime();
  expect(loop.values).toEqual([1, 2, 3]);
});

test('a read is not delivered as a notification', async () => {
  const { level, server } = createFixture({ handlers: { level: { value: 7 } } });
  const listener = jest.fn();
  await level.subscribe(listener);
  expect(await level.read()).toBe(7);
  await server.update('level', 8);
  expect(listener.mock.calls).toEqual([[8]]);
});
