import { LockProxy, LockServer } from 'blueproxy/devices';
import { type AttDevice, COMMAND, FORKS, STATUS } from './harness/index.ts';
import {
  OPCODE,
  SAMPLE_BYTES,
  createConnectedFixture,
  captureError,
  testProfile,
  createFixture,
  createAttFixture,
  waitUntil,
} from './fixtures.ts';

const CID = { att: 4, signalling: 5, security: 6 };
const SECURITY_REQUEST = [0x0b, 0x01];
const getPdusOnChannel = (device: AttDevice, channel: number) =>
  device.received.filter(({ cid }) => cid === channel).map(({ pdu }) => [...pdu]);
const readThreeUint16 = (bytes: Buffer) => [0, 2, 4].map((offset) => bytes.readUInt16LE(offset));

describe.each(FORKS)('packets that the device initiates, through @%s/noble', (fork) => {
  test.each([false, true])(
    'a Security Request gets a response, and unprotected values can be read (kernelSocket: %s)',
    async (kernelSocket) => {
      const { device, setting } = await createAttFixture(fork, undefined, {}, { kernelSocket });
      device.onConnect = () => device.send(SECURITY_REQUEST, CID.security);
      expect(await setting.read()).toEqual(SAMPLE_BYTES);
      await waitUntil(() => getPdusOnChannel(device, CID.security).length === 1);
      device.send([0x05, 0x03], CID.security);
      device.send(SECURITY_REQUEST, CID.security);
      await waitUntil(() => getPdusOnChannel(device, CID.security).length === 2);
      expect(getPdusOnChannel(device, CID.security).map(([code]) => code)).toEqual([0x01, 0x05]); // Pairing Request, Pairing Failed
    },
  );

  test('a pairing that the kernel has started is not interfered with', async () => {
    const { device, setting } = await createAttFixture(fork, undefined, {}, { kernelSocket: true });
    await setting.read();
    device.send(SECURITY_REQUEST, CID.security);
    device.send([0x02, 3, 0, 1, 16, 0, 1], CID.security); // The Pairing Response to the kernel.
    await new Promise((resolve) => setTimeout(resolve, 900));
    expect([await setting.read(), getPdusOnChannel(device, CID.security)]).toEqual([SAMPLE_BYTES, []]);
  });

  test('a Security Request leads to an encrypted link', async () => {
    const { device, value } = await createConnectedFixture(fork, { device: { secure: [0xfff1] } });
    device.inject(Uint8Array.from(SECURITY_REQUEST), CID.security);
    await waitUntil(() => device.adapter.lastLink?.key);
    expect(await value.read()).toEqual(Uint8Array.of(1));
  });

  test('a read that requires encryption succeeds at every step of a pairing started by a Security Request', async () => {
    for (let tickCount = 0; tickCount < 16; tickCount++) {
      const { device, value } = await createConnectedFixture(fork, { device: { secure: [0xfff1] } });
      device.inject(Uint8Array.from(SECURITY_REQUEST), CID.security);
      for (let tick = 0; tick < tickCount; tick++) await new Promise((resolve) => setImmediate(resolve));
      expect(await value.read()).toEqual(Uint8Array.of(1));
    }
  });

  test('an indication sent on connection reaches the listener before later values', async () => {
    const { device, alert } = await createAttFixture(fork);
    device.onConnect = () => device.sendValue(0xfff3, device.linkCount, 'indicate');
    const received: number[] = [];
    await alert.subscribe((bytes) => received.push(bytes[0]!));
    device.sendValue(0xfff3, 11, 'indicate');
    await waitUntil(() => received.includes(11));
    device.dropLink();
    await waitUntil(() => device.linkCount === 2 && alert.isNotifying);
    device.sendValue(0xfff3, 12, 'indicate');
    await waitUntil(() => received.includes(12));
    expect(received).toEqual([1, 11, 2, 12]);
  });

  test('requests from the device get a response, and commands do not', async () => {
    const { device, peripheral, setting } = await createAttFixture(fork);
    device.onConnect = () => {
      device.send([OPCODE.exchangeMtu, 247, 0]);
      device.send([OPCODE.readByGroupType, 1, 0, 0xff, 0xff, 0x00, 0x28]);
      device.send([OPCODE.writeCommand, 1, 0, 1]);
    };
    device.overrideResponse = (request) =>
      request[0] === OPCODE.exchangeMtu && [OPCODE.error, OPCODE.exchangeMtu, 0, 0, 0x06];
    await setting.read();
    expect(getPdusOnChannel(device, CID.att).filter(([opcode]) => opcode! % 2)).toEqual([
      [OPCODE.exchangeMtu + 1, 3, 2],
      [OPCODE.error, OPCODE.readByGroupType, 1, 0, 0x0a],
    ]);
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(244);
  });

  test('a Connection Parameter Update Request is accepted, unless its parameters are invalid', async () => {
    const { device, adapter, setting } = await createAttFixture(fork);
    await setting.read();
    const updates: number[][] = [];
    adapter.onCommand = (opcode, parameters) => {
      if (opcode === COMMAND.updateConnection) updates.push(readThreeUint16(parameters.subarray(2)));
    };
    device.send([0x12, 1, 8, 0, 40, 0, 80, 0, 1, 0, 200, 0], CID.signalling);
    device.send([0x12, 2, 8, 0, 80, 0, 40, 0, 1, 0, 200, 0], CID.signalling);
    await waitUntil(() => getPdusOnChannel(device, CID.signalling).length === 2);
    expect(getPdusOnChannel(device, CID.signalling)).toEqual([
      [0x13, 1, 2, 0, 0, 0],
      [0x13, 2, 2, 0, 1, 0],
    ]);
    expect(updates).toEqual([[40, 80, 1]]);
  });
});

describe.each(FORKS)('a device that disconnects, through @%s/noble', (fork) => {
  function failTwoLinks(device: AttDevice) {
    device.onConnect = () => {
      if (device.linkCount <= 2) setTimeout(() => device.dropLink(0x3e), 40);
    };
    device.overrideResponse = () => device.linkCount <= 2 && 'ignore';
  }

  test.each([undefined, 23])('a read succeeds after two links that failed to be established (MTU %s)', async (mtu) => {
    const { device, peripheral, setting } = await createAttFixture(fork);
    peripheral.configure({ mtu });
    failTwoLinks(device);
    expect([await setting.read({ timeout: 6000 }), device.linkCount]).toEqual([SAMPLE_BYTES, 3]);
  });

  test('a lock opens after two links that failed to be established', async () => {
    const server = new LockServer({ password: 'sesame' });
    const { device, peripheral } = await createAttFixture(fork, server);
    failTwoLinks(device);
    await new LockProxy(peripheral, { password: 'sesame' }).open();
    expect([server.isOpen, device.linkCount]).toEqual([true, 3]);
  });

  test.each([
    ['disconnects on', 'connect-failed', 1500],
    ['never responds to', 'timeout', 1000],
  ])(
    'if it %s the MTU exchange, the error names the exchange, and a read succeeds with an MTU of 23',
    async (fault, code, timeout) => {
      const { device, peripheral, setting } = await createAttFixture(fork);
      await setting.read();
      await peripheral.disconnect();
      device.overrideResponse = (request) => {
        if (request[0] !== OPCODE.exchangeMtu) return undefined;
        if (fault === 'disconnects on') device.dropLink(0x13);
        return 'ignore';
      };
      const message = expect.stringMatching(/MTU exchange.*configure\(\{ mtu: 23 \}\)/);
      expect(await captureError(setting.read({ timeout }))).toMatchObject({ code, message });
      peripheral.configure({ mtu: 23 });
      expect(await setting.read()).toEqual(SAMPLE_BYTES);
      expect(device.requests.map(([opcode]) => opcode)).not.toContain(OPCODE.exchangeMtu);
    },
  );
});

describe.each(FORKS)('link settings through @%s/noble', (fork) => {
  test('the requested MTU is the upper limit of the negotiated MTU', async () => {
    const { peripheral } = await createAttFixture(fork);
    peripheral.configure({ mtu: 100 });
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(97);
  });

  test('connectionPriority sets the parameters of a new connection, and a change updates the existing link', async () => {
    const { peripheral, adapter } = await createFixture(fork);
    const sentParameters: number[][] = [];
    adapter.onCommand = (opcode, parameters) => {
      if (opcode === COMMAND.createConnection)
        sentParameters.push([...readThreeUint16(parameters.subarray(13)), parameters.readUInt16LE(19)]);
      if (opcode === COMMAND.updateConnection)
        sentParameters.push([...readThreeUint16(parameters.subarray(2)), parameters.readUInt16LE(8)]);
      return undefined;
    };
    peripheral.configure({ connectionPriority: 'low-power' });
    await peripheral.connect();
    peripheral.configure({ connectionPriority: 'high' });
    await waitUntil(() => sentParameters.length === 2);
    expect(sentParameters).toEqual([
      [80, 100, 2, 500],
      [9, 12, 0, 500],
    ]);
  });

  test('the link stays usable if the controller rejects a priority', async () => {
    const { peripheral, adapter, setting } = await createConnectedFixture(fork);
    adapter.onCommand = (opcode) => (opcode === COMMAND.updateConnection ? STATUS.disallowed : undefined);
    peripheral.configure({ connectionPriority: 'high' });
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('pair() is unsupported, because noble stores no bond, but byReading without a passkey encrypts the link', async () => {
    const { peripheral, device } = await createConnectedFixture(fork, { device: { secure: [0xfff1] } });
    await expect(peripheral.pair()).rejects.toMatchObject({ code: 'unsupported' });
    const byReading = testProfile.value;
    await expect(peripheral.pair({ byReading, passkey: '123456' })).rejects.toMatchObject({ code: 'unsupported' });
    expect(device.adapter.lastLink?.key).toBeUndefined();
    await peripheral.pair({ byReading });
    expect(device.adapter.lastLink?.key).toBeDefined();
  });
});
