import { join } from 'node:path';
import { defineCharacteristic } from 'blueproxy';
import { LedProxy, TemperatureProxy } from 'blueproxy/devices';
import { describeWithPrograms } from '../../test-support/programs.ts';
import { MILLIS_WRAP_MS } from './host/host-board.ts';
import { useSketch } from './host/use-sketch.ts';

const LED_PIN = 13;

describeWithPrograms({ 'g++': 'g++' }, 'the sensor board sketch', () => {
  const start = useSketch({ directory: join(__dirname, '../sensor-board'), platform: 'arduino' });

  describe.each(['hts221', 'hs300x'])('with the %s', (sensor) => {
    test.each([
      [-5, -5],
      [-5.9, -5],
      [21.9, 21],
      [130, 127],
      [-200, -128],
    ])('%d °C reads as %d immediately after boot', async (temperature, expected) => {
      const { peripheral } = await start({ variables: { sensor, temperature }, bootMs: 40 });
      expect(await new TemperatureProxy(peripheral).read()).toBe(expected);
    });

    test('samples while no client is connected', async () => {
      const { board, peripheral } = await start({ variables: { sensor, temperature: 20 } });
      board.set('temperature', 25);
      await board.run(1000);
      expect(await new TemperatureProxy(peripheral).read()).toBe(25);
    });

    test.each([0, MILLIS_WRAP_MS - 2500])(
      'notifies once a second, changed or not, from millis() = %d',
      async (millis) => {
        const { board, peripheral } = await start({ variables: { sensor, temperature: -5 }, millis });
        const received = [];
        const thermometer = new TemperatureProxy(peripheral);
        await thermometer.subscribe((celsius) => received.push(celsius));
        await thermometer.read();
        await board.run(5000);
        expect(received).toEqual([-5, -5, -5, -5, -5]);
      },
    );
  });

  test('has the advertisement and GATT table that the original app expects', async () => {
    const { central, peripheral } = await start({ variables: { sensor: 'hts221' } });
    const uuidSuffix = '-f3cc-11ed-a05b-0242ac120003';
    const { value } = await (await central.scan({ services: TemperatureProxy.services })).next();
    expect(value.advertisement).toMatchObject({ name: 'iOSArduinoBoard', services: [`cd48409a${uuidSuffix}`] });
    expect(await peripheral.discover()).toMatchObject([
      {
        uuid: `cd48409a${uuidSuffix}`,
        characteristics: [{ uuid: `cd48409b${uuidSuffix}`, properties: ['read', 'write'] }],
      },
      {
        uuid: `d888a9c2${uuidSuffix}`,
        characteristics: [{ uuid: `d888a9c3${uuidSuffix}`, properties: ['read', 'notify'] }],
      },
    ]);
  });

  test('sets the GAP device name to the advertised name', async () => {
    const { board } = await start({ variables: { sensor: 'hts221' } });
    expect(board.get('deviceName')).toBe('iOSArduinoBoard');
  });

  test('the LED is initially off, retains its state across a disconnection, and is readable', async () => {
    const { board, peripheral } = await start({ variables: { sensor: 'hts221' } });
    const led = new LedProxy(peripheral);
    expect([await led.read(), board.getPinState(LED_PIN)]).toEqual([false, 'low']);
    await led.set(true);
    await board.dropLink();
    expect([await led.read(), board.getPinState(LED_PIN)]).toEqual([true, 'high']);
    await led.set(false);
    expect([await led.read(), board.getPinState(LED_PIN)]).toEqual([false, 'low']);
  });

  test('any non-zero first byte switches the LED on, and an empty write changes nothing', async () => {
    const { board, peripheral } = await start({ variables: { sensor: 'hts221' } });
    const { service, uuid, properties } = LedProxy.profile.led;
    const raw = peripheral.characteristic(defineCharacteristic({ service, uuid, properties }));
    for (const bytes of [[7, 0, 0], []]) await raw.write(Uint8Array.from(bytes));
    expect(board.getPinState(LED_PIN)).toBe('high');
  });

  test('without a sensor, the LED works and reading the temperature fails', async () => {
    const { board, peripheral } = await start();
    await new LedProxy(peripheral).set(true);
    expect(board.getPinState(LED_PIN)).toBe('high');
    await expect(new TemperatureProxy(peripheral).read()).rejects.toMatchObject({ code: 'refused' });
    expect(board.serial).toContain('does not respond');
  });

  test('a failed sensor is neither notified nor readable until it recovers', async () => {
    const { board, peripheral } = await start({ variables: { sensor: 'hs300x', temperature: 20 } });
    const thermometer = new TemperatureProxy(peripheral);
    const received = jest.fn();
    const subscription = await thermometer.subscribe(received, { onError: received });
    board.set('sensor', 'none');
    await board.run(2000);
    expect(received).not.toHaveBeenCalled();
    await subscription.unsubscribe();
    await board.run(1000);
    await expect(thermometer.read()).rejects.toMatchObject({ code: 'refused' });
    board.set('sensor', 'hs300x');
    await board.run(1100);
    expect(await thermometer.read()).toBe(20);
  });

  test('retries if BLE fails to start', async () => {
    const { board } = await start({ variables: { sensor: 'hts221', bleFails: true } });
    expect(board.isAdvertising).toBe(false);
    board.set('bleFails', false);
    await board.run(1000);
    expect(board.isAdvertising).toBe(true);
  });

  test('a subscription continues after a power cycle', async () => {
    const { board, peripheral } = await start({ variables: { sensor: 'hts221', temperature: 20 } });
    const readings = await new TemperatureProxy(peripheral).notifications();
    board.set('temperature', 3);
    await board.reboot();
    await peripheral.connect();
    expect((await board.runUntilSettled(readings.next())).value).toBe(3);
  });
});
