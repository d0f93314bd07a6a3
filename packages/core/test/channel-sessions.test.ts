import { framings } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  encodeText,
  interceptLinks,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

const endpoints = { write: testProfile.rx, notify: testProfile.tx };

describe('a framing factory', () => {
  /** The device has a new key for each link, which an `onConnect` task reads. A message is `key:byte`. */
  function createKeyedFixture(beforeKeyRead = async (_gatt) => {}) {
    let nextKey = 1;
    let key;
    const fixture = createFixture({ handlers: { mode: { read: () => nextKey++ } } });
    fixture.peripheral.onConnect(async (gatt) => {
      await beforeKeyRead(gatt);
      key = await gatt.characteristic(testProfile.mode).read();
    });
    const framing = jest.fn(() => {
      const sessionKey = key;
      const decode = ([byte]) => {
        if (byte === 0xff) throw new Error('not encrypted');
        return [`${sessionKey}:${byte}`];
      };
      return { encode: () => [], decode };
    });
    return { ...fixture, framing, channel: fixture.peripheral.channel({ ...endpoints, framing }) };
  }

  test('runs after the onConnect tasks of each connection, although messages() is open', async () => {
    const { channel, framing, server, device } = createKeyedFixture();
    const loop = collectStream(await channel.messages());
    await server.update('tx', Uint8Array.of(7));
    device.dropLink();
    await advanceTime(1000);
    await server.update('tx', Uint8Array.of(8));
    await advanceTime();
    expect([loop.values, framing.mock.calls.length]).toEqual([['1:7', '2:8'], 2]);
  });

  test('gets the packets that arrived during those tasks, and may fail to decode a handshake', async () => {
    const { channel, server } = createKeyedFixture(async (gatt) => {
      await gatt.characteristic(testProfile.tx).subscribe(() => {});
      for (const byte of [0xff, 5]) await server.update('tx', Uint8Array.of(byte));
    });
    const loop = collectStream(await channel.messages());
    await server.update('tx', Uint8Array.of(6));
    await advanceTime();
    expect([loop.values, loop.status]).toEqual([['1:5', '1:6'], 'pending']);
  });

  test('that throws ends messages(), on the first connection and on a later one', async () => {
    const { channel, framing, device, peripheral } = createKeyedFixture();
    const throwError = () => JSON.parse('{');
    framing.mockImplementationOnce(throwError);
    await expect(channel.messages()).rejects.toMatchObject({ code: 'decode-failed' });
    const loop = collectStream(await channel.messages());
    framing.mockImplementation(throwError);
    device.dropLink();
    await advanceTime(60_000);
    expect([loop.status, peripheral.state]).toEqual(['decode-failed', 'disconnected']);
  });
});

test('a send without a timeout is not kept pending by the packets of later messages', async () => {
  const { peripheral, raw } = createFixture();
  let send;
  await peripheral.connect();
  const sendRepeatedly = async (gatt) => {
    send = trackPromise(raw.send(Uint8Array.of(1)));
    for (let count = 0; count < 30; count++) {
      await gatt.channel({ write: testProfile.blob, framing: framings.raw }).send(Uint8Array.of(2));
      await sleep(1000);
    }
  };
  trackPromise(peripheral.exclusive(sendRepeatedly, { timeout: Infinity }));
  await advanceTime(10_000);
  expect(send.error).toMatchObject({ code: 'timeout', maybeSent: false });
  await advanceTime(20_000);
});

test('a transport is told which writes expect a reply', async () => {
  const { transport, server, peripheral, blob } = createFixture();
  server.channel({ write: 'rx', notify: 'tx', framing: framings.lines }, (line, reply) => reply(line));
  const flags = [];
  const recordWrites = (characteristic) => {
    const write = characteristic.write.bind(characteristic);
    characteristic.write = (bytes, options) => {
      flags.push(options.expectsReply);
      return write(bytes, options);
    };
    return characteristic;
  };
  interceptLinks(transport, 1, (link) => {
    const listServices = link.services.bind(link);
    link.services = async (uuid) =>
      (await listServices(uuid)).map((service) => ({
        uuid: service.uuid,
        characteristics: async () => (await service.characteristics()).map(recordWrites),
      }));
  });
  const channel = peripheral.channel({ ...endpoints, framing: framings.lines, withResponse: true });
  await channel.request('x'.repeat(30));
  await channel.collect('x', { until: () => true });
  await channel.send('x');
  await blob.write(encodeText('x'));
  expect(flags).toEqual([true, true, true, false, false]);
});
