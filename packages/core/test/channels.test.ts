import { AttError, codecs, defineCharacteristic, framings } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  encodeText,
  getStatuses,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('an upload', () => {
  test('reports progress in bytes', async () => {
    const progress = [];
    await createFixture().raw.send(new Uint8Array(45), { onProgress: (...args) => progress.push(args) });
    expect(progress).toEqual([
      [20, 45],
      [40, 45],
      [45, 45],
    ]);
  });

  test('without a timeout fails only if it stalls, even when queued behind another', async () => {
    const { raw, device } = createFixture();
    device.delay('write', 1000);
    const uploads = [raw.send(new Uint8Array(1000)), raw.send(new Uint8Array(1000))].map(trackPromise);
    await advanceTime(75_500);
    expect(getStatuses(uploads)).toEqual(['ok', 'pending']);
    device.delay('write', Infinity);
    await advanceTime(10_499);
    expect(uploads[1].status).toBe('pending');
    await advanceTime(1);
    expect(uploads[1].error).toMatchObject({ code: 'timeout', maybeSent: true });
  });

  test('does not make each packet cost time for every queued message', async () => {
    const { raw, peripheral } = createFixture();
    await peripheral.connect();
    const messageCount = 300;
    const sends = Array.from({ length: messageCount }, () => raw.send(Uint8Array.of(1)));
    const setEntry = jest.spyOn(Map.prototype, 'set');
    await Promise.all(sends);
    const updateCount = setEntry.mock.calls.length;
    setEntry.mockRestore();
    expect(updateCount).toBeLessThan(messageCount * 20);
  });

  test('stops when it is aborted', async () => {
    const { raw, getRequests, peripheral } = createFixture();
    const controller = new AbortController();
    const upload = raw.send(new Uint8Array(1000), {
      signal: controller.signal,
      onProgress: (sentBytes) => sentBytes === 60 && controller.abort(),
    });
    await expect(upload).rejects.toMatchObject({ code: 'aborted', maybeSent: true });
    await advanceTime();
    expect([getRequests('write').length, peripheral.state]).toEqual([3, 'disconnected']);
  });

  test('yields to a read, but not to a write', async () => {
    const { raw, device, level, mode } = createFixture();
    device.delay('write', 10);
    const calls = [raw.send(new Uint8Array(2000)), level.read(), mode.write(1)].map(trackPromise);
    await advanceTime(500);
    expect(getStatuses(calls)).toEqual(['pending', 'ok', 'pending']);
    await advanceTime(510);
    expect(getStatuses(calls)).toEqual(['ok', 'ok', 'ok']);
  });
});

describe('a request', () => {
  const controlPoint = defineCharacteristic({
    ...testProfile.blob,
    codec: codecs.struct({ opcode: codecs.uint8, status: codecs.uint8 }),
    writeCodec: codecs.uint8,
  });

  test('on a control point uses the codecs, and skips replies that do not match', async () => {
    const write = async ([opcode]) => {
      await server.update('blob', Uint8Array.of(99, 0));
      await server.update('blob', Uint8Array.of(opcode, 1));
    };
    const { server, peripheral, getRequests } = createFixture({ handlers: { blob: { write } } });
    const commands = peripheral.channel({ write: controlPoint, notify: controlPoint });
    for (const opcode of [7, 8])
      expect(await commands.request(opcode, { match: (reply) => reply.opcode === opcode })).toEqual({
        opcode,
        status: 1,
      });
    expect(getRequests()).toEqual(['connect', 'subscribe fff3', 'write fff3 07', 'write fff3 08']);
  });

  test('ignores a notification from before it was sent', async () => {
    const handlers = {
      tx: { subscribed: (enabled) => enabled && server.update('tx', encodeText('hello\n')) },
      rx: { write: () => server.update('tx', encodeText('reply\n')) },
    };
    const { server, lines } = createFixture({ handlers });
    expect(await lines.request('a')).toBe('reply');
  });

  test('does not block reads while it waits, or hold the link open afterwards', async () => {
    const { lines, level, server, peripheral } = createFixture({ central: { idleTimeout: 100 } });
    const request = trackPromise(lines.request('a'));
    expect(await level.read()).toBe(1);
    await server.update('tx', encodeText('b\r\n'));
    await advanceTime(100);
    expect([request.value, peripheral.state]).toEqual(['b', 'disconnected']);
  });

  test('that the device rejects leaves the link open', async () => {
    const { peripheral, device } = createFixture();
    device.fail('write', new AttError(0x80));
    await expect(peripheral.channel({ write: controlPoint, notify: controlPoint }).request(1)).rejects.toMatchObject({
      attCode: 0x80,
    });
    expect(peripheral.state).toBe('connected');
  });

  test('rejects on a malformed reply, or with the exception of match', async () => {
    const { server, peripheral, raw } = createFixture({
      handlers: {
        blob: { write: () => server.update('blob', Uint8Array.of(1)) },
        rx: { write: () => server.update('tx', Uint8Array.of(1)) },
      },
    });
    await expect(peripheral.channel({ write: controlPoint, notify: controlPoint }).request(1)).rejects.toMatchObject({
      code: 'decode-failed',
      maybeSent: true,
    });
    await expect(raw.request(Uint8Array.of(1), { match: () => JSON.parse('{') })).rejects.toThrow(/JSON/);
  });

  test('requires a notify characteristic, and match if it is tagged', async () => {
    const { peripheral, lines } = createFixture();
    const oneWay = peripheral.channel({ write: testProfile.rx, framing: framings.lines });
    const calls = [
      oneWay.request('a'),
      oneWay.messages(),
      lines.request('a', { tagged: true }),
      lines.send('a\nb'),
    ].map(trackPromise);
    await advanceTime();
    expect(getStatuses(calls)).toEqual(['invalid-argument', 'invalid-argument', 'invalid-argument', 'encode-failed']);
  });
});

test('a messages stream survives a reconnection, and discards the partial line from before it', async () => {
  const { lines, server, device } = createFixture();
  const loop = collectStream(await lines.messages());
  await server.update('tx', encodeText('one\ntw'));
  device.dropLink();
  await advanceTime(250);
  await server.update('tx', encodeText('three é\n').subarray(0, 7));
  await server.update('tx', encodeText('three é\n').subarray(7));
  await advanceTime();
  expect(loop.values).toEqual(['one', 'three é']);
});

test('a reply is not appended to a partial line from an earlier subscription', async () => {
  const { lines, server } = createFixture({
    handlers: { rx: { write: () => server.update('tx', encodeText('OK\n')) } },
  });
  const stream = await lines.messages();
  await server.update('tx', encodeText('TEMP=2'));
  await stream.unsubscribe();
  await server.update('tx', encodeText('1\n'));
  expect(await lines.request('a')).toBe('OK');
});

test('an upload stops on Service Changed, even if the old handle still accepts writes', async () => {
  const { raw, transport } = createFixture();
  const written = [];
  const remote = { uuid: testProfile.rx.uuid, properties: testProfile.rx.properties };
  transport.connect = async (_, events) => {
    const writeWithoutResponse = async (bytes) => written.push(bytes) === 3 && events.servicesChanged();
    const service = {
      uuid: testProfile.rx.service,
      characteristics: async () => [{ ...remote, writeWithoutResponse }],
    };
    return { services: async () => [service], disconnect: async () => {} };
  };
  await expect(raw.send(new Uint8Array(200))).rejects.toMatchObject({ code: 'refused', maybeSent: true });
  expect(written).toHaveLength(3);
});

test('bytes inside a message are copied when send is called', async () => {
  const { peripheral, getRequests } = createFixture();
  const framing = () => ({ encode: ({ parts }) => parts, decode: () => [] });
  const part = Uint8Array.of(1);
  const sending = peripheral.channel({ write: testProfile.rx, framing }).send({ parts: [part] });
  part.fill(9);
  await sending;
  expect(getRequests('write')).toEqual(['write fff5 01']);
});

test.each([
  [23, 100],
  [247, 9],
])(
  '2000 bytes at MTU %d arrive in order in %d packets, but 600 bytes in one write are too-long',
  async (mtu, count) => {
    const packets = [];
    const { raw, rx } = createFixture({
      device: { mtu },
      handlers: { rx: { write: (packet) => packets.push(packet) } },
    });
    const bytes = Uint8Array.from({ length: 2000 }, (_, n) => n % 251);
    await raw.send(bytes);
    expect([packets.length, [...Buffer.concat(packets)]]).toEqual([count, [...bytes]]);
    await expect(rx.write(new Uint8Array(600))).rejects.toMatchObject({ code: 'too-long' });
  },
);

test('two concurrent requests each receive their own complete reply', async () => {
  const log = [];
  const replyFragments = { 'A\n': ['a1', 'a2', 'a3', 'a4\n'], 'B\n': ['b\n'] };
  const write = (packet) => {
    const command = codecs.utf8.decode(packet);
    log.push(command);
    replyFragments[command].forEach((fragment, index) => {
      const sendFragment = () => {
        log.push(fragment);
        void server.update('tx', encodeText(fragment));
      };
      setTimeout(sendFragment, 10 * (index + 1));
    });
  };
  const { server, lines } = createFixture({ handlers: { rx: { write } } });
  const requests = trackPromise(Promise.all([lines.request('A'), lines.request('B')]));
  await advanceTime(100);
  expect([requests.value, log]).toEqual([
    ['a1a2a3a4', 'b'],
    ['A\n', 'a1', 'a2', 'a3', 'a4\n', 'B\n', 'b\n'],
  ]);
});
