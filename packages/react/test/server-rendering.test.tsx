import { CentralManagerProxy, GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { useCharacteristic, useConnectionState } from 'blueproxy/react';
import { renderToString } from 'react-dom/server';

const level = defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['read'], codec: codecs.uint8 });

function Level({ peripheral }) {
  return `${useConnectionState(peripheral)} ${useCharacteristic(peripheral, level).value}`;
}

test('server rendering returns the initial state and sends no request to the device', async () => {
  const transport = new MockTransport();
  const device = transport.add(new GattServer({ level }, { level: { value: 7 } }));
  const central = new CentralManagerProxy(transport);
  const peripheral = central.peripheral(device.id);
  await peripheral.connect();
  const initialCallCount = device.calls.length;

  expect(renderToString(<Level peripheral={peripheral} />)).toBe('disconnected undefined');
  await new Promise(setImmediate);
  expect(device.calls).toHaveLength(initialCallCount);
  await central.close();
});
