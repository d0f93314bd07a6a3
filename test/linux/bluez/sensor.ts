import { GattServer, defineCharacteristic } from 'blueproxy';

export const value = defineCharacteristic({
  service: 'ffb0',
  uuid: 'ffb1',
  properties: ['read', 'write', 'writeWithoutResponse', 'notify', 'indicate'],
});

/** Adds a device with one characteristic that supports every operation. */
export async function addSensor(fixture, handler = {}, options = {}) {
  const state = { subscribed: false };
  const server = new GattServer(
    { value },
    { value: { value: Uint8Array.of(7), subscribed: (enabled) => (state.subscribed = enabled), ...handler } },
  );
  const device = await fixture.addDevice(server, { name: 'Sensor' }, options);
  return Object.assign(state, { device, server, send: (...bytes) => server.update('value', Uint8Array.from(bytes)) });
}

/** Opens a transport without a central, and scans until it has discovered `device`. */
export async function openTransport(fixture, device) {
  const transport = fixture.createTransport();
  const losses = [];
  fixture.addCleanUp(() => transport.close());
  await transport.open(() => {});
  const scanning = new AbortController();
  await new Promise((resolve, reject) => {
    transport.scan(({ id }) => id === device.id && resolve(), scanning.signal).catch(reject);
  }).finally(() => scanning.abort());
  const events = { lost: (error) => losses.push(error), servicesChanged() {} };
  const connect = (signal = new AbortController().signal) => transport.connect(device.id, events, signal);
  return { transport, losses, connect };
}

export async function getValueCharacteristic(link) {
  const [service] = await link.services(value.service);
  return (await service.characteristics())[0];
}
