import { PeripheralManagerProxy } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  createTestServer,
  getStatuses,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('PeripheralManagerProxy', () => {
  async function startServing() {
    const { transport, central } = createFixture();
    const peripheralTransport = transport.peripheralTransport();
    const manager = new PeripheralManagerProxy(peripheralTransport);
    const advertising = [];
    manager.on('advertising', (isAdvertising) => advertising.push(isAdvertising));
    await manager.serve([createTestServer()]);
    await manager.startAdvertising({ name: 'Served' });
    return {
      transport,
      peripheralTransport,
      central,
      manager,
      advertising,
      peripheral: await central.find({ name: 'Served' }),
    };
  }

  test('serves and advertises, and replaces both', async () => {
    const { manager, central, peripheral } = await startServing();
    await manager.startAdvertising({ name: 'Renamed' });
    expect(await central.find({ name: 'Renamed' })).toBe(peripheral);
    expect(await peripheral.characteristic(testProfile.level).read()).toBe(1);
    await manager.serve([createTestServer({ level: { value: 9 } })]);
    expect(await peripheral.characteristic(testProfile.level).read()).toBe(9);
  });

  test('is not connectable after it stops advertising', async () => {
    const { manager, peripheral, advertising } = await startServing();
    await Promise.all([manager.stopAdvertising(), manager.stopAdvertising()]);
    const connect = trackPromise(peripheral.connect({ timeout: 100 }));
    await advanceTime(100);
    expect([connect.status, manager.isAdvertising, advertising]).toEqual(['timeout', false, [true, false]]);
  });

  test('restores its services and advertisement after an adapter restart', async () => {
    const { manager, transport, peripheral, advertising } = await startServing();
    transport.setState('poweredOff');
    await expect(manager.startAdvertising({})).rejects.toMatchObject({ code: 'adapter-off' });
    const ready = trackPromise(manager.waitUntilReady());
    transport.setState('poweredOn');
    expect(await peripheral.characteristic(testProfile.level).read()).toBe(1);
    expect([advertising, manager.state, ready.status]).toEqual([[true, false, true], 'poweredOn', 'ok']);
  });

  test('applies timeouts, and does not start an operation that has timed out', async () => {
    const { manager, peripheralTransport } = await startServing();
    const { promise, resolve: finish } = Promise.withResolvers();
    jest.spyOn(peripheralTransport, 'serve').mockReturnValue(promise);
    const calls = [manager.serve([], { timeout: 100 }), manager.stopAdvertising({ timeout: 100 })].map(trackPromise);
    await advanceTime(100);
    finish();
    await advanceTime();
    expect([getStatuses(calls), manager.isAdvertising]).toEqual([['timeout', 'timeout'], true]);
  });

  test('rolls back a start that has timed out, and rejects a pending call when the adapter is powered off', async () => {
    const { manager, peripheralTransport, transport } = await startServing();
    await manager.stopAdvertising();
    jest.spyOn(peripheralTransport, 'startAdvertising').mockImplementation(() => sleep(200));
    const late = trackPromise(manager.startAdvertising({}, { timeout: 100 }));
    await advanceTime(200);
    expect([late.status, manager.isAdvertising]).toEqual(['timeout', false]);
    jest.spyOn(peripheralTransport, 'serve').mockReturnValue(new Promise(() => {}));
    const interrupted = trackPromise(manager.serve([]));
    await advanceTime();
    transport.setState('poweredOff');
    await advanceTime();
    expect(interrupted.status).toBe('adapter-off');
  });

  test('rejects an advertisement that does not fit', async () => {
    const { manager } = await startServing();
    await manager.startAdvertising({ name: 'x'.repeat(53), services: ['180f'] });
    await expect(manager.startAdvertising({ name: 'x'.repeat(54), services: ['180f'] })).rejects.toMatchObject({
      code: 'too-long',
    });
  });

  test('rejects invalid arguments', async () => {
    const { manager } = await startServing();
    const invalidAdvertisements = [
      { services: ['x'] },
      { manufacturerData: new Map([[70_000, new Uint8Array()]]) },
      { manufacturerData: { 76: [] } },
    ];
    const calls = [
      manager.serve(createTestServer()),
      manager.serve([testProfile]),
      ...invalidAdvertisements.map((advertisement) => manager.startAdvertising(advertisement)),
    ].map(trackPromise);
    await advanceTime();
    expect(getStatuses(calls)).toEqual(Array(5).fill('invalid-argument'));
  });

  test('disconnects its centrals on close, and rejects later calls', async () => {
    const { manager, peripheral } = await startServing();
    await peripheral.connect();
    await manager[Symbol.asyncDispose]();
    expect([peripheral.state, manager.isAdvertising]).toEqual(['disconnected', false]);
    await expect(manager.serve([])).rejects.toMatchObject({ code: 'closed' });
  });
});
