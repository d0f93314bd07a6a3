import { CentralManagerProxy } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { MotionSensor } from './motion-sensor.ts';
import { simulateMotionSensor } from './motion-sensor-simulator.ts';

function createFixture() {
  const { server, isSampling } = simulateMotionSensor();
  const transport = new MockTransport();
  const device = transport.add(server);
  const central = new CentralManagerProxy(transport);
  return { central, device, isSampling, sensor: new MotionSensor(central.peripheral(device.id)) };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('streams, and stops the sensor when the loop is left', async () => {
  const { sensor, isSampling } = createFixture();
  const batches = await sensor.batches(30);
  await jest.advanceTimersByTimeAsync(250);
  const received: unknown[] = [];
  for await (const { sequence, samples } of batches) {
    received.push([sequence, samples[2]]);
    if (received.length === 2) break;
  }
  const flat = { x: 0, y: 0, z: 1 };
  expect(received).toEqual([[0, flat], [1, flat]]); // prettier-ignore
  expect(isSampling()).toBe(false);
});

test('reports a gap, restarts the sensor after link loss, and stops it on close', async () => {
  const { sensor, device, central, isSampling } = createFixture();
  const onGap = jest.fn();
  await sensor.batches(30, { onGap });
  device.dropLink();
  await jest.advanceTimersByTimeAsync(5000);
  await central.close();
  const commands = device.calls.filter(({ operation }) => operation === 'write').map(({ bytes }) => [...bytes!]);
  expect(commands).toEqual([[1, 30, 0], [1, 30, 0], [2]]);
  expect([onGap.mock.calls.length, isSampling()]).toEqual([1, false]);
});

test('times out when the sensor stays out of range', async () => {
  const { sensor, device } = createFixture();
  const batches = await sensor.batches(30);
  device.inRange = false;
  const outcome = batches.next().catch((error) => error.code);
  await jest.advanceTimersByTimeAsync(30_000);
  expect(await outcome).toBe('timeout');
});
