import { BleError } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  createTestServer,
  encodeText,
  testProfile,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('onSubscribed', () => {
  const sendUnansweredRequest = (gatt) =>
    gatt.channel({ write: testProfile.rx, notify: testProfile.tx }).request(encodeText('go'), { timeout: 50 });

  test.each([
    ['throws', () => Promise.reject(new Error('no start')), /no start/],
    ['rejects with a BleError', () => Promise.reject(new BleError('refused', 'busy')), /busy/],
    ['hangs', () => new Promise(() => {}), /timed out/],
    ['forces the link to close', sendUnansweredRequest, /unfinished/],
  ])('a task that %s on every connection after the first ends only its own subscription', async (_, fail, message) => {
    const { level, alarm, mode, device, peripheral } = createFixture();
    let runCount = 0;
    const failing = collectStream(
      await level.notifications({ onSubscribed: async (gatt) => runCount++ > 0 && fail(gatt) }),
    );
    const unaffected = collectStream(await alarm.notifications());
    device.dropLink();
    await advanceTime(120_000);
    expect(failing.error).toBeInstanceOf(BleError);
    expect([failing.error.message, runCount]).toEqual([expect.stringMatching(message), 4]);
    expect([unaffected.status, alarm.isNotifying, peripheral.state, await mode.read()]).toEqual([
      'pending',
      true,
      'connected',
      2,
    ]);
  });

  test('a task whose call is always aborted reports that to its subscriber, whose signal is not aborted', async () => {
    const { level, device } = createFixture();
    const controller = new AbortController();
    const onError = jest.fn();
    const onSubscribed = (gatt) => gatt.characteristic(testProfile.mode).write(1, { signal: controller.signal });
    await level.subscribe(() => {}, { onSubscribed, onError });
    controller.abort();
    device.dropLink();
    await advanceTime(60_000);
    expect(onError.mock.calls).toMatchObject([[{ code: 'aborted' }]]);
  });

  test('a task that fails intermittently does not end the subscription', async () => {
    const { level, device } = createFixture();
    let runCount = 0;
    const onSubscribed = async () => {
      const shouldFail = runCount++ % 3 !== 0;
      if (shouldFail) await Promise.reject(new Error('intermittent failure'));
    };
    const loop = collectStream(await level.notifications({ onSubscribed }));
    for (let n = 0; n < 4; n++) {
      device.dropLink();
      await advanceTime(60_000);
    }
    expect([loop.status, runCount]).toEqual(['pending', 13]);
  });

  test('runs again once after Service Changed, on the same link and before later calls', async () => {
    const { level, mode, device, getRequests } = createFixture();
    await level.subscribe(() => {}, { onSubscribed: (gatt) => gatt.characteristic(testProfile.mode).write(9) });
    device.replace(createTestServer());
    device.replace(createTestServer());
    expect(await mode.read()).toBe(9);
    expect(getRequests()).toEqual([
      'connect',
      'subscribe fff1',
      'write fff2 09',
      'subscribe fff1',
      'write fff2 09',
      'read fff2',
    ]);
  });
});
