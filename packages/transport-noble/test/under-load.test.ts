import { framings } from 'blueproxy';
import { COMMAND, FORKS } from './harness/index.ts';
import {
  SAMPLE_BYTES,
  createConnectedFixture,
  captureError,
  testProfile,
  createTestServer,
  defineTestCharacteristic,
  createCentral,
  createHciHarness,
  waitUntil,
} from './fixtures.ts';

describe.each(FORKS)('under load, through @%s/noble', (fork) => {
  test.each([
    ['off for 200 ms', 200, false],
    ["off momentarily, on the kernel's socket", 0, true],
    ['off momentarily, without any event', 0, false],
  ])(
    'a subscription and a scan resume after the adapter is %s',
    async (_, outageMs, kernelSocket) => {
      const { harness, central, adapter, server, value } = await createConnectedFixture(fork, {
        adapter: { kernelSocket },
      });
      const values = await value.notifications();
      const scan = await central.scan({ name: 'Later' });
      const link = adapter.lastLink;
      adapter.setPowered(false);
      if (outageMs) await new Promise((resolve) => setTimeout(resolve, outageMs));
      adapter.setPowered(true);
      const poweredOnAt = performance.now();
      await harness.addDevice([], { name: 'Later' });
      expect((await scan.next()).value.advertisement.name).toBe('Later');
      await waitUntil(() => adapter.lastLink !== link && value.isNotifying);
      await server.update('value', SAMPLE_BYTES);
      expect((await values.next()).value).toEqual(SAMPLE_BYTES);
      expect(performance.now() - poweredOnAt).toBeLessThan(10_000);
    },
    30_000,
  );

  test.each(['discovered earlier', 'not yet discovered'])(
    'a read of a device that is %s precedes 50 queued reconnects',
    async (discoveryState) => {
      const harness = createHciHarness();
      const { central, adapter } = createCentral(harness, fork);
      const absentDevices = await Promise.all(
        Array.from({ length: 50 }, () => harness.attDevice(createTestServer().server)),
      );
      const addDevice = () => harness.attDevice(createTestServer().server);
      const discoveredDevice = discoveryState === 'discovered earlier' ? await addDevice() : undefined;
      await Promise.all(
        absentDevices.map(({ id }) => central.peripheral(id).characteristic(testProfile.value).notifications()),
      );
      for (const device of absentDevices) {
        device.adapter.inRange = false;
        device.dropLink();
      }
      await waitUntil(
        () => absentDevices.every(({ id }) => central.peripheral(id).state !== 'connected') && adapter.initiating,
      );
      const presentDevice = discoveredDevice ?? (await addDevice());
      let connectCount = 0;
      adapter.onCommand = (opcode) => {
        if (opcode === COMMAND.createConnection) connectCount++;
      };
      expect(await central.peripheral(presentDevice.id).characteristic(testProfile.setting).read()).toEqual(
        SAMPLE_BYTES,
      );
      // Each time slice is 0.4 s, and the last one is the caller's.
      expect(connectCount).toBeLessThanOrEqual(4);
    },
    30_000,
  );

  test('uploads on two stalled links block neither an existing link nor a new one', async () => {
    const { harness, central, setting } = await createConnectedFixture(fork);
    const uploads = [];
    const stalledDevices = await Promise.all([1, 2].map(() => harness.attDevice(createTestServer().server)));
    for (const { id } of stalledDevices) await central.peripheral(id).characteristic(testProfile.setting).read();
    for (const { id } of stalledDevices) await central.peripheral(id).characteristic(testProfile.setting).read();
    for (const { id, adapter } of stalledDevices) {
      const link = adapter.lastLink!;
      link.isStalled = true;
      const channel = central
        .peripheral(id)
        .channel({ write: defineTestCharacteristic(0xfff1, 'writeWithoutResponse'), framing: framings.raw });
      uploads.push(captureError(channel.send(new Uint8Array(20_000))));
      await waitUntil(() => link.central.outbox.length > 0);
    }
    expect(await setting.read()).toEqual(SAMPLE_BYTES);
    const newDevice = await harness.attDevice(createTestServer().server);
    expect(await central.peripheral(newDevice.id).characteristic(testProfile.setting).read()).toEqual(SAMPLE_BYTES);
    for (const device of stalledDevices) device.dropLink();
    expect(await Promise.all(uploads)).toMatchObject([{ code: 'disconnected' }, { code: 'disconnected' }]);
  });
});
