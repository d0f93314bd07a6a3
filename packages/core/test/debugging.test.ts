import { AttError, BleError, defineCharacteristic, waitForValue } from 'blueproxy';
import { testProfile, encodeText, advanceTime, useFakeTimers, trackPromise, createFixture } from './fixtures.ts';

useFakeTimers();
afterEach(() => {
  delete process.env.DEBUG;
  jest.restoreAllMocks();
});

test.each([
  ['a rejected read', ({ level }) => level.read()],
  ['an invalid value', ({ level }) => level.write(256)],
  ['a timeout', ({ lines }) => lines.request('a', { timeout: 5 })],
  ['a subscription', ({ level }) => level.subscribe(() => {})],
  ['a stream', ({ level }) => level.notifications()],
  ['a task', ({ peripheral }) => peripheral.exclusive(() => new Promise(() => {}), { timeout: 5 })],
  ['a find', ({ central }) => central.find({ name: 'Nobody' }, { timeout: 5 })],
  ['a wait', ({ alarm }) => waitForValue(alarm, () => true, { timeout: 5 })],
  ['a pairing', ({ peripheral }) => peripheral.pair({ passkey: '123456' })],
  ['a loop', async ({ alarm }) => await (await alarm.notifications({ silenceTimeout: 5 })).next()],
])("the stack trace of %s includes the application's await", async (_, call) => {
  const fixture = createFixture();
  for (const operation of ['read', 'subscribe']) fixture.device.fail(operation, new AttError(0x11), { uuid: 'fff1' });
  async function brewCoffee() {
    await call(fixture);
  }
  const result = trackPromise(brewCoffee());
  await advanceTime(5);
  expect(result.error.stack).toMatch(/^BleError: [^]*at (async )?brewCoffee/);
});

describe('an error message', () => {
  test.each([
    [0x11, 'insufficient resources'],
    [0x13, 'value not allowed'],
    [0x01, 'invalid handle'],
    [0x80, 'application error'],
    [0xfe, 'procedure already in progress'],
  ])('names the device, the characteristic and ATT error %d', async (attCode, errorName) => {
    const { central, device, level } = createFixture();
    await central.find({ name: 'Gadget' });
    device.fail('write', new AttError(attCode));
    const { message } = await level.write(1).catch((error) => error);
    expect(message).toBe(
      `Writing level (fff1) of "Gadget" (${device.id}) failed: The device rejected the request (ATT error 0x${attCode.toString(16).padStart(2, '0')}: ${errorName})`,
    );
  });

  test("prefers the definition's name, names the call once, and replaces control characters in the device's name", async () => {
    const { central, device, peripheral } = createFixture({ device: { name: 'a\x1b[2J\u202eb' } });
    await central.find({});
    device.fail('read', new AttError(0x80));
    const profile = { key: defineCharacteristic({ ...testProfile.level, name: 'brightness' }) };
    const { message } = await peripheral.exclusive((gatt) => gatt.profile(profile).key.read()).catch((error) => error);
    expect(message).toMatch(/^Reading brightness \(fff1\) of "a\ufffd\[2J\ufffdb" \(\w+\) failed: The device/);
  });
});

describe('the log', () => {
  test('contains each state change with its reason, each request with its bytes and duration, and each retry', async () => {
    const entries = [];
    const { level, device, server } = createFixture({ central: { log: (entry) => entries.push(entry) } });
    device.fail('connect', new BleError('connect-failed', 'status 133', { transient: true }));
    device.delay('read', 12);
    trackPromise(level.write(7));
    trackPromise(level.read());
    trackPromise(level.subscribe(() => {}));
    await advanceTime(200);
    await server.update('level', 8);
    device.dropLink();
    expect(entries.at(-1)).toMatchObject({ at: Date.now(), peripheralId: device.id });
    expect(entries.map(({ message }) => message).filter((line) => !line.includes('discover'))).toEqual([
      'link connecting: a call is waiting',
      'adapter poweredOn',
      'retry in 100 ms: status 133',
      'link initializing',
      'link ready',
      '> write level (fff1): 07',
      '< write level (fff1) (0 ms)',
      '> read level (fff1)',
      '< read level (fff1): 07 (12 ms)',
      '> subscribe level (fff1)',
      '< subscribe level (fff1) (0 ms)',
      'notified level (fff1): 08',
      'link disconnected: The link was lost',
      expect.stringMatching(/^link backoff: retry in \d+ ms$/),
    ]);
  });

  test('contains no secret, and an exception in the listener has no effect', async () => {
    jest.spyOn(console, 'error').mockImplementation(() => {});
    const lines = [];
    const log = ({ message }) => {
      lines.push(message);
      throw new Error('full');
    };
    const { peripheral, server } = createFixture({ central: { log } });
    const secret = peripheral.characteristic({ ...testProfile.blob, secret: true });
    await secret.subscribe(() => {});
    await secret.write(encodeText('ZZZ'));
    await server.update('blob', await secret.read());
    expect([lines.filter((line) => line.includes('(secret)')).length, lines.join()]).toEqual([
      3,
      expect.not.stringMatching(/5a5a|ZZZ/),
    ]);
  });

  test.each([
    ['blueproxy', true],
    ['express:*,blueproxy*', true],
    ['*', true],
    ['*,-blueproxy', false],
    ['blueproxy-extras', false],
    ['', false],
  ])('is printed with DEBUG=%s: %p', async (patterns, shouldPrint) => {
    const printed = jest.spyOn(console, 'error').mockImplementation(() => {});
    process.env.DEBUG = patterns;
    const { battery, central } = createFixture();
    await battery.read();
    await central.close();
    expect(printed.mock.calls.join().includes('< read battery (2a19): 57')).toBe(shouldPrint);
  });

  test('is printed with localStorage.debug in a browser', async () => {
    const printed = jest.spyOn(console, 'error').mockImplementation(() => {});
    Object.assign(globalThis, { document: {}, localStorage: { getItem: (key) => key === 'debug' && 'blueproxy' } });
    const { battery, central } = createFixture();
    for (const name of ['document', 'localStorage']) delete globalThis[name];
    await battery.read();
    await central.close();
    expect(printed.mock.calls.join()).toContain('link ready');
  });
});
