import {
  advanceTime,
  collectStream,
  createFixture,
  encodeText,
  interceptLinks,
  testProfile,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('values that a device sends before the subscription', () => {
  test('reach a subscription that was waiting for the link, on every link, before later values', async () => {
    const { transport, device, server, alarm } = createFixture();
    let nextValue = 1;
    interceptLinks(transport, 2, () => device.notifyRaw(testProfile.alarm, Uint8Array.of(nextValue++, 0)));
    const loop = collectStream(await alarm.notifications());
    await server.update('alarm', 10);
    device.dropLink();
    await advanceTime(250);
    await server.update('alarm', 20);
    await advanceTime();
    expect(loop.values).toEqual([1, 10, 2, 20]);
  });

  test('reach neither a later subscription nor the cache', async () => {
    const { peripheral, device, level } = createFixture();
    await peripheral.connect();
    device.notifyRaw(testProfile.level, Uint8Array.of(9));
    const loop = collectStream(await level.notifications());
    expect([await level.read({ cachePolicy: 'always' }), loop.values]).toEqual([1, []]);
  });

  test.each(['hello\n', 'half a li'])(
    '%j is not taken as the reply to a request, and does not corrupt the reply',
    async (greeting) => {
      const { transport, device, server, lines } = createFixture({
        handlers: { rx: { write: () => server.update('tx', encodeText('OK\n')) } },
      });
      interceptLinks(transport, 1, () => device.notifyRaw(testProfile.tx, encodeText(greeting)));
      expect(await lines.request('a')).toBe('OK');
    },
  );

  test("reach a channel's messages stream", async () => {
    const { transport, device, lines } = createFixture();
    interceptLinks(transport, 1, () =>
      ['hel', 'lo\n'].forEach((part) => device.notifyRaw(testProfile.tx, encodeText(part))),
    );
    const loop = collectStream(await lines.messages());
    await advanceTime();
    expect(loop.values).toEqual(['hello']);
  });

  test('are limited to 32', async () => {
    const { transport, device, level } = createFixture();
    interceptLinks(transport, 1, () => {
      for (let n = 0; n < 200; n++) device.notifyRaw(testProfile.level, Uint8Array.of(n));
    });
    const loop = collectStream(await level.notifications());
    await advanceTime();
    expect(loop.values).toEqual([...Array(32).keys()]);
  });
});
