import { join } from 'node:path';
import { defineCharacteristic, uuid } from 'blueproxy';
import { RgbLedProxy } from 'blueproxy/devices';
import { describeWithPrograms } from '../../test-support/programs.ts';
import { MILLIS_WRAP_MS } from './host/host-board.ts';
import { useSketch } from './host/use-sketch.ts';

const directory = join(__dirname, '../rgb-light/src');
const formatUuid = (index) => `b425040${index}-fb4b-4746-b2b0-93f0e61122c6`;
const orange = { red: 255, green: 128, blue: 1 };

describeWithPrograms({ 'g++': 'g++' }, 'the RGB light sketch on an Argon', () => {
  const start = useSketch({ directory, platform: 'particle' });

  test('has the advertisement and GATT table that the original app expects', async () => {
    const { central, peripheral } = await start();
    const { value } = await (await central.scan({ services: RgbLedProxy.services })).next();
    expect(value.advertisement.services).toEqual([formatUuid(0), uuid('180f')]);
    const channels = [1, 2, 3].map((index) => ({ uuid: formatUuid(index), properties: ['writeWithoutResponse'] }));
    expect(await peripheral.discover()).toMatchObject([
      { uuid: formatUuid(0), characteristics: [...channels, { uuid: formatUuid(4) }] },
      { uuid: uuid('180f'), characteristics: [{ uuid: uuid('2a19'), properties: ['read', 'notify'] }] },
    ]);
  });

  test('starts with the LED off, and shows a complete colour without intermediate ones', async () => {
    const { board, peripheral } = await start();
    const light = new RgbLedProxy(peripheral);
    expect(await light.read()).toEqual({ red: 0, green: 0, blue: 0 });
    await light.set(orange);
    expect(board.get('rgbHistory')).toBe('0,0,0;255,128,1;');
  });

  test('retains single levels, as the original app writes them, across a disconnection', async () => {
    const { board, peripheral } = await start();
    const light = new RgbLedProxy(peripheral);
    await light.set({ green: 255 });
    board.stepMs = 0;
    for (const [name, level] of Object.entries(orange)) await light.set({ [name]: level });
    board.stepMs = 30;
    await board.dropLink();
    expect([board.get('rgb'), await light.read()]).toEqual(['255,128,1', orange]);
  });

  test('a write of the wrong length changes neither the LED nor the readable colour', async () => {
    const { board, peripheral } = await start();
    const light = new RgbLedProxy(peripheral);
    await light.set(orange);
    for (const index of [1, 4]) {
      const raw = defineCharacteristic({
        service: formatUuid(0),
        uuid: formatUuid(index),
        properties: ['writeWithoutResponse'],
      });
      for (const length of [0, 2, 20]) await peripheral.characteristic(raw).write(new Uint8Array(length));
    }
    expect([board.get('rgb'), await light.read()]).toEqual(['255,128,1', orange]);
  });

  test.each([
    [0, 0],
    [2762, 0],
    [3216, 50],
    [3653, 100],
    [4095, 100],
  ])('an ADC value of %d reads as %d percent immediately after boot', async (adc, percent) => {
    const { peripheral } = await start({ variables: { adc }, bootMs: 1 });
    expect(await new RgbLedProxy(peripheral).battery.read()).toBe(percent);
  });

  test.each([0, MILLIS_WRAP_MS - 15_000])('notifies the battery every 10 s from millis() = %d', async (millis) => {
    const { board, peripheral } = await start({ millis });
    const received = [];
    await new RgbLedProxy(peripheral).battery.subscribe((percent) => received.push(percent));
    await board.run(20_000);
    board.set('adc', 3216);
    await board.run(20_000);
    expect(received).toEqual([100, 100, 50, 50]);
  });
});

describeWithPrograms({ 'g++': 'g++' }, 'the RGB light sketch on a Boron', () => {
  const start = useSketch({ directory, platform: 'particle', defines: { PLATFORM_ID: 'PLATFORM_BORON' } });

  test('reads the fuel gauge, and does not report its failure as an empty battery', async () => {
    const { board, peripheral } = await start({ variables: { charge: 64.5 } });
    board.set('charge', -1);
    await board.run(10_000);
    expect(await new RgbLedProxy(peripheral).battery.read()).toBe(64);
  });
});
