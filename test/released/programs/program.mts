// An application that also uses the mock controls.
import assert from 'node:assert/strict';
import {
  AttError,
  BleError,
  CentralManagerProxy,
  GattServer,
  PeripheralManagerProxy,
  codecs,
  defineCharacteristic,
  framings,
  uuid,
} from 'blueproxy';
import {
  LedProxy,
  LockError,
  LockProxy,
  LockServer,
  SensorBoardServer,
  TemperatureProxy,
  iBeacon,
  standard,
} from 'blueproxy/devices';
import { type MockPeripheral, MockTransport } from 'blueproxy/mocks';

const status = codecs.struct({ celsius: codecs.scaled(codecs.int16, 0.5), heating: codecs.boolean });
const kettle = {
  status: defineCharacteristic({ service: 0xfff0, uuid: 'FFF1', properties: ['read', 'notify'], codec: status }),
  target: defineCharacteristic({ service: 0xfff0, uuid: 'fff2', properties: ['read', 'write'], codec: codecs.uint8 }),
  rx: defineCharacteristic({ service: 0xfff0, uuid: 'fff3', properties: ['write'] }),
  tx: defineCharacteristic({ service: 0xfff0, uuid: 'fff4', properties: ['notify'] }),
  level: standard.batteryLevel,
};
const server: GattServer<typeof kettle> = new GattServer(kettle, {
  // This handler never settles, which must not delay the subscription.
  status: { value: { celsius: 20, heating: false }, subscribed: () => new Promise(() => {}) },
  target: {
    value: 80,
    write(celsius) {
      if (celsius > 100) throw new AttError(0x80);
    },
  },
  rx: { write: (bytes: Uint8Array<ArrayBuffer>, session) => server.update('tx', bytes, { to: session }) },
  level: { value: 87 },
});

const transport = new MockTransport({ maxConnections: 5 });
const device: MockPeripheral = transport.add(server, { name: 'Kettle', mtu: 50, rssi: -60 });
const central = new CentralManagerProxy(transport, { reconnect: { initialDelay: 1 }, timeouts: { operation: 60_000 } });
const peripheral = await central.find({ namePrefix: 'Ket', services: ['fff0'] });
const proxies = peripheral.profile(kettle);
const kinds = new Set<string>();
peripheral.on('traffic', ({ kind }) => kinds.add(kind));

const level: number = await proxies.level.read({ cachePolicy: { maxAge: 1000 } });
assert.deepEqual(
  [level, await peripheral.readRssi(), await peripheral.maxWriteLength({ withResponse: false })],
  [87, -60, 47],
);
await assert.rejects(proxies.target.write(101), { name: 'BleError', code: 'refused', attCode: 0x80, maybeSent: true });
await peripheral.exclusive(async (gatt) => {
  const target = gatt.characteristic(kettle.target);
  await target.write((await target.read()) + 1);
});
assert.equal(await proxies.target.read(), 81);

let subscriptions = 0;
const updates = await proxies.status.notifications({
  onSubscribed: () => server.update('status', { celsius: 20.5 + subscriptions++, heating: true }),
});
assert.deepEqual((await updates.next()).value, { celsius: 20.5, heating: true });
device.dropLink();
assert.deepEqual((await updates.next()).value, { celsius: 21.5, heating: true });
await updates.unsubscribe();

const lines = peripheral.channel({ write: kettle.rx, notify: kettle.tx, framing: framings.lines });
assert.equal(await lines.request('x'.repeat(100)), 'x'.repeat(100));
assert.deepEqual(
  (await peripheral.discover()).map((service) => service.uuid),
  [uuid('fff0'), uuid(0x180f)],
);
assert.ok(['notification', 'read', 'subscribe', 'write'].every((kind) => kinds.has(kind)));

const operation = 'read';
device.fail(operation, new AttError(0x05));
await assert.rejects(proxies.target.read(), { code: 'pairing-required' });
assert.deepEqual(device.calls.at(-1), { operation, uuid: kettle.target.uuid });
device.delay(operation, Infinity);
await assert.rejects(
  proxies.target.read({ timeout: 10 }),
  (error) => error instanceof BleError && error.code === 'timeout',
);
device.dropLink();

const lock = new LockServer({ password: 'sesame' });
const door = central.peripheral(transport.add(lock).id);
await assert.rejects(new LockProxy(door, { password: 'barley' }).open(), LockError);
await new LockProxy(door, { password: 'sesame' }).open();
assert.equal(lock.isOpen, true);

const board = new SensorBoardServer();
const manager = new PeripheralManagerProxy(transport.peripheralTransport());
const beacon = { uuid: 'e2c56db5-dffb-48d2-b060-d0f5a71096e0', major: 1, minor: 2, measuredPowerDbm: -59 };
await manager.serve([board]);
await manager.startAdvertising({
  name: 'Board',
  manufacturerData: new Map([[iBeacon.manufacturerId, iBeacon.encode(beacon)]]),
});
board.temperature = 19;
for await (const { peripheral: advertiser, advertisement } of await central.scan({ name: 'Board' })) {
  assert.deepEqual(iBeacon.from(advertisement), beacon);
  await new LedProxy(advertiser).set(true);
  assert.deepEqual([board.led, await new TemperatureProxy(advertiser).read()], [true, 19]);
  break;
}

await Promise.all([central.close(), manager[Symbol.asyncDispose]()]);
console.log('done');
