import { waitForValue } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  getStatuses,
  interceptLinks,
  sleep,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('link options', () => {
  test('override those of the central, and reach the transport without the pairing prompts', async () => {
    const { transport, peripheral } = createFixture({ central: { link: { mtu: 100, connectionPriority: 'high' } } });
    const connect = jest.spyOn(transport, 'connect');
    peripheral.configure({ mtu: 23 });
    peripheral.configure({ pairing: { passkey: '123456' } });
    await peripheral.connect();
    expect(connect.mock.calls[0][3]).toEqual({ mtu: 23, connectionPriority: 'high' });
  });

  test('a priority that is set during a connection attempt applies to the resulting link', async () => {
    const { peripheral, device, transport } = createFixture();
    const setPriority = jest.fn(async () => {});
    const connect = transport.connect.bind(transport);
    transport.connect = async (...args) => Object.assign(await connect(...args), { setPriority });
    device.delay('connect', 100);
    trackPromise(peripheral.connect());
    await advanceTime(50);
    peripheral.configure({ connectionPriority: 'high' });
    await advanceTime(50);
    expect(setPriority.mock.calls).toEqual([['high']]);
  });

  test('the priority applies to the open link, and the MTU to the next', async () => {
    const { transport, peripheral } = createFixture({ device: { mtu: 247 } });
    const setPriority = jest.fn(async () => {});
    interceptLinks(transport, 1, (link) => Object.assign(link, { setPriority }));
    const getMaxWriteLength = () => peripheral.maxWriteLength({ withResponse: false });
    await peripheral.connect();
    peripheral.configure({ mtu: 23, connectionPriority: 'low-power' });
    expect([await getMaxWriteLength(), setPriority.mock.calls]).toEqual([244, [['low-power']]]);
    await peripheral.disconnect();
    expect(await getMaxWriteLength()).toBe(20);
  });

  test.each([
    { mtu: 22 },
    { mtu: 518 },
    { mtu: '23' },
    { connectionPriority: 'fast' },
    { MTU: 23 },
    { pairing: true },
    null,
  ])('%j is rejected', (options) => {
    expect(() => createFixture().peripheral.configure(options)).toThrow(
      expect.objectContaining({ code: 'invalid-argument' }),
    );
  });
});

describe('connect: false', () => {
  test('every kind of call rejects with disconnected if no link is open, and does not connect', async () => {
    const { peripheral, level, lines, getRequests } = createFixture();
    const options = { connect: false };
    const calls = [
      level.read(options),
      level.write(1, options),
      level.notifications(options),
      lines.request('a', options),
      peripheral.exclusive(async () => {}, options),
      peripheral.discover(options),
      waitForValue(level, () => true, options),
    ].map(trackPromise);
    await advanceTime();
    expect([new Set(getStatuses(calls)), calls[1].error.maybeSent, getRequests()]).toEqual([
      new Set(['disconnected']),
      false,
      [],
    ]);
  });

  test('a queued call does not wait for the next link, and a subscription ends with its link', async () => {
    const { level, lines, mode, getRequests } = createFixture();
    await mode.read();
    const loop = collectStream(await level.notifications({ connect: false }));
    const calls = [lines.request('a', { timeout: 50 }), lines.send('b', { connect: false })].map(trackPromise);
    await advanceTime(60_000);
    expect([getStatuses(calls, loop), getRequests('connect').length]).toEqual([
      ['timeout', 'disconnected', 'disconnected'],
      1,
    ]);
  });
});

test('waitForDisconnect waits for the end of the current link', async () => {
  const { peripheral, device } = createFixture();
  await peripheral.waitForDisconnect();
  await peripheral.connect({ keep: true });
  const waits = [peripheral.waitForDisconnect({ timeout: 50 }), peripheral.waitForDisconnect()].map(trackPromise);
  await advanceTime(100);
  expect(getStatuses(waits)).toEqual(['timeout', 'pending']);
  device.dropLink();
  await advanceTime();
  expect(waits[1].status).toBe('ok');
});

test('waitForDisconnect waits until a link that is closing has closed', async () => {
  const { peripheral, level, device } = createFixture();
  await level.subscribe(() => {}, { onUnsubscribing: () => sleep(100) });
  const waits = [peripheral.waitForDisconnect(), peripheral.disconnect(), peripheral.waitForDisconnect()].map(
    trackPromise,
  );
  await advanceTime(99);
  expect([device.connected, ...getStatuses(waits)]).toEqual([true, 'pending', 'pending', 'pending']);
  await advanceTime(1);
  expect([device.connected, ...getStatuses(waits)]).toEqual([false, 'ok', 'ok', 'ok']);
});
