import { GattServer, type Property, defineCharacteristic } from 'blueproxy';
import { GattCacheStore } from '../src/att/gatt-cache.ts';
import { type AttDeviceOptions, FORKS, type Fork } from './harness/index.ts';
import { OPCODE, createAttFixture, useAdvancingFakeTimers, waitUntil } from './fixtures.ts';

const createLongUuid = (id: number) => `be4c${id.toString(16).padStart(4, '0')}-5c3e-4f0b-9a57-3c1f6f0e8b21`;
const defineVendorCharacteristic = (
  service: number,
  id: number,
  options: object = {},
  properties: Property[] = ['read', 'write', 'notify'],
) => defineCharacteristic({ service: createLongUuid(service), uuid: createLongUuid(id), properties, ...options });

const first = defineVendorCharacteristic(1, 11);
const second = defineVendorCharacteristic(1, 12);
const target = defineVendorCharacteristic(1, 13);
const inOtherService = defineVendorCharacteristic(2, 21);
const OLD_PROFILE = { first, second, target, inOtherService };

/** Creates a server in which each characteristic's value is its name. `written` lists the names of those that were written. */
function createFirmware(profile: Record<string, any>, namesWithDescriptor: string[] = []) {
  const written: string[] = [];
  const createHandlers = (name: string) => ({
    read: () => Buffer.from(name),
    ...(profile[name].properties.includes('write') && { write: () => void written.push(name) }),
    ...(namesWithDescriptor.includes(name) && {
      descriptors: { 2901: { value: Buffer.from('text'), write: () => void written.push(`${name}'s 2901`) } },
    }),
  });
  const server = new GattServer<any>(
    profile,
    Object.fromEntries(Object.keys(profile).map((name) => [name, createHandlers(name)])),
  );
  return { server, written };
}

/** Creates a device whose handles are cached: the central has subscribed to it once, and has disconnected. */
async function createCachedFixture(
  fork: Fork,
  options?: AttDeviceOptions,
  profile: object = OLD_PROFILE,
  definition = target,
) {
  const fixture = await createAttFixture(fork, createFirmware(profile).server, options);
  const proxy = fixture.peripheral.characteristic(definition);
  await (await proxy.subscribe(() => {})).unsubscribe();
  await fixture.peripheral.disconnect();
  return { ...fixture, proxy, read: async () => Buffer.from(await proxy.read()).toString() };
}

const forkAndMtuCases = FORKS.flatMap((fork) => [23, 247].map((mtu) => [fork, mtu] as const));

describe.each(forkAndMtuCases)('a second link through @%s/noble at MTU %d', (fork, mtu) => {
  test.each(['plain', 'arduino'] as const)(
    'takes 4 requests for a read and 5 for a subscription, if the declaration is in the first response (%s)',
    async (stack) => {
      const profile = mtu === 23 ? { target, first, second } : OLD_PROFILE;
      const { device, peripheral, proxy, read } = await createCachedFixture(fork, { mtu, stack }, profile);
      expect([await read(), device.requests.length]).toEqual(['target', 4]);
      await peripheral.disconnect();
      await proxy.notifications();
      expect([device.getCccdWrites(target.uuid), device.requests.length]).toEqual([['0100'], 5]);
    },
  );

  test('subscribes to Service Changed and repeats the verification before its second read', async () => {
    const { device, peripheral, read } = await createCachedFixture(fork, { mtu }, { target, first, second });
    for (let i = 0; i < 3; i++) await read();
    expect(device.requests.slice(3).map(([opcode]) => opcode)).toEqual([
      OPCODE.read,
      OPCODE.findInformation,
      OPCODE.write,
      OPCODE.findByTypeValue,
      OPCODE.readByType,
      OPCODE.read,
      OPCODE.read,
    ]);
    const changed = new Promise((resolve) => peripheral.once('servicesChanged', resolve));
    await device.manager.serve([createFirmware({ first, target }).server]);
    device.sendValue(0x2a05, [1, 0, 0xff, 0xff], 'indicate');
    await changed;
    expect(await read()).toBe('target');
  });

  const defineDuplicate = (options: object) => defineVendorCharacteristic(1, 13, options);
  test.each<
    [string, object, { namesWithDescriptor?: string[]; oldProfile?: object; definition?: any } & AttDeviceOptions]
  >([
    ['characteristics are reordered', { target, second, first, inOtherService }, {}],
    ['a characteristic is inserted before it', { added: defineVendorCharacteristic(1, 10), ...OLD_PROFILE }, {}],
    [
      'a characteristic before it is removed',
      { first, target, second: defineVendorCharacteristic(1, 14), inOtherService },
      {},
    ],
    ['services are reordered', { inOtherService, first, second, target }, {}],
    [
      'its handle holds the same UUID in another service',
      {
        a: defineVendorCharacteristic(2, 11),
        b: defineVendorCharacteristic(2, 12),
        c: defineVendorCharacteristic(2, 13),
        target,
      },
      {},
    ],
    [
      'its service ends at a lower handle',
      { target, a: defineVendorCharacteristic(2, 12, {}, ['read']), b: defineVendorCharacteristic(2, 13) },
      {},
    ],
    [
      'a service with the same UUID is inserted before its service',
      { target: defineDuplicate({}), ...{ displaced: defineDuplicate({ serviceIndex: 1 }) } },
      { oldProfile: { inOtherService, target } },
    ],
    [
      'the preceding characteristic with the same UUID is replaced',
      { first, displaced: defineDuplicate({}), target: defineDuplicate({ index: 1 }) },
      {
        oldProfile: { a: defineDuplicate({}), b: defineDuplicate({ index: 1 }), first },
        definition: defineDuplicate({ index: 1 }),
      },
    ],
    [
      'it keeps its handle, and one with the same UUID is inserted before it',
      { first, target, displaced: defineDuplicate({ index: 1 }), inOtherService },
      {},
    ],
    [
      'another descriptor takes the handle of its CCCD',
      OLD_PROFILE,
      { namesWithDescriptor: ['target'], configuration: 'last' },
    ],
    ['a descriptor is inserted before it', OLD_PROFILE, { namesWithDescriptor: ['first'] }],
    ['the built-in services are removed', OLD_PROFILE, { bare: true }],
  ])(
    'when %s, no request reaches another attribute',
    async (_, profile, { namesWithDescriptor, oldProfile, definition, ...tableOptions }) => {
      const { device, proxy, read } = await createCachedFixture(fork, { mtu }, oldProfile, definition);
      const { server, written } = createFirmware(profile, namesWithDescriptor);
      Object.assign(device.options, tableOptions);
      await device.manager.serve([server]);
      await proxy.write(Uint8Array.of(1));
      const values = await proxy.notifications();
      await server.update('target', Uint8Array.of(9));
      expect([await read(), written, (await values.next()).value]).toEqual(['target', ['target'], Uint8Array.of(9)]);
    },
  );

  test("the next characteristic's CCCD is not mistaken for one that was removed", async () => {
    const { device, peripheral } = await createCachedFixture(fork, { mtu }, { target, second });
    const readOnly = defineVendorCharacteristic(1, 13, {}, ['read']);
    await device.manager.serve([
      createFirmware({ readOnly, second, added: defineVendorCharacteristic(1, 14, {}, ['read']) }).server,
    ]);
    await peripheral.characteristic(defineVendorCharacteristic(1, 13, { overrideProperties: true })).notifications();
    expect(device.getCccdWrites(second.uuid)).toEqual([]);
  });

  test('a removed characteristic is not found, and a new one is found on the first attempt', async () => {
    const { device, peripheral, proxy } = await createCachedFixture(fork, { mtu, openEnded: true }, { first, target });
    const { server, written } = createFirmware({
      first,
      second,
      added: defineVendorCharacteristic(1, 14),
      moved: defineVendorCharacteristic(2, 13),
    });
    await device.manager.serve([server]);
    await expect(proxy.write(Uint8Array.of(1))).rejects.toMatchObject({ code: 'characteristic-not-found' });
    await peripheral.characteristic(defineVendorCharacteristic(1, 14)).write(Uint8Array.of(1));
    expect(written).toEqual(['added']);
    expect((await peripheral.discover()).slice(2).map((service) => service.characteristics.length)).toEqual([3, 1]);
  });

  test('changed properties are detected', async () => {
    const { device, proxy } = await createCachedFixture(fork, { mtu });
    await device.manager.serve([
      createFirmware({ ...OLD_PROFILE, target: defineVendorCharacteristic(1, 13, {}, ['read', 'notify']) }).server,
    ]);
    const error = await proxy.write(Uint8Array.of(1)).catch((reason) => reason);
    expect([error.code, error.attCode]).toEqual(['not-permitted', undefined]);
  });

  test('Service Changed is found at its new handle, and nothing else is written', async () => {
    const { device, read } = await createCachedFixture(fork, { mtu });
    const changed = defineCharacteristic({ service: 0x1801, uuid: 0x2a05, properties: ['read', 'indicate'] });
    device.options.bare = true;
    await device.manager.serve([createFirmware({ ...OLD_PROFILE, changed }).server]);
    await read();
    await waitUntil(() => device.getCccdWrites(0x2a05).length > 0);
    expect(device.requests.filter(([opcode]) => opcode === OPCODE.write)).toHaveLength(1);
  });
});

describe.each(FORKS)('cached handles through @%s/noble', (fork) => {
  test('one request verifies all the characteristics in its response', async () => {
    const { device, peripheral } = await createCachedFixture(fork);
    const names = [];
    for (const definition of [second, first, target])
      names.push(Buffer.from(await peripheral.characteristic(definition).read()).toString());
    // The second request repeats the first, after the subscription to Service Changed.
    const listRequests = device.requests.filter(([opcode]) => opcode === OPCODE.readByType);
    expect([names, listRequests.length]).toEqual([['second', 'first', 'target'], 2]);
  });

  test('a characteristic with the same UUID that is inserted earlier takes over index 0', async () => {
    const { device, read } = await createCachedFixture(fork);
    await device.manager.serve([
      createFirmware({ target, second, displaced: defineVendorCharacteristic(1, 13, { index: 1 }) }).server,
    ]);
    expect(await read()).toBe('target');
  });

  test('the cache is used if only the list of services ends the last one at 0xffff, as on NimBLE', async () => {
    const { device, read } = await createCachedFixture(fork, { openEnded: true }, { first, target });
    const endHandle = device.getValueHandle(target.uuid) + 1;
    device.overrideResponse = ([opcode], response) =>
      opcode === OPCODE.findByTypeValue && [...response.subarray(0, 3), endHandle, 0];
    expect([await read(), device.requests.length]).toEqual(['target', 4]);
  });

  test('a link that is never idle still subscribes to Service Changed', async () => {
    const { device, read } = await createCachedFixture(fork);
    await read();
    while (device.getCccdWrites(0x2a05).length === 0) {
      expect(await read()).toBe('target');
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
  });

  test.each(['rejects', 'disconnects on', 'ignores'])(
    'a device that %s Find By Type Value can be read, and is not sent that request again',
    async (fault) => {
      useAdvancingFakeTimers();
      const { device, peripheral, read } = await createCachedFixture(fork);
      const isUuidSearch = ([opcode]: Buffer) => opcode === OPCODE.findByTypeValue;
      device.overrideResponse = (request) => {
        if (!isUuidSearch(request)) return undefined;
        if (fault === 'rejects') return [OPCODE.error, request[0]!, 1, 0, 0x06];
        if (fault === 'ignores') jest.advanceTimersByTime(1400);
        else device.dropLink();
        return 'ignore';
      };
      expect(await read()).toBe('target');
      await peripheral.disconnect();
      expect([await read(), device.requests.some(isUuidSearch)]).toEqual(['target', false]);
    },
  );

  test('Service Changed takes effect before the subscription to it has been renewed', async () => {
    const { device, peripheral, proxy, read } = await createCachedFixture(fork);
    let changeCount = 0;
    peripheral.on('servicesChanged', () => changeCount++);
    const { server, written } = createFirmware({ target, second, first });
    await read();
    await device.manager.serve([server]);
    device.sendValue(0x2a05, [1, 0, 0xff, 0xff], 'indicate');
    await waitUntil(() => device.received.some(({ pdu }) => pdu[0] === OPCODE.confirmation));
    await proxy.write(Uint8Array.of(1));
    expect([written, changeCount]).toEqual([['target'], 1]);
  });

  test("the next characteristic's CCCD is not written if Find Information lists only descriptors", async () => {
    const readOnly = defineVendorCharacteristic(1, 13, {}, ['read']);
    const profile = { first, readOnly, second };
    const { device, peripheral } = await createCachedFixture(fork, { mtu: 23 }, profile, first);
    const cccdHandle = device.getValueHandle(second.uuid) + 1;
    device.overrideResponse = (request) =>
      request[0] === OPCODE.findInformation && [request[0] + 1, 1, cccdHandle, 0, 0x02, 0x29];
    await peripheral.characteristic(defineVendorCharacteristic(1, 13, { overrideProperties: true })).notifications();
    expect(device.getCccdWrites(second.uuid)).toEqual([]);
  });
});

test('only the 2048 most recently connected devices are cached', () => {
  const store = new GattCacheStore();
  const kept = store.getOrCreate('kept');
  const evicted = store.getOrCreate('evicted');
  for (let i = 0; i < 2047; i++) for (const id of ['kept', String(i)]) store.getOrCreate(id);
  expect([store.getOrCreate('kept') === kept, store.getOrCreate('evicted') === evicted]).toEqual([true, false]);
});
