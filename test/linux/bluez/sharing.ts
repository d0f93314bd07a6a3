// Tests a link that several centrals of one process, or several programs, use at once.
import { GattServer, defineCharacteristic } from 'blueproxy';
import { sleep, waitUntil } from './fixtures.ts';
import { addSensor, value } from './sensor.ts';

/** Subscribes through a new central, and collects the first byte of each value. */
async function subscribeWithCentral(fixture, { id }) {
  const central = fixture.createCentral();
  const proxy = central.peripheral(id).characteristic(value);
  const received = [];
  const subscription = await proxy.subscribe(([byte]) => received.push(byte));
  return { central, proxy, received, subscription };
}

/** Connects as another program, which is a separate client of bluetoothd. */
async function connectOtherProgram(fixture, device) {
  await fixture.createCentral().find({ id: device.id });
  const daemon = await fixture.connectToDaemon();
  const devicePath = fixture.getDevicePath(device);
  await daemon.call(devicePath, 'Device1.Connect');
  await waitUntil(async () => (await daemon.fetchProperties('Device1', devicePath)).ServicesResolved);
  await daemon.loadObjects();
  const [path] = daemon.objects
    .listDescendants(devicePath, 'GattCharacteristic1')
    .find(([, { UUID }]) => UUID === value.uuid);
  return { callCharacteristic: (member) => daemon.call(path, `GattCharacteristic1.${member}`) };
}

/** Notifies each of `bytes`, and waits until every subscriber has received the last. */
async function notifyAndWait(sensor, subscribers, bytes) {
  for (const byte of bytes) await sensor.send(byte);
  await waitUntil(() => subscribers.every(({ received }) => received.includes(bytes.at(-1))));
}

export function defineSharingTests(test) {
  test('delivers each notification once to each of two centrals, and no read of either', async (fixture) => {
    const sensor = await addSensor(fixture, { read: () => Uint8Array.of(7) });
    const subscribers = await Promise.all([0, 1].map(() => subscribeWithCentral(fixture, sensor.device)));
    await Promise.all(subscribers.flatMap(({ proxy }) => [proxy.read(), proxy.read()]));
    await notifyAndWait(sensor, subscribers, [1, 1, 2]);
    expect(subscribers.map(({ received }) => received.join())).toEqual(['1,1,2', '1,1,2']);

    const previousLink = sensor.device.adapter.lastLink;
    sensor.device.dropLink();
    await waitUntil(() => sensor.device.adapter.lastLink !== previousLink);
    await waitUntil(() =>
      subscribers.every(({ central }) => central.peripheral(sensor.device.id).state === 'connected'),
    );
    await notifyAndWait(sensor, subscribers, [3, 4]);
    expect(subscribers.map(({ received }) => received.join())).toEqual(['1,1,2,3,4', '1,1,2,3,4']);
  });

  for (const [action, leave] of Object.entries({
    unsubscribes: ({ subscription }) => subscription.unsubscribe(),
    closes: ({ central }) => central.close(),
  })) {
    test(`keeps a second central's link and subscription when the first ${action}`, async (fixture) => {
      const sensor = await addSensor(fixture);
      const first = await subscribeWithCentral(fixture, sensor.device);
      const second = await subscribeWithCentral(fixture, sensor.device);
      const { lastLink } = sensor.device.adapter;
      await leave(first);
      await notifyAndWait(sensor, [second], [1, 2]);
      expect([first.received, second.received]).toEqual([[], [1, 2]]);
      expect(sensor.device.adapter.lastLink).toBe(lastLink);
      await second.subscription.unsubscribe();
      await waitUntil(() => !sensor.subscribed);
      await Promise.all([first.central.close(), second.central.close()]);
      await waitUntil(() => !sensor.device.connected);
    });
  }

  test('delivers each notification once while another program is subscribed, and after it has unsubscribed', async (fixture) => {
    const subscriptionStates = [];
    const sensor = await addSensor(fixture, { subscribed: (isEnabled) => subscriptionStates.push(isEnabled) });
    const { callCharacteristic } = await connectOtherProgram(fixture, sensor.device);
    await callCharacteristic('StartNotify');
    const subscriber = await subscribeWithCentral(fixture, sensor.device);
    await notifyAndWait(sensor, [subscriber], [1, 2]);
    await callCharacteristic('StopNotify');
    await waitUntil(() => subscriptionStates.length === 3);
    await notifyAndWait(sensor, [subscriber], [3, 4]);
    expect(subscriber.received).toEqual([1, 2, 3, 4]);
  });

  test('leaves a link to which another program is subscribed, unless it has written to the device', async (fixture) => {
    const sensor = await addSensor(fixture);
    const { callCharacteristic } = await connectOtherProgram(fixture, sensor.device);
    await callCharacteristic('StartNotify');
    const reader = await subscribeWithCentral(fixture, sensor.device);
    await reader.proxy.read();
    await reader.central.close();
    await sleep(3000);
    expect([sensor.device.connected, sensor.subscribed]).toEqual([true, true]);

    const writer = await subscribeWithCentral(fixture, sensor.device);
    await writer.proxy.write(Uint8Array.of(1));
    await writer.central.close();
    await waitUntil(() => !sensor.device.connected);
  });

  test('leaves the link of a mouse that it has read from', async (fixture) => {
    const report = defineCharacteristic({ service: '1812', uuid: '2a4d', properties: ['read'] });
    const server = new GattServer({ value, report }, { value: { value: Uint8Array.of(7) } });
    const mouse = await fixture.addDevice(server);
    await connectOtherProgram(fixture, mouse);
    const central = fixture.createCentral();
    expect([...(await central.peripheral(mouse.id).characteristic(value).read())]).toEqual([7]);
    await central.close();
    await sleep(3000);
    expect(mouse.connected).toBe(true);
  });
}
