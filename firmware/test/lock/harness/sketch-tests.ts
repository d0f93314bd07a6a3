import { LockProxy } from '../../../../packages/devices/src/lock/index.ts';
import {
  KEY,
  NONCE,
  PASSWORD,
  sendRequest,
  parseChallenge,
  flipBit,
  computeMac,
} from '../../../../packages/devices/test/lock/harness/wire.ts';
import type { LockFixture } from './lock-fixtures.ts';
import type { RawSecret } from './lock-console.ts';

export function expectOneOpeningOfTenSeconds(fixture: LockFixture): void {
  expect(fixture.getOpenIntervals()).toHaveLength(1);
  const [{ from, until = Infinity } = { from: 0 }] = fixture.getOpenIntervals();
  expect(Math.abs(until - from - 10_000)).toBeLessThanOrEqual(12);
}

/**
 * Declares the tests that apply to both lock sketches. Returns a function that creates a fixture for further tests,
 * which is closed after each test.
 */
export function defineSketchTests<Board>(
  createFixture: (secret: RawSecret) => Promise<LockFixture<Board>>,
): (secret: RawSecret) => Promise<LockFixture<Board>> {
  let fixture: LockFixture<Board>;
  let openFixture: LockFixture<Board> | undefined;
  const start = async (secret: RawSecret): Promise<LockFixture<Board>> => {
    fixture = await createFixture(secret);
    openFixture = fixture;
    return fixture;
  };
  const open = (secret: RawSecret): Promise<{ closed: Promise<void> }> =>
    fixture.runUntilSettled(new LockProxy(fixture.device, secret).open());
  const send = (body: string): Promise<string> => fixture.runUntilSettled(sendRequest(fixture.device, body));
  const requestChallenge = async (): Promise<string> => parseChallenge(await send(`?${NONCE}`));

  afterEach(async () => {
    await openFixture?.close();
    openFixture = undefined;
  });

  test.each([
    ['password', { password: PASSWORD }],
    ['key', { key: KEY }],
  ])('open() with the %s drives the relay pin low for 10 s', async (_, secret) => {
    await start(secret);
    expect(fixture.getOpenIntervals()).toEqual([]);
    const { closed } = await open(secret);
    expect(fixture.getOpenIntervals()).toEqual([{ from: expect.any(Number) }]);
    await fixture.runUntilSettled(closed);
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('accepts a 128-byte password with quotes, escapes, trigraphs and accents from the secret file', async () => {
    const secret = { password: 'a"b\\1??/ é\0\n\x7e\x7d€'.padEnd(125, '!') };
    await start(secret);
    await open(secret);
    expect(fixture.getOpenIntervals()).toHaveLength(1);
  });

  test('confirms a second open(), but neither extends nor repeats the open period', async () => {
    await start({ password: PASSWORD });
    const first = await open({ password: PASSWORD });
    await fixture.run(3000);
    const second = await open({ password: PASSWORD });
    await fixture.runUntilSettled(Promise.all([first.closed, second.closed]));
    await fixture.run(1000);
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('rejects short, long and wrong passwords, and retains the lockout across a power cycle', async () => {
    await start({ password: PASSWORD });
    for (const password of [PASSWORD.slice(0, -1), `${PASSWORD}!`, PASSWORD.toUpperCase()]) {
      await expect(open({ password })).rejects.toMatchObject({ code: 'wrong-secret' });
    }
    await fixture.run(3000);
    await fixture.powerCycle();
    await expect(open({ password: PASSWORD })).rejects.toMatchObject({ code: 'locked-out', retryAfter: 5000 });
    expect(fixture.getOpenIntervals()).toEqual([]);
    await fixture.run(5000);
    await open({ password: PASSWORD });
    expect(fixture.getOpenIntervals()).toHaveLength(1);
  });

  test('a client with a key reports that the lock requires a password', async () => {
    await start({ password: PASSWORD });
    await expect(open({ key: KEY })).rejects.toThrow('requires a password');
  });

  test('a lock with a key rejects passwords and other keys, and counts them towards the lockout', async () => {
    await start({ key: KEY });
    for (const secret of [{ password: 'OpenSesame' }, { password: Buffer.from(KEY).toString('hex') }]) {
      await expect(open(secret)).rejects.toMatchObject({ code: 'wrong-secret' });
    }
    await expect(open({ key: new Uint8Array(32) })).rejects.toMatchObject({ code: 'wrong-secret' });
    await expect(open({ key: KEY })).rejects.toMatchObject({ code: 'locked-out' });
    expect(fixture.getOpenIntervals()).toEqual([]);
  });

  test("opens once for an answer computed with Node's HMAC, and not for a replay of it", async () => {
    await start({ key: KEY });
    const first = await requestChallenge();
    const answer = `!${computeMac('open', first)}`;
    expect(await send(answer)).toBe(`OK ${computeMac('opened', first)}`);
    expect(await send(answer)).toBe('Expired');
    await fixture.powerCycle();
    expect(await requestChallenge()).not.toBe(first);
    expect(await send(answer)).toBe('No');
    expect(fixture.getOpenIntervals()).toHaveLength(1);
  });

  test('rejects the answer to an expired challenge', async () => {
    await start({ key: KEY });
    const answer = computeMac('open', await requestChallenge());
    await fixture.run(10_050);
    expect(await send(`!${answer}`)).toBe('Expired');
    expect(fixture.getOpenIntervals()).toEqual([]);
  });

  test('rejects an answer with a flipped bit, and invalidates the challenge', async () => {
    await start({ key: KEY });
    const answer = computeMac('open', await requestChallenge());
    expect(await send(`!${flipBit(answer, 127)}`)).toBe('No');
    expect(await send(`!${answer}`)).toBe('Expired');
    expect(fixture.getOpenIntervals()).toEqual([]);
  });

  test('a reboot invalidates the challenge', async () => {
    await start({ key: KEY });
    const answer = `!${computeMac('open', await requestChallenge())}`;
    await fixture.powerCycle();
    expect(await send(answer)).toBe('Expired');
    await requestChallenge();
    expect(await send(answer)).toBe('No');
    expect(fixture.getOpenIntervals()).toEqual([]);
  });

  return start;
}
