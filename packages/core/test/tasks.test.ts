import {
  advanceTime,
  collectStream,
  createFixture,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('a task has exclusive use of the link', () => {
  test('other callers wait until it ends', async () => {
    const { peripheral, mode, getRequests } = createFixture();
    const task = trackPromise(
      peripheral.exclusive(async (gatt) => {
        const level = gatt.characteristic(testProfile.level);
        await level.write(5);
        await sleep(100);
        return level.read();
      }),
    );
    trackPromise(mode.write(6));
    await advanceTime(100);
    expect([task.value, getRequests()]).toEqual([5, ['connect', 'write fff1 05', 'read fff1', 'write fff2 06']]);
  });

  test.each(['exclusive', 'onConnect'])('%s waits for the reply to an earlier request', async (method) => {
    const { peripheral, raw, server } = createFixture();
    const request = trackPromise(raw.request(Uint8Array.of(1)));
    await advanceTime();
    const task = trackPromise(new Promise((resolve) => peripheral[method](async () => resolve('ran'))));
    await advanceTime(100);
    expect(task.status).toBe('pending');
    await server.update('tx', Uint8Array.of(2));
    await advanceTime();
    expect(getStatuses(request, task)).toEqual(['ok', 'ok']);
  });

  test('exclusive on its gatt runs inline, with its own timeout', async () => {
    const { peripheral } = createFixture();
    const task = trackPromise(
      peripheral.exclusive(async (outer) => [
        await outer.exclusive(() => outer.characteristic(testProfile.level).read()),
        await outer.exclusive(() => new Promise(() => {}), { timeout: 50 }).catch((error) => error.code),
      ]),
    );
    await advanceTime(50);
    expect(task.value).toEqual([1, 'timeout']);
  });

  test('its exception rejects the call, and releases the link', async () => {
    const { peripheral, level } = createFixture();
    const error = new RangeError('task error');
    await expect(peripheral.exclusive(() => Promise.reject(error))).rejects.toBe(error);
    expect(await level.read()).toBe(1);
  });

  test('its gatt is closed afterwards, and its pending calls are not sent', async () => {
    const { peripheral, getRequests } = createFixture();
    const [level, unawaitedWrite] = await peripheral.exclusive(async (gatt) => {
      const proxy = gatt.characteristic(testProfile.level);
      return [proxy, trackPromise(proxy.write(5))];
    });
    await expect(level.read()).rejects.toMatchObject({ code: 'closed' });
    expect([unawaitedWrite.status, getRequests('write')]).toEqual(['closed', []]);
  });

  test('link loss aborts its signal, rejects it and closes its gatt', async () => {
    const { peripheral, device } = createFixture();
    let taskArgs;
    const task = trackPromise(
      peripheral.exclusive((...args) => {
        taskArgs = args;
        return new Promise(() => {});
      }),
    );
    await advanceTime();
    device.dropLink();
    await advanceTime();
    expect([task.status, taskArgs[1].reason.code]).toEqual(['disconnected', 'disconnected']);
    await expect(taskArgs[0].characteristic(testProfile.level).read()).rejects.toMatchObject({ code: 'closed' });
  });

  test('its subscriptions outlive it, end with the link and never reconnect', async () => {
    const { peripheral, device, server, getRequests } = createFixture();
    const loop = collectStream(
      await peripheral.exclusive((gatt) => gatt.characteristic(testProfile.level).notifications()),
    );
    await server.update('level', 5);
    device.dropLink();
    await advanceTime(60_000);
    expect([loop.values, loop.status, getRequests('connect').length]).toEqual([[5], 'disconnected', 1]);
  });

  test('it can end its own subscription or an outer one', async () => {
    const { peripheral, level, getRequests } = createFixture();
    const outer = await level.subscribe(() => {});
    await peripheral.exclusive(async (gatt) => {
      await (await gatt.characteristic(testProfile.blob).subscribe(() => {})).unsubscribe();
      await outer.unsubscribe();
    });
    await advanceTime();
    expect(getRequests('unsubscribe')).toEqual(['unsubscribe fff3', 'unsubscribe fff1']);
  });

  test('when its signal aborts, pending calls reject unsent and new calls can clean up', async () => {
    const { peripheral, device, mode, getRequests } = createFixture();
    device.delay('read', 150);
    let pending;
    const task = trackPromise(
      peripheral.exclusive(
        async (gatt) => {
          const level = gatt.characteristic(testProfile.level);
          await level.write(1);
          trackPromise(level.read());
          pending = await level.write(2).catch((error) => error);
          await level.write(0);
        },
        { timeout: 100 },
      ),
    );
    trackPromise(mode.write(9));
    await advanceTime(100);
    expect([task.error, pending]).toMatchObject([
      { code: 'timeout', maybeSent: true },
      { code: 'timeout', maybeSent: false },
    ]);
    await advanceTime(50);
    expect(getRequests('write')).toEqual(['write fff1 01', 'write fff1 00', 'write fff2 09']);
  });

  test('if it ignores its signal, the link is closed after one operation timeout', async () => {
    const { peripheral, level } = createFixture();
    const task = trackPromise(peripheral.exclusive(() => new Promise(() => {}), { timeout: 100 }));
    const read = trackPromise(level.read());
    await advanceTime(10_099);
    expect([task.status, read.status]).toEqual(['timeout', 'pending']);
    await advanceTime(1);
    expect(read.value).toBe(1);
  });

  test('a timeout of its request is reported as timeout, and not as the resulting disconnection', async () => {
    const { peripheral } = createFixture();
    const task = trackPromise(
      peripheral.exclusive((gatt) =>
        gatt.channel({ write: testProfile.rx, notify: testProfile.tx }).request(Uint8Array.of(1), { timeout: 50 }),
      ),
    );
    await advanceTime(50);
    expect([task.status, peripheral.state]).toEqual(['timeout', 'disconnected']);
  });

  test.each([
    ['exclusive', ({ peripheral, level }) => peripheral.exclusive(() => level.read({ timeout: Infinity }))],
    ['the call inside it', ({ peripheral, level }) => peripheral.exclusive(() => level.read({ timeout: 10 }))],
    [
      'onConnect',
      ({ peripheral, level }) => {
        peripheral.onConnect(() => level.read());
        return peripheral.connect();
      },
    ],
    [
      'onSubscribed',
      ({ level }) => level.subscribe(() => {}, { onSubscribed: () => level.read({ timeout: Infinity }) }),
    ],
  ])('a timeout names the likely deadlock: %s', async (_, misuse) => {
    const call = trackPromise(misuse(createFixture()));
    await advanceTime(30_000);
    expect(call.error).toMatchObject({ code: 'timeout', message: expect.stringContaining('outer peripheral') });
  });
});

describe('a failed task has maybeSent: false only if none of its writes was or can be sent', () => {
  const write = (gatt, value) => gatt.characteristic(testProfile.level).write(value);

  test.each([
    ['it never started', false, ({ device }) => Object.assign(device, { inRange: false }), (gatt) => write(gatt, 1)],
    ['its only write was not sent', false, () => {}, (gatt) => write(gatt, 256)],
    ['its second write was not sent', true, () => {}, (gatt) => write(gatt, 1).then(() => write(gatt, 256))],
    ['it writes after its deadline', true, () => {}, (gatt) => sleep(200).then(() => write(gatt, 1))],
    [
      'its link is lost first',
      false,
      ({ device }) => setTimeout(() => device.dropLink(), 50),
      (gatt) => sleep(200).then(() => write(gatt, 1)),
    ],
  ])('%s', async (_, maybeSent, arrange, task) => {
    const fixture = createFixture();
    arrange(fixture);
    const call = trackPromise(fixture.peripheral.exclusive(task, { timeout: 100 }));
    await advanceTime(1000);
    expect([call.error.maybeSent, fixture.getRequests('write').length > 0]).toEqual([maybeSent, maybeSent]);
  });
});

test("an onConnect task's subscription receives an error when the connection attempt is cancelled", async () => {
  const { peripheral, alarm } = createFixture();
  const [onError, failed] = [jest.fn(), jest.fn()];
  peripheral.on('connectFailed', failed);
  peripheral.onConnect(async (gatt) => {
    await gatt.characteristic(testProfile.level).subscribe(() => {}, { onError });
    await sleep(200);
  });
  trackPromise(alarm.notifications({ timeout: 100 }));
  await advanceTime(200);
  expect([onError.mock.calls, failed.mock.calls]).toMatchObject([
    [[{ code: 'disconnected' }]],
    [[{ code: 'timeout' }]],
  ]);
});

describe('exclusive inside a task', () => {
  const incrementLevel = async (gatt) => {
    const level = gatt.characteristic(testProfile.level);
    await level.write((await level.read()) + 1);
  };

  const sleepForMicrotasks = async (count) => {
    for (let index = 0; index < count; index++) await Promise.resolve();
  };

  test.each([
    [
      'on their own gatt objects',
      (gatt) => Promise.all([gatt.exclusive(incrementLevel), gatt.exclusive(incrementLevel)]),
    ],
    ['on the outer gatt', (gatt) => Promise.all([1, 2].map(() => gatt.exclusive(() => incrementLevel(gatt))))],
    [
      'started at different times',
      (gatt) =>
        Promise.all([
          gatt.exclusive(incrementLevel),
          gatt.has(testProfile.level).then(() => gatt.exclusive(incrementLevel)),
        ]),
    ],
    [
      'that are nested',
      (gatt) => gatt.exclusive((inner) => incrementLevel(inner).then(() => inner.exclusive(incrementLevel))),
    ],
    [
      'nested immediately on the outer gatt',
      (gatt) => gatt.exclusive((inner) => gatt.exclusive(incrementLevel).then(() => incrementLevel(inner))),
    ],
    [
      'nested later on the outer gatt',
      (gatt) => gatt.exclusive(() => incrementLevel(gatt).then(() => gatt.exclusive(incrementLevel))),
    ],
    [
      'nested on the outer gatt after a microtask',
      (gatt) =>
        gatt.exclusive(async (_inner) => {
          await Promise.resolve();
          await Promise.all([gatt.exclusive(incrementLevel), gatt.exclusive(incrementLevel)]);
        }),
    ],
    ...[0, 1, 2, 5, 20].flatMap((microtaskCount) =>
      [
        ['with a variadic wrapper', (...args: [unknown]) => incrementLevel(...args)],
        [
          'that await before their first call',
          (...args: [unknown]) => sleepForMicrotasks(3).then(() => incrementLevel(...args)),
        ],
        ['that await and then nest', (inner) => sleepForMicrotasks(3).then(() => inner.exclusive(incrementLevel))],
      ].map(([description, task]) => [
        `${description}, ${microtaskCount} microtasks apart,`,
        (gatt) =>
          Promise.all([gatt.exclusive(task), sleepForMicrotasks(microtaskCount).then(() => gatt.exclusive(task))]),
      ]),
    ),
  ])('two increments %s do not interleave', async (_, task) => {
    const { peripheral, level } = createFixture();
    await peripheral.exclusive(task);
    expect(await level.read()).toBe(3);
  });

  test('a task holds the lock from its first call, and a call that times out waiting for it is never sent', async () => {
    const { peripheral, getRequests } = createFixture();
    const writeLevel = (gatt, value, options?) => gatt.characteristic(testProfile.level).write(value, options);
    let error;
    const lateTask = async (inner) => {
      await sleep(20);
      error = await writeLevel(inner, 7, { timeout: 10 }).catch((cause) => cause);
      await writeLevel(inner, 3);
    };
    const earlyTask = async (inner) => {
      await writeLevel(inner, 1);
      await sleep(100);
      await writeLevel(inner, 2);
    };
    trackPromise(
      peripheral.exclusive((gatt) =>
        Promise.all([gatt.exclusive(lateTask), sleep(10).then(() => gatt.exclusive(earlyTask))]),
      ),
    );
    await advanceTime(200);
    expect([error, getRequests('write')]).toMatchObject([
      { code: 'timeout', maybeSent: false },
      ['write fff1 01', 'write fff1 02', 'write fff1 03'],
    ]);
  });

  test('a task that waits for the lock gets no cached value from before the end of its holder', async () => {
    const { peripheral, level } = createFixture();
    const createIncrement = (startDelayMs) => async (inner) => {
      await sleep(startDelayMs);
      const proxy = inner.characteristic(testProfile.level);
      const value = await proxy.read({ cachePolicy: 'always' });
      await sleep(100);
      await proxy.write(value + 1);
    };
    trackPromise(
      peripheral.exclusive((gatt) =>
        Promise.all([gatt.exclusive(createIncrement(50)), sleep(10).then(() => gatt.exclusive(createIncrement(0)))]),
      ),
    );
    await advanceTime(300);
    expect(await level.read()).toBe(3);
  });

  test('nesting on the outer gatt after a call on its own times out with a hint', async () => {
    const { peripheral } = createFixture();
    const task = trackPromise(
      peripheral.exclusive((gatt) =>
        gatt.exclusive((inner) => incrementLevel(inner).then(() => gatt.exclusive(incrementLevel, { timeout: 10 }))),
      ),
    );
    await advanceTime(10);
    expect(task.error).toMatchObject({ code: 'timeout', hint: expect.stringContaining('gatt parameter') });
  });

  test('a task that times out in the queue never runs, and the next one does', async () => {
    const { peripheral, device } = createFixture();
    device.delay('read', 100);
    const expiredTask = jest.fn();
    const task = trackPromise(
      peripheral.exclusive((gatt) =>
        Promise.allSettled([
          gatt.exclusive(incrementLevel),
          gatt.exclusive(expiredTask, { timeout: 10 }),
          gatt.exclusive(incrementLevel),
        ]),
      ),
    );
    await advanceTime(200);
    expect([task.value.map((result) => result.reason?.code), expiredTask.mock.calls]).toEqual([
      [undefined, 'timeout', undefined],
      [],
    ]);
  });
});
