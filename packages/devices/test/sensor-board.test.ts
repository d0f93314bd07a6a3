import { BleError } from 'blueproxy';
import { LedProxy, SensorBoardServer, TemperatureProxy } from 'blueproxy/devices';
import { serveOnMock } from './fixtures.ts';
import { OriginalSensorBoard } from './original-firmware.ts';

describe.each([
  ['the server', () => new SensorBoardServer(), (board, celsius) => (board.temperature = celsius)],
  ['the original firmware', () => new OriginalSensorBoard(), (board, celsius) => board.setTemperature(celsius)],
])('with %s', (_, createBoard, setTemperature) => {
  test('switches the LED on and off', async () => {
    const board = createBoard();
    const led = new LedProxy(serveOnMock(board).peripheral);
    await led.set(true);
    expect(board.led).toBe(true);
    await led.set(false);
    expect(board.led).toBe(false);
  });

  test('-5 °C reads as -5', async () => {
    const board = createBoard();
    await setTemperature(board, -5.9);
    expect(await new TemperatureProxy(serveOnMock(board).peripheral).read()).toBe(-5);
  });

  test('temperatures reach a listener and a stream', async () => {
    const board = createBoard();
    const thermometer = new TemperatureProxy(serveOnMock(board).peripheral);
    const received = [];
    const subscription = await thermometer.subscribe((celsius) => received.push(celsius));
    const stream = await thermometer.notifications();
    expect(thermometer.isNotifying).toBe(true);
    for (const celsius of [30, -1]) await setTemperature(board, celsius);
    expect([(await stream.next()).value, (await stream.next()).value]).toEqual([30, -1]);
    expect(received).toEqual([30, -1]);
    await Promise.all([subscription.unsubscribe(), stream.unsubscribe()]);
    expect(thermometer.isNotifying).toBe(false);
  });
});

test('the LED is read back after a reconnection', async () => {
  const { peripheral } = serveOnMock(new SensorBoardServer());
  const led = new LedProxy(peripheral);
  expect(await led.read()).toBe(false);
  await led.set(true);
  await peripheral.disconnect();
  expect(await led.read()).toBe(true);
});

test('read() resolves with undefined for the original firmware, without sending a request', async () => {
  const { peripheral, device } = serveOnMock(new OriginalSensorBoard());
  expect(await new LedProxy(peripheral).read()).toBeUndefined();
  expect(device.calls.filter(({ operation }) => operation === 'read')).toEqual([]);
});

test('read() rejects if reading the LED fails', async () => {
  const { peripheral, device } = serveOnMock(new SensorBoardServer());
  device.fail('read', new BleError('refused', 'No'));
  await expect(new LedProxy(peripheral).read()).rejects.toMatchObject({ code: 'refused' });
});

test('the server calls onChange for each change of the LED', async () => {
  const onChange = jest.fn();
  const led = new LedProxy(serveOnMock(new SensorBoardServer({ onChange })).peripheral);
  for (const on of [true, true, false]) await led.set(on);
  expect(onChange.mock.calls).toEqual([[true], [false]]);
});

test('the server clamps the temperature as the board does, and rejects NaN', async () => {
  const board = new SensorBoardServer();
  board.temperature = 300;
  expect(() => (board.temperature = NaN)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  expect(await new TemperatureProxy(serveOnMock(board).peripheral).read()).toBe(127);
});
