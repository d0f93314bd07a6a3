import { advanceTime, createFixture, getStatuses, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('idle links and slots', () => {
  test('an idle link is closed, but a call, task, subscription or keep holds it open', async () => {
    const { level, peripheral, addDevice } = createFixture({ central: { idleTimeout: 1000 } });
    const [subscribed, kept, busy] = [addDevice(), addDevice(), addDevice()];
    const disconnected = jest.fn();
    peripheral.on('disconnect', disconnected);
    await subscribed.level.subscribe(() => {});
    await kept.peripheral.connect({ keep: true });
    trackPromise(busy.peripheral.exclusive(() => new Promise(() => {})));
    await level.read();
    await advanceTime(999);
    await level.read();
    await advanceTime(999);
    expect(peripheral.state).toBe('connected');
    await advanceTime(1);
    expect([peripheral.state, disconnected.mock.calls]).toEqual(['disconnected', [[]]]);
    expect([subscribed, kept, busy].map((fixture) => fixture.device.connected)).toEqual([true, true, true]);
  });

  test('twenty devices share five links', async () => {
    const { addDevice } = createFixture({ central: { maxConnections: 5 }, adapter: { maxConnections: 5 } });
    const fixtures = Array.from({ length: 20 }, (_, index) => addDevice({ level: { value: index } }));
    for (const _round of [1, 2])
      expect(await Promise.all(fixtures.map((fixture) => fixture.level.read()))).toEqual([...fixtures.keys()]);
    expect(fixtures.filter((fixture) => fixture.device.connected)).toHaveLength(5);
  });

  test('only the link that has been idle longest is evicted', async () => {
    const { addDevice } = createFixture({ central: { maxConnections: 2 } });
    const fixtures = [addDevice(), addDevice(), addDevice()];
    for (const index of [0, 1, 0, 2]) await fixtures[index].level.read();
    expect(fixtures.map((fixture) => fixture.device.connected)).toEqual([true, false, true]);
  });

  test("a caller waits for a busy link, and its timeout error has the phase 'slot'", async () => {
    const { level, device, addDevice } = createFixture({ central: { maxConnections: 1 } });
    device.delay('read', 500);
    const calls = [level.read(), addDevice().level.read({ timeout: 100 }), addDevice().level.read()].map(trackPromise);
    await advanceTime(500);
    expect([getStatuses(calls), calls[1].error.phase]).toEqual([['ok', 'timeout', 'ok'], 'slot']);
  });

  test('a call fails immediately if subscriptions or keep hold every link', async () => {
    const { level, addDevice } = createFixture({ central: { maxConnections: 2 } });
    const subscription = await level.subscribe(() => {});
    await addDevice().peripheral.connect({ keep: true });
    const third = addDevice();
    await expect(third.level.read()).rejects.toMatchObject({ code: 'connection-limit' });
    await subscription.unsubscribe();
    expect(await third.level.read()).toBe(1);
  });
});

describe('connection attempts that compete for slots', () => {
  function createDevices(absentCount, presentCount, central) {
    const { addDevice, transport } = createFixture({ central });
    const absent = Array.from({ length: absentCount }, () => addDevice());
    for (const { device } of absent) device.inRange = false;
    return { transport, absent, present: Array.from({ length: presentCount }, () => addDevice()) };
  }

  test('with two slots and four absent devices, two present devices are read within 15 s', async () => {
    const { absent, present } = createDevices(4, 2, { maxConnections: 2 });
    const failed = jest.fn();
    absent[0].peripheral.on('connectFailed', failed);
    const reads = [...absent, ...present].map(({ level }) => trackPromise(level.read()));
    await advanceTime(15_000);
    expect([getStatuses(reads), absent[0].peripheral.state, failed.mock.calls]).toEqual([
      ['pending', 'pending', 'pending', 'pending', 'ok', 'ok'],
      'connecting',
      [],
    ]);
    await advanceTime(15_000);
    expect(getStatuses(reads.slice(0, 4))).toEqual(Array(4).fill('timeout'));
  });

  test('the time slice doubles, so that a slow device connects', async () => {
    const { absent, present } = createDevices(1, 1, { maxConnections: 1 });
    present[0].device.delay('connect', 8000);
    const reads = [...present, ...absent].map(({ level }) => trackPromise(level.read()));
    await advanceTime(17_999);
    expect([reads[0].status, present[0].getRequests('connect').length]).toEqual(['pending', 2]);
    await advanceTime(1);
    expect(reads[0].status).toBe('ok');
  });

  test('an attempt keeps its slot while no other waits, or if it cannot be cancelled', async () => {
    const { transport, absent, present } = createDevices(1, 1, { maxConnections: 1 });
    const connect = jest.spyOn(transport, 'connect');
    trackPromise(absent[0].level.read());
    await advanceTime(20_000);
    transport.cannotCancelConnect = true;
    const read = trackPromise(present[0].level.read());
    await advanceTime(9999);
    expect([connect.mock.calls.length, read.status]).toEqual([1, 'pending']);
    await advanceTime(1);
    expect(read.status).toBe('ok');
  });

  test('subscribed devices that are out of range occupy no slot, and reconnect when they return', async () => {
    const { present } = createDevices(0, 3, { maxConnections: 2 });
    const [first, second, third] = present;
    for (const { level, device } of [first, second]) {
      await level.subscribe(() => {});
      device.inRange = false;
    }
    await advanceTime(300);
    const read = trackPromise(third.level.read());
    await advanceTime(1000);
    expect(read.value).toBe(1);
    for (const { device } of [first, second]) device.inRange = true;
    await advanceTime(60_000);
    expect([first.level.isNotifying, second.level.isNotifying]).toEqual([true, true]);
  });

  test('a call takes priority over fifty reconnections, and isAwaited distinguishes them', async () => {
    const { transport, central, addDevice } = createFixture({ central: { maxConnections: 50 } });
    const absent = Array.from({ length: 50 }, () => addDevice());
    for (const { level } of absent) await level.subscribe(() => {});
    const connect = jest.spyOn(transport, 'connect');
    for (const { device } of absent) device.inRange = false;
    await advanceTime(2000);
    const reachable = addDevice();
    reachable.device.delay('connect', 10);
    const read = trackPromise(reachable.level.read());
    await advanceTime();
    expect([connect.mock.calls[0][1].isAwaited(), connect.mock.calls.at(-1)[1].isAwaited()]).toEqual([false, true]);
    await advanceTime(10);
    expect([read.value, central.state]).toEqual([1, 'poweredOn']);
  });
});

describe('makeRoom', () => {
  function createDevicesOnTwoSlots(count) {
    const { transport, addDevice } = createFixture({ adapter: { maxConnections: 2 } });
    const fixtures = Array.from({ length: count }, () => addDevice());
    const connect = transport.connect.bind(transport);
    transport.connect = async (id, events, signal) => {
      for (;;) {
        try {
          return await connect(id, events, signal);
        } catch (error) {
          const connectedIds = fixtures.filter(({ device }) => device.connected).map(({ device }) => device.id);
          if (!(await events.makeRoom(connectedIds))) throw error;
        }
      }
    };
    return fixtures;
  }

  test('closes the link that has been idle longest', async () => {
    const fixtures = createDevicesOnTwoSlots(3);
    for (const index of [0, 1, 0, 2]) await fixtures[index].level.read();
    expect(fixtures.map(({ device }) => device.connected)).toEqual([true, false, true]);
  });

  test('waits until a busy link is idle, for any number of callers', async () => {
    const fixtures = createDevicesOnTwoSlots(30);
    for (const { device } of fixtures) device.delay('read', 100);
    const reads = fixtures.map(({ level }) => trackPromise(level.read()));
    await advanceTime(1500);
    expect(new Set(getStatuses(reads))).toEqual(new Set(['ok']));
  });

  test('does not close a link that has a subscription', async () => {
    const fixtures = createDevicesOnTwoSlots(3);
    for (const index of [0, 1]) await fixtures[index].level.subscribe(() => {});
    await expect(fixtures[2].level.read()).rejects.toMatchObject({ code: 'connection-limit' });
  });
});

test('a connection attempt to an absent device can time out or be aborted, which frees the slot for another device', async () => {
  const { peripheral, device, addDevice } = createFixture({ adapter: { maxConnections: 1 } });
  device.inRange = false;
  const timedOut = trackPromise(peripheral.connect({ timeout: 2000 }));
  await advanceTime(2000);
  const controller = new AbortController();
  const aborted = trackPromise(peripheral.connect({ signal: controller.signal }));
  await advanceTime(100);
  controller.abort();
  device.inRange = true;
  await addDevice().peripheral.connect();
  expect([...getStatuses(timedOut, aborted), device.connected]).toEqual(['timeout', 'aborted', false]);
});

test('of nine connections on an adapter with five slots, four reject and can be retried', async () => {
  const { central, addDevice } = createFixture({ adapter: { maxConnections: 5 } });
  const connected = jest.fn();
  central.on('connect', connected);
  const fixtures = Array.from({ length: 9 }, () => addDevice());
  const connects = fixtures.map((fixture) => trackPromise(fixture.peripheral.connect()));
  await advanceTime();
  expect(getStatuses(connects)).toEqual([...Array(5).fill('ok'), ...Array(4).fill('connection-limit')]);
  expect([
    connected.mock.calls.length,
    await Promise.all(fixtures.slice(0, 5).map((fixture) => fixture.level.read())),
  ]).toEqual([5, [1, 1, 1, 1, 1]]);
  await fixtures[0].peripheral.disconnect();
  expect(await fixtures[8].level.read()).toBe(1);
});
