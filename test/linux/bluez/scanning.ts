import { fromHex, toHex, uuid } from 'blueproxy';
import { Bus } from '../../../packages/transport-bluez/src/bus.ts';
import { Daemon } from '../../../packages/transport-bluez/src/daemon.ts';
import { sleep, waitUntil } from './fixtures.ts';
import { addSensor, openTransport } from './sensor.ts';

async function startScan(fixture, transport) {
  const scanning = new AbortController();
  const reports = [];
  fixture.addCleanUp(() => scanning.abort());
  await transport.scan((report) => reports.push(report), scanning.signal);
  return { reports, stop: () => scanning.abort() };
}

export function defineScanTests(test) {
  test('reports a non-discoverable beacon, and later changes of its data and RSSI', async (fixture) => {
    const { device } = await addSensor(fixture);
    const setAdvertisingData = (hex) =>
      Object.assign(device.adapter, { advertisingType: 3, advertisingData: Buffer.from(fromHex(hex)) });
    setAdvertisingData('04ffffff01' + '0416d2fc02' + '020af8');
    const { reports } = await startScan(fixture, (await openTransport(fixture, device)).transport);
    await waitUntil(() => reports.length > 0);
    const { advertisement, rssi } = reports[0];
    expect([toHex(advertisement.serviceData.get(uuid('fcd2'))), advertisement.txPower, rssi]).toEqual(['02', -8, -50]);

    setAdvertisingData('04ff590003');
    device.adapter.rssi = -52;
    await waitUntil(() => reports.at(-1).rssi === -52);
    expect([...reports.at(-1).advertisement.manufacturerData]).toEqual([[0x59, Uint8Array.of(3)]]);
  });

  test('does not report the cached object of a device that is out of range', async (fixture) => {
    const [gone, present] = [await addSensor(fixture), await addSensor(fixture)];
    const { transport } = await openTransport(fixture, gone.device);
    const first = await startScan(fixture, transport);
    gone.device.setInRange(false);
    const countReports = ({ reports }) => reports.filter(({ id }) => id === present.device.id).length;
    await waitUntil(() => countReports(first) >= 2);
    first.stop();
    const second = await startScan(fixture, transport);
    await waitUntil(() => countReports(second) >= 2);
    expect(second.reports.filter(({ id }) => id === gone.device.id)).toEqual([]);
  });

  test('starts a scan immediately after another has stopped, and leaves the controller idle', async (fixture) => {
    const { device } = await addSensor(fixture);
    const { transport } = await openTransport(fixture, device);
    for (let index = 0; index < 5; index++) (await startScan(fixture, transport)).stop();
    const last = await startScan(fixture, transport);
    await waitUntil(() => last.reports.length > 0);
    last.stop();
    await waitUntil(() => !fixture.environment.adapter.scan);
    await sleep(2500);
    expect(fixture.environment.adapter.scan).toBeUndefined();
  });

  test('starts two simultaneous scans although bluetoothd replies to only one, and leaves the controller idle', async (fixture) => {
    const { device } = await addSensor(fixture);
    const programs = [await openTransport(fixture, device), await openTransport(fixture, device)];
    await waitUntil(() => !fixture.environment.adapter.scan);
    // Delay the controller's input, so that the first start is still pending when the second reaches bluetoothd.
    const { adapter } = fixture.environment;
    const delayedPackets = [];
    adapter.write = (packet) => delayedPackets.push(packet);
    setTimeout(() => {
      delete adapter.write;
      for (const packet of delayedPackets) adapter.write(packet);
    }, 800);
    let scans;
    void Promise.all(programs.map(({ transport }) => startScan(fixture, transport))).then(
      (started) => (scans = started),
    );
    await waitUntil(() => scans?.every(({ reports }) => reports.length > 0));
    for (const { stop } of scans) stop();
    await waitUntil(() => !adapter.scan);
  });

  test("does not stop another program's scan by closing", async (fixture) => {
    const { transport } = await openTransport(fixture, (await addSensor(fixture)).device);
    await waitUntil(() => !fixture.environment.adapter.scan);
    const bus = new Bus(fixture.linux.guest.busAddress, {});
    fixture.addCleanUp(() => bus.close());
    await bus.ready;
    const otherClient = new Daemon(bus, 'org.bluez');
    const adapterPath = `/org/bluez/${fixture.environment.name}`;
    await otherClient.call(adapterPath, 'Adapter1.StartDiscovery');
    await transport.close();
    await sleep(1000);
    expect((await otherClient.fetchProperties('Adapter1', adapterPath)).Discovering).toBe(true);
  });

  test('gives a hint for a powered-off adapter, and scans again after it is powered on', async (fixture) => {
    await addSensor(fixture);
    const central = fixture.createCentral();
    await central.scan();
    await fixture.linux.setPowered(false, fixture.environment.name);
    await waitUntil(() => central.state === 'poweredOff');
    await expect(central.find({})).rejects.toMatchObject({
      code: 'adapter-off',
      message: expect.stringContaining('bluetoothctl power on'),
    });
    await fixture.linux.setPowered(true, fixture.environment.name);
    await central.waitUntilReady();
    expect((await central.find({ name: 'Sensor' })).name).toBe('Sensor');
  });
}
