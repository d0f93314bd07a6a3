import type { EventEmitter } from 'node:events';
import { GattServer } from 'blueproxy';
import { COMMAND, FORKS, type Fork, type StackOptions } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  createConnectedFixture,
  captureError,
  testProfile,
  createTestServer,
  defineTestCharacteristic,
  createFixture,
  createCentral,
  createHciHarness,
  useAdvancingFakeTimers,
  waitUntil,
} from './fixtures.ts';

/** Creates devices that the central has discovered, and moves the first `outOfRangeCount` of them out of range. */
async function createMultiDeviceFixture(
  fork: Fork,
  deviceCount: number,
  outOfRangeCount: number,
  options?: StackOptions,
) {
  const harness = createHciHarness();
  const { central, adapter } = createCentral(harness, fork, options);
  const devices = await Promise.all(
    Array.from({ length: deviceCount }, () => harness.addDevice(createTestServer().server)),
  );
  const peripherals = await Promise.all(devices.map(({ id }) => central.find({ id })));
  for (const device of devices.slice(0, outOfRangeCount)) device.setInRange(false);
  const isConnectingTo = (index: number) => adapter.initiating?.peer.equals(devices[index]!.adapter.wireAddress);
  return { harness, central, adapter, devices, peripherals, isConnectingTo };
}

describe.each(FORKS)('connections through @%s/noble', (fork) => {
  test('link loss during a read rejects it, and the next read reconnects', async () => {
    const { device, setting } = await createConnectedFixture(fork);
    device.onAtt = () => {
      device.dropLink();
      return 'ignore';
    };
    await expect(setting.read()).rejects.toMatchObject({ code: 'disconnected' });
    device.onAtt = undefined;
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('link loss rejects a write that is waiting for a controller buffer', async () => {
    const { device, value, noble } = await createConnectedFixture(fork, {
      linkTiming: { interval: 5 },
      adapter: { aclLength: 27 },
    });
    const write = captureError(value.write(new Uint8Array(244), { withResponse: false }));
    while (noble._bindings._hci._aclQueue.length === 0) await Promise.resolve();
    device.dropLink();
    expect(await write).toMatchObject({ code: 'disconnected' });
  });

  test('link loss during the MTU exchange fails the connect', async () => {
    const { device, peripheral } = await createFixture(fork);
    device.onAtt = (pdu) => {
      if (pdu[0] !== OPCODE.exchangeMtu) return undefined;
      device.dropLink();
      return 'ignore';
    };
    await expect(peripheral.connect({ timeout: 1500 })).rejects.toMatchObject({ code: 'connect-failed' });
  });

  test('aborting a connect while the MTU exchange has no response closes the link', async () => {
    const { device, peripheral } = await createFixture(fork);
    const abortController = new AbortController();
    device.onAtt = () => {
      abortController.abort();
      return 'ignore';
    };
    await expect(peripheral.connect({ signal: abortController.signal })).rejects.toMatchObject({ code: 'aborted' });
    await waitUntil(() => !device.connected);
  });

  test('disconnecting when already disconnected resolves', async () => {
    const { device, peripheral } = await createConnectedFixture(fork);
    device.dropLink();
    await waitUntil(() => peripheral.state === 'disconnected');
    await peripheral.disconnect();
    await peripheral.disconnect();
    expect(peripheral.state).toBe('disconnected');
  });

  test('an adapter restart rejects a read and a connect, and a subscription is restored afterwards', async () => {
    const { harness, central, adapter, device, server, value, setting } = await createConnectedFixture(fork);
    const values = await value.notifications();
    const absentDevice = await harness.addDevice(createTestServer().server);
    const absentPeripheral = await central.find({ id: absentDevice.id });
    absentDevice.setInRange(false);
    const connect = captureError(absentPeripheral.connect());
    await waitUntil(() => adapter.initiating);
    device.onAtt = () => {
      adapter.setPowered(false);
      return 'ignore';
    };
    await expect(setting.read()).rejects.toMatchObject({ code: expect.stringMatching(/disconnected|adapter-off/) });
    expect(await connect).toMatchObject({ code: 'adapter-off' });
    await expect(setting.read()).rejects.toMatchObject({
      code: 'adapter-off',
      message: expect.stringContaining('rfkill'),
    });

    device.onAtt = undefined;
    adapter.setPowered(true);
    await waitUntil(() => value.isNotifying);
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
  });

  test('a disconnect that the controller never confirms does not block the next connect', async () => {
    const { adapter, peripheral, setting } = await createConnectedFixture(fork);
    adapter.reset();
    useAdvancingFakeTimers();
    let isDisconnectSent = false;
    adapter.onCommand = (opcode) => {
      if (opcode !== COMMAND.disconnect) return undefined;
      isDisconnectSent = true;
      return 'ignore';
    };
    const disconnect = peripheral.disconnect();
    await waitUntil(() => isDisconnectSent);
    jest.advanceTimersByTime(5000);
    await disconnect;
    adapter.onCommand = undefined;
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('a connect that times out or is aborted is cancelled in the controller, and another device connects', async () => {
    const { adapter, devices, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 2, 1);
    await expect(peripherals[0]!.connect({ timeout: 200 })).rejects.toMatchObject({ code: 'timeout' });
    await waitUntil(() => !adapter.initiating);
    const abortController = new AbortController();
    const connect = captureError(peripherals[0]!.connect({ signal: abortController.signal }));
    await waitUntil(() => isConnectingTo(0));
    abortController.abort();
    expect(await connect).toMatchObject({ code: 'aborted' });
    await waitUntil(() => !adapter.initiating);
    devices[0]!.setInRange(true);
    await peripherals[1]!.connect();
    expect(devices.map((device) => device.connected)).toEqual([false, true]);
  });

  test.each([COMMAND.reset, COMMAND.createConnection])(
    'an abort while HCI command %d is sent leaves no pending connection in the controller',
    async (opcode) => {
      const { adapter, peripherals } = await createMultiDeviceFixture(fork, 2, 1);
      const abortController = new AbortController();
      // Only @stoprocent/noble resets the controller before it connects.
      adapter.onCommand = (sentOpcode) => {
        if (sentOpcode === opcode || sentOpcode === COMMAND.createConnection) abortController.abort();
      };
      await expect(peripherals[0]!.connect({ signal: abortController.signal })).rejects.toMatchObject({
        code: 'aborted',
      });
      await peripherals[1]!.connect();
      expect(adapter.initiating).toBeUndefined();
    },
  );

  test('a link that is established after its connect was aborted is closed', async () => {
    const { adapter, devices, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 1, 1);
    let cancelCount = 0;
    adapter.onCommand = (opcode) => {
      if (opcode !== COMMAND.cancelConnection) return undefined;
      cancelCount++;
      return 'ignore';
    };
    const abortController = new AbortController();
    const connect = captureError(peripherals[0]!.connect({ signal: abortController.signal }));
    await waitUntil(() => isConnectingTo(0));
    abortController.abort();
    await Promise.all([connect, waitUntil(() => cancelCount > 10)]);
    devices[0]!.setInRange(true);
    await waitUntil(() => adapter.lastLink && !devices[0]!.connected);
    expect(peripherals[0]!.state).toBe('disconnected');
  });

  test('out-of-range devices share time slices with one in range, and connect when they return', async () => {
    const { devices, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 4, 3);
    const pendingConnects = peripherals.slice(0, 3).map((peripheral) => peripheral.connect());
    await waitUntil(() => isConnectingTo(0));
    expect(await peripherals[3]!.characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    expect(peripherals.map(({ state }) => state)).toEqual(['connecting', 'connecting', 'connecting', 'connected']);
    for (const device of devices) device.setInRange(true);
    await Promise.all(pendingConnects);
  });

  test('a connect to an out-of-range device does not block the scan for another device', async () => {
    const { harness, central, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 1, 1);
    void captureError(peripherals[0]!.connect());
    await waitUntil(() => isConnectingTo(0));
    const newDevice = await harness.addDevice(createTestServer().server);
    expect(await central.peripheral(newDevice.id).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    expect(peripherals[0]!.state).toBe('connecting');
  });

  test('cancelling a queued connect does not affect the active connect to another device', async () => {
    const { devices, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 2, 2);
    const first = peripherals[0]!.connect();
    await waitUntil(() => isConnectingTo(0));
    await expect(peripherals[1]!.connect({ timeout: 20 })).rejects.toMatchObject({ code: 'timeout' });
    devices[0]!.setInRange(true);
    await first;
    expect(devices[0]!.connected).toBe(true);
  });

  test('of nine connects on an adapter with five slots, five read and four reject with connection-limit', async () => {
    const { peripherals } = await createMultiDeviceFixture(fork, 9, 0, { maxConnections: 5 });
    const results = await Promise.allSettled(
      peripherals.map((peripheral) => peripheral.characteristic(testProfile.setting).read()),
    );
    expect(results.filter((result) => result.status === 'fulfilled')).toMatchObject(
      Array(5).fill({ value: SAMPLE_BYTES }),
    );
    expect(results.filter((result) => result.status === 'rejected')).toMatchObject(
      Array(4).fill({ reason: { code: 'connection-limit' } }),
    );
    const rejectedPeripherals = peripherals.filter(({ state }) => state === 'disconnected');
    expect(rejectedPeripherals).toHaveLength(4);
    await peripherals.find(({ state }) => state === 'connected')!.disconnect();
    await rejectedPeripherals[0]!.connect();
  });

  test('a saved id connects without a scan by the application, and an unknown id is peripheral-not-found', async () => {
    const { central, device } = await createFixture(fork);
    const savedId = device.adapter.options.address.toUpperCase();
    expect(await central.peripheral(savedId).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    const unknownPeripheral = central.peripheral('0a:0b:0c:0d:0e:0f');
    await expect(unknownPeripheral.connect({ timeout: 300 })).rejects.toMatchObject({ code: 'peripheral-not-found' });
  });

  test('a device that restarts with different firmware is discovered again', async () => {
    const { device, peripheral, setting } = await createConnectedFixture(fork);
    device.dropLink();
    await waitUntil(() => peripheral.state === 'disconnected');
    const added = defineTestCharacteristic(0xfff8, 'read');
    await device.manager.serve([new GattServer({ added }, { added: { value: SAMPLE_BYTES } })]);
    expect(await peripheral.characteristic(added).read()).toEqual(SAMPLE_BYTES);
    await expect(setting.read()).rejects.toMatchObject({ code: 'characteristic-not-found' });
  });

  test('forty reconnects add no listener, and a notification is then delivered once', async () => {
    const { noble, device, peripheral: proxy, server, value, setting } = await createConnectedFixture(fork);
    const received: number[] = [];
    await value.subscribe((bytes) => received.push(bytes[0]!));
    const reconnect = async () => {
      const disconnected = new Promise((resolve) => proxy.once('disconnect', resolve));
      device.dropLink();
      await disconnected;
      await waitUntil(() => value.isNotifying);
    };
    const countListeners = () => {
      const { _bindings: bindings, _peripherals: peripherals } = noble;
      const peripheral = peripherals[device.id] ?? peripherals.get(device.id);
      const emitters: EventEmitter[] = [process, noble, bindings, bindings._hci, bindings._hci._socket, peripheral];
      return emitters.map((emitter) =>
        emitter.eventNames().reduce((sum, name) => sum + emitter.listenerCount(name), 0),
      );
    };
    const before = countListeners();
    for (let i = 0; i < 40; i++) await reconnect();
    expect(countListeners()).toEqual(before);
    await server.update('value', Uint8Array.of(0x2a));
    await setting.read();
    expect(received).toEqual([0x2a]);
  });

  test('close() during a connect cancels it and stops the socket', async () => {
    const { harness, central, adapter, peripherals, isConnectingTo } = await createMultiDeviceFixture(fork, 1, 1);
    const connect = captureError(peripherals[0]!.connect());
    await waitUntil(() => isConnectingTo(0));
    await central.close();
    expect(await connect).toMatchObject({ code: 'closed' });
    expect([adapter.initiating, adapter.scan, harness.sockets.size]).toEqual([undefined, undefined, 0]);
  });
});
