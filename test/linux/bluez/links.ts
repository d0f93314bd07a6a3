import { LockProxy, LockServer } from 'blueproxy/devices';
import { ObjectCache } from '../../../packages/transport-bluez/src/object-cache.ts';
import { sleep, waitUntil } from './fixtures.ts';
import { addSensor, openTransport, value, getValueCharacteristic } from './sensor.ts';

export function defineLinkTests(test) {
  const password = { password: 'open sesame' };
  const key = { key: Uint8Array.from({ length: 32 }, (_, index) => index) };
  for (const [name, link, secret] of [
    ['the Bean lock', 'bean', password],
    ['an ArduinoBLE lock with a password', 'uart', password],
    ['an ArduinoBLE lock with a key', 'uart', key],
  ]) {
    test(`opens ${name}, and leaves no link after close`, async (fixture) => {
      const changes = [];
      const server = new LockServer({ ...secret, link, openFor: 50, onChange: (isOpen) => changes.push(isOpen) });
      const device = await fixture.addDevice(
        server,
        { name: 'Door' },
        { mtu: 23, ...(link === 'uart' && { stack: 'arduino' }) },
      );
      const central = fixture.createCentral();
      const { closed } = await new LockProxy(await central.find({ name: 'Door' }), secret).open();
      await closed;
      await central.close();
      expect(changes).toEqual([true, false]);
      // The kernel reports a disconnection shortly before it sends the command to the controller.
      await waitUntil(() => device.adapter.links.length === 0);
    });
  }

  for (const [cancellation, cancelAttempt] of Object.entries({
    aborted: ({ attempt }) => attempt.abort(),
    closed: ({ transport }) => transport.close(),
  })) {
    test(`does not connect later after an attempt was ${cancellation}`, async (fixture) => {
      const { device } = await addSensor(fixture);
      const { connect, transport } = await openTransport(fixture, device);
      const attempt = new AbortController();
      device.setInRange(false);
      await waitUntil(() => !fixture.environment.adapter.scan);
      const connecting = connect(attempt.signal).catch((error) => error);
      await waitUntil(() => fixture.environment.adapter.scan);
      await cancelAttempt({ attempt, transport });
      expect((await connecting).name).toBe('BleError');
      await waitUntil(() => !fixture.environment.adapter.scan);
      device.setInRange(true);
      await sleep(1000);
      expect(device.adapter.lastLink).toBeUndefined();
    });
  }

  test('rejects an attempt when bluetoothd removes the device and never replies', async (fixture) => {
    const { device } = await addSensor(fixture);
    const { connect } = await openTransport(fixture, device);
    device.setInRange(false);
    await waitUntil(() => !fixture.environment.adapter.scan);
    let failure;
    connect().catch((error) => (failure = error));
    await waitUntil(() => fixture.environment.adapter.scan);
    await fixture.removeDevice(device);
    await waitUntil(() => failure);
    expect(failure.code).toBe('peripheral-not-found');
  });

  test('shares a link that another program is establishing, and then lists the device as known', async (fixture) => {
    const { device } = await addSensor(fixture);
    const programs = [await openTransport(fixture, device), await openTransport(fixture, device)];
    const links = await Promise.all(programs.map(({ connect }) => connect()));
    for (const link of links) expect([...(await (await getValueCharacteristic(link)).read())]).toEqual([7]);
    const [known] = await fixture.createCentral().knownPeripherals({ services: [value.service] });
    expect([known.id, ...(await known.characteristic(value).read())]).toEqual([device.id, 7]);
  });

  test('does not reuse a link that bluetoothd is about to close', async (fixture) => {
    const { device } = await addSensor(fixture);
    const { connect, losses } = await openTransport(fixture, device);
    const first = await connect();
    const previousLink = device.adapter.lastLink;
    const [, second] = await Promise.all([first.disconnect(), sleep(100).then(() => connect())]);
    expect(device.adapter.lastLink).not.toBe(previousLink);
    expect([...(await (await getValueCharacteristic(second)).read()), losses]).toEqual([7, []]);
  });

  test('connects without the Connected signal, which bluetoothd sometimes omits', async (fixture) => {
    const { device } = await addSensor(fixture);
    const { handleSignal } = ObjectCache.prototype;
    let signalCount = 0;
    const spy = jest.spyOn(ObjectCache.prototype, 'handleSignal').mockImplementation(function (signal) {
      if (signal.path === fixture.getDevicePath(device) && signal.body[1].Connected) {
        signalCount++;
        if (signal.body[1].Connected.value) delete signal.body[1].Connected;
      }
      handleSignal.call(this, signal);
    });
    fixture.addCleanUp(() => spy.mockRestore());
    const { connect, losses } = await openTransport(fixture, device);
    expect([...(await (await getValueCharacteristic(await connect())).read())]).toEqual([7]);
    device.dropLink();
    await waitUntil(() => losses.length > 0);
    expect(signalCount).toBeGreaterThan(0);
  });

  test('selects an adapter by address, and lists the available adapters if none matches', async (fixture) => {
    const { device } = await addSensor(fixture);
    const central = fixture.createCentral(
      {},
      fixture.createTransport({ adapter: fixture.environment.adapter.options.address.toUpperCase() }),
    );
    expect((await central.find({ name: 'Sensor' })).id).toBe(device.id);
    await expect(
      fixture.createCentral({}, fixture.createTransport({ adapter: 'hci9' })).find({}),
    ).rejects.toMatchObject({
      code: 'adapter-unavailable',
      message: expect.stringContaining('no adapter "hci9". It has hci0 (02:AA:00:00:00:00), hci1'),
    });
  });
}

/** Returns the faults that a subscription must survive, by name. Each has an `inject` and an optional `restore` function. */
function createFaults(fixture, device) {
  const { linux, environment } = fixture;
  const setRfkill = (state) =>
    linux.guest.runCommand(`echo ${state} >$(ls /sys/class/bluetooth/${environment.name}/rfkill*/soft)`);
  return {
    'a link loss': { inject: () => void device.dropLink() },
    'the removal of its device': { inject: () => fixture.removeDevice(device) },
    'an adapter restart': {
      inject: () => linux.setPowered(false, environment.name),
      restore: () => linux.setPowered(true, environment.name),
    },
    rfkill: { inject: () => setRfkill(1), restore: () => setRfkill(0) },
    'a killed daemon': { inject: () => linux.stopDaemon('SIGKILL'), restore: () => linux.startDaemon() },
    'a stopped daemon': { inject: () => linux.stopDaemon(), restore: () => linux.startDaemon() },
    'an unplugged adapter': {
      inject: () => linux.unplugAdapter(environment),
      restore: () => linux.plugInAdapter(environment),
    },
  };
}

export function defineRecoveryTests(test, faultNames) {
  for (const name of faultNames) {
    test(`a subscription survives ${name}, and a pending read is rejected`, async (fixture) => {
      let readCount = 0;
      const read = () => {
        readCount++;
        return new Promise(() => {});
      };
      const sensor = await addSensor(fixture, { read });
      const transport = fixture.createTransport({ adapter: fixture.environment.adapter.options.address });
      const peripheral = fixture.createCentral({}, transport).peripheral(sensor.device.id);
      const received = [];
      await peripheral.characteristic(value).subscribe(([byte]) => received.push(byte));
      await sensor.send(1);
      const pending = peripheral
        .characteristic(value)
        .read()
        .catch((error) => error);
      await waitUntil(() => readCount > 0 && received.length > 0);
      const previousLink = sensor.device.adapter.lastLink;
      const fault = createFaults(fixture, sensor.device)[name];
      await fault.inject();
      try {
        const { code, attCode } = await pending;
        expect([code, attCode]).toEqual(['disconnected', undefined]);
      } finally {
        await fault.restore?.();
      }
      await waitUntil(() => peripheral.state === 'connected' && sensor.device.adapter.lastLink !== previousLink);
      await sensor.send(2);
      await waitUntil(() => received.length > 1);
      expect(received).toEqual([1, 2]);
    });
  }
}
