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

describe('collect', () => {
  const until = (line) => line === 'end';

  test('resolves with the matching replies, including the last', async () => {
    const { server, lines } = createFixture({
      handlers: { rx: { write: () => server.update('tx', encodeText('a\n#x\nb\nend\nc\n')) } },
    });
    expect(await lines.collect('all', { until, match: (line) => line[0] !== '#' })).toEqual(['a', 'b', 'end']);
  });

  test.each([
    ['its silenceTimeout', { silenceTimeout: 300 }, 500],
    ['its timeout', { timeout: 400 }, 400],
  ])('rejects on %s, and closes the link', async (_, options, ms) => {
    const { server, lines, peripheral } = createFixture();
    const call = trackPromise(lines.collect('all', { until, ...options }));
    await advanceTime(200);
    await server.update('tx', encodeText('a\n'));
    await advanceTime(ms - 201);
    expect(call.status).toBe('pending');
    await advanceTime(1);
    expect([call.error, peripheral.state]).toMatchObject([{ code: 'timeout', maybeSent: true }, 'disconnected']);
  });

  test('rejects on a packet that fails to decode even if match is set, and requires until', async () => {
    const { peripheral, device } = createFixture();
    const channel = peripheral.channel({ write: testProfile.level, notify: testProfile.level });
    const calls = [
      channel.collect(1, { until: () => false, match: () => true }),
      channel.collect(1, {}),
      channel.collect(1),
    ].map(trackPromise);
    await advanceTime();
    device.notifyRaw(testProfile.level, new Uint8Array());
    await advanceTime();
    expect(getStatuses(calls)).toEqual(['decode-failed', 'invalid-argument', 'invalid-argument']);
  });
});

describe('channel options', () => {
  test('window limits the outstanding tagged requests, and an untagged request runs alone', async () => {
    const { peripheral, server, getRequests } = createFixture();
    const channel = peripheral.channel({
      write: testProfile.rx,
      notify: testProfile.tx,
      codec: codecs.uint8,
      window: 3,
    });
    const sendTagged = (tag) => trackPromise(channel.request(tag, { tagged: true, match: (reply) => reply === tag }));
    const calls = [...[1, 2, 3, 4].map(sendTagged), trackPromise(channel.request(5)), sendTagged(6)];
    const countWritesAfter = async (...replies) => {
      for (const reply of replies) await server.update('tx', Uint8Array.of(reply));
      await advanceTime();
      return getRequests('write').length;
    };
    expect([
      await countWritesAfter(),
      await countWritesAfter(2),
      await countWritesAfter(4, 3),
      await countWritesAfter(1),
      await countWritesAfter(5),
      await countWritesAfter(6),
    ]).toEqual([3, 4, 4, 5, 6, 6]);
    expect(calls.map((call) => call.value)).toEqual([1, 2, 3, 4, 5, 6]);
  });

  test('codecs apply to complete frames of any length', async () => {
    const { peripheral, server, device } = createFixture();
    const channel = peripheral.channel({
      write: testProfile.rx,
      notify: testProfile.tx,
      framing: framings.raw,
      codec: codecs.uint16,
      writeCodec: codecs.utf8,
    });
    const request = trackPromise(channel.request('a'.repeat(600)));
    await advanceTime();
    await server.update('tx', Uint8Array.of(1, 1));
    await advanceTime();
    expect([request.value, device.calls.filter(({ bytes }) => bytes).length]).toEqual([257, 30]);
  });

  test.each([
    [true, 'refused'],
    [false, 'ok'],
  ])('with withResponse: %p, a write that the handler rejects has the status %s', async (withResponse, status) => {
    const { peripheral } = createFixture({ handlers: { rx: { write: () => Promise.reject(new AttError(0x80)) } } });
    const sends = [framings.raw, undefined].map((framing) =>
      trackPromise(peripheral.channel({ write: testProfile.rx, framing, withResponse }).send(Uint8Array.of(1))),
    );
    await advanceTime();
    expect(getStatuses(sends)).toEqual([status, status]);
  });
});

describe('reassembly', () => {
  test('two channels that share a write characteristic reassemble each notify characteristic separately', async () => {
    const { peripheral, server, lines } = createFixture();
    const second = peripheral.channel({ write: testProfile.rx, notify: testProfile.blob, framing: framings.lines });
    const loops = [collectStream(await lines.messages()), collectStream(await second.messages())];
    for (const [name, part] of [
      ['tx', 'lo'],
      ['blob', 'da'],
      ['tx', 'g\n'],
      ['blob', 'ta\n'],
    ])
      await server.update(name, encodeText(part));
    await advanceTime();
    expect(loops.map((loop) => loop.values)).toEqual([['log'], ['data']]);
  });

  test('a request with match keeps waiting after a packet that fails to decode', async () => {
    const point = defineCharacteristic({ ...testProfile.blob, codec: codecs.uint16 });
    const { peripheral, server, errors, getRequests } = createFixture();
    const request = trackPromise(
      peripheral.channel({ write: point, notify: point }).request(1, { match: (reply) => reply === 7 }),
    );
    await advanceTime();
    await server.update('blob', Uint8Array.of(7));
    await server.update('blob', Uint8Array.of(7, 0));
    await advanceTime();
    expect([request.value, errors.map((error) => error.code), getRequests('connect', 'disconnect')]).toEqual([
      7,
      ['decode-failed'],
      ['connect'],
    ]);
  });
});
