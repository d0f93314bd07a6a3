import {
  AttError,
  BleError,
  CentralManagerProxy,
  GattServer,
  PeripheralManagerProxy,
  codecs,
  defineCharacteristic,
} from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';

const defineTestCharacteristic = (uuid) =>
  defineCharacteristic({
    service: 'fff0',
    uuid,
    properties: ['read', 'write', 'writeWithoutResponse', 'notify'],
    codec: codecs.uint8,
  });
const profile = { first: defineTestCharacteristic('fff1'), second: defineTestCharacteristic('fff2') };
const createServer = () => new GattServer(profile, { first: { value: 1 }, second: { value: 2 } });

function createFixture() {
  const transport = new MockTransport();
  const device = transport.add(createServer());
  return { transport, device, ...new CentralManagerProxy(transport).peripheral(device.id).profile(profile) };
}

async function connectWithoutCentral() {
  const { transport, device } = createFixture();
  const link = await transport.connect(device.id, { lost() {}, servicesChanged() {} }, new AbortController().signal);
  const [remote] = await (await link.services())[0].characteristics();
  return { device, remote };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

describe('enforces the constraints of a real stack', () => {
  test('rejects a request while another is in flight', async () => {
    const { remote } = await connectWithoutCentral();
    const outcomes = await Promise.allSettled([remote.read(), remote.read()]);
    expect(outcomes).toMatchObject([
      { status: 'fulfilled' },
      { reason: { message: expect.stringContaining('Another request') } },
    ]);
  });

  test('rejects packets that exceed the MTU', async () => {
    const { remote, device } = await connectWithoutCentral();
    await expect(remote.writeWithoutResponse(new Uint8Array(21))).rejects.toMatchObject({ code: 'too-long' });
    expect(() => device.notifyRaw(profile.first, new Uint8Array(21))).toThrow('limit is 20');
  });

  test('invalidates handles when the table is replaced', async () => {
    const { remote, device } = await connectWithoutCentral();
    device.replace(createServer());
    await expect(remote.read()).rejects.toMatchObject({ attCode: 1 });
  });
});

describe('injected faults', () => {
  test('apply to the given count and UUID, and do not change the device state', async () => {
    const { device, first, second } = createFixture();
    device.fail('write', new AttError(0x03), { times: 2, uuid: 'FFF1' });
    await second.write(9);
    for (const value of [7, 8])
      await expect(first.write(value)).rejects.toMatchObject({ code: 'not-permitted', attCode: 3 });
    expect(await first.read()).toBe(1);
    await first.write(9);
    expect(await first.read()).toBe(9);
  });

  test('persist until cleared, and keep the code of a BleError', async () => {
    const { device, first } = createFixture();
    const clearFault = device.fail('read', new BleError('pairing-required', 'Pair first'), { times: Infinity });
    for (const _attempt of [1, 2, 3]) await expect(first.read()).rejects.toMatchObject({ code: 'pairing-required' });
    clearFault();
    expect(await first.read()).toBe(1);
  });
});

test('delay() postpones the response, but the device receives the request immediately', async () => {
  const { device, first, second } = createFixture();
  device.delay('write', 100, { uuid: 'fff1' });
  await second.write(5);
  const onResponse = jest.fn();
  void first.write(7).then(onResponse);
  await jest.advanceTimersByTimeAsync(99);
  expect([device.calls.at(-1), onResponse.mock.calls.length]).toEqual([
    { operation: 'write', uuid: profile.first.uuid, bytes: Uint8Array.of(7) },
    0,
  ]);
  await jest.advanceTimersByTimeAsync(1);
  expect(onResponse).toHaveBeenCalled();
});

test('calls retains the last 10,000 operations', async () => {
  const { device, first } = createFixture();
  for (let index = 0; index < 12_000; index++) await first.write(index % 256);
  expect([device.calls.length, device.calls[0].bytes[0], device.calls.at(-1).bytes[0]]).toEqual([
    10_000,
    2000 % 256,
    11_999 % 256,
  ]);
});

test('throws invalid-argument for invalid arguments', () => {
  const { transport, device } = createFixture();
  const invalidCalls = [
    () => transport.add(profile),
    () => transport.add(createServer(), { id: device.id }),
    () => transport.add(createServer(), { mtu: 22 }),
    () => transport.setState('on'),
    () => device.delay('raed', 1),
    () => device.delay('read', -1),
    () => device.fail('read', new Error(), { times: 0 }),
    () => device.notifyRaw(defineTestCharacteristic('fff9'), new Uint8Array()),
  ];
  for (const invalidCall of invalidCalls)
    expect(invalidCall).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
});

describe('a table change without Service Changed', () => {
  const createSwappedServer = () =>
    new GattServer({ second: profile.second, first: profile.first }, { first: { value: 1 }, second: { value: 2 } });

  test('makes an old handle address the attribute that now has it', async () => {
    const { remote, device } = await connectWithoutCentral();
    device.replace(createSwappedServer(), { announce: 'none' });
    expect(await remote.read()).toEqual(Uint8Array.of(2));
    device.replace([], { announce: 'none' });
    await expect(remote.read()).rejects.toMatchObject({ attCode: 0x01 });
  });

  test('with robust caching, discards write commands and rejects one request with ATT error 0x12', async () => {
    const { remote, device } = await connectWithoutCentral();
    device.replace(createSwappedServer(), { announce: 'out-of-sync' });
    await remote.writeWithoutResponse(Uint8Array.of(9));
    await expect(remote.write(Uint8Array.of(8))).rejects.toMatchObject({ attCode: 0x12 });
    expect(await remote.read()).toEqual(Uint8Array.of(2));
  });

  test('rejects an unknown announce option', async () => {
    const { device } = await connectWithoutCentral();
    expect(() => device.replace([], { announce: 'silent' as never })).toThrow('announce must be one of');
  });
});

test.each([30, 53])('the peripheral role advertises a name of %i bytes whole', async (byteCount) => {
  const transport = new MockTransport();
  await using manager = new PeripheralManagerProxy(transport.peripheralTransport());
  await using central = new CentralManagerProxy(transport);
  const name = 'x'.repeat(byteCount);
  await manager.startAdvertising({ name });
  expect((await central.find({ namePrefix: 'x' })).advertisement.name).toBe(name);
});

test('warns of a misspelt option', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  expect(new MockTransport({ maxConections: 1 } as never)).toBeDefined();
  expect(warn.mock.calls).toEqual([[expect.stringContaining('"maxConnections"')]]);
  warn.mockRestore();
});

test.each([{ passkey: '123456' }, { compare: '123456' }])(
  'pairing by %j without a prompt has the reason no-prompt',
  async (pairing) => {
    const transport = new MockTransport();
    const { id } = transport.add(createServer(), { pairing });
    await using central = new CentralManagerProxy(transport);
    await expect(central.peripheral(id).pair()).rejects.toMatchObject({ code: 'pairing-failed', reason: 'no-prompt' });
  },
);
