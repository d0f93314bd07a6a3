import { AttError, GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';
import { servicesOf } from 'blueproxy/transport';
import {
  advanceTime,
  collectStream,
  createCentral,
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

describe('GattServer', () => {
  test('stores written values, unless the handler rejects the write or calls update', async () => {
    const write = (value) => {
      if (value === 0) return Promise.reject(new AttError(0x80));
      return value > 100 && server.update('level', 100);
    };
    const { level, server } = createFixture({ handlers: { level: { write } } });
    const writeAndRead = (value) =>
      level
        .write(value)
        .catch(() => {})
        .then(() => level.read());
    expect([await writeAndRead(5), await writeAndRead(0), await writeAndRead(200)]).toEqual([5, 5, 100]);
  });

  test('does not store a command, and rejects one that fails to decode', async () => {
    const { transport, central } = createFixture();
    const command = defineCharacteristic({ ...testProfile.mode, writeCodec: codecs.uint16 });
    const peripheral = central.peripheral(transport.add(new GattServer({ command }, { command: { value: 1 } })).id);
    await peripheral.characteristic(command).write(300);
    expect(await peripheral.characteristic(command).read()).toBe(1);
    await expect(peripheral.characteristic(testProfile.mode).write(1)).rejects.toMatchObject({
      code: 'refused',
      attCode: 0x0d,
    });
  });

  test('treats an explicit writeCodec as a command codec even if it equals codec, but not the default of a copied definition', async () => {
    const { transport, central } = createFixture();
    const profile = {
      command: defineCharacteristic({ ...testProfile.mode, writeCodec: codecs.uint8 }),
      widened: defineCharacteristic({ ...testProfile.level, codec: codecs.uint16 }),
    };
    const { id } = transport.add(new GattServer(profile, { command: { value: 1 } }));
    const { command, widened } = central.peripheral(id).profile(profile);
    await Promise.all([command.write(2), widened.write(300)]);
    expect([await command.read(), await widened.read()]).toEqual([1, 300]);
  });

  test("converts a handler's exception to an ATT error, and logs it", async () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const bug = new TypeError('bug');
    const { level } = createFixture({ handlers: { level: { read: () => Promise.reject(bug) } } });
    await expect(level.read()).rejects.toMatchObject({ attCode: 0x0e, cause: bug });
    expect(log.mock.calls).toEqual([[bug]]);
    log.mockRestore();
  });

  test('isolates sessions, and ends each with its connection', async () => {
    const calls = [];
    const { transport, device, level, server, peripheral } = createFixture({
      device: { mtu: 100 },
      handlers: { level: { subscribed: (...args) => calls.push(args) } },
    });
    const second = createCentral(transport).peripheral(device.id).characteristic(testProfile.level);
    const loops = [collectStream(await level.notifications()), collectStream(await second.notifications())];
    const [[, first]] = calls;
    await server.update('level', 5, { to: first });
    await server.update('level', 6);
    await peripheral.disconnect();
    expect(loops.map((loop) => loop.values)).toEqual([[5, 6], [6]]);
    expect([calls.map(([enabled, session]) => [enabled, session === first]), first.mtu, first.signal.aborted]).toEqual([
      [
        [true, true],
        [true, false],
        [false, true],
      ],
      100,
      true,
    ]);
  });

  test('serves a definition that was copied with spread syntax', async () => {
    const { transport, central } = createFixture();
    const copy = { ...testProfile.mode, secret: true };
    const mode = central.peripheral(transport.add(new GattServer({ copy })).id).characteristic(copy);
    await mode.write(4);
    expect(await mode.read()).toBe(4);
  });

  test('rejects unknown names and invalid indexes', async () => {
    expect(() => new GattServer(testProfile, { levle: {} })).toThrow(/no "levle"; it has level, mode/);
    expect(() => new GattServer({ a: testProfile.level, b: testProfile.level })).toThrow(/indexes of fff1/);
    expect(() => new GattServer({ a: defineCharacteristic({ ...testProfile.level, serviceIndex: 1 }) })).toThrow(
      /indexes of fff0/,
    );
    await expect(createTestServer().update('levle', 1)).rejects.toMatchObject({ code: 'invalid-argument' });
    await expect(createTestServer().update('level', 256)).rejects.toMatchObject({ code: 'encode-failed' });
  });
});

describe('a characteristic with a security level', () => {
  const createSession = (security) => ({ id: 'a', mtu: 23, signal: new AbortController().signal, security });

  test.each([
    ['encrypted', undefined, 0x0f],
    ['encrypted', 'encrypted', 'ok'],
    ['encrypted', 'authenticated', 'ok'],
    ['authenticated', undefined, 0x05],
    ['authenticated', 'encrypted', 0x05],
    ['authenticated', 'authenticated', 'ok'],
  ])('with the level %s, a session with the level %s gets %s', async (security, sessionSecurity, expected) => {
    const [write, send] = [jest.fn(), jest.fn(async () => {})];
    const server = createTestServer({ level: { value: 1, security, write, descriptors: { 2901: {} } } });
    const [level] = servicesOf(server)[0].characteristics;
    const [session, bytes] = [createSession(sessionSecurity), Uint8Array.of(1)];
    const requests = [level, level.descriptors[0]].flatMap((attribute) => [
      attribute.read(session),
      attribute.write(bytes, session),
    ]);
    const results = await Promise.allSettled([...requests, level.subscribe(session, send)]);
    await server.update('level', 2);
    expect(results.map(({ reason }) => reason?.attCode ?? 'ok')).toEqual(Array(5).fill(expected));
    expect([write, send].map((mock) => mock.mock.calls.length)).toEqual(expected === 'ok' ? [1, 1] : [0, 0]);
  });

  test('is not served if the level is misspelled', () => {
    expect(() => createTestServer({ level: { security: 'encrypt' } })).toThrow(/security must be/);
  });
});

describe('a subscribed handler', () => {
  const throwAttError = () => {
    throw new AttError(0x80);
  };

  test.each([
    ['throws', throwAttError],
    ['rejects', async () => throwAttError()],
    ['rejects after several microtasks', () => Promise.resolve().then().then().then().then(throwAttError)],
  ])('that %s with an AttError fails the subscription, and is not called with false', async (_, handler) => {
    const subscribed = jest.fn().mockImplementationOnce(handler);
    const { level } = createFixture({ handlers: { level: { subscribed } } });
    await expect(level.notifications()).rejects.toMatchObject({ code: 'refused', attCode: 0x80 });
    await level.notifications();
    expect(subscribed.mock.calls.map(([enabled]) => enabled)).toEqual([true, true]);
  });

  test('that keeps running does not delay the subscription, and its late AttError stops the notifications', async () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const { level, server } = createFixture({
      handlers: { level: { subscribed: () => sleep(100).then(throwAttError) } },
    });
    const { values } = collectStream(await level.notifications());
    await server.update('level', 5);
    await advanceTime(100);
    await server.update('level', 6);
    await advanceTime();
    expect([values, log.mock.calls]).toEqual([[5], [[expect.any(AttError)]]]);
    log.mockRestore();
  });

  test('that throws another error is logged, and the subscription stays active', async () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const { level } = createFixture({ handlers: { level: { subscribed: (enabled) => enabled && JSON.parse('{') } } });
    await level.notifications();
    expect([level.isNotifying, log.mock.calls.length]).toEqual([true, 1]);
    log.mockRestore();
  });
});

describe("a server's channel", () => {
  const LINES = { write: 'rx', notify: 'tx', framing: framings.lines };
  const createLongLine = (letter) => letter.repeat(70);

  test("reassembles each session's packets separately, and splits replies to fit its MTU", async () => {
    const { server, transport, device, peripheral, raw } = createFixture({ device: { mtu: 53 } });
    server.channel(LINES, (line, reply) => reply(line.repeat(10)));
    const secondPeripheral = createCentral(transport, { link: { mtu: 23 } }).peripheral(device.id);
    const channels = [
      raw,
      secondPeripheral.channel({ write: testProfile.rx, notify: testProfile.tx, framing: framings.raw }),
    ];
    const loops = [collectStream(await channels[0].messages()), collectStream(await channels[1].messages())];
    for (const [index, fragment] of ['one', 'ten', '-a\n', '-b\n'].entries())
      await channels[index % 2].send(encodeText(fragment));
    await advanceTime();
    expect(loops.map(({ values }) => values.map((packet) => packet.length))).toEqual([
      [50, 1],
      [20, 20, 11],
    ]);
    expect(loops.map(({ values }) => String(Buffer.concat(values)))).toEqual(
      ['one-a', 'ten-b'].map((line) => `${line.repeat(10)}\n`),
    );
    await raw.send(encodeText('half'));
    await peripheral.disconnect();
    const lines = peripheral.channel({ write: testProfile.rx, notify: testProfile.tx, framing: framings.lines });
    expect(await lines.request('x')).toBe('x'.repeat(10));
  });

  test('never interleaves a reply or an update with another reply', async () => {
    const { server, lines } = createFixture();
    server.channel(LINES, (_, reply) =>
      Promise.all([reply(createLongLine('a')), server.update('tx', encodeText('u\n')), reply(createLongLine('b'))]),
    );
    const { values } = collectStream(await lines.messages());
    await lines.send('go');
    await advanceTime();
    expect(values).toEqual([createLongLine('a'), 'u', createLongLine('b')]);
  });

  test('accepts a message while an earlier one is pending, and drops a reply to a central that has disconnected', async () => {
    const { server, lines, peripheral } = createFixture();
    const replies = [];
    server.channel(LINES, (ms, reply) => sleep(Number(ms)).then(() => replies.push(trackPromise(reply(ms)))));
    const { values } = collectStream(await lines.messages());
    for (const ms of ['200', '100', '300']) await lines.send(ms);
    await advanceTime(200);
    await peripheral.disconnect();
    await advanceTime(100);
    expect([values, getStatuses(replies)]).toEqual([
      ['100', '200'],
      ['ok', 'ok', 'ok'],
    ]);
  });

  test('rejects a packet that fails to decode, or whose handler throws an AttError', async () => {
    const { server, rx } = createFixture();
    const framing = () => ({ encode: () => [], decode: (packet) => [codecs.uint16.decode(packet)] });
    server.channel({ ...LINES, framing }, () => Promise.reject(new AttError(0x81)));
    await expect(rx.write(Uint8Array.of(1), { withResponse: true })).rejects.toMatchObject({ attCode: 0x13 });
    await expect(rx.write(Uint8Array.of(1, 0), { withResponse: true })).rejects.toMatchObject({ attCode: 0x81 });
  });

  test('rejects invalid options', () => {
    for (const overrides of [{ write: 'tx' }, { notify: 'rx' }, { write: 'nope' }, { framing: framings.lines() }]) {
      expect(() => createTestServer().channel({ ...LINES, ...overrides }, () => {})).toThrow(
        expect.objectContaining({ code: 'invalid-argument' }),
      );
    }
  });
});

describe('a handler that may run indefinitely', () => {
  test('rejects the request with an AttError after any number of awaits', async () => {
    const rejectRequest = async () => {
      for (let count = 0; count < 1000; count++) await Promise.resolve();
      throw new AttError(0x80);
    };
    const { level, server, peripheral } = createFixture({ handlers: { level: { subscribed: rejectRequest } } });
    server.channel({ write: 'rx', notify: 'tx', framing: framings.lines }, rejectRequest);
    const channel = peripheral.channel({ write: testProfile.rx, framing: framings.lines, withResponse: true });
    await expect(level.subscribe(() => {})).rejects.toMatchObject({ attCode: 0x80 });
    await expect(channel.send('open')).rejects.toMatchObject({ attCode: 0x80 });
  });

  test('does not delay the response while it notifies in a loop', async () => {
    let isEnabled = false;
    let updateCount = 0;
    const subscribed = async (enabled) => {
      isEnabled = enabled;
      for (; updateCount < 10_000; updateCount++) {
        if (!isEnabled) return;
        await server.update('level', 1);
      }
    };
    const { level, server } = createFixture({ handlers: { level: { subscribed } } });
    const subscription = await level.subscribe(() => {});
    await subscription.unsubscribe();
    expect(updateCount).toBeLessThan(1000);
  });
});
