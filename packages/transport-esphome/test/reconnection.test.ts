// Subscriptions whose reconnection meets a proxy that drops messages.
import { GattServer, defineCharacteristic } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE } from '../src/wire/messages.ts';
import { FIRMWARES } from './harness/index.ts';
import { createCentral, createProxyHarness, level, waitUntil } from './fixtures.ts';

test.each(FIRMWARES)('a subscription is restored although %s firmware drops a services message', async (firmware) => {
  const harness = createProxyHarness({ advertisingIntervalMs: 20 });
  // With a second service, the incomplete table is not empty, and so looks valid.
  const deviceName = defineCharacteristic({ service: 0x1800, uuid: 0x2a00, properties: ['read'] });
  const server = new GattServer({ level, deviceName }, { level: { value: 1 } });
  const device = harness.addDevice(server);
  const proxy = await harness.addProxy({ firmware, messageDelayMs: 0 });
  const peripheral = createCentral(new EspHomeTransport(proxy.options)).peripheral(device.id);
  const values: number[] = [];
  const onError = jest.fn();
  await peripheral.characteristic(level).subscribe((value) => values.push(value), { onError });
  let messageCount = 0;
  proxy.shouldDropMessage = (id) => id === MESSAGE.servicesResponse && messageCount++ === 0;
  device.dropLink();
  await waitUntil(() => {
    void server.update('level', 2);
    return values.includes(2) || onError.mock.calls.length > 0;
  });
  expect(onError).not.toHaveBeenCalled();
  expect(messageCount).toBeGreaterThan(2);
});
