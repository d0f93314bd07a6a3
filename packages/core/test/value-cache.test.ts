import { advanceTime, collectStream, createFixture, testProfile, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

const USE_CACHE = { cachePolicy: 'always' };
const USE_RECENT_CACHE = { cachePolicy: { maxAge: 5000 } };

describe('the value cache', () => {
  test('is filled by reads and notifications, and is not used by default', async () => {
    const { level, server, getRequests } = createFixture();
    await level.read();
    expect(await level.read(USE_CACHE)).toBe(1);
    await level.subscribe(() => {});
    await server.update('level', 5);
    expect([await level.read(USE_CACHE), getRequests('read').length]).toEqual([5, 1]);
    await level.read();
    expect(getRequests('read')).toHaveLength(2);
  });

  test('is invalidated by a write as soon as the write is called', async () => {
    const { level, mode } = createFixture();
    await Promise.all([level.read(), mode.read()]);
    const [, , after] = await Promise.all([level.read(), level.write(7), level.read(USE_CACHE)]);
    expect(after).toBe(7);
    await level.write(8, { withResponse: false });
    expect(await level.read(USE_RECENT_CACHE)).toBe(8);
  });

  test('is invalidated at the end of a write, although a notification arrived during it', async () => {
    const { level, device } = createFixture();
    await level.subscribe(() => {});
    device.delay('write', 100);
    trackPromise(level.write(7));
    await advanceTime(50);
    device.notifyRaw(testProfile.level, Uint8Array.of(1));
    await advanceTime(50);
    expect(await level.read(USE_CACHE)).toBe(7);
  });

  test('is invalidated by a write that is in flight after its caller has timed out', async () => {
    const { level, device } = createFixture();
    await level.read();
    device.delay('write', 100);
    trackPromise(level.write(7, { timeout: 10 }));
    await advanceTime(50);
    const read = trackPromise(level.read(USE_CACHE));
    await advanceTime(50);
    expect(read.value).toBe(7);
  });

  test('is invalidated by a write whose outcome is unknown', async () => {
    const { level, device } = createFixture();
    await level.read();
    device.fail('write', new Error('lost'), { applied: true });
    await level.write(7).catch(() => {});
    expect(await level.read(USE_CACHE)).toBe(7);
  });

  test("'always' expires with the connection, and maxAge depends only on age and does not connect", async () => {
    const { level, device, server, getRequests } = createFixture();
    await level.read();
    device.dropLink();
    await server.update('level', 5);
    await advanceTime(5000);
    expect([await level.read(USE_RECENT_CACHE), device.connected]).toEqual([1, false]);
    expect(await level.read(USE_CACHE)).toBe(5);
    await advanceTime(5001);
    await level.read(USE_RECENT_CACHE);
    expect(getRequests('read')).toHaveLength(3);
  });

  test('ignores the wall clock', async () => {
    const { level, getRequests } = createFixture();
    await level.read();
    jest.setSystemTime(Date.now() + 3_600_000);
    await level.read(USE_RECENT_CACHE);
    expect(getRequests('read')).toHaveLength(1);
  });

  test.each(['sometimes', {}, { maxAge: -1 }, null])('rejects the policy %j', async (cachePolicy) => {
    await expect(createFixture().level.read({ cachePolicy })).rejects.toMatchObject({ code: 'invalid-argument' });
  });

  test('emits no traffic event for a hit', async () => {
    const { level, peripheral } = createFixture();
    const traffic = [];
    peripheral.on('traffic', (event) => traffic.push(event));
    await level.read();
    await level.read(USE_CACHE);
    expect(traffic).toEqual([
      { kind: 'read', service: testProfile.level.service, uuid: testProfile.level.uuid, bytes: Uint8Array.of(1) },
    ]);
  });
});

test('a caller that modifies its bytes does not affect any other caller', async () => {
  const { blob, raw, server, peripheral, getRequests } = createFixture();
  peripheral.on('traffic', ({ bytes }) => bytes?.fill(0xdd));
  const input = Uint8Array.of(1, 2);
  const written = [trackPromise(blob.write(input)), trackPromise(raw.send(input))];
  input.fill(0xff);
  const [firstRead, secondRead] = await Promise.all([blob.read(), blob.read()]);
  firstRead.fill(0xff);
  (await blob.read(USE_CACHE)).fill(0xff);
  expect([[...secondRead], [...(await blob.read(USE_CACHE))], written[1].status]).toEqual([[1, 2], [1, 2], 'ok']);
  expect(getRequests('write')).toEqual(['write fff3 0102', 'write fff5 0102']);

  await blob.subscribe((bytes) => bytes.fill(0xff));
  const [notified, firstMessages, secondMessages] = [
    collectStream(await blob.notifications()),
    await raw.messages(),
    await raw.messages(),
  ];
  await server.update('blob', Uint8Array.of(3));
  await server.update('tx', Uint8Array.of(4));
  (await firstMessages.next()).value.fill(0xff);
  expect([notified.values, (await secondMessages.next()).value]).toEqual([[Uint8Array.of(3)], Uint8Array.of(4)]);
});
