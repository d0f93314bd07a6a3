import { CentralManagerProxy } from 'blueproxy';
import { BlenoTransport, NobleTransport } from 'blueproxy/noble';
import { FORKS } from './harness/index.ts';
import {
  SAMPLE_BYTES,
  createCentralWithNoble,
  testProfile,
  createTestServer,
  createFixture,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

const matchError = (code: string, text: string) => ({ code, message: expect.stringContaining(text) });

describe('options', () => {
  test.each([
    [{ allowUnconfirmedWrites: 'false' }, 'options.allowUnconfirmedWrites must be a boolean'],
    [null, 'options must be { noble, allowUnconfirmedWrites }'],
    ['hci0', 'options must be { noble, allowUnconfirmedWrites }'],
    [{ startScanning() {}, on() {} }, 'options must be { noble, allowUnconfirmedWrites }'],
    [{ deviceId: 1 }, 'Unknown option "deviceId"'],
    [{ noble: '@stoprocent/noble' }, 'must be a noble instance'],
    [{ noble: null }, 'must be a noble instance'],
    [{ noble: Promise.resolve({}) }, 'must be a noble instance'],
  ])('%p is rejected', (options, text) => {
    expect(() => new NobleTransport(options as never)).toThrow(
      expect.objectContaining(matchError('invalid-argument', text)),
    );
  });

  test('BlenoTransport rejects a noble instance', () => {
    const { noble } = createHciHarness().noble('stoprocent');
    expect(() => new BlenoTransport({ bleno: noble })).toThrow('must be a bleno instance');
  });

  test('a module namespace is accepted in place of its default export', async () => {
    const central = createCentralWithNoble({ default: createHciHarness().noble('stoprocent').noble });
    await central.waitUntilReady();
    expect(central.state).toBe('poweredOn');
  });

  test('a transport serves only one manager, and a noble instance only one transport', async () => {
    const { noble } = createHciHarness().noble('stoprocent');
    const transport = new NobleTransport({ noble });
    const [first, second] = [new CentralManagerProxy(transport), new CentralManagerProxy(transport)];
    await first.waitUntilReady();
    await expect(second.waitUntilReady()).rejects.toMatchObject(matchError('invalid-argument', 'already open'));
    await expect(createCentralWithNoble(noble).waitUntilReady()).rejects.toMatchObject(
      matchError('invalid-argument', 'already been used'),
    );
    await first.close();
  });
});

describe.each(FORKS)('starting @%s/noble', (fork) => {
  test('a missing permission fails immediately as permission-denied, with the setcap hint', async () => {
    const { central } = createCentral(createHciHarness(), fork, { fault: 'no-permission' });
    await expect(central.waitUntilReady()).rejects.toMatchObject(matchError('permission-denied', 'setcap cap_net_raw'));
    await expect(central.scan()).rejects.toMatchObject(matchError('permission-denied', 'setcap cap_net_raw'));
    expect(central.state).toBe('unauthorized');
  });

  test('a missing permission is detected when an adapter that was off is turned on', async () => {
    const { central, adapter } = createCentral(createHciHarness(), fork, { fault: 'no-permission' });
    adapter.setPowered(false);
    await expect(central.scan()).rejects.toMatchObject(matchError('adapter-off', 'bluetoothctl power on'));
    adapter.setPowered(true);
    await expect(central.waitUntilReady()).rejects.toMatchObject({ code: 'permission-denied' });
  });

  test('only waitUntilReady waits for an adapter that is off', async () => {
    const { central, adapter, setting } = await createFixture(fork);
    adapter.setPowered(false);
    await expect(setting.read()).rejects.toMatchObject(matchError('adapter-off', 'rfkill unblock'));
    adapter.setPowered(true);
    await central.waitUntilReady();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('a missing adapter fails every call with a hint, and leaves no socket or process listener', async () => {
    jest.spyOn(console, 'log').mockImplementation();
    const initialListenerCount = process.listenerCount('SIGINT');
    const harness = createHciHarness();
    const { central } = createCentral(harness, fork, { fault: 'no-adapter' });
    await expect(central.scan()).rejects.toMatchObject(matchError('adapter-unavailable', 'bluetoothctl list'));
    await expect(central.scan()).rejects.toMatchObject(matchError('adapter-unavailable', 'bluetoothctl list'));
    expect([central.state, harness.sockets.size, process.listenerCount('SIGINT')]).toEqual([
      'unsupported',
      0,
      initialListenerCount,
    ]);
  });

  test('a noble that the application has started is taken over', async () => {
    const harness = createHciHarness();
    const device = await harness.addDevice(createTestServer().server);
    const noble = harness.noble(fork).noble as { state: string };
    await waitUntil(() => noble.state === 'poweredOn');
    const central = createCentralWithNoble(noble);
    expect(await central.peripheral(device.id).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    await central.close();
    expect(harness.sockets.size).toBe(0);
  });

  const matchVersionError = (memberName: string) => ({
    code: 'adapter-unavailable',
    message: expect.stringMatching(`${memberName}.*@stoprocent/noble 2.8.x or @abandonware/noble 1.9.2-26`),
  });

  test.each(['_connectionQueue', '_aclQueue'])(
    'if %s is missing, every call rejects with the supported versions, and nothing is left running',
    async (rename) => {
      const initialListenerCount = process.listenerCount('SIGINT');
      const { harness, central, setting } = await createFixture(fork, { adapter: { rename } });
      await expect(central.scan()).rejects.toMatchObject(matchVersionError(rename));
      await expect(setting.read()).rejects.toMatchObject(matchVersionError(rename));
      expect(central.state).toBe('unsupported');
      expect([harness.sockets.size, process.listenerCount('SIGINT')]).toEqual([0, initialListenerCount]);
    },
  );

  test('if a private member of a link is missing, a read rejects with the supported versions, and the link is closed', async () => {
    const { device, setting } = await createFixture(fork, { adapter: { rename: '_currentCommand' } });
    await expect(setting.read()).rejects.toMatchObject(matchVersionError('_currentCommand'));
    await waitUntil(() => device.adapter.lastLink && !device.connected);
  });
});
