import { AttError, GattServer, PeripheralManagerProxy, type Session, uuid } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { BlenoTransport } from 'blueproxy/noble';
import { COMMAND, FORKS, type Fork, type LinkTiming, STATUS, type StackOptions } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  afterTest,
  createByteSequence,
  captureError,
  testProfile,
  createTestServer,
  defineTestCharacteristic,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

function createManager(options?: StackOptions, linkTiming?: Partial<LinkTiming>) {
  const harness = createHciHarness(linkTiming);
  const { bleno, adapter } = harness.bleno(options);
  const manager = new PeripheralManagerProxy(new BlenoTransport({ bleno }));
  afterTest(() => manager.close());
  return { harness, manager, adapter, bleno: bleno as any };
}

async function createServingFixture(
  server: GattServer<any>,
  options: { fork?: Fork; linkTiming?: Partial<LinkTiming>; bleno?: StackOptions } = {},
) {
  const remote = createManager(options.bleno, options.linkTiming);
  await remote.manager.serve([server]);
  await remote.manager.startAdvertising({ name: 'Pi' });
  const { central, adapter: centralAdapter } = createCentral(remote.harness, options.fork ?? 'stoprocent');
  const peripheral = central.peripheral(remote.adapter.id);
  return { ...remote, central, centralAdapter, peripheral, ...peripheral.profile(testProfile) };
}

describe('BlenoTransport', () => {
  test.each(FORKS)('serves a lock that opens through @%s/noble only with the correct secret', async (fork) => {
    const key = createByteSequence(32);
    for (const [secret, wrongSecret] of [
      [{ password: 'sesame' }, { password: 'guess' }],
      [{ key }, { key: key.toReversed() }],
    ] as const) {
      const server = new LockServer({ ...secret, link: 'uart' });
      const { peripheral } = await createServingFixture(server, { fork });
      await expect(new LockProxy(peripheral, wrongSecret).open()).rejects.toMatchObject({ code: 'wrong-secret' });
      expect(server.isOpen).toBe(false);
      await new LockProxy(peripheral, secret).open();
      expect(server.isOpen).toBe(true);
    }
  });

  test('a long read returns one value even if it changes between parts, and a long write is reassembled', async () => {
    let readCount = 0;
    const written: Uint8Array[] = [];
    const read = () => new Uint8Array(512).fill(++readCount);
    const { value } = await createServingFixture(
      new GattServer(testProfile, { value: { read, write: (bytes) => written.push(bytes) } }),
    );
    expect([await value.read(), await value.read()]).toEqual(
      [1, 2].map((fillByte) => new Uint8Array(512).fill(fillByte)),
    );
    await value.write(createByteSequence(512));
    expect(written).toEqual([createByteSequence(512)]);
  });

  test('descriptors can be read and written, and their handlers can reject', async () => {
    const rejectWrite = () => Promise.reject(new AttError(0x81));
    const descriptors = { 2901: { value: createByteSequence(300) }, 2904: { write: rejectWrite } };
    const { value } = await createServingFixture(new GattServer(testProfile, { value: { descriptors } }));
    expect(await value.descriptor(0x2901).read()).toEqual(createByteSequence(300));
    await value.descriptor(0x2901).write(SAMPLE_BYTES);
    expect(await value.descriptor(0x2901).read()).toEqual(SAMPLE_BYTES);
    await expect(value.descriptor(0x2904).write(SAMPLE_BYTES)).rejects.toMatchObject({ attCode: 0x81 });
  });

  test('a session has its id and MTU, and a response after its end is discarded', async () => {
    const pending: { session: Session; resolve(bytes: Uint8Array<ArrayBuffer>): void }[] = [];
    const read = (session: Session) =>
      new Promise<Uint8Array<ArrayBuffer>>((resolve) => pending.push({ session, resolve }));
    const { value, adapter, centralAdapter } = await createServingFixture(
      new GattServer(testProfile, { value: { read } }),
    );
    const first = captureError(value.read());
    await waitUntil(() => pending[0]);
    expect(pending[0]!.session).toMatchObject({ id: centralAdapter.id, mtu: 256 });
    adapter.dropLinks();
    await first;
    const second = value.read();
    await waitUntil(() => pending[1]);
    expect(pending.map(({ session }) => session.signal.aborted)).toEqual([true, false]);
    pending.forEach(({ resolve }, index) => resolve(Uint8Array.of(index)));
    expect(await second).toEqual(Uint8Array.of(1));
  });

  test('awaited notifications do not accumulate in bleno, and are all delivered if close() follows immediately', async () => {
    const { server } = createTestServer();
    const { value, bleno, manager } = await createServingFixture(server, { linkTiming: { interval: 2 } });
    const received: number[] = [];
    await value.subscribe(([byte]) => received.push(byte!), { onError: () => {} });
    let maxBacklog = 0;
    for (const byte of createByteSequence(200)) {
      await server.update('value', Uint8Array.of(byte));
      maxBacklog = Math.max(maxBacklog, bleno._bindings._hci._aclOutQueue.length);
    }
    await manager.close();
    await waitUntil(() => received.length === 200);
    expect([maxBacklog, received]).toEqual([0, [...createByteSequence(200)]]);
  });

  test('each indication is sent only after the previous one is confirmed', async () => {
    const { server } = createTestServer();
    const { alert, adapter } = await createServingFixture(server);
    const values = await alert.notifications();
    const opcodes: number[] = [];
    adapter.onAttOut = ([opcode]) => {
      if (opcode === OPCODE.indication) opcodes.push(opcode);
    };
    adapter.onAttIn = ([opcode]) => {
      if (opcode === OPCODE.confirmation) opcodes.push(opcode);
      return false;
    };
    await Promise.all([0, 1, 2].map((byte) => server.update('alert', Uint8Array.of(byte))));
    for (const byte of [0, 1, 2]) expect((await values.next()).value).toEqual(Uint8Array.of(byte));
    expect(opcodes.slice(0, 5)).toEqual([
      OPCODE.indication,
      OPCODE.confirmation,
      OPCODE.indication,
      OPCODE.confirmation,
      OPCODE.indication,
    ]);
  });

  test('two centrals are served concurrently, each with its own subscription', async () => {
    const { server } = createTestServer();
    const { harness, adapter, value } = await createServingFixture(server);
    const second = createCentral(harness, 'abandonware')
      .central.peripheral(adapter.id)
      .characteristic(testProfile.value);
    const [unsubscribedStream, activeStream] = [await value.notifications(), await second.notifications()];
    await unsubscribedStream.unsubscribe();
    await server.update('value', SAMPLE_BYTES);
    expect((await activeStream.next()).value).toEqual(SAMPLE_BYTES);
    expect(await value.read()).toEqual(SAMPLE_BYTES);
  });

  test('a second serve() disconnects centrals, which then discover the new services', async () => {
    const { manager, peripheral, setting } = await createServingFixture(createTestServer().server);
    await setting.read();
    const added = defineTestCharacteristic(0xfff8, 'read');
    await manager.serve([new GattServer({ added }, { added: { value: SAMPLE_BYTES } })]);
    await waitUntil(() => peripheral.state === 'disconnected');
    expect(await peripheral.characteristic(added).read()).toEqual(SAMPLE_BYTES);
    await expect(setting.read()).rejects.toMatchObject({ code: 'characteristic-not-found' });
  });

  test('truncated packets get an error response or are dropped', async () => {
    const { setting, centralAdapter } = await createServingFixture(createTestServer().server);
    await setting.read();
    await setting.read();
    const responses: number[][] = [];
    centralAdapter.onAttIn = (pdu) => {
      responses.push([...pdu]);
      return false;
    };
    const link = centralAdapter.lastLink!;
    link.inject(link.central, Uint8Array.of(OPCODE.read));
    link.inject(link.central, Uint8Array.of(0x03), 6);
    await waitUntil(() => responses[0]);
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect(responses[0]).toEqual([OPCODE.error, OPCODE.read, 0, 0, 0x04]);
  });

  test('an adapter restart ends the sessions, and serving and advertising resume afterwards', async () => {
    const subscribed = jest.fn();
    const { adapter, manager, value } = await createServingFixture(
      new GattServer(testProfile, { value: { value: SAMPLE_BYTES, subscribed } }),
    );
    await value.notifications();
    adapter.setPowered(false);
    await waitUntil(() => manager.state === 'poweredOff');
    expect(subscribed).toHaveBeenLastCalledWith(false, expect.anything());
    adapter.setPowered(true);
    await waitUntil(() => value.isNotifying);
    expect(await value.read()).toEqual(SAMPLE_BYTES);
  });

  test('close() ends the links and the advertising, stops the sockets and removes the process listeners', async () => {
    const countListeners = () => [process.listenerCount('SIGINT'), process.listenerCount('exit')];
    const before = countListeners();
    const { harness, manager, adapter, central, setting } = await createServingFixture(createTestServer().server);
    await setting.read();
    await manager.close();
    expect([adapter.links, adapter.advertising]).toEqual([[], false]);
    await central.close();
    expect([harness.sockets.size, countListeners()]).toEqual([0, before]);
  });

  test.each([
    ['no-permission', 'permission-denied', 'setcap'],
    ['no-adapter', 'adapter-unavailable', 'bluetoothctl list'],
    ['no-bluetooth', 'adapter-unavailable', 'bluetoothctl list'],
  ] as const)('with the fault %s, the first call rejects with %s', async (fault, code, hint) => {
    const { manager } = createManager({ fault });
    await expect(manager.serve([])).rejects.toMatchObject({ code, message: expect.stringContaining(hint) });
  });

  test('if a private member is missing, the first call rejects with the supported versions, and starts no socket', async () => {
    const { harness, manager } = createManager({ rename: '_aclOutQueue' });
    const message = expect.stringMatching(/_aclOutQueue.*@stoprocent\/bleno 0\.13/);
    await expect(manager.serve([])).rejects.toMatchObject({ code: 'adapter-unavailable', message });
    expect([manager.state, harness.sockets.size]).toEqual(['unsupported', 0]);
  });

  test('the macOS binding is unsupported, because it never reports that a central has disconnected', async () => {
    const bleno = { _bindings: new (class BlenoMac {})(), on() {}, setServices() {} };
    const manager = new PeripheralManagerProxy(new BlenoTransport({ bleno }));
    await expect(manager.serve([])).rejects.toMatchObject({ code: 'unsupported' });
  });
});

describe('advertising through BlenoTransport', () => {
  const longUuids = ['7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21', '7d0a0002-5c3e-4f0b-9a57-3c1f6f0e8b21'];

  test('fills the advertising packet and the scan response, and sets Device Name to the advertised name', async () => {
    const { harness, manager, adapter } = createManager();
    const advertisement = {
      name: 'Küchenwaage',
      services: longUuids,
      manufacturerData: new Map([[0xffff, createByteSequence(6)]]),
    };
    await expect(manager.startAdvertising(advertisement)).rejects.toMatchObject({ code: 'too-long' });
    advertisement.name = 'Küchenwaag';
    await manager.startAdvertising(advertisement);
    expect([adapter.advertisingData.length, adapter.scanResponse.length]).toEqual([31, 31]);
    const value = (await (await createCentral(harness, 'abandonware').central.scan()).next()).value!;
    expect(value.advertisement).toMatchObject(advertisement);
    const name = await value.peripheral
      .characteristic({ ...defineTestCharacteristic(0x2a00, 'read'), service: uuid(0x1800) })
      .read();
    expect(Buffer.from(name).toString()).toBe('Küchenwaag');
  });

  test.each([30, 53])('sends a name of %d bytes as a Shortened Local Name', async (length) => {
    const { manager, adapter } = createManager();
    await manager.startAdvertising({ name: 'x'.repeat(length) });
    expect([...adapter.scanResponse]).toEqual([30, 0x08, ...Buffer.from('x'.repeat(29))]);
  });

  test('rejects an advertisement that does not fit, and keeps the previous one', async () => {
    const { manager, adapter } = createManager();
    await manager.startAdvertising({ name: 'Pi' });
    const message = expect.stringContaining('the name takes 62');
    await expect(manager.startAdvertising({ name: 'x'.repeat(60) })).rejects.toMatchObject({
      code: 'too-long',
      message,
    });
    expect([adapter.advertising, adapter.advertisingData.toString()]).toEqual([true, expect.stringMatching(/Pi$/)]);
  });

  test('replaces and stops an advertisement on a controller that rejects a second start', async () => {
    const { manager, adapter } = createManager();
    adapter.onCommand = (opcode, [isEnabled]) =>
      opcode === COMMAND.advertisingEnable && isEnabled && adapter.advertising ? STATUS.disallowed : undefined;
    await manager.startAdvertising({ name: 'One' });
    await manager.startAdvertising({ name: 'Two' });
    expect(adapter.advertisingData.toString()).toMatch(/Two$/);
    await manager.stopAdvertising();
    expect(adapter.advertising).toBe(false);
  });

  test('rejects if the controller rejects the command', async () => {
    const { manager, adapter } = createManager();
    adapter.onCommand = (opcode, [isEnabled]) =>
      opcode === COMMAND.advertisingEnable && isEnabled ? STATUS.disallowed : undefined;
    await expect(manager.startAdvertising({ name: 'Pi' })).rejects.toMatchObject({ code: 'refused' });
    expect(manager.isAdvertising).toBe(false);
  });
});

describe("BlenoTransport's sessions", () => {
  test('an AttError from a subscribed handler rejects the subscription, and a later subscription succeeds', async () => {
    let isOpen = false;
    const subscribed = (isEnabled: boolean) => {
      if (isEnabled && !isOpen) throw new AttError(0x81);
    };
    const server = new GattServer(testProfile, { value: { subscribed } });
    const { value } = await createServingFixture(server);
    await expect(value.notifications()).rejects.toMatchObject({ code: 'refused', attCode: 0x81 });
    isOpen = true;
    const values = await value.notifications();
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
  });

  test.each([
    ['notify', OPCODE.notification],
    ['indicate', OPCODE.indication],
  ] as const)(
    'a central that enables %s receives that type from a characteristic that supports both',
    async (updateType, opcode) => {
      const server = new GattServer({ both: defineTestCharacteristic(0xfff1, 'notify', 'indicate') });
      const { peripheral, centralAdapter } = await createServingFixture(server);
      const values = await peripheral.characteristic(defineTestCharacteristic(0xfff1, updateType)).notifications();
      const opcodes: number[] = [];
      centralAdapter.onAttIn = (pdu) => {
        opcodes.push(pdu[0]!);
        return false;
      };
      for (const length of [1, 2]) {
        await server.update('both', createByteSequence(length));
        expect((await values.next()).value).toEqual(createByteSequence(length));
      }
      expect(opcodes.filter((receivedOpcode) => receivedOpcode >= OPCODE.notification)).toEqual([opcode, opcode]);
    },
  );

  test('disconnect() disconnects only that central, after the response to the write that called it', async () => {
    const server = new GattServer(testProfile, { setting: { write: (_, session) => session.disconnect!() } });
    const { harness, adapter, peripheral, setting } = await createServingFixture(server, { bleno: { firstHandle: 0 } });
    await peripheral.connect();
    await createCentral(harness, 'abandonware', { firstHandle: 0 }).central.peripheral(adapter.id).connect();
    await setting.write(SAMPLE_BYTES);
    await peripheral.waitForDisconnect();
    expect([...adapter.ends.keys()]).toEqual([1]);
  });

  test('an encrypted link grants access to attributes that require encryption, but not authentication', async () => {
    const server = new GattServer(testProfile, {
      value: { value: SAMPLE_BYTES, security: 'encrypted' },
      setting: { value: SAMPLE_BYTES, security: 'authenticated' },
    });
    const { value, setting, adapter, centralAdapter } = await createServingFixture(server);
    await expect(value.read()).rejects.toMatchObject({ code: 'pairing-required' }); // The Pairing Request gets Pairing Failed.
    for (const controller of [adapter, centralAdapter]) controller.event(0x08, STATUS.ok, [0x40, 0], 1); // Encryption Change, as after the kernel has paired.
    expect(await value.read()).toEqual(SAMPLE_BYTES);
    await expect(setting.read()).rejects.toMatchObject({ code: 'pairing-required' });
  });
});
