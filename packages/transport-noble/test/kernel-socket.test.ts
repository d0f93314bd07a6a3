import { PeripheralManagerProxy } from 'blueproxy';
import { BlenoTransport } from 'blueproxy/noble';
import { COMMAND, type Device, FORKS, STATUS, type VirtualController } from './harness/index.ts';
import {
  SAMPLE_BYTES,
  afterTest,
  createConnectedFixture,
  createFixture,
  captureError,
  testProfile,
  createTestServer,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

const KERNEL_SOCKET_OPTIONS = { adapter: { kernelSocket: true } };

type Fixture = Awaited<ReturnType<typeof createFixture>>;

const waitForPendingPackets = () => new Promise((resolve) => setTimeout(resolve, 50));

async function connectAsOtherProgram(adapter: VirtualController, device: Device) {
  adapter.initiating = { peer: device.adapter.wireAddress, timing: Buffer.alloc(6) };
  await waitUntil(() => !adapter.initiating);
  await waitForPendingPackets();
}

describe.each(FORKS)('@%s/noble on a fake kernel socket', (fork) => {
  test('scans for an out-of-range device, because a connect to it would block the event loop', async () => {
    const { adapter, device, peripheral, setting } = await createConnectedFixture(fork, KERNEL_SOCKET_OPTIONS);
    device.setInRange(false);
    device.dropLink();
    await waitUntil(() => peripheral.state === 'disconnected');
    let connectCount = 0;
    adapter.onCommand = (opcode) => {
      if (opcode === COMMAND.createConnection) connectCount++;
    };
    const read = setting.read();
    await waitUntil(() => adapter.scan || connectCount > 0);
    expect(connectCount).toBe(0);
    device.setInRange(true);
    expect(await read).toEqual(SAMPLE_BYTES);
  });

  test('scans again before it connects if the last advertising report is old', async () => {
    const harness = createHciHarness();
    const device = await harness.addDevice([]);
    const { central, adapter } = createCentral(harness, fork, KERNEL_SOCKET_OPTIONS.adapter);
    const peripheral = await central.find({});
    device.setInRange(false);
    await waitUntil(() => !adapter.scan);
    await new Promise(setImmediate); // Lets the remaining reports arrive.
    const now = performance.now.bind(performance);
    jest.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
    const abortController = new AbortController();
    const connect = captureError(peripheral.connect({ signal: abortController.signal }));
    await waitUntil(() => adapter.scan || adapter.initiating);
    expect(adapter.initiating).toBeUndefined();
    abortController.abort();
    expect(await connect).toMatchObject({ code: 'aborted' });
    await waitUntil(() => !adapter.scan);
  });

  test('the scan for one device does not block another device, and a rejected scan fails the connect', async () => {
    const { harness, central, adapter, device, peripheral } = await createConnectedFixture(fork, KERNEL_SOCKET_OPTIONS);
    device.setInRange(false);
    await peripheral.disconnect();
    const pendingConnect = captureError(peripheral.connect());
    const presentDevice = await harness.addDevice(createTestServer().server);
    expect(await central.peripheral(presentDevice.id).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    expect(peripheral.state).toBe('connecting');
    await peripheral.disconnect();
    await Promise.all([pendingConnect, waitUntil(() => !adapter.scan)]);
    adapter.onCommand = (opcode, [isEnabled]) =>
      opcode === COMMAND.scanEnable && isEnabled ? STATUS.disallowed : undefined;
    await expect(peripheral.connect()).rejects.toMatchObject({ code: 'scan-failed' });
  });

  test('neither an adapter restart nor close() uses a closed file descriptor', async () => {
    const { harness, adapter, central, noble, setting } = await createConnectedFixture(fork, KERNEL_SOCKET_OPTIONS);
    adapter.setPowered(false);
    await waitUntil(() => central.state === 'poweredOff');
    adapter.setPowered(true);
    await central.waitUntilReady();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    await central.close();
    expect(harness.sockets.size).toBe(0); // A running socket would keep the process alive.
    // The addon still emits the packets that it has already read, and noble responds to this one with commands.
    noble._bindings._hci._socket.emit('data', Buffer.of(0x04, 0x0e, 4, 1, 0x03, 0x0c, 0));
    expect(adapter.callsAfterClose).toEqual([]);
  });

  test.each([
    ['close()', (fixture: Fixture) => fixture.central.close()],
    [
      'the exit of the process',
      ({ noble: { _bindings: bindings } }: Fixture) => (bindings.onExit ?? bindings.stop).call(bindings),
    ],
  ])("%s ends the transport's link, and not that of another program", async (_, stop) => {
    jest.spyOn(console, 'warn').mockImplementation();
    const fixture = await createConnectedFixture(fork, KERNEL_SOCKET_OPTIONS);
    const mouse = await fixture.harness.addDevice([]);
    await connectAsOtherProgram(fixture.adapter, mouse);
    await stop(fixture);
    await waitUntil(() => !fixture.device.connected);
    await waitForPendingPackets();
    expect(mouse.connected).toBe(true);
  });

  test('a link that another program created earlier outlasts the start, a connection and close()', async () => {
    const { harness, adapter, central, setting } = await createFixture(fork, KERNEL_SOCKET_OPTIONS);
    const mouse = await harness.addDevice([]);
    await connectAsOtherProgram(adapter, mouse);
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    await central.close();
    await waitForPendingPackets();
    expect(mouse.connected).toBe(true);
  });

  test("another program's link to a device whose connect was cancelled earlier stays open", async () => {
    const { adapter, central, device, peripheral } = await createFixture(fork, KERNEL_SOCKET_OPTIONS);
    await central.find({ id: device.id });
    device.setInRange(false);
    const abortController = new AbortController();
    const connect = captureError(peripheral.connect({ signal: abortController.signal }));
    await waitUntil(() => adapter.initiating);
    abortController.abort();
    await Promise.all([connect, waitUntil(() => !adapter.initiating)]);
    await waitForPendingPackets();
    device.setInRange(true);
    await connectAsOtherProgram(adapter, device);
    expect(device.connected).toBe(true);
  });

  test("the pairing and encryption packets of another program's link do not crash the process", async () => {
    jest.spyOn(console, 'warn').mockImplementation();
    const { harness, adapter, noble, setting } = await createConnectedFixture(fork, KERNEL_SOCKET_OPTIONS);
    const mouse = await harness.addDevice([]);
    adapter.initiating = { peer: mouse.adapter.wireAddress, timing: Buffer.alloc(6) };
    await waitUntil(() => noble._bindings._gatts[0x41]?._currentCommand === null);
    const pairingResponse = Buffer.of(0x02, 0x41, 0x20, 11, 0, 7, 0, 6, 0, 0x02, 3, 0, 1, 16, 0, 1);
    const encryptionChange = Buffer.of(0x04, 0x08, 4, 0, 0x41, 0, 1);
    for (const packet of [pairingResponse, encryptionChange]) expect(() => adapter.emit('data', packet)).not.toThrow();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });
});

test('bleno on a fake kernel socket starts no socket for a link, and uses none after close()', async () => {
  const harness = createHciHarness();
  const { bleno, adapter } = harness.bleno({ kernelSocket: true });
  const manager = new PeripheralManagerProxy(new BlenoTransport({ bleno }));
  afterTest(() => manager.close());
  await manager.serve([createTestServer().server]);
  await manager.startAdvertising({ name: 'Pi' });
  const { central } = createCentral(harness, 'stoprocent');
  expect(await central.peripheral(adapter.id).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
  expect(harness.sockets.size).toBe(2);
  await manager.close();
  expect(harness.sockets.size).toBe(1); // The central's socket.
  expect(adapter.callsAfterClose).toEqual([]);
});
