import { GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { FORKS } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  createByteSequence,
  testProfile,
  createTestServer,
  defineTestCharacteristic,
  createAttFixture,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

const battery = defineCharacteristic({ service: 0x180f, uuid: 0x2a19, properties: ['read'], codec: codecs.uint8 });
const createBatteryServer = () => new GattServer({ battery }, { battery: { value: 87 } });
const isError = (response: Buffer) => response[0] === OPCODE.error;
const createErrorResponse = (request: Buffer, attCode: number) => [
  OPCODE.error,
  request[0]!,
  request[1]!,
  request[2]!,
  attCode,
];

describe.each(FORKS)('subscribing through @%s/noble', (fork) => {
  test('without a CCCD, writes nothing and delivers values until the unsubscribe', async () => {
    const button = defineCharacteristic({ service: 0xffe0, uuid: 0xffe1, properties: ['notify'] });
    const servers = [new GattServer({ button }), createBatteryServer()];
    const { peripheral, device } = await createAttFixture(fork, servers, { configuration: 'none' });
    const received: number[] = [];
    const subscription = await peripheral.characteristic(button).subscribe((bytes) => received.push(bytes[0]!));
    device.sendValue(0xffe1, 1);
    await waitUntil(() => received.length > 0);
    await subscription.unsubscribe();
    device.sendValue(0xffe1, 2);
    await peripheral.characteristic(battery).read();
    expect([received, device.requests.filter((pdu) => pdu[0] === OPCODE.write)]).toEqual([[1], []]);
  });

  test('writes two bytes to a CCCD that reads as one byte, and delivers values', async () => {
    const { server } = createTestServer();
    const { value, device } = await createAttFixture(fork, server);
    device.overrideResponse = (request, response) => request[0] === OPCODE.read && response.subarray(0, 2);
    const values = await value.notifications();
    await server.update('value', SAMPLE_BYTES);
    expect([(await values.next()).value, device.getCccdWrites(0xfff1)]).toEqual([SAMPLE_BYTES, ['0100']]);
  });

  test('finds a CCCD after descriptors with 128-bit UUIDs, across several responses', async () => {
    const descriptors = {
      '7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21': { value: SAMPLE_BYTES },
      2901: { value: SAMPLE_BYTES },
    };
    const server = new GattServer(testProfile, { value: { descriptors } });
    const { value, device } = await createAttFixture(fork, server, { configuration: 'last', mtu: 23 });
    await value.notifications();
    expect(device.getCccdWrites(0xfff1)).toEqual(['0100']);
  });

  test.each([
    [['indicate'], '0200'],
    [['notify'], '0100'],
    [['notify', 'indicate'], '0100'],
  ] as const)(
    'if a characteristic supports both update types, a definition with %j writes %s',
    async (properties, hex) => {
      const server = new GattServer({ both: defineTestCharacteristic(0xfff1, 'notify', 'indicate') });
      const { peripheral, device } = await createAttFixture(fork, server);
      const values = await peripheral.characteristic(defineTestCharacteristic(0xfff1, ...properties)).notifications();
      await server.update('both', SAMPLE_BYTES);
      expect([(await values.next()).value, device.getCccdWrites(0xfff1)]).toEqual([SAMPLE_BYTES, [hex]]);
    },
  );

  test('overrideProperties allows a write to a characteristic that is declared read-only', async () => {
    const { peripheral, device } = await createAttFixture(
      fork,
      new GattServer({ readOnly: defineTestCharacteristic(0xfff1, 'read') }),
    );
    device.overrideResponse = (request) => request[0] === OPCODE.write && [OPCODE.write + 1];
    const definition = defineTestCharacteristic(0xfff1, 'write');
    await expect(peripheral.characteristic(definition).write(SAMPLE_BYTES)).rejects.toMatchObject({
      code: 'not-permitted',
    });
    await peripheral
      .characteristic(defineCharacteristic({ ...definition, overrideProperties: true }))
      .write(Uint8Array.of(1));
    expect([...device.requests.at(-1)!]).toEqual([OPCODE.write, device.getValueHandle(0xfff1), 0, 1]);
  });
});

describe.each(FORKS)('non-compliant responses through @%s/noble', (fork) => {
  test('concatenates data that continues in the scan response, unless it is identical', async () => {
    const { central, adapter } = createCentral(createHciHarness(), fork);
    const scan = await central.scan({}, { duplicates: true });
    const encodeManufacturerField = (bytes: Uint8Array) => Uint8Array.of(bytes.length + 3, 0xff, 0, 0, ...bytes);
    const [first, rest] = [createByteSequence(12), createByteSequence(30).subarray(12)];
    for (const [response, expected] of [
      [rest, createByteSequence(30)],
      [first, first],
    ]) {
      adapter.sendAdvertisingReport(Buffer.alloc(6, 1), 0, encodeManufacturerField(first));
      adapter.sendAdvertisingReport(Buffer.alloc(6, 1), 4, encodeManufacturerField(response));
      expect((await scan.next()).value.advertisement.manufacturerData.get(0)).toEqual(expected);
    }
  });

  const isListResponse = (response: Buffer) =>
    response[0] === OPCODE.readByGroupType + 1 || response[0] === OPCODE.readByType + 1;
  test.each<[string, (request: Buffer, response: Buffer) => false | number[]]>([
    [
      'end with an error response whose handle and code are 0',
      (request, response) => isError(response) && [OPCODE.error, request[0]!, 0, 0, 0],
    ],
    ['end with "invalid handle"', (request, response) => isError(response) && createErrorResponse(request, 0x01)],
    [
      'end with an error response whose request opcode is 0',
      (_, response) => isError(response) && [OPCODE.error, 0, 0, 0, 0x0a],
    ],
    [
      'end with an error response for another handle',
      (request, response) => isError(response) && [OPCODE.error, request[0]!, 1, 0, 0x0a],
    ],
    [
      'end with "unsupported group type"',
      (request, response) =>
        request[0] === OPCODE.readByGroupType && isError(response) && createErrorResponse(request, 0x10),
    ],
    [
      'end with a response that has no entries',
      (request, response) => {
        if (!isError(response)) return false;
        if (request[0] === OPCODE.findInformation) return [request[0] + 1, 1];
        const isCharacteristicSearch = request[0] === OPCODE.readByType && request[5] === 0x03;
        return [request[0]! + 1, isCharacteristicSearch ? 7 : 6];
      },
    ],
    ['are padded', (_, response) => isListResponse(response) && [...response, 0]],
    [
      'have one entry per response',
      (_, response) => isListResponse(response) && [...response.subarray(0, 2 + response[1]!)],
    ],
    [
      'report 0xffff as the end of every service',
      (request, response) =>
        request[0] === OPCODE.readByGroupType &&
        [...response].map((byte, offset) => (offset >= 2 && [2, 3].includes((offset - 2) % 6) ? 0xff : byte)),
    ],
    [
      'cannot be searched for included services',
      (request) =>
        request[0] === OPCODE.readByType && request.readUInt16LE(5) === 0x2802 && createErrorResponse(request, 0x06),
    ],
  ])('if lists %s, a read succeeds and discovery is complete', async (_, override) => {
    const { peripheral, device } = await createAttFixture(fork, [createBatteryServer(), createTestServer().server]);
    device.overrideResponse = override;
    expect(await peripheral.characteristic(battery).read()).toBe(87);
    expect((await peripheral.discover()).map((service) => service.characteristics.length)).toEqual([2, 1, 1, 3]);
  });

  test.each([0x06, 0x07, 0x0a, 0x0b])(
    'reads a value that exactly fills a packet, if Read Blob fails with ATT error %d',
    async (code) => {
      const { setting, device } = await createAttFixture(fork, undefined, { mtu: 23 });
      await setting.write(createByteSequence(22));
      device.overrideResponse = (request) => request[0] === OPCODE.readBlob && createErrorResponse(request, code);
      expect(await setting.read()).toEqual(createByteSequence(22));
    },
  );

  test('rejects a long read if "request not supported" follows a successful Read Blob', async () => {
    const { setting, device } = await createAttFixture(fork, undefined, { mtu: 23 });
    await setting.write(createByteSequence(60));
    device.overrideResponse = (request) =>
      request[0] === OPCODE.readBlob && request[3]! > 22 && createErrorResponse(request, 0x06);
    await expect(setting.read()).rejects.toMatchObject({ code: 'refused', attCode: 0x06 });
  });

  test('finds a service, a characteristic and a descriptor that are added without Service Changed, on the same link', async () => {
    const { peripheral, device, setting } = await createAttFixture(fork, undefined, { openEnded: true });
    const added = defineTestCharacteristic(0xfff8, 'read');
    const missingProxies = [added, battery].map((definition) => peripheral.characteristic(definition as typeof added));
    const readAll = () =>
      Promise.allSettled([...missingProxies, setting.descriptor(0x2904)].map((attribute) => attribute.read()));
    expect(await readAll()).toMatchObject(
      ['characteristic', 'service', 'descriptor'].map((kind) => ({ reason: { code: `${kind}-not-found` } })),
    );
    const handlers = { added: { value: SAMPLE_BYTES }, setting: { descriptors: { 2904: { value: SAMPLE_BYTES } } } };
    await device.manager.serve([new GattServer({ ...testProfile, added }, handlers), createBatteryServer()]);
    expect(await readAll()).toMatchObject([{ value: SAMPLE_BYTES }, { value: 87 }, { value: SAMPLE_BYTES }]);
    expect(device.linkCount).toBe(1);
  });

  test.each([
    ['extends its service', (server: GattServer<any>) => [server]],
    ['is added while its service moves', (server: GattServer<any>) => [createBatteryServer(), server]],
  ])('finds a characteristic that %s, without Service Changed', async (_, createServers) => {
    const { peripheral, device } = await createAttFixture(fork, new GattServer(testProfile));
    const added = defineTestCharacteristic(0xfff8, 'read');
    await expect(peripheral.characteristic(added).read()).rejects.toMatchObject({ code: 'characteristic-not-found' });
    await device.manager.serve(
      createServers(new GattServer({ ...testProfile, added }, { added: { value: SAMPLE_BYTES } })),
    );
    expect([await peripheral.characteristic(added).read(), device.linkCount]).toEqual([SAMPLE_BYTES, 1]);
  });

  test('does not truncate a value if the device offers a larger MTU after the exchange', async () => {
    const { setting, device } = await createAttFixture(fork, undefined, { mtu: 23 });
    await setting.write(createByteSequence(60));
    device.send([OPCODE.exchangeMtu, 247, 0]);
    await waitUntil(() => device.received.some(({ pdu }) => pdu[0] === OPCODE.exchangeMtu + 1));
    expect(await setting.read()).toEqual(createByteSequence(60));
  });

  test('does not truncate a value if the device starts an MTU exchange while a read is in flight', async () => {
    const { setting, device } = await createAttFixture(fork, undefined, { mtu: 23 });
    device.overrideResponse = (request) => {
      if (request[0] === OPCODE.read) device.send([OPCODE.exchangeMtu, 247, 0]);
      if (request[0] === OPCODE.readBlob) return [OPCODE.readBlob + 1, ...createByteSequence(60).subarray(request[3])];
      return request[0] === OPCODE.exchangeMtu && createErrorResponse(request, 0x06);
    };
    await setting.write(createByteSequence(60));
    expect(await setting.read()).toEqual(createByteSequence(60));
  });
});

describe.each(FORKS)('Service Changed through @%s/noble', (fork) => {
  const ALL_HANDLES = [1, 0, 0xff, 0xff];

  /** The device indicates Service Changed when it responds to the first part of a long value. */
  async function createMidValueChangeFixture(newServer?: GattServer<any>) {
    const { setting, device } = await createAttFixture(fork, new GattServer(testProfile), { mtu: 23 });
    await setting.write(createByteSequence(60));
    await setting.read(); // This read is queued after the subscription to Service Changed.
    device.overrideResponse = () => {
      device.overrideResponse = undefined;
      if (newServer) void device.manager.serve([newServer]);
      device.sendValue(0x2a05, ALL_HANDLES, 'indicate');
    };
    return { setting, device };
  }

  test.each([
    ['UUID', defineTestCharacteristic(0xfff9, 'read', 'write')],
    ['service', defineCharacteristic({ service: 0xaa00, uuid: 0xfff2, properties: ['read', 'write'] })],
  ])('restarts a long read or write whose handle now has another %s', async (_, other) => {
    const otherValue = new Uint8Array(60).fill(0xee);
    const first = defineCharacteristic({ ...testProfile.value, service: other.service });
    const createServer = () =>
      new GattServer<any>(
        { first, other, setting: testProfile.setting },
        { other: { value: otherValue }, setting: { value: SAMPLE_BYTES } },
      );
    expect(await (await createMidValueChangeFixture(createServer())).setting.read()).toEqual(SAMPLE_BYTES);

    const { setting, device } = await createMidValueChangeFixture(createServer());
    const previousCount = device.requests.length;
    await setting.write(createByteSequence(50));
    const executeRequests = device.requests.slice(previousCount).filter(([opcode]) => opcode === OPCODE.executeWrite);
    expect(executeRequests.map(([, shouldExecute]) => shouldExecute)).toEqual([0, 1]);
    expect(await setting.read()).toEqual(createByteSequence(50));
  });

  test('lets a long read continue if no handle has moved', async () => {
    const { setting } = await createMidValueChangeFixture();
    expect(await setting.read()).toEqual(createByteSequence(60));
  });

  test('is not inferred from the values of a characteristic that has taken over its handle', async () => {
    const { peripheral, setting, value, device } = await createAttFixture(fork);
    await setting.read();
    await setting.read();
    let changeCount = 0;
    peripheral.on('servicesChanged', () => changeCount++);
    const handle = device.getValueHandle(0x2a05);
    device.options.bare = true;
    await device.manager.serve([
      new GattServer({
        a: defineTestCharacteristic(0xffa1, 'notify'),
        b: testProfile.setting,
        value: testProfile.value,
      }),
    ]);
    expect(device.getValueHandle(0xfff1)).toBe(handle);
    device.send([OPCODE.indication, handle, 0, ...ALL_HANDLES]);
    await waitUntil(() => changeCount === 1);
    const values = await value.notifications();
    device.sendValue(0xfff1, SAMPLE_BYTES);
    expect([(await values.next()).value, changeCount]).toEqual([SAMPLE_BYTES, 1]);
  });
});
