import { BleError, GattServer, uuid } from 'blueproxy';
import { createCentral, createFixture, testProfile, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('a failed lookup is not cached', () => {
  function createExtensibleDevice() {
    const characteristics = [];
    const services = [{ uuid: uuid('180f'), characteristics: async () => [...characteristics] }];
    const descriptors = [];
    const createAttribute = (id) => ({ uuid: uuid(id), read: async () => Uint8Array.of(7) });
    const createCharacteristic = (id) => ({
      ...createAttribute(id),
      properties: ['read'],
      descriptors: async () => [...descriptors],
    });
    const link = {
      services: jest.fn(async (id) => services.filter((service) => (id ?? service.uuid) === service.uuid)),
      disconnect: async () => {},
    };
    const transport = {
      open: async (onState) => onState('poweredOn'),
      connect: jest.fn(async () => link),
      close: async () => {},
    };
    return {
      link,
      transport,
      peripheral: createCentral(transport).peripheral('a'),
      addService: () =>
        services.push({ uuid: uuid('fff0'), characteristics: async () => [createCharacteristic('fff2')] }),
      addCharacteristic: () => characteristics.push(createCharacteristic('2a19')),
      addDescriptor: () => descriptors.push(createAttribute('2901')),
    };
  }

  test('a service, characteristic or descriptor that appears later is found on the same link', async () => {
    const { peripheral, transport, addService, addCharacteristic, addDescriptor } = createExtensibleDevice();
    const { mode, battery } = peripheral.profile(testProfile);
    for (const [read, code, addAttribute] of [
      [mode.read, 'service-not-found', addService],
      [battery.read, 'characteristic-not-found', addCharacteristic],
      [
        () =>
          battery
            .descriptor('2901')
            .read()
            .then(([byte]) => byte),
        'descriptor-not-found',
        addDescriptor,
      ],
    ]) {
      await expect(read()).rejects.toMatchObject({ code });
      addAttribute();
      expect(await read()).toBe(7);
    }
    expect((await peripheral.discover()).map((service) => service.uuid)).toEqual([uuid('180f'), uuid('fff0')]);
    expect(transport.connect).toHaveBeenCalledTimes(1);
  });

  test('has repeats the discovery, and concurrent calls share it', async () => {
    const { peripheral, link, addService } = createExtensibleDevice();
    expect(await Promise.all([peripheral.has(testProfile.mode), peripheral.has(testProfile.level)])).toEqual([
      false,
      false,
    ]);
    expect(link.services).toHaveBeenCalledTimes(1);
    addService();
    expect(await peripheral.has(testProfile.mode)).toBe(true);
  });

  test('discover lists a service whose access is denied as incomplete', async () => {
    const { peripheral, link } = createExtensibleDevice();
    const denyAccess = () => Promise.reject(new BleError('permission-denied', 'Access denied'));
    link.services.mockResolvedValue([{ uuid: uuid('1812'), characteristics: denyAccess }]);
    expect(await peripheral.discover()).toEqual([{ uuid: uuid('1812'), characteristics: [], incomplete: true }]);
  });
});

test('discovery is skipped for a characteristic that recall returns, but not for others', async () => {
  const { transport, level, mode } = createFixture();
  const createRemote = ({ uuid: id }, value) => ({
    uuid: id,
    properties: ['read'],
    read: async () => Uint8Array.of(value),
  });
  const characteristics = jest.fn(async () => [createRemote(testProfile.mode, 6)]);
  const recall = async (id) => (id === testProfile.level.uuid ? createRemote(testProfile.level, 5) : undefined);
  transport.connect = async () => ({
    services: async () => [{ uuid: testProfile.level.service, characteristics, recall }],
    disconnect: async () => {},
  });
  expect([await level.read(), characteristics.mock.calls.length, await mode.read()]).toEqual([5, 0, 6]);
});

test.each(['signals a change', 'reboots'])(
  'the new table is discovered when firmware replaces a characteristic and %s',
  async (event) => {
    const { device, level, mode } = createFixture();
    device.replace(new GattServer({ level: testProfile.level }, { level: { value: 1 } }));
    await level.read();
    if (event === 'reboots') device.dropLink();
    device.replace(new GattServer({ mode: testProfile.mode }, { mode: { value: 2 } }));
    expect(await mode.read()).toBe(2);
    await expect(level.read()).rejects.toMatchObject({ code: 'characteristic-not-found' });
  },
);
