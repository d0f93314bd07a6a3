import { GattServer, codecs, defineCharacteristic, framings, uuid } from 'blueproxy';
import { createFixture, testProfile, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

const celsius = codecs.scaled(codecs.int16, 0.01);

const defineTestCharacteristic = (id, properties, overrides = {}) =>
  defineCharacteristic({ service: 'fff0', uuid: id, properties, ...overrides });

describe('characteristic properties', () => {
  test.each([
    [['indicate'], [2, 0]],
    [['notify'], [1, 0]],
    [
      ['notify', 'indicate'],
      [1, 0],
    ],
  ])('a definition that lists %j writes the configuration %j', async (properties, configuration) => {
    const { transport, central } = createFixture();
    const device = transport.add(new GattServer({ both: defineTestCharacteristic('fff1', ['notify', 'indicate']) }));
    const proxy = central.peripheral(device.id).characteristic(defineTestCharacteristic('fff1', properties));
    await proxy.subscribe(() => {});
    expect([...(await proxy.descriptor('2902').read())]).toEqual(configuration);
  });

  test.each([
    ['write', (proxy) => proxy.write(Uint8Array.of(1)), 'write fff4 01'],
    ['writeWithoutResponse', (proxy) => proxy.write(Uint8Array.of(1)), 'write fff4 01'],
    ['read', (proxy) => proxy.read(), 'read fff4'],
  ])('overrideProperties sends a %s that the device does not declare', async (property, access, request) => {
    const { peripheral, getRequests } = createFixture();
    await expect(access(peripheral.characteristic(defineTestCharacteristic('fff4', [property])))).rejects.toMatchObject(
      {
        code: 'not-permitted',
        message: expect.stringContaining('overrideProperties'),
      },
    );
    expect(getRequests()).toEqual(['connect']);
    await access(
      peripheral.characteristic(defineTestCharacteristic('fff4', [property], { overrideProperties: true })),
    ).catch(() => {});
    expect(getRequests()).toEqual(['connect', request]);
  });

  test('overrideProperties also applies to subscriptions and channels', async () => {
    const { peripheral, getRequests } = createFixture();
    const notify = defineTestCharacteristic('fff2', ['notify'], { overrideProperties: true });
    const write = defineTestCharacteristic('fff4', ['writeWithoutResponse'], { overrideProperties: true });
    trackPromise(peripheral.characteristic(notify).notifications());
    await peripheral.channel({ write, framing: framings.raw }).send(Uint8Array.of(1));
    expect(getRequests()).toEqual(['connect', 'subscribe fff2', 'write fff4 01']);
  });
});

test('a definition that was copied with spread syntax works on the client and on the server', async () => {
  const { peripheral, transport, central, getRequests } = createFixture();
  const secret = { ...testProfile.level, secret: true };
  await peripheral.characteristic(secret).write(5);
  await peripheral.channel({ write: secret, notify: secret }).send(6);
  await peripheral.characteristic({ ...testProfile.level, uuid: 'FFF2' }).write(7);
  expect(getRequests('write')).toEqual(['write fff1 05', 'write fff1 06', 'write fff2 07']);
  const served = central.peripheral(transport.add(new GattServer({ secret })).id).characteristic(secret);
  await served.write(8);
  expect(await served.read()).toBe(8);
});

test('a UUID matches in any form, and a malformed one is rejected', async () => {
  const { central } = createFixture();
  const canonicalUuid = '0000180f-0000-1000-8000-00805f9b34fb';
  for (const service of [
    '180F',
    '180f',
    canonicalUuid,
    canonicalUuid.toUpperCase(),
    canonicalUuid.replaceAll('-', ''),
  ]) {
    const found = await central.find({ services: [service] });
    expect(await found.characteristic(defineCharacteristic({ ...testProfile.battery, service })).read()).toBe(87);
  }
  await expect(central.find({ services: ['18F'] })).rejects.toMatchObject({ code: 'invalid-argument' });
});

test('two characteristics with the same UUID each return their own value', async () => {
  const { transport, central } = createFixture();
  const defineAtIndex = (index) =>
    defineCharacteristic({ service: '181A', uuid: '2A6E', properties: ['read'], codec: celsius, index });
  const profile = { inside: defineAtIndex(0), outside: defineAtIndex(1) };
  const peripheral = central.peripheral(
    transport.add(new GattServer(profile, { inside: { value: 21.5 }, outside: { value: -3.25 } })).id,
  );
  const { inside, outside } = peripheral.profile(profile);
  expect((await peripheral.discover())[0].characteristics.map((characteristic) => characteristic.uuid)).toEqual([
    uuid('2a6e'),
    uuid('2a6e'),
  ]);
  expect(await Promise.all([inside.read(), outside.read()])).toEqual([21.5, -3.25]);
});

test('a view of a larger buffer contributes only the viewed bytes', async () => {
  const { blob, device, peripheral } = createFixture();
  await blob.write(Buffer.from(Array.from({ length: 100 }, (_, n) => n)).subarray(20, 30));
  expect([...device.calls.at(-1).bytes]).toEqual([20, 21, 22, 23, 24, 25, 26, 27, 28, 29]);
  const view = Uint8Array.of(9, 9, 9, 9, 9, 0x34, 0x08, 9).subarray(5, 7);
  const listener = jest.fn();
  await peripheral.characteristic(defineCharacteristic({ ...testProfile.blob, codec: celsius })).subscribe(listener);
  device.notifyRaw(testProfile.blob, view);
  expect([celsius.decode(view), listener.mock.calls]).toEqual([21, [[21]]]);
});
