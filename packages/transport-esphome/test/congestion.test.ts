// Links that are slower than the writes to them, and links that end during a request.
import { GattServer, defineCharacteristic, framings } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE } from '../src/wire/messages.ts';
import { FIRMWARES, type ProxyOptions } from './harness/index.ts';
import { createCentral, createProxyHarness, getRejection, waitUntil } from './fixtures.ts';

const input = defineCharacteristic({ service: 0xfff0, uuid: 0xfff1, properties: ['write', 'writeWithoutResponse'] });
const createSequence = (length: number) => Array.from({ length }, (_, index) => index % 251);

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  async function createFixture(options: ProxyOptions = {}, afterWrite = (_session) => {}) {
    const receivedBytes: number[] = [];
    const write = (bytes: Uint8Array, session) => {
      receivedBytes.push(...bytes);
      afterWrite(session);
    };
    const harness = createProxyHarness({ advertisingIntervalMs: 20 });
    const device = harness.addDevice(new GattServer({ input }, { input: { write } }));
    const proxy = await harness.addProxy({ firmware, messageDelayMs: 0, ...options });
    const errorCodes = new Set<number>();
    const sendToOwner = proxy.sendToOwner.bind(proxy);
    proxy.sendToOwner = (id, body) => {
      if (id === MESSAGE.gattError && body[1] === device.address) errorCodes.add(body[3] as number);
      sendToOwner(id, body);
    };
    const transport = new EspHomeTransport(proxy.options);
    const central = createCentral(transport);
    const peripheral = await central.find({ id: device.id });
    const writeCommand = (value: number) =>
      peripheral.characteristic(input).write(Uint8Array.of(value), { withResponse: false });
    return { device, proxy, transport, central, peripheral, receivedBytes, errorCodes, writeCommand };
  }

  test.each([
    [20, []],
    [6, [143, -1]],
  ])(
    'every byte of 100 kB arrives once on a slow link with a queue of %i packets',
    async (congestionThreshold, expectedErrorCodes) => {
      const { peripheral, receivedBytes, errorCodes } = await createFixture({
        packetsPerSecond: 600,
        congestionThreshold,
      });
      const bytes = createSequence(100_000);
      const channel = peripheral.channel({ write: input, framing: framings.raw, withResponse: false });
      await channel.send(Uint8Array.from(bytes));
      await peripheral.disconnect();
      expect(Buffer.from(receivedBytes).equals(Buffer.from(bytes))).toBe(true);
      expect([...errorCodes]).toEqual(expectedErrorCodes);
    },
  );

  test('sends a write again that a congested link has rejected, and keeps the link', async () => {
    const { device, transport, receivedBytes, errorCodes } = await createFixture({ packetsPerSecond: 100 });
    const lost = jest.fn();
    const link = await transport.connect(device.id, { lost, servicesChanged() {} }, new AbortController().signal);
    const [characteristic] = await (await link.services())[0].characteristics();
    for (const value of createSequence(60)) await characteristic.writeWithoutResponse(Uint8Array.of(value));
    await characteristic.write(Uint8Array.of(60));
    expect([receivedBytes, [...errorCodes]]).toEqual([createSequence(61), [143, -1]]);
    expect(lost).not.toHaveBeenCalled();
  });

  test.each(['disconnect', 'close'])('%s transmits the writes without response that have resolved', async (method) => {
    const { central, peripheral, receivedBytes, writeCommand } = await createFixture({ packetsPerSecond: 40 });
    for (const value of createSequence(30)) await writeCommand(value);
    await (method === 'close' ? central.close() : peripheral.disconnect());
    expect(receivedBytes).toEqual(createSequence(30));
  });

  test('a write during which the link is lost rejects as disconnected, with maybeSent', async () => {
    const { peripheral, receivedBytes, errorCodes } = await createFixture({}, (session) => session.disconnect());
    const error = await getRejection(peripheral.characteristic(input).write(Uint8Array.of(7)));
    expect(error).toMatchObject({ code: 'disconnected', maybeSent: true });
    expect([error.attCode, receivedBytes, [...errorCodes]]).toEqual([undefined, [7], [133]]);
  });

  test('a write rejects as disconnected if the link is gone and its report was dropped', async () => {
    const { device, proxy, peripheral, receivedBytes, writeCommand } = await createFixture();
    await peripheral.characteristic(input).write(Uint8Array.of(1));
    proxy.shouldDropMessage = (id) => id === MESSAGE.connectionResponse || id === MESSAGE.slotsResponse;
    device.dropLink();
    await waitUntil(() => proxy.usedSlotCount === 0);
    proxy.shouldDropMessage = () => false;
    expect(await getRejection(writeCommand(2))).toMatchObject({ code: 'disconnected' });
    expect(receivedBytes).toEqual([1]);
  });
});
