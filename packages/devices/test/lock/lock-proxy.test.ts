import { inspect } from 'node:util';
import { BleError, GattServer } from 'blueproxy';
import { LockProxy, LockServer } from '../../src/lock/index.ts';
import { battery } from '../../src/lock/profile.ts';
import { ScriptedLock, flushPromises, useMockTransport, runTimersUntilSettled } from './harness/fixtures.ts';
import { KEY, NONCE, PASSWORD, flipBit, computeMac } from './harness/wire.ts';

const serve = useMockTransport();
const HMAC = { name: 'HMAC', hash: 'SHA-256' };

function serveScriptedLock(reply: (message: string) => string | undefined, secret: any = { password: PASSWORD }) {
  const fake = new ScriptedLock(reply);
  const fixture = serve(fake);
  return { ...fixture, fake, lock: new LockProxy(fixture.device, secret) };
}

describe('a secret', () => {
  test.each<any>([
    undefined,
    {},
    { password: '' },
    { password: 'a\x02b' },
    { password: 'a\x03' },
    { password: 1234 },
    { key: new Uint8Array(31) },
    { key: new Uint16Array(16) },
    { key: 'ab'.repeat(16) },
    { key: null },
    { key: KEY, password: PASSWORD },
  ])('such as %j is rejected without using the transport', async (secret) => {
    const { device, mock } = serve(new LockServer({ password: PASSWORD }));
    const opening = new LockProxy(device, secret).open();
    await expect(opening).rejects.toMatchObject({ code: 'invalid-argument', maybeSent: false });
    expect(mock.calls).toEqual([]);
  });

  test('may be a non-extractable CryptoKey with the right algorithm and usage', async () => {
    const key = await crypto.subtle.importKey('raw', KEY, HMAC, false, ['sign']);
    const server = new LockServer({ key: KEY });
    const { device } = serve(server);
    for (const [algorithm, usage] of [[{ ...HMAC, hash: 'SHA-1' }, 'sign'] as const, [HMAC, 'verify'] as const]) {
      const unsuitableKey = await crypto.subtle.importKey('raw', KEY, algorithm, false, [usage]);
      await expect(new LockProxy(device, { key: unsuitableKey }).open()).rejects.toMatchObject({
        code: 'invalid-argument',
      });
    }
    await new LockProxy(device, { key }).open();
    expect(server.isOpen).toBe(true);
  });

  test('is copied, so the caller may overwrite it', async () => {
    const key = Buffer.concat([Buffer.alloc(5), KEY]).subarray(5);
    const lock = new LockProxy(serve(new LockServer({ key: KEY })).device, { key });
    key.fill(0);
    await expect(lock.open()).resolves.toBeDefined();
  });

  test.each(['bean', 'uart'] as const)('does not appear in any object, event or error over %s', async (link) => {
    const server = new LockServer({ password: 'hunter2', link });
    const { device, mock } = serve(server);
    const events = [];
    device.on('traffic', (event) => events.push(event));
    const lock = new LockProxy(device, { password: 'hunter2' });
    await lock.open();
    mock.fail('write', new BleError('refused', 'Refused'));
    const error = await lock.open().catch((failure) => failure);
    const writes = events.filter(({ kind }) => kind === 'write');
    expect(writes.length).toBeGreaterThan(0);
    expect(writes.filter(({ bytes }) => bytes)).toEqual([]);
    const serialized =
      inspect([lock, server, error], { depth: 9, showHidden: true }) + JSON.stringify([lock, server, error]);
    expect(serialized).not.toMatch(/hunter2|104,\s*117,\s*110|68756e/);
  });
});

describe('open()', () => {
  test.each([
    ['No', { code: 'wrong-secret' }],
    ['Wait 40', { code: 'locked-out', retryAfter: 40_000 }],
    ['Wait \x1b[2J', { code: 'locked-out', message: 'Too many wrong attempts: try again later' }],
    ['Error', { code: 'protocol', message: 'The lock replied "Error"' }],
    ['Expired', { code: 'protocol' }],
    ['OK then', { code: 'protocol' }],
  ])('rejects on %j', async (reply, error) => {
    const { lock, fake } = serveScriptedLock(() => reply);
    await expect(runTimersUntilSettled(lock.open())).rejects.toMatchObject({ name: 'LockError', ...error });
    expect(fake.receivedMessages).toEqual([PASSWORD]);
  });

  test('reports "Error" even if the call\'s timeout expires before the wait for a result ends', async () => {
    const { lock } = serveScriptedLock(() => 'Error');
    await expect(runTimersUntilSettled(lock.open({ timeout: 100 }))).rejects.toMatchObject({ code: 'protocol' });
  });

  test('ignores unrelated lines', async () => {
    const { lock } = serveScriptedLock(() => 'booted\r\nOKAY\r\nNothing\r\nClosed\r\nOK');
    await expect(lock.open()).resolves.toBeDefined();
  });

  test('accepts a timeout longer than the default', async () => {
    const { lock, fake } = serveScriptedLock(() => {
      setTimeout(() => fake.sendLines('OK'), 45_000);
      return undefined;
    });
    await expect(runTimersUntilSettled(lock.open({ timeout: 50_000 }))).resolves.toBeDefined();
  });

  test('has a default timeout', async () => {
    const { lock } = serveScriptedLock(() => undefined);
    await expect(runTimersUntilSettled(lock.open())).rejects.toMatchObject({ code: 'timeout', maybeSent: true });
  });

  test('does not mistake a late "OK" for the reply to the next call', async () => {
    const { lock, fake } = serveScriptedLock(() => undefined);
    await expect(runTimersUntilSettled(lock.open({ timeout: 100 }))).rejects.toMatchObject({ code: 'timeout' });
    const next = lock.open({ timeout: 100 });
    fake.sendLines('OK');
    await expect(runTimersUntilSettled(next)).rejects.toMatchObject({ code: 'timeout' });
  });

  test('works inside a task, and each concurrent call receives its own result', async () => {
    const { device } = serve(new LockServer({ key: KEY }));
    const results = await Promise.allSettled([
      new LockProxy(device, { key: new Uint8Array(32) }).open(),
      device.exclusive((gatt) => new LockProxy(gatt, { key: KEY }).open()),
      new LockProxy(device, { key: KEY }).open(),
    ]);
    expect(results.map(({ status }) => status)).toEqual(['rejected', 'fulfilled', 'fulfilled']);
  });

  test('lists the services of a device that is not a lock', async () => {
    const { device } = serve(new GattServer({ battery }));
    await expect(new LockProxy(device, { key: KEY }).open()).rejects.toMatchObject({
      code: 'service-not-found',
      message: expect.stringMatching(/not a lock.*0000180f/),
      maybeSent: false,
    });
  });

  describe.each(['bean', 'uart'] as const)('over %s', (link) => {
    test.each(['connect', 'discover', 'subscribe'] as const)('never opens after a timeout in %s', async (step) => {
      const onChange = jest.fn();
      const { device, mock } = serve(new LockServer({ password: PASSWORD, link, onChange }));
      mock.delay(step, 2000);
      const opening = new LockProxy(device, { password: PASSWORD }).open({ timeout: 1000 });
      await expect(runTimersUntilSettled(opening)).rejects.toMatchObject({ code: 'timeout', maybeSent: false });
      await jest.advanceTimersByTimeAsync(60_000);
      expect(onChange).not.toHaveBeenCalled();
    });

    test('reports maybeSent whenever the lock opened, for an abort at any microtask', async () => {
      const outcomes = new Set();
      for (let ticks = 0; !outcomes.has('resolved'); ticks++) {
        const server = new LockServer({ password: PASSWORD, link });
        const abort = new AbortController();
        const opening = new LockProxy(serve(server).device, { password: PASSWORD }).open({ signal: abort.signal });
        const outcome = opening.then(
          () => 'resolved',
          ({ code, maybeSent }) => `${code} ${maybeSent}`,
        );
        for (let i = 0; i < ticks; i++) await undefined;
        abort.abort();
        await flushPromises();
        outcomes.add(await outcome);
        expect([await outcome, server.isOpen]).not.toEqual(['aborted false', true]);
        if (ticks > 2000) throw new Error('open() did not resolve within 2000 microtasks');
      }
      expect([...outcomes]).toEqual(['aborted false', 'aborted true', 'resolved']);
    });
  });
});

describe('open() with a key', () => {
  const challenge = NONCE;

  /** Serves a fake lock that issues a challenge, and replies to the answer with the result of `getResult`. */
  function serveImpostor(getResult: (answer: string, nonce: string) => string) {
    let nonce = '';
    return serveScriptedLock(
      (message) => {
        if (message[0] === '!') return getResult(message.slice(1), nonce);
        nonce = message.slice(1);
        return `Challenge ${challenge}`;
      },
      { key: KEY },
    );
  }

  test("sends only a new nonce and an answer that matches Node's HMAC", async () => {
    const { lock, fake } = serveImpostor((_, nonce) => `OK ${computeMac('opened', challenge, nonce)}`);
    await lock.open();
    await lock.open();
    const [first, second] = [fake.receivedMessages[0]!.slice(1), fake.receivedMessages[2]!.slice(1)];
    expect(first).not.toBe(second);
    expect(fake.receivedMessages).toEqual(
      [first, second].flatMap((nonce) => [`?${nonce}`, `!${computeMac('open', challenge, nonce)}`]),
    );
  });

  test.each<[string, (answer: string, nonce: string) => string]>([
    ['without a proof', () => 'OK'],
    ["with the client's own answer", (answer) => `OK ${answer}`],
    ['with the proof of an earlier opening', () => `OK ${computeMac('opened', challenge)}`],
    ['with a flipped bit', (_, nonce) => `OK ${flipBit(computeMac('opened', challenge, nonce), 127)}`],
    ['with half a proof', (_, nonce) => `OK ${computeMac('opened', challenge, nonce).slice(0, 16)}`],
  ])('rejects a fake lock\'s "OK", %s', async (_, getResult) => {
    await expect(serveImpostor(getResult).lock.open()).rejects.toMatchObject({ name: 'LockError', code: 'protocol' });
  });

  test.each(['OK', 'No', 'Challenge zz'])('sends nothing more if the first reply is %j', async (reply) => {
    const { lock, fake } = serveScriptedLock(() => reply, { key: KEY });
    await expect(lock.open()).rejects.toMatchObject({ name: 'LockError' });
    expect(fake.receivedMessages).toEqual([expect.stringMatching(/^\?[0-9a-f]{32}$/)]);
  });

  test('does not send the answer if aborted while computing it', async () => {
    const { lock, fake } = serveImpostor(() => 'No');
    const abort = new AbortController();
    const sign = jest.spyOn(crypto.subtle, 'sign').mockImplementation(async () => {
      abort.abort();
      return new ArrayBuffer(32);
    });
    await expect(lock.open({ signal: abort.signal })).rejects.toMatchObject({ code: 'aborted', maybeSent: false });
    while (sign.mock.calls.length < 2) await flushPromises();
    sign.mockRestore();
    await flushPromises();
    expect(fake.receivedMessages).toHaveLength(1);
  });
});

describe('closed', () => {
  test('resolves for a "Closed" in the same packet as the "OK", and leaves no timer running', async () => {
    const { lock } = serveScriptedLock(() => 'OK\r\nClosed');
    await (
      await lock.open()
    ).closed;
    await flushPromises();
    expect(jest.getTimerCount()).toBe(0);
  });

  test('rejects after 60 s, after which the idle timeout closes the connection', async () => {
    const { device, mock } = serve(new ScriptedLock(() => 'Closed\r\nOK'), { idleTimeout: 1000 });
    const { closed } = await new LockProxy(device, { password: PASSWORD }).open();
    await jest.advanceTimersByTimeAsync(59_000);
    expect(mock.connected).toBe(true);
    await expect(runTimersUntilSettled(closed)).rejects.toMatchObject({ code: 'timeout' });
    await jest.advanceTimersByTimeAsync(2000);
    expect(mock.connected).toBe(false);
  });

  test('rejects on link loss, without reconnecting', async () => {
    const { lock, mock } = serveScriptedLock(() => 'OK');
    const { closed } = await lock.open();
    mock.dropLink();
    await expect(closed).rejects.toMatchObject({ code: 'disconnected' });
    await jest.advanceTimersByTimeAsync(120_000);
    expect(mock.calls.filter(({ operation }) => operation === 'connect')).toHaveLength(1);
  });

  test('rejects when the central closes, and leaves no timer', async () => {
    const { lock, central } = serveScriptedLock(() => 'OK');
    const { closed } = await lock.open();
    await central.close();
    await expect(closed).rejects.toBeInstanceOf(BleError);
    expect(jest.getTimerCount()).toBe(0);
  });

  test("is not affected by the call's timeout and signal", async () => {
    const abort = new AbortController();
    const lock = new LockProxy(serve(new LockServer({ password: PASSWORD })).device, { password: PASSWORD });
    const { closed } = await lock.open({ timeout: 1000, signal: abort.signal });
    abort.abort();
    await expect(runTimersUntilSettled(closed)).resolves.toBeUndefined();
  });
});

describe('with Web Crypto partly or entirely missing', () => {
  const originalCrypto = Object.getOwnPropertyDescriptor(globalThis, 'crypto')!;
  const setCrypto = (value) => Object.defineProperty(globalThis, 'crypto', { value, configurable: true });
  afterEach(() => Object.defineProperty(globalThis, 'crypto', originalCrypto));

  test("a key requires only getRandomValues to produce the same answer as Node's HMAC", async () => {
    const challenge = '5a'.repeat(16);
    let nonce;
    const { lock } = serveScriptedLock(
      (message) => {
        if (message.startsWith('?')) {
          nonce = message.slice(1);
          return `Challenge ${challenge}`;
        }
        return message === `!${computeMac('open', challenge, nonce)}`
          ? `OK ${computeMac('opened', challenge, nonce)}`
          : 'No';
      },
      { key: KEY },
    );
    setCrypto({ getRandomValues: crypto.getRandomValues.bind(crypto) });
    await expect(lock.open()).resolves.toBeDefined();
  });

  test('without getRandomValues, the error names the polyfill and nothing is sent', async () => {
    const { lock, mock } = serveScriptedLock(() => undefined, { key: KEY });
    setCrypto(undefined);
    await expect(lock.open()).rejects.toMatchObject({
      code: 'unsupported',
      maybeSent: false,
      message: expect.stringContaining('react-native-get-random-values'),
    });
    expect(mock.calls.filter((call) => call.operation === 'write')).toEqual([]);
  });
});
