// Tests with minimal native modules: methods are missing or return unusual results, and the operating system cannot be
// detected. The other tests of these transports are in test/hermes.
import { CentralManagerProxy, defineCharacteristic, uuid } from 'blueproxy';
import { CapacitorTransport } from 'blueproxy/capacitor';
import { BleManagerTransport, BlePlxTransport } from 'blueproxy/react-native';

const ANDROID_ID = 'C4:BE:84:00:00:01';
const IOS_ID = '5F0C2A9E-7B1D-4C3A-9E2F-0A1B2C3D4E5F';
const valueDefinition = defineCharacteristic({ service: 'fff0', uuid: 'fff1', properties: ['read', 'notify'] });
const absentDefinition = defineCharacteristic({ service: 'aaa0', uuid: 'aaa1', properties: ['read'] });
const waitForever = () => new Promise(() => {});
const createSubscription = () => ({ remove: async () => {} });
const noop = async () => {};
const createRejectingMethod = (error) => () => Promise.reject(error);
const undefinedMethod = createRejectingMethod(new TypeError('undefined is not a function'));
const unimplementedMethod = createRejectingMethod(
  Object.assign(new Error('It is not implemented'), { code: 'UNIMPLEMENTED' }),
);

let central;
afterEach(() => central.close());

function createCentral(transport) {
  central = new CentralManagerProxy(transport);
  return central;
}

describe('BlePlxTransport', () => {
  function createTransport(id, overrides) {
    const characteristic = { id: 2, uuid: 'fff1', isNotifiable: true, monitor: createSubscription, ...overrides };
    const manager: any = {
      state: async () => 'PoweredOn',
      onStateChange: createSubscription,
      onDeviceDisconnected: createSubscription,
      startDeviceScan: async (_services, _options, listener) => listener(null, { id, name: 'Echo' }),
      stopDeviceScan: noop,
      connectToDevice: noop,
      cancelDeviceConnection: createRejectingMethod({ errorCode: 205 }),
      discoverAllServicesAndCharacteristicsForDevice: async () => ({ mtu: 23 }),
      servicesForDevice: async () => [{ uuid: 'fff0', characteristics: async () => [characteristic] }],
    };
    return new BlePlxTransport(manager);
  }
  const subscribe = (id, overrides) =>
    createCentral(createTransport(id, overrides))
      .peripheral(id)
      .characteristic(valueDefinition)
      .subscribe(() => {});

  test.each([ANDROID_ID, IOS_ID])('subscribes to %s without confirmation when the module offers none', async (id) => {
    await expect(subscribe(id, { descriptors: undefinedMethod })).resolves.toBeDefined();
  });

  test('warns of a misspelt option', () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    createCentral(new BlePlxTransport({ startDeviceScan: noop } as never, { cacheService: true } as never));
    expect(warn.mock.calls).toEqual([[expect.stringContaining('"cacheServices"')]]);
    warn.mockRestore();
  });

  test('rejects a subscription when the read that confirms it times out', async () => {
    const descriptors = async () => [{ uuid: '2902', read: createRejectingMethod({ errorCode: 3 }) }];
    const transport = createTransport(ANDROID_ID, { descriptors });
    await createCentral(transport).waitUntilReady();
    const link = await transport.connect(ANDROID_ID, { lost() {}, servicesChanged() {} }, new AbortController().signal);
    const [characteristic] = await (await link.services())[0]!.characteristics();
    await expect(characteristic!.subscribe(() => {})).rejects.toMatchObject({ code: 'disconnected' });
  });

  test('reports no attCode for a rejected subscription on Android', async () => {
    const monitor = (listener) => {
      queueMicrotask(() => listener({ errorCode: 403, attErrorCode: 8 }));
      return createSubscription();
    };
    const error = await subscribe(ANDROID_ID, { descriptors: waitForever, monitor }).catch((reason) => reason);
    expect([error.code, error.attCode]).toEqual(['refused', undefined]);
  });

  test.each([
    [ANDROID_ID, true],
    [IOS_ID, false],
  ])("after a report from %s, whether Android's scan quota applies is %s", async (id, hasQuota) => {
    const transport = createTransport(id, {});
    await createCentral(transport).find({ name: 'Echo' });
    expect('quota' in transport.scanRules).toBe(hasQuota);
  });
});

describe('BleManagerTransport', () => {
  function createPeripheral(id) {
    let disconnectListener;
    const library: any = {
      start: noop,
      checkState: async () => 'on',
      onDidUpdateState: createSubscription,
      onDiscoverPeripheral: createSubscription,
      onDidUpdateValueForCharacteristic: createSubscription,
      onDisconnectPeripheral(listener) {
        disconnectListener = listener;
        return createSubscription();
      },
      connect: (requestedId) =>
        requestedId === id ? noop() : Promise.reject(`Could not find peripheral ${requestedId}.`),
      disconnect: async () => disconnectListener({ peripheral: id }),
      retrieveServices: async () => ({
        services: [{ uuid: 'fff0' }],
        characteristics: [{ service: 'fff0', characteristic: 'fff1', properties: ['Read'] }],
      }),
      read: async (requestedId) => (requestedId === id ? [7] : []),
      getBondedPeripherals: async () => [],
      createBond: undefinedMethod,
    };
    return createCentral(new BleManagerTransport(library)).peripheral(id);
  }

  test.each([IOS_ID, IOS_ID.toLowerCase()])(
    'connects without a scan when the library stores the id as %s',
    async (id) => {
      expect([...(await createPeripheral(id).characteristic(valueDefinition).read())]).toEqual([7]);
    },
  );

  test('reports isPaired() and unpair() as unsupported on iOS', async () => {
    const peripheral = createPeripheral(IOS_ID);
    await expect(peripheral.isPaired()).rejects.toMatchObject({ code: 'unsupported' });
    await expect(peripheral.unpair()).rejects.toThrow(/forget the device/);
  });

  test('reports a missing native method as unsupported', async () => {
    await expect(createPeripheral(ANDROID_ID).pair()).rejects.toMatchObject({ code: 'unsupported' });
    await expect(central.peripheral(ANDROID_ID).readRssi()).rejects.toMatchObject({ code: 'unsupported' });
  });
});

describe('CapacitorTransport', () => {
  function createPeripheral(overrides = {}) {
    const library: any = {
      initialize: noop,
      isEnabled: async () => ({ value: true }),
      addListener: async () => createSubscription(),
      getDevices: async () => ({ devices: [{ deviceId: IOS_ID }] }),
      connect: noop,
      disconnect: noop,
      getServices: async () => ({ services: [{ uuid: uuid('fff0'), characteristics: [] }] }),
      startEnabledNotifications: unimplementedMethod,
      getConnectedDevices: unimplementedMethod,
      discoverServices: unimplementedMethod,
      ...overrides,
    };
    return createCentral(new CapacitorTransport(library)).peripheral(IOS_ID);
  }

  test("lists its own links when the system's cannot be listed", async () => {
    const peripheral = createPeripheral();
    await peripheral.connect();
    expect((await central.knownPeripherals()).map(({ id }) => id)).toEqual([peripheral.id]);
  });

  test('keeps reporting service-not-found when discovery cannot be repeated', async () => {
    const characteristic = createPeripheral().characteristic(absentDefinition);
    for (let attempt = 0; attempt < 3; attempt++)
      await expect(characteristic.read()).rejects.toMatchObject({ code: 'service-not-found' });
  });

  test('closes without waiting for an attempt on iOS, which cannot be cancelled', async () => {
    await expect(createPeripheral({ connect: waitForever }).connect({ timeout: 100 })).rejects.toMatchObject({
      code: 'timeout',
    });
    await expect(central.close({ timeout: 5000 })).resolves.toBeUndefined();
  });
});
