import { GattServer, codecs, defineCharacteristic, framings, uuid } from 'blueproxy';
import { FORKS } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  createConnectedFixture,
  createByteSequence,
  testProfile,
  defineTestCharacteristic,
  createFixture,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

describe.each(FORKS)('values through @%s/noble', (fork) => {
  test.each([
    [23, 20],
    [247, 244],
    [517, 512],
  ])(
    'with a device MTU of %d, %d bytes fit in a packet from the start, and long values are complete',
    async (mtu, maxLength) => {
      const { peripheral, value, written } = await createFixture(fork, { device: { mtu } });
      await peripheral.connect();
      expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(maxLength);
      await value.write(createByteSequence(maxLength), { withResponse: false });
      for (const length of [0, maxLength - 1, maxLength, Math.min(maxLength + 2, 512), 500, 512]) {
        await value.write(createByteSequence(length));
        expect(await value.read()).toEqual(createByteSequence(length));
      }
      expect(written[0]).toHaveLength(maxLength);
    },
  );

  test('a write that does not fit is too-long, and nothing is sent', async () => {
    const { value, setting, written } = await createConnectedFixture(fork);
    await expect(value.write(createByteSequence(245), { withResponse: false })).rejects.toMatchObject({
      code: 'too-long',
    });
    await expect(value.write(createByteSequence(600))).rejects.toMatchObject({ code: 'too-long' });
    await expect(setting.descriptor(0x2901).write(createByteSequence(245))).rejects.toMatchObject({ code: 'too-long' });
    await setting.read();
    expect(written).toEqual([]);
  });

  test('a plain Uint8Array can be written, and a view writes only its own bytes', async () => {
    const { value, written } = await createConnectedFixture(fork);
    await value.write(createByteSequence(100).subarray(20, 23));
    expect(written).toEqual([[20, 21, 22]]);
  });

  test('with a concurrent read, write and read, the second read returns the written value', async () => {
    const { value } = await createConnectedFixture(fork);
    const [before, , after] = await Promise.all([value.read(), value.write(SAMPLE_BYTES), value.read()]);
    expect([before, after]).toEqual([Uint8Array.of(1), SAMPLE_BYTES]);
  });

  test('of two concurrent writes, only the one that gets an error response rejects', async () => {
    const { device, value } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => (pdu[3] === 2 ? { attError: 0x80 } : undefined);
    const results = await Promise.allSettled([value.write(Uint8Array.of(1)), value.write(Uint8Array.of(2))]);
    expect(results).toMatchObject([{ status: 'fulfilled' }, { reason: { attCode: 0x80 } }]);
  });

  test('two concurrent discoveries each return their own service', async () => {
    const battery = defineCharacteristic({ service: 0x180f, uuid: 0x2a19, properties: ['read'], codec: codecs.uint8 });
    const harness = createHciHarness();
    const server = new GattServer(
      { battery, ...testProfile },
      { battery: { value: 87 }, setting: { value: SAMPLE_BYTES } },
    );
    const peripheral = createCentral(harness, fork).central.peripheral((await harness.addDevice(server)).id);
    const reads = [peripheral.characteristic(battery).read(), peripheral.characteristic(testProfile.setting).read()];
    expect(await Promise.all(reads)).toEqual([87, SAMPLE_BYTES]);
  });

  test('two concurrent subscriptions both receive a notification, and neither receives a read', async () => {
    const { value, server } = await createFixture(fork);
    const streams = await Promise.all([value.notifications(), value.notifications()]);
    await value.read();
    await server.update('value', SAMPLE_BYTES);
    for (const stream of streams) expect((await stream.next()).value).toEqual(SAMPLE_BYTES);
  });

  test('an indication is confirmed while the write that caused it is still pending', async () => {
    const harness = createHciHarness();
    const server: GattServer<typeof testProfile> = new GattServer(testProfile, {
      alert: { write: (bytes) => server.update('alert', bytes) },
    });
    const peripheral = createCentral(harness, fork).central.peripheral((await harness.addDevice(server)).id);
    const controlPoint = peripheral.channel({ write: testProfile.alert, notify: testProfile.alert });
    expect(await controlPoint.request(SAMPLE_BYTES)).toEqual(SAMPLE_BYTES);
    expect(await controlPoint.request(createByteSequence(3))).toEqual(createByteSequence(3));
  });

  test.each([0, 5])(
    '500 writes without response all arrive before a disconnect, at an interval of %d ms',
    async (interval) => {
      const { peripheral, value, written } = await createConnectedFixture(fork, {
        linkTiming: { interval, packetsPerEvent: 6 },
      });
      for (let i = 0; i < 500; i++) await value.write(Uint8Array.of(i, i >> 8), { withResponse: false });
      await peripheral.disconnect();
      await waitUntil(() => written.length === 500);
      expect(written.map(([low, high]) => low! + 256 * high!)).toEqual([...Array(500).keys()]);
    },
  );

  test.each([
    [23, 100],
    [247, 9],
  ])(
    '2000 bytes at MTU %d pass through four buffers as %d packets, without a backlog in noble',
    async (mtu, packetCount) => {
      const options = { linkTiming: { interval: 2 }, adapter: { aclBuffers: 4 }, device: { mtu } };
      const { peripheral, written, noble } = await createConnectedFixture(fork, options);
      const channel = peripheral.channel({
        write: defineTestCharacteristic(0xfff1, 'writeWithoutResponse'),
        framing: framings.raw,
      });
      const backlogs: number[] = [];
      await channel.send(createByteSequence(2000), {
        onProgress: () => backlogs.push(noble._bindings._hci._aclQueue.length),
      });
      await waitUntil(() => written.length === packetCount);
      expect(written.flat()).toEqual([...createByteSequence(2000)]);
      expect(Math.max(...backlogs)).toBe(0);
    },
  );

  test('UUID 0x00AB keeps its leading zeros, in a scan and in discovery', async () => {
    const small = defineCharacteristic({ service: 0x00ab, uuid: 0x000c, properties: ['read'] });
    const harness = createHciHarness();
    await harness.addDevice(new GattServer({ small }, { small: { value: SAMPLE_BYTES } }), { services: [0x00ab] });
    const peripheral = await createCentral(harness, fork).central.find({ services: ['00ab'] });
    expect(await peripheral.characteristic(small).read()).toEqual(SAMPLE_BYTES);
    expect((await peripheral.discover()).at(-1)?.uuid).toBe(uuid(0xab));
  });

  test('characteristics and services with duplicate UUIDs read, write and notify independently', async () => {
    const defineProbe = (serviceIndex: number, index: number) =>
      defineCharacteristic({ ...defineTestCharacteristic(0x2a6e, 'read', 'write', 'notify'), serviceIndex, index });
    const profile = { a: defineProbe(0, 0), b: defineProbe(0, 1), c: defineProbe(1, 0), d: defineProbe(1, 1) };
    const names = ['a', 'b', 'c', 'd'] as const;
    const server = new GattServer(profile);
    const harness = createHciHarness();
    const peripheral = createCentral(harness, fork).central.peripheral((await harness.addDevice(server)).id);
    const probes = peripheral.profile(profile);
    const received: string[] = [];
    for (const [i, name] of names.entries()) {
      await probes[name].write(createByteSequence(300 + i));
      await probes[name].subscribe((bytes) => received.push(`${name}${bytes[0]}`));
    }
    for (const [i, name] of names.entries()) {
      expect(await probes[name].read()).toEqual(createByteSequence(300 + i));
      await server.update(name, Uint8Array.of(i));
    }
    await waitUntil(() => received.length >= 4);
    expect(received).toEqual(['a0', 'b1', 'c2', 'd3']);
    expect((await peripheral.discover()).slice(2).map((service) => service.characteristics.length)).toEqual([2, 2]);
  });

  test('descriptors are listed, read and written, and a characteristic may have none', async () => {
    const { peripheral, setting } = await createFixture(fork);
    const table = await peripheral.discover();
    expect(table[1]?.characteristics[0]?.descriptors).toEqual([]);
    expect(table.at(-1)?.characteristics[1]?.descriptors).toEqual([uuid(0x2901)]);
    await setting.descriptor(0x2901).write(SAMPLE_BYTES);
    expect(await setting.descriptor(0x2901).read()).toEqual(SAMPLE_BYTES);
  });

  test('descriptors with duplicate UUIDs are unsupported', async () => {
    const { device, setting } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => {
      if (pdu[0] !== OPCODE.findInformation) return undefined;
      const entry = [pdu[3]!, pdu[4]!, 0x04, 0x29];
      return { responses: [Uint8Array.of(0x05, 1, ...entry, ...entry)] };
    };
    await expect(setting.descriptor(0x2904).read()).rejects.toMatchObject({ code: 'unsupported' });
  });

  test('after each of two Service Changed indications, the new services are used and subscriptions are restored', async () => {
    const { device, peripheral, value, setting } = await createConnectedFixture(fork);
    const warn = jest.spyOn(console, 'warn');
    const values = await value.notifications();
    for (const added of [defineTestCharacteristic(0xfff8, 'read'), defineTestCharacteristic(0xfff9, 'read')]) {
      const server: GattServer = new GattServer(
        { added, value: testProfile.value },
        {
          added: { value: SAMPLE_BYTES },
          value: { subscribed: (isEnabled) => isEnabled && server.update('value', createByteSequence(2)) },
        },
      );
      await device.manager.serve([server]);
      expect((await values.next()).value).toEqual(createByteSequence(2));
      expect(await peripheral.characteristic(added).read()).toEqual(SAMPLE_BYTES);
      await expect(setting.read()).rejects.toMatchObject({ code: 'characteristic-not-found' });
    }
    expect(warn).not.toHaveBeenCalled();
  });

  test("the application can subscribe to and unsubscribe from Service Changed without affecting the transport's subscription", async () => {
    const { device, peripheral, setting } = await createFixture(fork);
    const serviceChanged = defineCharacteristic({ service: 0x1801, uuid: 0x2a05, properties: ['indicate'] });
    const onServicesChanged = jest.fn();
    const onValue = jest.fn();
    const subscription = await peripheral
      .on('servicesChanged', onServicesChanged)
      .characteristic(serviceChanged)
      .subscribe(onValue);
    await setting.read();
    await subscription.unsubscribe();
    expect(device.signalServicesChanged()).toBe(true);
    await waitUntil(() => onServicesChanged.mock.calls.length === 1);
    await peripheral.characteristic(serviceChanged).subscribe(onValue);
    device.signalServicesChanged();
    await waitUntil(() => onServicesChanged.mock.calls.length === 2);
    expect(onValue).toHaveBeenCalledTimes(1);
  });

  test('a proxy from before a full discovery or a reconnect still works', async () => {
    const { peripheral, setting } = await createConnectedFixture(fork);
    await peripheral.discover();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    await peripheral.disconnect();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('the RSSI can be read, and 127 is unsupported rather than a measurement', async () => {
    const { peripheral, device } = await createConnectedFixture(fork, { device: { rssi: -71 } });
    expect(await peripheral.readRssi()).toBe(-71);
    device.adapter.rssi = 127;
    await expect(peripheral.readRssi()).rejects.toMatchObject({ code: 'unsupported' });
  });

  test('a rejected Read RSSI command is unsupported rather than 0 dBm', async () => {
    const { peripheral, adapter } = await createConnectedFixture(fork);
    adapter.onCommand = () => {
      adapter.event(0x0e, 1, [0x05, 0x14], 0x0c, [0x40, 0], 0);
      return 'ignore';
    };
    await expect(peripheral.readRssi()).rejects.toMatchObject({ code: 'unsupported' });
    adapter.onCommand = undefined;
  });
});
