import { type ScanResult, uuid } from 'blueproxy';
import { MAX_DISCOVERED_DEVICE_COUNT } from '../src/transport/discovered-devices.ts';
import { COMMAND, FORKS, STATUS } from './harness/index.ts';
import {
  SAMPLE_BYTES,
  createConnectedFixture,
  createTestServer,
  createFixture,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

const getNextResult = async (scan: AsyncIterator<ScanResult>): Promise<ScanResult> => (await scan.next()).value;
const createAddress = (index: number) => Buffer.from([index, index >> 8, 0, 0, 0, 0xc0]);

describe.each(FORKS)('scanning through @%s/noble', (fork) => {
  test('every field of an advertisement is reported', async () => {
    const harness = createHciHarness();
    const longUuid = '7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21';
    const advertisement = {
      name: 'Küche',
      services: [longUuid, uuid(0x180f)],
      manufacturerData: new Map([[0x0499, SAMPLE_BYTES]]),
      serviceData: new Map([[uuid(0x181a), Uint8Array.of(1, 2)]]),
    };
    const device = await harness.addDevice([], advertisement, { rssi: -60 });
    const result = await getNextResult(await createCentral(harness, fork).central.scan());
    expect([result.peripheral.id, result.rssi]).toEqual([device.id, -60]);
    expect({ ...result.advertisement, serviceData: new Map(result.advertisement.serviceData) }).toEqual({
      ...advertisement,
      connectable: true,
    });
  });

  test('an RSSI of 127 is reported as undefined, and matches no minRssi', async () => {
    const { central } = await createFixture(fork, { device: { rssi: 127 } });
    expect((await getNextResult(await central.scan())).rssi).toBeUndefined();
    await expect(central.find({ minRssi: -90 }, { timeout: 100 })).rejects.toMatchObject({
      code: 'peripheral-not-found',
    });
  });

  test('truncated fields are omitted, and the other fields are kept', async () => {
    const { central, adapter } = createCentral(createHciHarness(), fork);
    const scan = await central.scan();
    adapter.sendAdvertisingReport(createAddress(1), 3, Uint8Array.of(2, 0xff, 0x4c, 2, 0x16, 0x1a, 2, 0x09, 0x41));
    const { name, manufacturerData, serviceData } = (await getNextResult(scan)).advertisement;
    expect([name, manufacturerData.size, serviceData.size]).toEqual(['A', 0, 0]);
  });

  test('an extended report with an empty field is parsed', async () => {
    const { central, adapter } = createCentral(createHciHarness(), fork);
    const scan = await central.scan();
    const sendExtendedReport = (data: number[]) =>
      adapter.sendLeEvent(
        0x0d,
        1,
        [0, 0],
        0,
        createAddress(1),
        1,
        0,
        0,
        0xf8,
        0xc4,
        Buffer.alloc(9),
        data.length,
        data,
      );
    sendExtendedReport([1, 0x0a, 2, 0x09, 0x41]);
    expect(await getNextResult(scan)).toMatchObject({
      rssi: -60,
      advertisement: { name: 'A', txPower: -8, connectable: false },
    });
  });

  test('a scan resumes with the same filter after a connect has stopped it', async () => {
    const { harness, central, peripheral } = await createFixture(fork, { adapter: { haltsScanToConnect: true } });
    const scan = await central.scan({ services: [0x180d] });
    await peripheral.connect();
    await harness.addDevice([], { name: 'Lamp', services: [0x1815] });
    await harness.addDevice([], { name: 'Strap', services: [0x180d] });
    expect((await getNextResult(scan)).advertisement.name).toBe('Strap');
  });

  test('a second scan has its own filter, both during and after the first', async () => {
    const { harness, central } = await createFixture(fork);
    await harness.addDevice([], { name: 'Strap', services: [0x180d] });
    const first = await central.scan({ services: [0xfff0] });
    expect((await central.find({ services: [0x180d] })).name).toBe('Strap');
    expect((await getNextResult(first)).advertisement.name).toBe('Gadget');
    await first.unsubscribe();
    expect((await central.find({ services: [0x180d] })).name).toBe('Strap');
  });

  test('a rejected scan is scan-failed, also directly after power-on, and the next scan tries again', async () => {
    const { central, adapter } = await createFixture(fork);
    adapter.onCommand = (opcode, [isEnabled]) =>
      opcode === COMMAND.scanEnable && isEnabled ? STATUS.disallowed : undefined;
    await expect(central.scan()).rejects.toMatchObject({
      code: 'scan-failed',
      message: expect.stringContaining('0x0c'),
    });
    await expect(central.scan()).rejects.toMatchObject({ code: 'scan-failed' });
    adapter.onCommand = undefined;
    expect((await central.find({})).name).toBe('Gadget');
  });

  test('scans and connects succeed on a controller that rejects a stop while it is not scanning', async () => {
    const { adapter, setting } = await createFixture(fork);
    adapter.onCommand = (opcode, [isEnabled]) =>
      opcode === COMMAND.scanEnable && !isEnabled && !adapter.scan ? STATUS.disallowed : undefined;
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
  });

  test('a scan that another program stops is restarted, and is disabled in the controller when it ends', async () => {
    const { harness, central, adapter } = await createFixture(fork);
    const scan = await central.scan({ name: 'Late' });
    adapter.scan = undefined;
    adapter.deliver(Buffer.from([0x01, 0x0c, 0x20, 2, 0, 0])); // A raw socket receives the commands of other programs.
    await harness.addDevice([], { name: 'Late' });
    expect((await getNextResult(scan)).advertisement.name).toBe('Late');
    await scan.unsubscribe();
    await waitUntil(() => !adapter.scan);
  });

  test('a scan without a duration resumes after an adapter restart', async () => {
    const { harness, central, adapter } = await createFixture(fork);
    const scan = await central.scan({ name: 'Late' }, { duration: Infinity });
    adapter.setPowered(false);
    await waitUntil(() => central.state === 'poweredOff');
    await harness.addDevice(createTestServer().server, { name: 'Late' });
    adapter.setPowered(true);
    expect((await getNextResult(scan)).advertisement.name).toBe('Late');
  });

  test("a stream of new addresses neither grows noble's tables beyond the limit nor evicts a device in use", async () => {
    const { central, adapter, noble, setting, peripheral } = await createConnectedFixture(fork);
    const scan = await central.scan({ name: 'Z' });
    // noble stores a device after one report of type 0, but emits no 'discover' event for it.
    for (let i = 0; i < 3 * MAX_DISCOVERED_DEVICE_COUNT; i++)
      adapter.sendAdvertisingReport(createAddress(i), i % 3 ? 3 : 0, Uint8Array.of(2, 1, 6));
    adapter.sendAdvertisingReport(createAddress(0xffff), 3, Uint8Array.of(2, 0x09, 0x5a));
    await getNextResult(scan);
    const sizes = [noble, noble._bindings, noble._bindings._gap]
      .flatMap((owner) => Object.values<any>(owner))
      .map((table) => table?.size ?? (typeof table === 'object' ? Object.keys(table ?? {}).length : 0));
    expect(Math.max(...sizes)).toBe(MAX_DISCOVERED_DEVICE_COUNT);
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    expect(peripheral.state).toBe('connected');
  });
});
