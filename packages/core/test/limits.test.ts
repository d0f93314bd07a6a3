import { defineCharacteristic, framings } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  encodeText,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

function hideMtu(transport) {
  const connect = transport.connect.bind(transport);
  transport.connect = async (...args) => {
    const link = await connect(...args);
    return { services: (id) => link.services(id), disconnect: () => link.disconnect() };
  };
}

const getPacketSizes = (device) => device.calls.flatMap(({ bytes }) => bytes?.length ?? []);

describe('limits', () => {
  test('a value that is too long is rejected before anything is sent', async () => {
    const { blob, device, peripheral } = createFixture({ device: { mtu: 50 } });
    await expect(blob.write(new Uint8Array(513))).rejects.toMatchObject({ code: 'too-long', maybeSent: false });
    expect(device.calls).toEqual([]);
    await expect(blob.write(new Uint8Array(48), { withResponse: false })).rejects.toMatchObject({
      code: 'too-long',
      maybeSent: false,
    });
    await blob.write(new Uint8Array(512));
    await blob.write(new Uint8Array(47), { withResponse: false });
    expect(getPacketSizes(device)).toEqual([512, 47]);
    expect([await peripheral.maxWriteLength(), await peripheral.maxWriteLength({ withResponse: false })]).toEqual([
      512, 47,
    ]);
  });

  test.each([
    [undefined, [20, 20, 20, 10]],
    [64, [64, 6]],
  ])('with an unknown MTU and a packetSize of %p, packets are %j', async (packetSize, sizes) => {
    const { transport, peripheral, device } = createFixture({ device: { mtu: 247 } });
    hideMtu(transport);
    await peripheral.channel({ write: testProfile.rx, framing: framings.raw, packetSize }).send(new Uint8Array(70));
    expect(getPacketSizes(device)).toEqual(sizes);
  });

  test("a framing's oversized packet is rejected before the first packet is sent", async () => {
    const { peripheral, getRequests } = createFixture();
    const framing = () => ({ encode: () => [new Uint8Array(20), new Uint8Array(21)], decode: () => [] });
    await expect(peripheral.channel({ write: testProfile.rx, framing }).send('x')).rejects.toMatchObject({
      code: 'too-long',
      maybeSent: false,
    });
    expect(getRequests('write')).toEqual([]);
  });

  test('a notification that does not fit is not truncated', async () => {
    const { blob, server } = createFixture();
    const listener = jest.fn();
    await blob.subscribe(listener);
    await expect(server.update('blob', new Uint8Array(21))).rejects.toMatchObject({ code: 'too-long' });
    expect(listener).not.toHaveBeenCalled();
  });

  test('an unterminated line overflows after 65,536 bytes, and the next line is received', async () => {
    const { lines, server } = createFixture({ device: { mtu: 517 } });
    const loop = collectStream(await lines.messages());
    for (let n = 0; n < 128; n++) await server.update('tx', new Uint8Array(512).fill(65));
    await advanceTime();
    expect(loop.status).toBe('pending');
    await server.update('tx', encodeText('A'));
    await advanceTime();
    expect(loop.error).toMatchObject({ code: 'overflow', message: expect.stringContaining('65536') });
    const next = collectStream(await lines.messages());
    await server.update('tx', encodeText('fine\n'));
    await advanceTime();
    expect(next.values).toEqual(['fine']);
  });

  test('at most 100,000 calls wait for one peripheral', async () => {
    const { level, device } = createFixture();
    device.inRange = false;
    for (let n = 0; n < 100_000; n++) trackPromise(level.write(1, { timeout: Infinity }));
    await expect(level.write(1)).rejects.toMatchObject({ code: 'overflow', maybeSent: false });
  });

  test("a secret's bytes appear in no event or error", async () => {
    const { peripheral, device } = createFixture();
    const throwWithValue = (value) => {
      throw new Error(`bad ${value}`);
    };
    const getPinProxy = (codec?) =>
      peripheral.characteristic(
        defineCharacteristic({ ...testProfile.blob, codec, writeCodec: undefined, secret: true }),
      );
    const observed = [];
    peripheral.on('traffic', (event) => observed.push(event));
    await getPinProxy().write(Uint8Array.of(0x99, 0x99));
    const failing = getPinProxy({ encode: throwWithValue, decode: throwWithValue });
    for (const call of [() => failing.write('9999'), () => failing.read()])
      await call().catch((error) => observed.push(error.message, error.cause));
    expect(device.calls.some(({ bytes }) => bytes?.[0] === 0x99)).toBe(true);
    expect(observed).toHaveLength(6);
    expect(JSON.stringify(observed)).not.toMatch(/9999|153|bytes/);
  });
});

test("notifications are secret if any subscriber's definition is secret", async () => {
  const { peripheral, blob, server } = createFixture();
  const traffic = jest.fn();
  await blob.subscribe(() => {});
  await peripheral.characteristic(defineCharacteristic({ ...testProfile.blob, secret: true })).subscribe(() => {});
  peripheral.on('traffic', traffic);
  await server.update('blob', Uint8Array.of(1));
  expect(traffic.mock.calls).toEqual([
    [{ kind: 'notification', service: testProfile.blob.service, uuid: testProfile.blob.uuid }],
  ]);
});

test('the transport receives the secret flag with every operation', async () => {
  const { transport, peripheral } = createFixture();
  const secretFlags = [];
  const remote = { uuid: testProfile.blob.uuid, properties: testProfile.blob.properties };
  for (const name of ['read', 'write', 'writeWithoutResponse', 'subscribe']) {
    remote[name] = async (...args) => {
      secretFlags.push(args.at(-1).secret);
      return new Uint8Array();
    };
  }
  transport.connect = async () => ({
    services: async () => [{ uuid: testProfile.blob.service, characteristics: async () => [remote] }],
    disconnect: async () => {},
  });
  for (const secret of [false, true]) {
    const proxy = peripheral.characteristic({ ...testProfile.blob, secret });
    await proxy.read();
    for (const withResponse of [true, false]) await proxy.write(new Uint8Array(1), { withResponse });
    await proxy.subscribe(() => {});
    await peripheral.disconnect();
  }
  expect(secretFlags).toEqual([false, false, false, false, true, true, true, true]);
});
