import { getEventListeners } from 'node:events';
import { AttError, framings } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  encodeText,
  getStatuses,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('a timeout covers the whole call', () => {
  test('it includes connecting, discovery and the request', async () => {
    const { device, level } = createFixture();
    for (const operation of ['connect', 'discover', 'read']) device.delay(operation, 300);
    const read = trackPromise(level.read({ timeout: 1000 }));
    await advanceTime(999);
    expect(read.status).toBe('pending');
    await advanceTime(1);
    expect(read.error).toMatchObject({
      code: 'timeout',
      phase: 'request',
      peripheralId: device.id,
      uuid: testProfile.level.uuid,
    });
  });

  test('the default is 30 s without a link, and 10 s with one', async () => {
    const { device, level, peripheral } = createFixture();
    device.inRange = false;
    const disconnectedRead = trackPromise(level.read());
    await advanceTime(29_999);
    expect(disconnectedRead.status).toBe('pending');
    await advanceTime(1);
    expect(disconnectedRead.error).toMatchObject({ code: 'timeout', phase: 'connect' });

    device.inRange = true;
    await peripheral.connect();
    device.delay('read', Infinity);
    const connectedRead = trackPromise(level.read());
    await advanceTime(9999);
    expect(connectedRead.status).toBe('pending');
    await advanceTime(1);
    expect(connectedRead.status).toBe('timeout');
  });

  test.each([Infinity, 2 ** 32])('a timeout of %d does not expire early', async (timeout) => {
    const { central, device, level } = createFixture();
    device.inRange = false;
    const waits = [trackPromise(level.read({ timeout }))];
    await advanceTime(2 ** 31 + 5);
    waits.push(trackPromise(central.find({ name: 'Gadget' }, { timeout })));
    await advanceTime(1000);
    expect(getStatuses(waits)).toEqual(['pending', 'pending']);
    central.stopScan();
    device.advertise({ name: 'Gadget' });
    device.inRange = true;
    await advanceTime(100);
    expect(waits[0].value).toBe(1);
  });

  test('a timeout above the limit of setTimeout expires on time', async () => {
    const { central } = createFixture({ adapter: { state: 'poweredOff' } });
    const wait = trackPromise(central.waitUntilReady({ timeout: 2 ** 32 }));
    await advanceTime(2 ** 32 - 1);
    expect(wait.status).toBe('pending');
    await advanceTime(1);
    expect(wait.status).toBe('timeout');
  });

  test.each([-1, NaN, '5'])('every call rejects the timeout %p before it uses the adapter', async (timeout) => {
    const { central, peripheral, level, lines, device } = createFixture();
    const options = { timeout };
    const calls = [
      central.waitUntilReady(options),
      central.scan({}, options),
      central.find({}, options),
      central.knownPeripherals({}, options),
      peripheral.connect(options),
      peripheral.disconnect(options),
      peripheral.discover(options),
      peripheral.exclusive(async () => {}, options),
      peripheral.watchRssi(options),
      peripheral.watchPresence(options),
      level.read(options),
      level.write(1, options),
      level.subscribe(() => {}, options),
      level.notifications(options),
      lines.send('a', options),
      lines.request('a', options),
    ].map(trackPromise);
    await advanceTime();
    expect(new Set(getStatuses(calls))).toEqual(new Set(['invalid-argument']));
    expect(device.calls).toEqual([]);
  });

  test('a timeout of 0 expires', async () => {
    const { central, device, level } = createFixture();
    device.inRange = false;
    const calls = [trackPromise(level.read({ timeout: 0 })), trackPromise(central.find({ name: 'x' }, { timeout: 0 }))];
    await advanceTime(1);
    expect(getStatuses(calls)).toEqual(['timeout', 'peripheral-not-found']);
  });
});

describe('a call that times out or is aborted', () => {
  test('is never sent if it was still queued', async () => {
    const { device, level, mode, peripheral, getRequests } = createFixture();
    await peripheral.connect();
    device.delay('read', 500);
    const controller = new AbortController();
    const read = trackPromise(mode.read());
    const writes = [
      trackPromise(level.write(7, { timeout: 100 })),
      trackPromise(level.write(8, { signal: controller.signal })),
    ];
    await advanceTime(100);
    controller.abort('cancelled by the user');
    await advanceTime();
    expect(writes.map((write) => write.error)).toMatchObject([
      { code: 'timeout', phase: 'queue', maybeSent: false },
      { code: 'aborted', cause: 'cancelled by the user', maybeSent: false },
    ]);
    await advanceTime(60_000);
    expect([read.value, getRequests('write')]).toEqual([2, []]);
  });

  test('is not sent after a slow discovery, or when the device returns', async () => {
    const { device, level, getRequests } = createFixture();
    device.delay('discover', 200);
    const writeDuringDiscovery = trackPromise(level.write(7, { timeout: 300 }));
    await advanceTime(1000);
    expect(writeDuringDiscovery.error).toMatchObject({ phase: 'discover', maybeSent: false });
    device.inRange = false;
    const writeWhileAbsent = trackPromise(level.write(8, { timeout: 300 }));
    await advanceTime(300);
    device.inRange = true;
    await advanceTime(60_000);
    expect([writeWhileAbsent.status, getRequests('write'), device.connected]).toEqual(['timeout', [], false]);
  });

  test('does nothing if its signal is already aborted', async () => {
    const { device, level } = createFixture();
    await expect(level.write(1, { signal: AbortSignal.abort() })).rejects.toMatchObject({
      code: 'aborted',
      maybeSent: false,
    });
    expect(device.calls).toEqual([]);
  });

  test('leaves no listener on its signal, and concurrent calls share one listener', async () => {
    const { level } = createFixture();
    const { signal } = new AbortController();
    const writes = Array.from({ length: 50 }, (_, n) => level.write(n, { signal }));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    await Promise.all(writes);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  test('has its late response discarded, and the queue waits for that response', async () => {
    const { device, level, mode, getRequests, peripheral } = createFixture();
    await peripheral.discover();
    device.delay('read', 500, { uuid: 'fff1' });
    const [first, second] = [trackPromise(level.read({ timeout: 100 })), trackPromise(mode.read())];
    await advanceTime(499);
    expect([first.status, second.status, getRequests('read')]).toEqual(['timeout', 'pending', ['read fff1']]);
    await advanceTime(1);
    expect(second.value).toBe(2);
  });

  test('closes the link if there is no response within 30 s, and the next call succeeds', async () => {
    const { device, level, peripheral } = createFixture();
    device.delay('read', Infinity);
    trackPromise(level.read({ timeout: 100 }));
    await advanceTime(29_999);
    expect(peripheral.state).toBe('connected');
    await advanceTime(1);
    expect([peripheral.state, device.connected]).toEqual(['disconnected', false]);
    device.delay('read', 0);
    expect(await level.read()).toBe(1);
  });

  test.each([Infinity, 60_000])(
    'is subject to the 30 s ATT transaction timeout even with a timeout of %d',
    async (timeout) => {
      const { device, level } = createFixture();
      device.delay('read', Infinity);
      const read = trackPromise(level.read({ timeout }));
      await advanceTime(30_000);
      expect(read.error).toMatchObject({ code: 'disconnected', message: expect.stringContaining('30 s') });
    },
  );
});

describe('writes, sends and requests are bound to one connection', () => {
  test('a write is not retried after link loss, and reports whether it may have been sent', async () => {
    const { device, level, peripheral, getRequests } = createFixture();
    await peripheral.connect({ keep: true });
    device.delay('write', 100);
    const writes = [trackPromise(level.write(7)), trackPromise(level.write(8))];
    await advanceTime(50);
    device.dropLink();
    await advanceTime(5000);
    expect(writes.map(({ error }) => [error.code, error.maybeSent])).toEqual([
      ['disconnected', true],
      ['disconnected', false],
    ]);
    expect([peripheral.state, getRequests('write')]).toEqual(['connected', ['write fff1 07']]);
  });

  test('a write whose response was lost has maybeSent set', async () => {
    const { device, level } = createFixture();
    device.fail('write', new Error('lost'), { applied: true });
    await expect(level.write(9)).rejects.toMatchObject({ code: 'refused', maybeSent: true, cause: new Error('lost') });
    expect(await level.read()).toBe(9);
  });

  test('a timeout of a partially sent message closes the link, and unsent calls use the next link', async () => {
    const { device, raw, mode, getRequests, peripheral } = createFixture();
    await peripheral.discover();
    device.delay('write', 10);
    const [upload, write] = [trackPromise(raw.send(new Uint8Array(200), { timeout: 35 })), trackPromise(mode.write(5))];
    await advanceTime(100);
    expect([upload.error.maybeSent, write.status]).toEqual([true, 'ok']);
    expect(getRequests().slice(-4)).toEqual([
      `write fff5 ${'00'.repeat(20)}`,
      'disconnect',
      'connect',
      'write fff2 05',
    ]);
    expect(getRequests('write')).toHaveLength(5);
  });

  test('a rejected packet closes the link, unless it is the first of its message', async () => {
    const { device, raw, peripheral } = createFixture();
    device.fail('write', new AttError(0x80));
    await expect(raw.send(new Uint8Array(60))).rejects.toMatchObject({ attCode: 0x80 });
    expect(peripheral.state).toBe('connected');
    const onProgress = (sentBytes) => sentBytes === 40 && device.fail('write', new AttError(0x80));
    await expect(raw.send(new Uint8Array(60), { onProgress })).rejects.toMatchObject({
      attCode: 0x80,
      maybeSent: true,
    });
    expect(peripheral.state).toBe('disconnected');
  });

  test('a late reply is never taken as the reply to the next request', async () => {
    const replies = ['late\n', 'fresh\n'];
    const write = (_, to) => {
      setTimeout((reply) => server.update('tx', encodeText(reply), { to }), 200, replies.shift());
    };
    const { server, lines, getRequests } = createFixture({ handlers: { rx: { write } } });
    const [first, second] = [trackPromise(lines.request('a', { timeout: 100 })), trackPromise(lines.request('b'))];
    await advanceTime(400);
    expect(first.error).toMatchObject({ code: 'timeout', maybeSent: true });
    expect([second.value, getRequests('connect').length]).toEqual(['fresh', 2]);
  });

  test('a timeout of a tagged request leaves the link open', async () => {
    const { server, lines, getRequests } = createFixture();
    const sendRequest = (tag, timeout) =>
      trackPromise(lines.request(tag, { timeout, tagged: true, match: (reply) => reply.startsWith(tag) }));
    const [first, second] = [sendRequest('a', 100), sendRequest('b', 1000)];
    await advanceTime(100);
    await server.update('tx', encodeText('a late\nb fresh\n'));
    await advanceTime();
    expect([first.status, second.value, getRequests('connect').length]).toEqual(['timeout', 'b fresh', 1]);
  });

  test('channels on one characteristic send sequentially, and share one framing for each connection', async () => {
    const { peripheral, device, getRequests } = createFixture();
    const framing = jest.fn(framings.raw);
    const [first, second] = [1, 2].map(() => peripheral.channel({ write: testProfile.rx, framing, packetSize: 1 }));
    device.delay('write', 1);
    const sends = trackPromise(
      Promise.all([first.send(new Uint8Array(10).fill(1)), second.send(new Uint8Array(10).fill(2))]),
    );
    await advanceTime(20);
    expect(sends.status).toBe('ok');
    expect(
      getRequests('write')
        .map((line) => line.at(-1))
        .join(''),
    ).toBe('11111111112222222222');
    expect(framing).toHaveBeenCalledTimes(1);
    device.delay('write', 0);
    device.dropLink();
    await first.send(Uint8Array.of(1));
    expect(framing).toHaveBeenCalledTimes(2);
  });
});

test('a write that is in flight when a request closes the link is not sent again', async () => {
  const { lines, mode, device, getRequests, peripheral } = createFixture();
  await peripheral.discover();
  device.delay('write', 500, { uuid: 'fff2' });
  const [request, write] = [trackPromise(lines.request('a', { timeout: 100 })), trackPromise(mode.write(5))];
  await advanceTime(5000);
  expect([request.status, write.status, write.error.maybeSent]).toEqual(['timeout', 'disconnected', true]);
  expect(getRequests('write')).toEqual(['write fff5 610a', 'write fff2 05']);
});

describe('the deadline is checked against the clock before sending', () => {
  test.each([
    ['a write', ({ mode }) => mode.write(9, { timeout: 1000 })],
    ['a message', ({ raw }) => raw.send(Uint8Array.of(9), { timeout: 1000 })],
  ])('%s that expired while the app was suspended is never sent', async (_, call) => {
    const fixture = createFixture();
    await fixture.peripheral.discover();
    const suspendedCall = trackPromise(call(fixture));
    // The wall clock advances, but no timer fires.
    jest.setSystemTime(Date.now() + 60_000);
    await advanceTime();
    expect([suspendedCall.error, fixture.getRequests('write')]).toMatchObject([
      { code: 'timeout', maybeSent: false },
      [],
    ]);
  });

  test('an expired read or subscription is never sent', async () => {
    const { level, device, getRequests } = createFixture();
    device.delay('connect', 100);
    const calls = [level.read(), level.notifications()].map(trackPromise);
    await advanceTime(50);
    const clock = jest.spyOn(performance, 'now').mockReturnValue(performance.now() + 3_600_000);
    await advanceTime(50).finally(() => clock.mockRestore());
    expect([getStatuses(calls), getRequests('read', 'subscribe')]).toEqual([['timeout', 'timeout'], []]);
  });

  test('a read is unaffected by a change of the wall clock', async () => {
    const read = trackPromise(createFixture().level.read());
    jest.setSystemTime(Date.now() + 60_000);
    await advanceTime();
    expect(read.value).toBe(1);
  });

  test("a write that a task makes after the task's deadline is never sent", async () => {
    const { peripheral, getRequests } = createFixture();
    const task = trackPromise(
      peripheral.exclusive(async (gatt) => {
        const now = performance.now();
        const clock = jest.spyOn(performance, 'now').mockReturnValue(now + 60_000);
        await gatt
          .characteristic(testProfile.mode)
          .write(9)
          .finally(() => clock.mockRestore());
      }),
    );
    await advanceTime();
    expect([getStatuses(task), getRequests('write')]).toEqual([['timeout'], []]);
  });
});
