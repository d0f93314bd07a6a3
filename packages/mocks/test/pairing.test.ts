// Pairing tests that the conformance suite cannot contain, because they need fake timers or the mock's controls.
import {
  testProfile,
  createTestServer,
  advanceTime,
  useFakeTimers,
  trackPromise,
  createFixture,
} from '../../core/test/fixtures.ts';

useFakeTimers();

const createSecureFixture = (security, pairing?) =>
  createFixture({ handlers: { level: { value: 1, security } }, device: { pairing } });
const passkey = '004213';

test('the mock never pairs automatically, and unprotected characteristics remain readable', async () => {
  const { level, mode, device } = createSecureFixture('encrypted');
  await expect(level.read()).rejects.toMatchObject({ code: 'pairing-required', attCode: 0x0f });
  expect([await mode.read(), device.paired]).toEqual([2, false]);
});

test('the core pairs on demand, and retries the request', async () => {
  const { level, peripheral, getRequests, device } = createSecureFixture('authenticated', { passkey });
  peripheral.configure({ pairing: { passkey } });
  await level.write(7);
  expect([getRequests(), device.paired]).toEqual([['connect', 'write fff1 07', 'pair', 'write fff1 07'], true]);
});

test('a Just Works bond does not grant access to a characteristic that requires authentication', async () => {
  const { level, peripheral } = createSecureFixture('authenticated');
  await peripheral.pair();
  await expect(level.read()).rejects.toMatchObject({ code: 'pairing-required', attCode: 0x05 });
});

test.each([
  [{ passkey }, {}],
  [{ passkey }, { confirm: () => true }],
  [{ passkey }, { passkey: () => Promise.reject(new Error('Cancelled')) }],
  [{ compare: passkey }, {}],
])('pairing with a device configured as %j fails with the prompts %p', async (pairing, prompts) => {
  const { peripheral, device } = createSecureFixture('encrypted', pairing);
  await expect(peripheral.pair(prompts)).rejects.toMatchObject({
    code: 'pairing-failed',
    message: expect.not.stringContaining(passkey),
  });
  expect(device.paired).toBe(false);
});

test.each([
  ['the 30 s pairing timeout expires', () => advanceTime(30_000), 'pairing-failed'],
  ['the link is lost', (device) => device.dropLink(), 'disconnected'],
])('the signal of a pending prompt aborts when %s', async (_, triggerEvent, code) => {
  const { peripheral, device } = createSecureFixture('encrypted', { passkey });
  const prompt = jest.fn((_context) => new Promise(() => {}));
  const pairing = trackPromise(peripheral.pair({ passkey: prompt }));
  await advanceTime();
  await triggerEvent(device);
  await advanceTime();
  expect([pairing.status, prompt.mock.calls[0][0].signal.aborted, device.paired]).toEqual([code, true, false]);
});

test('pairing supports injected delays and faults, and a timeout leaves no bond', async () => {
  const { peripheral, device } = createSecureFixture('encrypted');
  device.fail('pair', new Error('Busy'));
  await expect(peripheral.pair()).rejects.toMatchObject({ code: 'pairing-failed' });
  device.delay('pair', 500);
  const shortTimeoutPairing = trackPromise(peripheral.pair({ timeout: 100 }));
  await advanceTime(1000);
  expect([shortTimeoutPairing.status, device.paired]).toEqual(['timeout', false]);
  const defaultTimeoutPairing = trackPromise(peripheral.pair());
  await advanceTime(500);
  expect([defaultTimeoutPairing.status, device.paired]).toEqual(['ok', true]);
});

test('a preset bond survives a reboot, and a stale bond blocks even unprotected characteristics', async () => {
  const { level, mode, peripheral, device } = createSecureFixture('authenticated', { compare: passkey });
  device.paired = true;
  device.reboot();
  expect(await level.read()).toBe(1);
  device.paired = false;
  await expect(mode.read()).rejects.toMatchObject({
    code: 'pairing-required',
    message: expect.stringContaining('unpair'),
  });
  expect(await peripheral.isPaired()).toBe(true);
  await peripheral.unpair();
  expect(await mode.read()).toBe(2);
});

test('calling Link.pair() on a bonded device deletes the bond, as on BlueZ', async () => {
  const { transport, device } = createSecureFixture('encrypted');
  const { signal } = new AbortController();
  const link = await transport.connect(device.id, { lost() {}, servicesChanged() {} }, signal);
  await link.pair({}, signal);
  await expect(link.pair({}, signal)).rejects.toMatchObject({ code: 'pairing-failed' });
  expect(await transport.isPaired(device.id)).toBe(false);
});

test('a subscription to a protected characteristic is rejected until there is a bond', async () => {
  const { peripheral } = createSecureFixture('encrypted');
  const level = peripheral.characteristic(testProfile.level);
  await expect(level.notifications()).rejects.toMatchObject({ code: 'pairing-required' });
  await peripheral.pair();
  await level.notifications();
  expect(level.isNotifying).toBe(true);
});

test.each([{ passkey: 123456 }, { passkey: '12345' }, { passkey, compare: passkey }, {}, null])(
  'add() rejects the option pairing: %j',
  (pairing) => {
    expect(() => createFixture().transport.add(createTestServer(), { pairing })).toThrow(/six digits/);
  },
);
