// Pairing cases that the conformance suite does not cover. Most are specific to bluetoothd.
import { GattServer, defineCharacteristic } from 'blueproxy';
import { conformanceProfile } from 'blueproxy/conformance';
import { AGENT_PATH } from '../../../packages/transport-bluez/src/agent.ts';
import { Bus, DBUS } from '../../../packages/transport-bluez/src/bus.ts';
import { Daemon } from '../../../packages/transport-bluez/src/daemon.ts';
import { sleep, waitUntil } from './fixtures.ts';
import { openTransport } from './sensor.ts';

const { stored, encrypted, authenticated } = conformanceProfile;
const failed = { code: 'pairing-failed' };

async function createPairingFixture(fixture, pairingMode, server) {
  const device = await fixture.addBondingDevice(pairingMode, server);
  const peripheral = fixture.createCentral().peripheral(device.id);
  const read = async (definition) => [...(await peripheral.characteristic(definition).read())];
  const passkey = () => device.getDisplayedPasskey();
  const getWrongPasskey = async () => ((await passkey()) === '000000' ? '000001' : '000000');
  return { device, peripheral, read, passkey, getWrongPasskey };
}

/** Each `pair` call registers its own agent, so these tests can run concurrently. */
export function defineExplicitPairingTests(test) {
  test('pairs with a passkey by legacy pairing', async (fixture) => {
    const setSecureConnections = (state) =>
      fixture.linux.guest.runCommand(`btmgmt --index ${fixture.environment.name} sc ${state}`);
    fixture.addCleanUp(() => setSecureConnections('on'));
    await setSecureConnections('off');
    const { peripheral, read, passkey } = await createPairingFixture(fixture, 'display');
    await peripheral.pair({ passkey });
    expect(await read(authenticated)).toEqual([5]);
  });

  test('pairs with the correct passkey immediately after a wrong one', async (fixture) => {
    const { device, peripheral, read, passkey, getWrongPasskey } = await createPairingFixture(fixture, 'display');
    await expect(peripheral.pair({ passkey: getWrongPasskey })).rejects.toMatchObject(failed);
    await peripheral.pair({ passkey });
    expect([await read(authenticated), device.pairingCount]).toEqual([[5], 2]);
  });

  test('fails if the device rejects pairing, and still reads an unprotected characteristic', async (fixture) => {
    const { peripheral, read } = await createPairingFixture(fixture, 'refuse');
    await expect(peripheral.pair()).rejects.toMatchObject(failed);
    expect(await read(stored)).toEqual([42]);
  });

  test('removes the bond with a device that paired without using the prompt', async (fixture) => {
    const { peripheral } = await createPairingFixture(fixture, 'just-works');
    await expect(peripheral.pair({ passkey: '123456' })).rejects.toMatchObject(failed);
    expect(await peripheral.isPaired()).toBe(false);
  });

  test('fails when the link is lost while a prompt is open', async (fixture) => {
    const { device, peripheral } = await createPairingFixture(fixture, 'display');
    let promptSignal;
    const passkey = ({ signal }) => {
      promptSignal = signal;
      device.adapter.dropLinks();
      return new Promise(() => {});
    };
    await expect(peripheral.pair({ passkey })).rejects.toMatchObject(failed);
    expect(promptSignal.aborted).toBe(true);
  });

  test('never calls Pair on a bonded device, which would destroy the bond', async (fixture) => {
    const device = await fixture.addBondingDevice('just-works');
    const { connect, transport } = await openTransport(fixture, device);
    const link = await connect();
    for (let index = 0; index < 2; index++) await link.pair({}, new AbortController().signal);
    expect([device.pairingCount, await transport.isPaired(device.id)]).toEqual([1, true]);
  });
}

/** Pairing that bluetoothd starts by itself goes to the system's single default agent, so these tests run serially. */
export function defineImplicitPairingTests(test) {
  test('without prompts, pairs by Just Works for a protected read, and rejects a read that needs more', async (fixture) => {
    const { peripheral, read } = await createPairingFixture(fixture, 'just-works');
    expect([await read(encrypted), await peripheral.isPaired()]).toEqual([[4], true]);
    const tooWeak = { code: 'pairing-required', reason: 'stale-bond', hint: expect.stringContaining('unpair') };
    await expect(read(authenticated)).rejects.toMatchObject(tooWeak);
    expect(await read(encrypted)).toEqual([4]);
  });

  for (const pairingMode of ['display', 'keypad', 'compare']) {
    test(`without prompts, rejects a protected read in ${pairingMode} mode with pairing-required, and blocks no other`, async (fixture) => {
      const { peripheral, read } = await createPairingFixture(fixture, pairingMode);
      await expect(read(authenticated)).rejects.toMatchObject({ code: 'pairing-required', reason: 'no-prompt' });
      expect([await read(stored), await peripheral.isPaired()]).toEqual([[42], false]);
    });
  }

  test('rejects a protected read if the device rejects pairing or the passkey is wrong', async (fixture) => {
    const { device, peripheral, read, getWrongPasskey } = await createPairingFixture(fixture, 'refuse');
    await expect(read(encrypted)).rejects.toMatchObject({ code: 'disconnected' });
    await peripheral.disconnect();
    device.pairingMode = 'display';
    peripheral.configure({ pairing: { passkey: getWrongPasskey } });
    await expect(read(authenticated)).rejects.toMatchObject(failed);
  });

  test('applies a protected write once, and never after it was aborted', async (fixture) => {
    const latch = defineCharacteristic({ service: 'ffc0', uuid: 'ffc1', properties: ['write'] });
    const applied = [];
    const server = new GattServer(
      { latch },
      { latch: { security: 'authenticated', write: ([index]) => applied.push(index) } },
    );
    const { device, peripheral, passkey } = await createPairingFixture(fixture, 'display', server);
    const controller = new AbortController();
    const abortThenEnterPasskey = () => {
      controller.abort();
      return sleep(200).then(passkey);
    };
    peripheral.configure({ pairing: { passkey: abortThenEnterPasskey } });
    const write = (byte, options) => peripheral.characteristic(latch).write(Uint8Array.of(byte), options);
    await expect(write(1, { signal: controller.signal })).rejects.toMatchObject({ code: 'aborted' });
    await waitUntil(() => !device.isConnected || applied.length > 0);
    await write(2);
    expect(applied).toEqual([2]);
  });

  test('pairs with a device that requests pairing on connection', async (fixture) => {
    const { device, peripheral, read, passkey } = await createPairingFixture(fixture, 'display');
    device.requestPairingOnConnect();
    // The user enters the passkey only after the link is ready.
    await peripheral.pair({ passkey: () => waitUntil(() => peripheral.state === 'connected').then(passkey) });
    expect([await read(authenticated), device.pairingCount]).toEqual([[5], 1]);
  });

  test('rejects Just Works from a device that requests pairing on connection, if a prompt is set', async (fixture) => {
    const { device, peripheral } = await createPairingFixture(fixture, 'just-works');
    device.requestPairingOnConnect();
    await expect(peripheral.pair({ passkey: '123456' })).rejects.toMatchObject(failed);
    expect(await peripheral.isPaired()).toBe(false);
  });

  test("leaves pairing to a desktop's agent unless prompts are configured", async (fixture) => {
    const first = await createPairingFixture(fixture, 'display');
    const second = await createPairingFixture(fixture, 'display');
    let requestCount = 0;
    const bus = new Bus(fixture.linux.guest.busAddress, {
      async onMethodCall() {
        requestCount++;
        return Number(await first.passkey());
      },
    });
    fixture.addCleanUp(() => bus.close());
    await bus.ready;
    const registration = { signature: 'os', body: ['/desktop', 'KeyboardDisplay'] };
    await new Daemon(bus, 'org.bluez').call('/org/bluez', 'AgentManager1.RegisterAgent', registration);
    expect([await first.read(authenticated), requestCount]).toEqual([[5], 1]);
    second.peripheral.configure({ pairing: { passkey: second.passkey } });
    expect([await second.read(authenticated), requestCount]).toEqual([[5], 1]);
  });

  test("uses each device's own prompts when two connect at once and another central connects later", async (fixture) => {
    const devices = [await fixture.addBondingDevice('display'), await fixture.addBondingDevice('display')];
    const central = fixture.createCentral();
    const [strong, weak] = await Promise.all(devices.map(({ id }) => central.find({ id })));
    strong.configure({ pairing: { passkey: () => devices[0].getDisplayedPasskey() } });
    weak.configure({ pairing: {} });
    await Promise.all([strong.connect(), weak.connect()]);
    const later = await createPairingFixture(fixture, 'display');
    later.peripheral.configure({ pairing: { passkey: later.passkey } });
    await later.peripheral.connect();
    expect([...(await strong.characteristic(authenticated).read())]).toEqual([5]);
    expect([...(await weak.characteristic(encrypted).read())]).toEqual([4]);
  });

  test('accepts agent requests only from bluetoothd', async (fixture) => {
    const { device, peripheral, read } = await createPairingFixture(fixture, 'display');
    const passkey = jest.fn(() => '123456');
    peripheral.configure({ pairing: { passkey } });
    await read(stored);
    const bus = new Bus(fixture.linux.guest.busAddress, {});
    fixture.addCleanUp(() => bus.close());
    await bus.ready;
    const names = await bus.call(DBUS, { path: '/', method: `${DBUS}.ListNames` });
    const request = { path: AGENT_PATH, method: 'org.bluez.Agent1.RequestPasskey', signature: 'o' };
    const sendRequest = (name) =>
      bus.call(name, { ...request, body: [fixture.getDevicePath(device)] }).catch((error) => error.kind);
    const errorKinds = await Promise.all(names.filter((name) => name.startsWith(':')).map(sendRequest));
    // Two connections reject the request: the transport's and this test's.
    expect([errorKinds.filter((kind) => kind === 'Rejected').length, passkey.mock.calls]).toEqual([2, []]);
  });
}
