import { AttError, BleError, CentralManagerProxy } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { attRefusal, requiresPairing } from 'blueproxy/transport';
import {
  advanceTime,
  createFixture,
  createTestServer,
  encodeText,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

const PASSKEY = '012345';
const createSecureFixture = (pairing, overrides = {}) =>
  createFixture({
    device: { pairing },
    handlers: Object.fromEntries(
      ['mode', 'alarm', 'rx'].map((name) => [name, { security: 'encrypted', ...(name === 'mode' && { value: 2 }) }]),
    ),
    ...overrides,
  });

function patchLinks(transport, getPatch) {
  const connect = transport.connect.bind(transport);
  transport.connect = async (...args) => {
    const link = await connect(...args);
    return Object.assign(link, getPatch(link));
  };
}

describe('pair', () => {
  test.each([
    ['Just Works', undefined, {}],
    ['a literal passkey', { passkey: PASSKEY }, { passkey: PASSKEY }],
    ['a prompt', { passkey: PASSKEY }, { passkey: async () => PASSKEY }],
    ['numeric comparison', { compare: PASSKEY }, { confirm: (displayed) => displayed === PASSKEY }],
  ])('bonds with %s, and then resolves immediately without a link', async (_, pairing, prompts) => {
    const { peripheral, mode, device, getRequests } = createSecureFixture(pairing);
    await expect(mode.read()).rejects.toMatchObject({ code: 'pairing-required' });
    await Promise.all([peripheral.pair(prompts), peripheral.pair(prompts)]);
    expect([await mode.read(), await peripheral.isPaired(), device.paired]).toEqual([2, true, true]);
    await peripheral.disconnect();
    await peripheral.pair(prompts);
    expect(getRequests('connect', 'pair')).toEqual(['connect', 'pair']);
  });

  test.each([
    ['a wrong passkey', { passkey: PASSKEY }, { passkey: '999999' }, 'pairing-failed'],
    ['a rejected comparison', { compare: PASSKEY }, { confirm: () => false }, 'pairing-failed'],
    ['a confirmation that is not true', { compare: PASSKEY }, { confirm: () => 'no' }, 'pairing-failed'],
    ['a missing prompt', { passkey: PASSKEY }, {}, 'pairing-failed'],
    [
      'a prompt that throws',
      { passkey: PASSKEY },
      { passkey: () => Promise.reject(new Error(PASSKEY)) },
      'pairing-failed',
    ],
    ['five digits', { passkey: PASSKEY }, { passkey: '12345' }, 'invalid-argument'],
    ['a number', { passkey: PASSKEY }, { passkey: 12345 }, 'invalid-argument'],
    ['five digits from a prompt', { passkey: PASSKEY }, { passkey: () => '12345' }, 'invalid-argument'],
    ['a device that pairs without the prompt', undefined, { passkey: PASSKEY }, 'pairing-failed'],
  ])('leaves no bond after %s, and no passkey in the error or the log', async (_, pairing, prompts, code) => {
    const log = [];
    const { peripheral } = createSecureFixture(pairing, { central: { log: ({ message }) => log.push(message) } });
    const error = await peripheral.pair(prompts).catch((thrown) => thrown);
    expect([error.code, await peripheral.isPaired()]).toEqual([code, false]);
    expect([error.message, ...log].join()).not.toMatch(/12345|999999/);
  });

  test('a queued call never uses a bond that was created without the prompt', async () => {
    const { peripheral, mode, device } = createSecureFixture();
    device.delay('pair', 100);
    const paired = trackPromise(peripheral.pair({ confirm: () => true }));
    await advanceTime(50);
    const write = trackPromise(mode.write(1));
    await advanceTime(100);
    expect(getStatuses(paired, write)).toEqual(['pairing-failed', 'pairing-required']);
  });

  test('a bond that was created without the prompt is removed even if the device disconnects immediately', async () => {
    const { peripheral, transport, device } = createSecureFixture();
    patchLinks(transport, (link) => {
      const pair = link.pair.bind(link);
      return { pair: (...args) => pair(...args).then(() => device.dropLink()) };
    });
    const call = trackPromise(peripheral.pair({ passkey: PASSKEY }));
    await advanceTime();
    expect([call.status, await peripheral.isPaired()]).toEqual(['disconnected', false]);
  });

  test('a timeout closes the prompt, and a late response creates no bond', async () => {
    const { peripheral, level } = createSecureFixture({ passkey: PASSKEY });
    let prompt;
    const passkey = (context) =>
      new Promise((resolve) => {
        prompt = { ...context, resolve };
      });
    const call = trackPromise(peripheral.pair({ timeout: 5000, passkey }));
    await advanceTime(4999);
    expect([prompt.peripheral, prompt.signal.aborted]).toEqual([peripheral, false]);
    await advanceTime(1);
    prompt.resolve(PASSKEY);
    await advanceTime();
    expect([call.status, prompt.signal.aborted, await peripheral.isPaired(), await level.read()]).toEqual([
      'timeout',
      true,
      false,
      1,
    ]);
  });

  test('has a default timeout of 60 s, which the ATT transaction timeout does not shorten', async () => {
    const { peripheral, transport } = createSecureFixture();
    patchLinks(transport, () => ({
      pair: (_, signal) => new Promise((_resolve, reject) => signal.addEventListener('abort', reject)),
    }));
    const call = trackPromise(peripheral.pair());
    await advanceTime(59_999);
    expect(call.status).toBe('pending');
    await advanceTime(1);
    expect(call.status).toBe('timeout');
  });

  test('succeeds without using the prompts if the system shows its own dialog', async () => {
    const { peripheral, transport } = createSecureFixture();
    patchLinks(transport, () => ({ hasSystemDialog: true }));
    await peripheral.pair({ passkey: PASSKEY });
    expect(await peripheral.isPaired()).toBe(true);
  });

  test('reads byReading if the platform has no call that starts pairing', async () => {
    const { peripheral, transport, device, getRequests } = createSecureFixture();
    patchLinks(transport, () => ({ pair: undefined }));
    Object.assign(transport, { isPaired: undefined, unpair: undefined });
    const calls = [
      peripheral.pair(),
      peripheral.isPaired(),
      peripheral.unpair(),
      peripheral.pair({ byReading: testProfile.mode }),
    ].map(trackPromise);
    await advanceTime();
    expect(getStatuses(calls)).toEqual(['unsupported', 'unsupported', 'unsupported', 'pairing-failed']);
    await peripheral.disconnect();
    device.paired = true;
    await peripheral.pair({ byReading: testProfile.mode });
    expect(getRequests('read')).toEqual(['read fff2', 'read fff2']);
  });
});

test('unpair disconnects, resolves even without a bond, and recovers from a bond that the device has lost', async () => {
  const { peripheral, mode, device, getRequests } = createSecureFixture();
  await peripheral.unpair();
  peripheral.configure({ pairing: {} });
  await mode.read();
  device.paired = false;
  device.dropLink();
  await expect(mode.read()).rejects.toMatchObject({
    code: 'pairing-required',
    message: expect.stringContaining('unpair'),
  });
  expect([await peripheral.isPaired(), getRequests('pair').length]).toEqual([true, 1]);
  await peripheral.unpair();
  expect(await mode.read()).toBe(2);
  await peripheral.unpair();
  expect([device.connected, await peripheral.isPaired()]).toEqual([false, false]);
});

describe('pairing on demand', () => {
  test.each([
    ['a read', ({ mode }) => mode.read(), 'read fff2'],
    ['a write', ({ mode }) => mode.write(1), 'write fff2 01'],
    ['a subscription', ({ alarm }) => alarm.subscribe(() => {}), 'subscribe fff4'],
    [
      'a write in a task',
      ({ peripheral }) => peripheral.exclusive((gatt) => gatt.characteristic(testProfile.mode).write(1)),
      'write fff2 01',
    ],
  ])('%s triggers pairing, and is sent again', async (_, call, request) => {
    const fixture = createSecureFixture({ passkey: PASSKEY });
    fixture.peripheral.configure({ pairing: { passkey: PASSKEY } });
    await call(fixture);
    expect(fixture.getRequests()).toEqual(['connect', request, 'pair', request]);
  });

  test.each([
    ['its caller has timed out', ({ device }) => device.delay('pair', 200), 'timeout', 1],
    ['pairing fails', ({ device }) => device.fail('pair', new BleError('pairing-failed', 'no')), 'pairing-failed', 1],
    [
      'the link is lost',
      ({ device }) => {
        device.delay('pair', 50);
        setTimeout(() => device.dropLink(), 10);
      },
      'disconnected',
      1,
    ],
    [
      'the platform retries by itself',
      ({ transport }) => patchLinks(transport, () => ({ pairsByItself: true })),
      'pairing-required',
      1,
    ],
    [
      'it is rejected again',
      ({ device }) => device.fail('write', new AttError(0x05), { times: 5 }),
      'pairing-required',
      2,
    ],
  ])('a write is not sent again when %s', async (_, arrange, status, writeCount) => {
    const fixture = createSecureFixture(undefined, { central: { link: { pairing: {} } } });
    arrange(fixture);
    const write = trackPromise(fixture.mode.write(1, { timeout: 100 }));
    await advanceTime(60_000);
    expect([write.status, fixture.getRequests('write').length]).toEqual([status, writeCount]);
  });

  test('a write is not sent again to a handle from before Service Changed', async () => {
    const { mode, device } = createSecureFixture(undefined, { central: { link: { pairing: {} } } });
    device.delay('pair', 100);
    const write = trackPromise(mode.write(1));
    await advanceTime(50);
    device.replace(createTestServer());
    await advanceTime(50);
    expect([write.status, write.error.attCode]).toEqual(['refused', undefined]);
    await mode.write(1);
  });

  test('a notification during pairing is not taken as the reply to the rejected request', async () => {
    const { peripheral, server, device } = createSecureFixture(undefined, { central: { link: { pairing: {} } } });
    device.delay('pair', 100);
    const request = trackPromise(
      peripheral.channel({ write: testProfile.rx, notify: testProfile.tx }).request(encodeText('open')),
    );
    await advanceTime(50);
    await server.update('tx', encodeText('hello'));
    await advanceTime(50);
    await server.update('tx', encodeText('OK'));
    await advanceTime();
    expect([...request.value]).toEqual([...encodeText('OK')]);
  });

  test('a rejected packet after the first of a message does not trigger pairing', async () => {
    let packetCount = 0;
    const write = () => {
      packetCount++;
      if (packetCount === 2) throw new AttError(0x0f);
    };
    const { peripheral, getRequests } = createFixture({
      central: { link: { pairing: {} } },
      handlers: { rx: { write } },
    });
    const channel = peripheral.channel({
      write: testProfile.rx,
      withResponse: true,
      framing: () => ({ encode: (parts) => parts }),
    });
    await expect(channel.send([Uint8Array.of(1), Uint8Array.of(2)])).rejects.toMatchObject({
      code: 'pairing-required',
    });
    expect(getRequests('pair')).toEqual([]);
  });

  test('a bond with insufficient security is never replaced', async () => {
    const { peripheral, mode, getRequests } = createFixture({
      central: { link: { pairing: {} } },
      handlers: { mode: { security: 'authenticated' } },
    });
    await peripheral.pair();
    await expect(mode.read()).rejects.toMatchObject({
      code: 'pairing-required',
      attCode: 5,
      message: expect.stringContaining('unpair'),
    });
    expect(getRequests('pair')).toHaveLength(1);
  });

  test('a platform that initiates pairing receives the configured prompts', async () => {
    const { peripheral, transport } = createSecureFixture();
    const connect = jest.spyOn(transport, 'connect');
    await peripheral.connect();
    const { pairingAgent } = connect.mock.calls[0][1];
    expect(pairingAgent()).toBeUndefined();
    peripheral.configure({ pairing: { passkey: PASSKEY } });
    expect([Object.keys(pairingAgent()), await pairingAgent().passkey(new AbortController().signal)]).toEqual([
      ['passkey'],
      PASSKEY,
    ]);
  });

  test('a prompt of the platform is aborted with the request that it blocks, so that a late response releases no write', async () => {
    const { peripheral, transport, level, device } = createSecureFixture();
    const connect = jest.spyOn(transport, 'connect');
    let promptContext;
    const passkey = (context) => {
      promptContext = context;
      return new Promise(() => {});
    };
    peripheral.configure({ pairing: { passkey } });
    device.delay('write', 1000);
    trackPromise(level.write(1, { timeout: 100 }));
    await advanceTime();
    const response = trackPromise(connect.mock.calls[0][1].pairingAgent().passkey(new AbortController().signal));
    await advanceTime(100);
    expect([response.status, promptContext.signal.aborted]).toEqual(['pairing-failed', true]);
  });

  test.each([
    ['write', 100, false],
    ['write', 2000, true],
    ['read', 100, true],
  ])(
    'while a passkey is displayed for 1 s, a %s with a timeout of %i ms leaves the link open: %p',
    async (operation, timeout, staysConnected) => {
      const { peripheral, transport, level, device } = createSecureFixture();
      const connect = jest.spyOn(transport, 'connect');
      peripheral.configure({ pairing: { display() {} } });
      device.delay(operation, 1000);
      trackPromise(operation === 'write' ? level.write(1, { timeout }) : level.read({ timeout }));
      await advanceTime();
      connect.mock.calls[0][1].pairingAgent().display(PASSKEY, new AbortController().signal);
      await advanceTime(100);
      expect(device.connected).toBe(staysConnected);
      await advanceTime(5000);
      expect(device.connected).toBe(staysConnected);
    },
  );

  test.each([
    [true, 'ok'],
    [false, 'pairing-failed'],
  ])(
    'pairing during connection uses the prompts of a pending pair call; prompt used: %p',
    async (usesPrompt, status) => {
      const { peripheral, transport, device } = createSecureFixture();
      const connect = transport.connect.bind(transport);
      transport.connect = async (id, events, signal) => {
        if (usesPrompt) await events.pairingAgent().confirm(PASSKEY, signal);
        device.paired = true;
        return connect(id, events, signal);
      };
      const call = trackPromise(peripheral.pair({ confirm: () => true }));
      await advanceTime();
      expect([call.status, await peripheral.isPaired()]).toEqual([status, usesPrompt]);
    },
  );

  test('a literal passkey for all devices is rejected', () => {
    expect(() => new CentralManagerProxy(new MockTransport(), { link: { pairing: { passkey: PASSKEY } } })).toThrow(
      expect.objectContaining({ code: 'invalid-argument', message: expect.not.stringContaining(PASSKEY) }),
    );
  });
});

test('a characteristic that requires pairing rejects with pairing-required, and is readable after pairing', async () => {
  let isPaired = false;
  const { level, mode } = createFixture({
    handlers: { level: { read: () => (isPaired ? 5 : Promise.reject(new AttError(0x05))) } },
  });
  await expect(level.read()).rejects.toMatchObject({ code: 'pairing-required', attCode: 5 });
  expect(await mode.read()).toBe(2);
  isPaired = true;
  expect(await level.read()).toBe(5);
});

describe('pair during another pairing', () => {
  const slowPasskey = () => sleep(1000).then(() => PASSKEY);

  test.each([
    ['the prompt of another call is open', ({ peripheral }) => peripheral.pair({ passkey: slowPasskey })],
    [
      'a read pairs on demand',
      ({ peripheral, mode }) => {
        peripheral.configure({ pairing: { passkey: slowPasskey } });
        return mode.read();
      },
    ],
  ])('resolves and keeps the bond if %s', async (_, startPairing) => {
    const fixture = createSecureFixture({ passkey: PASSKEY });
    const first = trackPromise(startPairing(fixture));
    await advanceTime(500);
    const second = trackPromise(fixture.peripheral.pair({ passkey: slowPasskey }));
    await advanceTime(5000);
    expect([getStatuses(first, second), await fixture.peripheral.isPaired(), fixture.getRequests('pair')]).toEqual([
      ['ok', 'ok'],
      true,
      ['pair'],
    ]);
  });

  test('resolves and keeps the bond if the platform has already used the prompt', async () => {
    const { peripheral, transport, level, device } = createSecureFixture();
    const connect = jest.spyOn(transport, 'connect');
    peripheral.configure({ pairing: { passkey: PASSKEY } });
    device.delay('read', 1000);
    trackPromise(level.read());
    await advanceTime();
    await connect.mock.calls[0][1].pairingAgent().passkey(new AbortController().signal);
    const call = trackPromise(peripheral.pair({ passkey: PASSKEY }));
    await advanceTime(500);
    device.paired = true;
    await advanceTime(500);
    expect([call.status, await peripheral.isPaired()]).toEqual(['ok', true]);
  });

  test('does not count the prompt of a pairing that failed', async () => {
    const { peripheral, transport } = createSecureFixture();
    patchLinks(transport, (link) => ({
      pair: jest.fn(link.pair.bind(link)).mockImplementationOnce(async (agent, signal) => {
        await agent.passkey(signal);
        throw new BleError('pairing-failed', 'Wrong passkey');
      }),
    }));
    const calls = [peripheral.pair({ passkey: PASSKEY }), peripheral.pair({ passkey: PASSKEY })].map(trackPromise);
    await advanceTime();
    expect([calls[1].error?.reason, await peripheral.isPaired()]).toEqual(['prompt-skipped', false]);
  });

  test('does not accept a bond that is being removed', async () => {
    const { peripheral, transport } = createSecureFixture();
    const unpair = transport.unpair.bind(transport);
    transport.unpair = (id) => sleep(1000).then(() => unpair(id));
    const first = trackPromise(peripheral.pair({ passkey: PASSKEY }));
    await advanceTime(500);
    const second = trackPromise(peripheral.pair({ passkey: PASSKEY }));
    await advanceTime(5000);
    expect([getStatuses(first, second), await peripheral.isPaired()]).toEqual([
      ['pairing-failed', 'pairing-failed'],
      false,
    ]);
  });
});

describe('a bond that was created without the prompt and cannot be removed', () => {
  test.each([
    ['has no unpair', undefined],
    ['fails to unpair', () => Promise.reject(new BleError('refused', 'Busy'))],
  ])('fails every pair call that has a prompt, if the transport %s', async (_, unpair) => {
    const { peripheral, transport } = createSecureFixture();
    transport.unpair = unpair;
    for (let callIndex = 0; callIndex < 2; callIndex++) {
      await expect(peripheral.pair({ passkey: PASSKEY })).rejects.toMatchObject({
        code: 'pairing-failed',
        reason: 'prompt-skipped',
        message: expect.stringContaining('could not be removed'),
        hint: expect.stringContaining('settings'),
      });
    }
    await peripheral.pair();
    expect(await peripheral.isPaired()).toBe(true);
  });

  test('does not affect a bond that replaces it after the user has removed it', async () => {
    const { peripheral, transport, device } = createSecureFixture();
    const unpair = transport.unpair.bind(transport);
    transport.unpair = undefined;
    await peripheral.pair({ passkey: PASSKEY }).catch(() => {});
    await unpair(device.id);
    patchLinks(transport, (link) => {
      const pair = link.pair.bind(link);
      return { pair: (agent, signal) => agent.passkey(signal).then(() => pair(agent, signal)) };
    });
    await peripheral.pair({ passkey: PASSKEY });
    await peripheral.disconnect();
    await peripheral.pair({ passkey: PASSKEY });
    expect(device.connected).toBe(false);
  });
});

test('a request that is rejected despite a bond has the reason stale-bond, and one hint', async () => {
  const { peripheral, level, device } = createSecureFixture();
  await peripheral.pair();
  device.fail('read', new AttError(0x0f));
  await expect(level.read()).rejects.toMatchObject({ reason: 'stale-bond', hint: expect.stringContaining('unpair') });
  device.fail('read', new BleError('pairing-required', 'No key', { hint: 'Use the settings' }));
  await expect(level.read()).rejects.toMatchObject({
    reason: 'stale-bond',
    message: expect.stringMatching(/No key\. Use the settings$/),
  });
});

test('requiresPairing is true for exactly the ATT errors that attRefusal reports as pairing-required', () => {
  const attCodes = Array.from({ length: 255 }, (_, index) => index + 1);
  expect(attCodes.filter(requiresPairing)).toEqual([0x05, 0x0c, 0x0f]);
  expect(attCodes.filter((attCode) => attRefusal(attCode).code === 'pairing-required')).toEqual([0x05, 0x0c, 0x0f]);
});
