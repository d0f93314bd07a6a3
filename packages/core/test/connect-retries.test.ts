import { AttError, BleError } from 'blueproxy';
import { advanceTime, createFixture, interceptLinks, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('a link that fails before its first operation', () => {
  const createTransientError = () => new BleError('connect-failed', 'status 133', { transient: true });

  test.each([
    [3, 'ok', 4],
    [Infinity, 'disconnected', 4],
  ])('after %d links are lost unused, the status of a write is %s', async (times, status, connectCount) => {
    const { transport, device, level, getRequests } = createFixture();
    interceptLinks(transport, times, () => device.dropLink());
    const write = trackPromise(level.write(5));
    await advanceTime();
    expect([write.status, getRequests('connect').length, getRequests('write').length]).toEqual([
      status,
      connectCount,
      status === 'ok' ? 1 : 0,
    ]);
  });

  test('is retried even if the connect event was emitted', async () => {
    const { peripheral, device, level } = createFixture();
    peripheral.once('connect', () => device.dropLink());
    expect(await level.read()).toBe(1);
  });

  test.each([
    [true, 'ok'],
    [false, 'disconnected'],
  ])(
    'is retried after link loss during the first discovery only if transient is set: %p',
    async (transient, status) => {
      const { transport, device, level } = createFixture();
      device.delay('discover', 100);
      interceptLinks(transport, 1, (link, events) => {
        setTimeout(() => {
          void link.disconnect();
          events.lost(new BleError('disconnected', '0x3e', { transient }));
        }, 40);
      });
      const read = trackPromise(level.read());
      await advanceTime(1000);
      expect(read.status).toBe(status);
    },
  );

  test.each([3, 4, 12])('a read succeeds after %d transient failures', async (times) => {
    const { device, level, getRequests } = createFixture();
    device.fail('connect', createTransientError(), { times });
    const read = trackPromise(level.read());
    await advanceTime(30_000);
    expect([read.status, getRequests('connect').length]).toEqual(['ok', times + 1]);
  });

  test("is not retried after the caller's timeout, and the call rejects with the last failure and its hint", async () => {
    const { device, level, getRequests } = createFixture();
    device.fail('connect', createTransientError());
    device.fail('connect', new BleError('connect-failed', 'status 62', { transient: true, hint: 'Move closer' }));
    const write = trackPromise(level.write(5, { timeout: 150 }));
    await advanceTime(5000);
    expect(getRequests('connect')).toHaveLength(2);
    expect(write.error).toMatchObject({ code: 'connect-failed', hint: 'Move closer', maybeSent: false });
    expect(write.error.message).toMatch(/status 62\. Move closer$/);
  });

  test('is retried with backoff for at most timeouts.connect, even if the call has no timeout', async () => {
    const { device, level, getRequests } = createFixture({ central: { timeouts: { connect: 10_000 } } });
    device.fail('connect', createTransientError(), { times: Infinity });
    const read = trackPromise(level.read({ timeout: Infinity }));
    await advanceTime(8000);
    expect(read.status).toBe('pending');
    await advanceTime(2000);
    expect([read.status, getRequests('connect').length]).toEqual(['connect-failed', 9]);
  });

  test('is left to the reconnect option after four failures, if no call is waiting', async () => {
    const shouldRetry = (_error, attempt) => attempt < 2;
    const { device, level, getRequests } = createFixture({ central: { reconnect: { shouldRetry } } });
    const onError = jest.fn();
    await level.subscribe(() => {}, { onError });
    device.fail('connect', createTransientError(), { times: Infinity });
    device.dropLink();
    await advanceTime(2000);
    expect([onError.mock.calls[0][0].code, getRequests('connect').length]).toEqual(['connect-failed', 5]);
  });
});

test('scans again for a device that the platform has evicted after a transient failure', async () => {
  const { device, level } = createFixture();
  const notFound = new BleError('peripheral-not-found', 'Scan first');
  const transientError = new BleError('connect-failed', 'status 133', { transient: true });
  for (const error of [notFound, transientError, notFound]) device.fail('connect', error);
  const read = trackPromise(level.read());
  await advanceTime(2000);
  expect(read.status).toBe('ok');
});

test('a connection error that is neither transient nor link loss is not retried', async () => {
  const { device, level, getRequests } = createFixture();
  device.fail('connect', new AttError(0x80));
  await expect(level.read()).rejects.toMatchObject({ attCode: 0x80 });
  expect(getRequests('connect')).toHaveLength(1);
});

test('a timeout message includes what the transport was waiting for', async () => {
  const { transport, level } = createFixture();
  transport.connect = (_, events, signal) => {
    events.waitingFor('The device has not answered the MTU exchange');
    return new Promise((_resolve, reject) => signal.addEventListener('abort', reject));
  };
  const read = trackPromise(level.read({ timeout: 100 }));
  await advanceTime(100);
  expect(read.error.message).toMatch(/waiting for a connection. The device has not answered the MTU exchange$/);
});

describe('reconnection backoff', () => {
  async function measureReconnectDelays(getLinkDurationMs) {
    const { peripheral, device, level } = createFixture();
    const delays = [];
    let lostAt;
    peripheral.on('connect', () => {
      if (lostAt !== undefined) delays.push(performance.now() - lostAt);
      const timer = setTimeout(() => {
        lostAt = performance.now();
        device.dropLink();
      }, getLinkDurationMs(delays.length));
      peripheral.once('disconnect', () => clearTimeout(timer));
    });
    await level.subscribe(() => {});
    await advanceTime(600_000);
    return delays;
  }

  test('a link that is lost 100 ms after every connection is retried fewer than 60 times in ten minutes', async () => {
    // Selects the shortest delays that the jitter allows.
    const random = jest.spyOn(Math, 'random').mockReturnValue(0.999);
    const delays = await measureReconnectDelays(() => 100).finally(() => random.mockRestore());
    expect(delays.length).toBeGreaterThan(20);
    expect(delays.length).toBeLessThan(60);
    expect(delays.slice(0, 5).map((delay) => Math.round(delay / 187.5))).toEqual([1, 1, 1, 2, 4]);
  });

  test('resets after a link has been stable', async () => {
    const delays = await measureReconnectDelays((linkIndex) => (linkIndex === 8 ? 5000 : 100));
    expect([delays[7] > 5000, delays[8] <= 250]).toEqual([true, true]);
  });
});
