import { AttError, framings } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  createWriteTask,
  encodeText,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('onUnsubscribing', () => {
  const STOP_REQUEST = 'write fff2 00';
  const stop = createWriteTask(0);

  test.each([
    ['unsubscribe', ({ stream }) => stream.unsubscribe(), 'unsubscribe fff1'],
    ['leaving the loop', ({ stream }) => stream.return(), 'unsubscribe fff1'],
    ['an abort', ({ controller }) => controller.abort(), 'unsubscribe fff1'],
    ['silenceTimeout', () => advanceTime(1000), 'unsubscribe fff1'],
    ['disconnect()', ({ peripheral }) => peripheral.disconnect(), 'disconnect'],
    ['close()', ({ central }) => central.close(), 'disconnect'],
    ['an abort and close() together', ({ controller, central }) => [controller.abort(), central.close()], 'disconnect'],
  ])('runs once on %s, before notifications are disabled', async (_, endSubscription, lastRequest) => {
    const fixture = { ...createFixture(), controller: new AbortController() };
    const { signal } = fixture.controller;
    const stream = await fixture.level.notifications({ onUnsubscribing: stop, signal, silenceTimeout: 1000 });
    await endSubscription({ ...fixture, stream });
    await advanceTime();
    expect([fixture.getRequests().slice(2), fixture.errors]).toEqual([[STOP_REQUEST, lastRequest], []]);
  });

  const stopInTwoSteps = async (gatt) => {
    await createWriteTask(0)(gatt);
    await createWriteTask(1)(gatt);
  };

  test('runs to completion when an abort ends the loop and close() follows', async () => {
    const { level, central, getRequests, errors } = createFixture();
    const controller = new AbortController();
    const onUnsubscribing = jest.fn(stopInTwoSteps);
    const stream = await level.notifications({ signal: controller.signal, onUnsubscribing });
    trackPromise(stream.next().finally(() => central.close()));
    controller.abort();
    await advanceTime();
    expect([getRequests().slice(2), errors]).toEqual([[STOP_REQUEST, 'write fff2 01', 'disconnect'], []]);
    expect(onUnsubscribing).toHaveBeenCalledTimes(1);
  });

  describe.each([
    ['close()', ({ central }) => central.close()],
    ['disconnect()', ({ peripheral }) => peripheral.disconnect()],
  ])('%s waits for a task that is running', (_, closeLink) => {
    test.each([
      ['outside a task', ({ peripheral }, subscribe) => subscribe(peripheral)],
      [
        'in a task that is still running',
        ({ peripheral }, subscribe) =>
          peripheral.exclusive((gatt) => subscribe(gatt).then(() => new Promise(() => {}))),
      ],
    ])('of a subscription %s', async (_description, start) => {
      const fixture = createFixture();
      const controller = new AbortController();
      const onUnsubscribing = jest.fn(stopInTwoSteps);
      const options = { signal: controller.signal, onUnsubscribing };
      fixture.device.delay('write', 10);
      trackPromise(start(fixture, (gatt) => gatt.characteristic(testProfile.level).notifications(options)));
      await advanceTime();
      controller.abort();
      await advanceTime(1);
      const closed = trackPromise(closeLink(fixture));
      await advanceTime(19);
      expect([closed.status, fixture.getRequests().slice(2), fixture.errors]).toEqual([
        'ok',
        [STOP_REQUEST, 'write fff2 01', 'disconnect'],
        [],
      ]);
      expect(onUnsubscribing).toHaveBeenCalledTimes(1);
    });
  });

  test('is not interrupted by the timeout of the task that subscribed', async () => {
    const { peripheral, device, getRequests } = createFixture();
    device.delay('write', 100);
    const task = async (gatt) => {
      const stream = await gatt.characteristic(testProfile.level).notifications({ onUnsubscribing: stopInTwoSteps });
      await stream.unsubscribe();
    };
    trackPromise(peripheral.exclusive(task, { timeout: 50 }));
    await advanceTime(200);
    expect(getRequests('write')).toEqual([STOP_REQUEST, 'write fff2 01']);
  });

  test('is reported if the timeout of closing interrupts it', async () => {
    const { level, peripheral, errors } = createFixture();
    await level.subscribe(() => {}, { onUnsubscribing: () => new Promise(() => {}) });
    trackPromise(peripheral.disconnect());
    await advanceTime(10_000);
    expect(errors).toMatchObject([{ code: 'timeout', peripheralId: peripheral.id }]);
  });

  test('runs to completion when an abort ends a loop that is the last step of a task', async () => {
    const { peripheral, device, getRequests } = createFixture();
    device.delay('write', 10);
    const task = async (gatt, signal) => {
      const level = gatt.characteristic(testProfile.level);
      const stream = await level.notifications({ signal, onUnsubscribing: stopInTwoSteps });
      await stream.next();
    };
    trackPromise(peripheral.exclusive(task, { timeout: 1000 }));
    await advanceTime(1100);
    expect(getRequests().slice(2)).toEqual([STOP_REQUEST, 'write fff2 01', 'unsubscribe fff1']);
  });

  test('is awaited by an unsubscribe that follows an abort', async () => {
    const { level, getRequests } = createFixture();
    const controller = new AbortController();
    const subscription = await level.subscribe(() => {}, { signal: controller.signal, onUnsubscribing: stop });
    controller.abort();
    await subscription.unsubscribe();
    expect(getRequests('write')).toEqual([STOP_REQUEST]);
  });

  test.each(['discover', 'write'])('writes once if disconnect() is called during its %s request', async (operation) => {
    const { level, peripheral, device, getRequests } = createFixture();
    const onUnsubscribing = async (gatt) => {
      await gatt.has(testProfile.battery);
      await stop(gatt);
    };
    const subscription = await level.subscribe(() => {}, { onUnsubscribing });
    device.delay(operation, 100);
    trackPromise(subscription.unsubscribe());
    await advanceTime(50);
    trackPromise(peripheral.disconnect());
    await advanceTime(1000);
    expect(getRequests().slice(2)).toEqual([STOP_REQUEST, 'disconnect']);
  });

  test('is not awaited by a repeated unsubscribe in a task that it is queued behind', async () => {
    const { peripheral, level, getRequests, errors } = createFixture();
    const subscription = await level.subscribe(() => {}, { onUnsubscribing: stop });
    const calls = [peripheral.exclusive(() => subscription.unsubscribe()), subscription.unsubscribe()].map(
      trackPromise,
    );
    await advanceTime();
    expect([getStatuses(calls), getRequests('write'), errors]).toEqual([['ok', 'ok'], [STOP_REQUEST], []]);
  });

  test('is awaited by a repeated unsubscribe while it is running', async () => {
    const { level, device } = createFixture();
    const subscription = await level.subscribe(() => {}, { onUnsubscribing: stop });
    device.delay('write', 100);
    trackPromise(subscription.unsubscribe());
    await advanceTime(50);
    const call = trackPromise(subscription.unsubscribe());
    await advanceTime(49);
    expect(call.status).toBe('pending');
    await advanceTime(1);
    expect(call.status).toBe('ok');
  });

  test('is not sent by a later disconnect() once it was reported as unsent', async () => {
    const { level, peripheral, getRequests, errors } = createFixture();
    const subscription = await level.subscribe(() => {}, { onUnsubscribing: stop });
    trackPromise(peripheral.exclusive(() => sleep(20_000), { timeout: Infinity }));
    await advanceTime();
    await subscription.unsubscribe();
    await advanceTime(20_000);
    await peripheral.disconnect();
    expect([errors, getRequests('write')]).toMatchObject([[{ code: 'timeout', maybeSent: false }], []]);
  });

  test.each([
    ['a request has no reply yet', ({ lines }) => lines.request('a'), [STOP_REQUEST, 'write fff5 09'], []],
    [
      'a message is partially sent, without writing to that characteristic',
      ({ lines }) => lines.send('a'.repeat(99)),
      [STOP_REQUEST],
      ['refused'],
    ],
  ])('runs on disconnect() while %s', async (_, call, writes, codes) => {
    const fixture = createFixture();
    const onUnsubscribing = async (gatt) => {
      await stop(gatt);
      await gatt.characteristic(testProfile.rx).write(Uint8Array.of(9));
    };
    await fixture.level.subscribe(() => {}, { onUnsubscribing });
    fixture.device.delay('write', 100);
    trackPromise(call(fixture));
    await advanceTime(50);
    trackPromise(fixture.peripheral.disconnect());
    await advanceTime(1000);
    expect([fixture.getRequests('write').slice(1), fixture.errors.map(({ code }) => code)]).toEqual([writes, codes]);
  });

  test('never connects, and does not run on a link on which the subscription was not active', async () => {
    const { level, mode, device, getRequests } = createFixture();
    const subscription = await level.subscribe(() => {}, { onUnsubscribing: stop });
    device.dropLink();
    await Promise.all([mode.read(), subscription.unsubscribe()]);
    await advanceTime(1000);
    expect(getRequests('write')).toEqual([]);
  });

  test('may make a request during disconnect(); pending calls reject immediately, and later calls wait for the next link', async () => {
    const { peripheral, level, mode, server, device, lines, getRequests } = createFixture({
      handlers: { rx: { write: () => server.update('tx', encodeText('OK\n')) } },
    });
    let reply;
    const onUnsubscribing = async (gatt) => {
      const channel = gatt.channel({ write: testProfile.rx, notify: testProfile.tx, framing: framings.lines });
      reply = await channel.request('s');
    };
    await level.subscribe(() => {}, { onUnsubscribing });
    await lines.request('a');
    device.delay('read', 100);
    const inFlightRead = trackPromise(mode.read());
    await advanceTime();
    const calls = [
      inFlightRead,
      trackPromise(mode.write(1)),
      trackPromise(peripheral.disconnect()),
      trackPromise(mode.write(2)),
    ];
    await advanceTime();
    expect([getStatuses(calls), peripheral.state]).toEqual([
      ['disconnected', 'disconnected', 'pending', 'pending'],
      'disconnecting',
    ]);
    await advanceTime(100);
    expect([reply, getRequests().slice(4)]).toEqual([
      'OK',
      ['read fff2', 'write fff5 730a', 'disconnect', 'connect', 'write fff2 02'],
    ]);
  });

  test.each([
    ['hangs', () => new Promise(() => {}), 10_000],
    ['fails', () => Promise.reject(new Error('no')), 0],
    ['loses the link', (_, device) => new Promise(() => device.dropLink()), 0],
  ])('a task that %s does not prevent close() from ending the link', async (_, task, ms) => {
    const { level, central, device } = createFixture();
    await level.subscribe(() => {}, { onUnsubscribing: (gatt) => task(gatt, device) });
    const closed = trackPromise(central.close());
    await advanceTime(ms);
    expect([closed.status, device.connected]).toEqual(['ok', false]);
  });

  test('reports its failure through the error event, and notifications are still disabled', async () => {
    const { level, device, errors } = createFixture();
    const subscription = await level.subscribe(() => {}, { onUnsubscribing: stop });
    device.fail('write', new AttError(0x80));
    await subscription.unsubscribe();
    expect([errors, level.isNotifying]).toMatchObject([[{ attCode: 0x80 }], false]);
  });

  test('runs inside the task that unsubscribes, or after a task that holds the link', async () => {
    const { peripheral, level, getRequests } = createFixture();
    const outer = await level.subscribe(() => {}, { onUnsubscribing: stop });
    await peripheral.exclusive(async (gatt) => {
      await outer.unsubscribe();
      await (
        await gatt.characteristic(testProfile.blob).notifications({ onUnsubscribing: createWriteTask(1) })
      ).unsubscribe();
    });
    await advanceTime();
    expect(getRequests().slice(3)).toEqual(['write fff2 01', 'unsubscribe fff3', STOP_REQUEST, 'unsubscribe fff1']);
  });
});
