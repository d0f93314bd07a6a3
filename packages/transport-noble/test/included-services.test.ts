import { GattServer, PeripheralManagerProxy, codecs, defineCharacteristic, uuid } from 'blueproxy';
import { BlenoTransport } from 'blueproxy/noble';
import { FORKS } from './harness/index.ts';
import { OPCODE, afterTest, createCentral, createHciHarness, waitUntil } from './fixtures.ts';

const LONG_UUID = '7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21';
const defineLevel = (service, options = {}) =>
  defineCharacteristic({ service, uuid: '2a19', properties: ['read', 'notify'], codec: codecs.uint8, ...options });
const profile = {
  primary: defineLevel('fff0'),
  left: defineLevel('180f', { includedIn: 'fff0' }),
  right: defineLevel('180f', { includedIn: 'fff0', serviceIndex: 1 }),
  vendor: defineLevel(LONG_UUID, { includedIn: 'fff0' }),
};
const createServer = () =>
  new GattServer(profile, { primary: { value: 1 }, left: { value: 2 }, right: { value: 3 }, vendor: { value: 4 } });

describe.each(FORKS)('included services through @%s/noble', (fork) => {
  async function createEarbudsFixture() {
    const harness = createHciHarness();
    const server = createServer();
    const device = await harness.addDevice(server, { name: 'Earbuds' });
    return { server, device, peripheral: createCentral(harness, fork).central.peripheral(device.id) };
  }

  test('can be read, notify, and are listed only under their primary service', async () => {
    const { peripheral, server } = await createEarbudsFixture();
    const proxies = peripheral.profile(profile);
    expect(await Promise.all(Object.values(proxies).map((proxy) => proxy.read()))).toEqual([1, 2, 3, 4]);
    const table = await peripheral.discover();
    expect(table.flatMap((service) => service.includes ?? []).map((service) => service.uuid)).toEqual([
      uuid('180f'),
      uuid('180f'),
      LONG_UUID,
    ]);
    expect(table.map((service) => service.uuid)).not.toContain(LONG_UUID);
    const received = [];
    await proxies.right.subscribe((value) => received.push(value));
    await server.update('right', 30);
    await waitUntil(() => received.length > 0);
    expect(received).toEqual([30]);
  });

  test.each([
    ['an error response', { attError: 0x80 }],
    ['an invalid entry size', { responses: [Uint8Array.of(OPCODE.readByType + 1, 3, 1, 2, 3)] }],
    [
      'a list whose handles do not advance',
      { responses: [Uint8Array.of(OPCODE.readByType + 1, 8, 0, 0, 1, 0, 2, 0, 15, 24)] },
    ],
  ])('%s rejects the read, and the link stays usable', async (_, override) => {
    const { peripheral, device } = await createEarbudsFixture();
    device.onAtt = (pdu) => (pdu[0] === OPCODE.readByType && pdu.readUInt16LE(5) === 0x2802 ? override : undefined);
    await expect(peripheral.characteristic(profile.left).read()).rejects.toMatchObject({ code: 'refused' });
    expect(await peripheral.characteristic(profile.primary).read()).toBe(1);
  });
});

test('bleno rejects included services as unsupported', async () => {
  const manager = new PeripheralManagerProxy(new BlenoTransport({ bleno: createHciHarness().bleno().bleno }));
  afterTest(() => manager.close());
  await expect(manager.serve([createServer()])).rejects.toMatchObject({ code: 'unsupported' });
});
