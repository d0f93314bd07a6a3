import { FORKS } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  createConnectedFixture,
  createByteSequence,
  captureError,
  createFixture,
  useAdvancingFakeTimers,
  waitUntil,
} from './fixtures.ts';

describe.each(FORKS)('error responses through @%s/noble', (fork) => {
  test.each([
    [0x02, 'not-permitted'],
    [0x04, 'refused'],
    [0x0c, 'pairing-required'],
    [0x80, 'refused'],
  ])('a read that gets ATT error %d rejects with %s, and the link stays usable', async (attCode, code) => {
    const { device, setting } = await createConnectedFixture(fork);
    device.onAtt = () => ({ attError: attCode });
    await expect(setting.read()).rejects.toMatchObject({ code, attCode });
    device.onAtt = undefined;
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('an error in the middle of a long read rejects it, rather than truncating the value', async () => {
    const { device, setting } = await createConnectedFixture(fork);
    await setting.write(createByteSequence(500));
    device.onAtt = (pdu) => (pdu[0] === OPCODE.readBlob && pdu.readUInt16LE(3) > 300 ? { attError: 0x0e } : undefined);
    await expect(setting.read()).rejects.toMatchObject({ code: 'refused', attCode: 0x0e });
  });

  test('"attribute not long" ends a value that exactly fills a packet', async () => {
    const { device, setting } = await createConnectedFixture(fork, { device: { mtu: 23 } });
    await setting.write(createByteSequence(22));
    device.onAtt = (pdu) => (pdu[0] === OPCODE.readBlob ? { attError: 0x0b } : undefined);
    expect(await setting.read()).toEqual(createByteSequence(22));
  });

  test('writes that get an error response reject, and leak no listener', async () => {
    const { device, setting, noble } = await createConnectedFixture(fork);
    const { _peripherals: peripherals, _bindings: bindings } = noble;
    const emitters = [
      peripherals[device.id] ?? peripherals.get(device.id),
      bindings._aclStreams[0x40],
      bindings._gatts[0x40],
    ];
    const countListeners = () =>
      emitters.flatMap((emitter) => emitter.eventNames().flatMap((name) => emitter.listeners(name))).length;
    const before = countListeners();
    device.onAtt = () => ({ attError: 0x03 });
    for (let i = 0; i < 20; i++) {
      await expect(setting.write(SAMPLE_BYTES)).rejects.toMatchObject({ code: 'not-permitted', attCode: 0x03 });
    }
    expect(countListeners()).toBe(before);
  });

  test('a subscription that gets an error response rejects, and a later one succeeds', async () => {
    const { device, value, server } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => (pdu[0] === OPCODE.write ? { attError: 0xfd } : undefined);
    await expect(value.notifications()).rejects.toMatchObject({ code: 'refused', attCode: 0xfd });
    device.onAtt = undefined;
    const values = await value.notifications();
    await server.update('value', SAMPLE_BYTES);
    expect((await values.next()).value).toEqual(SAMPLE_BYTES);
  });

  test('an error during the search for the CCCD rejects the subscription', async () => {
    const { device, value } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => (pdu[0] === OPCODE.findInformation ? { attError: 0x0e } : undefined);
    await expect(value.notifications()).rejects.toMatchObject({ code: 'refused', attCode: 0x0e });
  });

  test('a long write rejects if a Prepare Write fails, and none of it is ever applied', async () => {
    const { device, value, written } = await createConnectedFixture(fork);
    device.onAtt = (pdu) =>
      pdu[0] === OPCODE.prepareWrite && pdu.readUInt16LE(3) > 0 ? { attError: 0x09 } : undefined;
    await expect(value.write(createByteSequence(500))).rejects.toMatchObject({ code: 'refused', attCode: 0x09 });
    device.onAtt = undefined;
    await value.write(createByteSequence(300));
    expect(written).toEqual([[...createByteSequence(300)]]);
  });

  test('a long write rejects if the Execute Write fails', async () => {
    const { device, value } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => (pdu[0] === OPCODE.executeWrite ? { attError: 0x0d } : undefined);
    await expect(value.write(createByteSequence(500))).rejects.toMatchObject({ code: 'refused', attCode: 0x0d });
  });

  test.each([
    ['services', OPCODE.readByGroupType],
    ['characteristics', OPCODE.readByType],
    ['descriptors', OPCODE.findInformation],
  ])('an error during the discovery of %s rejects, rather than returning an empty list', async (_, opcode) => {
    const { device, peripheral } = await createFixture(fork);
    device.onAtt = (pdu) => (pdu[0] === opcode ? { attError: 0x0e } : undefined);
    await expect(peripheral.discover()).rejects.toMatchObject({ code: 'refused', attCode: 0x0e });
    device.onAtt = undefined;
    expect((await peripheral.discover()).at(-1)?.characteristics).toHaveLength(3);
  });

  test('a device that rejects the MTU exchange is used at the default MTU', async () => {
    const { device, peripheral, setting } = await createFixture(fork);
    device.onAtt = (pdu) => (pdu[0] === OPCODE.exchangeMtu ? { attError: 0x04 } : undefined);
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(20);
  });

  test('a rejected pairing is pairing-required, unprotected values stay readable, and a retry succeeds once it is accepted', async () => {
    const { device, value, setting } = await createConnectedFixture(fork, { device: { secure: [0xfff1] } });
    device.pairing = 'reject';
    await expect(value.read()).rejects.toMatchObject({ code: 'pairing-required', attCode: 0x05 });
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    device.pairing = 'accept';
    expect(await value.read()).toEqual(Uint8Array.of(1));
  });

  test.each([
    [0x05, 'pairing-required'],
    [0x08, 'refused'],
    [0x0f, 'pairing-required'],
  ])('ATT error %d that persists after pairing rejects with %s', async (attCode, code) => {
    const { device, setting } = await createConnectedFixture(fork);
    device.onAtt = () => ({ attError: attCode });
    await expect(setting.read()).rejects.toMatchObject({ code, attCode });
  });

  test('the subscription to Service Changed starts no pairing, and its failure does not affect other calls', async () => {
    const { device, setting } = await createFixture(fork);
    let hasRejected = false;
    device.onAtt = (pdu) => {
      if (pdu[0] !== OPCODE.write) return undefined;
      hasRejected = true;
      return { attError: 0x05 };
    };
    await setting.read();
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect([hasRejected, device.adapter.lastLink?.key]).toEqual([true, undefined]);
  });

  test('a request without a response times out, and the link is replaced after 30 s', async () => {
    const { device, setting } = await createConnectedFixture(fork);
    useAdvancingFakeTimers();
    let isRequestSent = false;
    device.onAtt = () => {
      isRequestSent = true;
      return 'ignore';
    };
    const read = captureError(setting.read());
    await waitUntil(() => isRequestSent);
    device.onAtt = undefined;
    jest.advanceTimersByTime(30_000);
    expect(await read).toMatchObject({ code: 'timeout', phase: 'request' });
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test("responses to another program's requests on the same link are ignored", async () => {
    const { device, setting } = await createConnectedFixture(fork);
    device.onAtt = (pdu) => {
      device.inject(Uint8Array.of(OPCODE.error, OPCODE.write, pdu[1]!, 0, 0x03));
      device.inject(Uint8Array.of(OPCODE.error, OPCODE.read, pdu[1]! + 1, 0, 0x02));
      device.inject(Uint8Array.of(OPCODE.write + 1));
    };
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('encryption that another program starts neither crashes nor repeats a write', async () => {
    const { device, adapter, value, written } = await createConnectedFixture(fork);
    const emitEncryptionChange = () => adapter.event(0x08, 0, 0x40, 0, 1);
    emitEncryptionChange();
    await value.read();
    device.onAtt = () => void emitEncryptionChange();
    await value.write(SAMPLE_BYTES);
    await value.read();
    expect(written).toEqual([[...SAMPLE_BYTES]]);
  });
});

describe.each(FORKS)('malformed packets through @%s/noble', (fork) => {
  test.each([
    ['an entry size of 0', [0x11, 0, 1, 0]],
    ['no entries', [0x11, 6]],
    ['a truncated entry', [0x11, 6, 1, 0, 5]],
    ['an endlessly repeated entry', [0x11, 6, 1, 0, 5, 0, 0x00, 0x18]],
    ['an error without a code', [0x01, 0x10]],
  ])('a service list with %s rejects', async (_, response) => {
    const { device, peripheral } = await createFixture(fork);
    device.onAtt = (pdu) =>
      pdu[0] === OPCODE.readByGroupType ? { responses: [Uint8Array.from(response)] } : undefined;
    await expect(peripheral.discover()).rejects.toMatchObject({ message: expect.stringContaining('malformed') });
  });

  test('a value that never ends is too-long', async () => {
    const { device, setting } = await createConnectedFixture(fork, { device: { mtu: 23 } });
    device.onAtt = (pdu) => ({ responses: [Uint8Array.of(pdu[0]! + 1, ...createByteSequence(22))] });
    await expect(setting.read()).rejects.toMatchObject({ code: 'too-long' });
  });

  test('truncated packets are dropped', async () => {
    const { device, adapter, setting } = await createConnectedFixture(fork);
    adapter.deliver(Buffer.from([0x02, 0x40, 0x20, 1, 0, 7])); // Too short for an L2CAP header.
    device.inject(Uint8Array.of(OPCODE.notification));
    device.inject(Uint8Array.of(OPCODE.indication, 1));
    device.inject(Uint8Array.of(0x12), 5);
    device.inject(Uint8Array.of(0x02), 6);
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });
});
