import { defineCharacteristic } from 'blueproxy';
import { RgbLedProxy, RgbLedServer, SensorBoardServer } from 'blueproxy/devices';
import * as fc from 'fast-check';
import { serveOnMock } from './fixtures.ts';
import { OriginalRgbLight } from './original-firmware.ts';

const orange = { red: 255, green: 128, blue: 0 };
const getCalls = (device, kind) => device.calls.filter(({ operation }) => operation === kind);

function createFixture<Server extends RgbLedServer | OriginalRgbLight>(server: Server) {
  const fixture = serveOnMock(server);
  return { ...fixture, server, light: new RgbLedProxy(fixture.peripheral) };
}

/** Runs the pending promises and the timers of the next `ms` milliseconds. */
const advanceTime = (ms = 0) => jest.advanceTimersByTimeAsync(ms);

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

describe.each([
  ['the server', () => new RgbLedServer(), (server, percent) => (server.battery = percent)],
  ['the original firmware', () => new OriginalRgbLight(), (server, percent) => server.notifyBattery(percent)],
])('with %s', (_, createServer, setBattery) => {
  test('sets a colour, and setting one level leaves the others unchanged', async () => {
    const { light, server } = createFixture(createServer());
    await light.set(orange);
    await light.set({ blue: 7, red: undefined });
    await advanceTime();
    expect(server.color).toEqual({ ...orange, blue: 7 });
  });

  test('with connect: false, does not send the colour on a later connection', async () => {
    const { light, server, device } = createFixture(createServer());
    await light.set(orange);
    const failure = light.set({ blue: 7 }, { connect: false }).catch((error) => error);
    device.dropLink();
    await advanceTime(1000);
    expect([await failure, server.color]).toMatchObject([{ code: 'disconnected' }, orange]);
  });

  test.each([
    ['a slider', (level) => ({ green: level })],
    ['a colour picker', (level) => ({ red: level, green: level, blue: level })],
  ])('%s that is faster than the link skips intermediate levels and ends at the last', async (_, createColor) => {
    const { light, server, device } = createFixture(createServer());
    device.delay('write', 50);
    const calls = [];
    for (let level = 1; level <= 200; level++) {
      calls.push(light.set(createColor(level)));
      await advanceTime(5);
    }
    await advanceTime(250);
    expect(server.color).toMatchObject(createColor(200));
    expect(getCalls(device, 'write').length).toBeLessThan(30);
    await Promise.all(calls);
  });

  test('any sequence of colours and single levels, across proxies, ends as if applied in call order', async () => {
    const level = fc.nat(255);
    const levels = { red: level, green: level, blue: level };
    const partialColor = fc.record(levels, { requiredKeys: [] }).filter((color) => Object.keys(color).length > 0);
    const steps = fc.array(fc.tuple(fc.oneof(fc.record(levels), partialColor), fc.constantFrom(undefined, 0, 4, 15)));
    const checkChanges = async (changes) => {
      const { peripheral, server, device } = createFixture(createServer());
      device.delay('write', 10);
      const calls = [];
      for (const [color, delayMs] of changes) {
        calls.push(new RgbLedProxy(peripheral).set(color));
        if (delayMs !== undefined) await advanceTime(delayMs);
      }
      await advanceTime(1000);
      await Promise.all(calls);
      expect(server.color).toEqual(Object.assign({ red: 0, green: 0, blue: 0 }, ...changes.map(([color]) => color)));
    };
    // These calls occur in one tick, so that the last write could take the queue position of the first.
    const reorderingExamples = [
      [orange, { red: 5 }, { red: 1, green: 2, blue: 3 }],
      [{ red: 5 }, orange, { red: 6 }],
    ].map((colors) => [colors.map((color) => [color, undefined])]);
    await fc.assert(fc.property(steps, checkChanges), { examples: reorderingExamples as never });
  });

  test('battery levels are notified', async () => {
    const { light, server } = createFixture(createServer());
    const levels = await light.battery.notifications();
    await setBattery(server, 15);
    expect((await levels.next()).value).toBe(15);
  });
});

test.each([
  [{ red: 1, green: 256 }, 'encode-failed', 'green'],
  [{ red: 0.5 }, 'encode-failed', 'red'],
  [{ blue: '1' }, 'encode-failed', 'blue'],
  [{ r: 1 }, 'invalid-argument', 'red, green or blue'],
  [undefined, 'invalid-argument', 'red, green or blue'],
])('rejects %j without using the transport', async (color: any, code, text) => {
  const { light, device } = createFixture(new RgbLedServer());
  await expect(light.set(color)).rejects.toMatchObject({ code, message: expect.stringContaining(text) });
  expect(device.calls).toEqual([]);
});

test('one timeout covers connecting and writing', async () => {
  const { light, device } = createFixture(new RgbLedServer());
  device.delay('connect', 600);
  device.delay('write', 600);
  const outcome = light.set(orange, { timeout: 1000 }).catch(({ code }) => code);
  await advanceTime(1300);
  expect(await outcome).toBe('timeout');
});

test.each([
  ['connect', 'false', false],
  ['write', 'true, although green and blue were not sent', true],
] as const)('when a %s never completes, maybeSent is %s', async (operation, _, maybeSent) => {
  const { light, device } = createFixture(new OriginalRgbLight());
  device.delay(operation, Infinity);
  const outcome = light.set(orange, { timeout: 100 }).catch((error) => error);
  await advanceTime(100);
  expect(await outcome).toMatchObject({ code: 'timeout', peripheralId: device.id, maybeSent });
  device.dropLink();
});

test('a complete colour causes one change, and can be read back', async () => {
  const onChange = jest.fn();
  const { light } = createFixture(new RgbLedServer({ onChange }));
  const [, color] = await Promise.all([light.set(orange), light.read()]);
  await light.set({ red: orange.red });
  await advanceTime();
  expect(color).toEqual(orange);
  expect(onChange.mock.calls).toEqual([[orange]]);
});

test('read() resolves with undefined for the original firmware, and rejects for another kind of device', async () => {
  expect(await createFixture(new OriginalRgbLight()).light.read()).toBeUndefined();
  const wrongDevice = new RgbLedProxy(serveOnMock(new SensorBoardServer()).peripheral);
  await expect(wrongDevice.read()).rejects.toMatchObject({ code: 'service-not-found' });
});

test('like the firmware, the server ignores a level of the wrong length', async () => {
  const { peripheral, server } = createFixture(new RgbLedServer());
  const { service, uuid, properties } = RgbLedProxy.profile.red;
  await peripheral.characteristic(defineCharacteristic({ service, uuid, properties })).write(Uint8Array.of(9, 9));
  await advanceTime();
  expect(server.color.red).toBe(0);
});

test("the server's battery level is readable, and rejects a value outside 0 to 100", async () => {
  const { light, server } = createFixture(new RgbLedServer());
  server.battery = 42.9;
  expect(() => (server.battery = 101)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  expect(await light.battery.read()).toBe(42);
});

describe("reading the original firmware's battery", () => {
  test('resolves with the next notification, then unsubscribes', async () => {
    const { light, server, device } = createFixture(new OriginalRgbLight());
    const level = light.battery.read();
    await advanceTime(10_000);
    await server.notifyBattery(0);
    expect(await level).toBe(0);
    await advanceTime();
    expect(getCalls(device, 'unsubscribe')).toHaveLength(1);
  });

  test.each([
    ['timeout', { timeout: 500 }, () => advanceTime(500)],
    ['timeout', {}, () => advanceTime(25_000)],
    ['aborted', { timeout: Infinity }, ({ controller }) => controller.abort()],
    ['disconnected', {}, ({ peripheral }) => peripheral.disconnect()],
  ])('rejects with %s, given %j', async (code, options, endRead) => {
    const { light, peripheral } = createFixture(new OriginalRgbLight());
    const controller = new AbortController();
    const outcome = light.battery.read({ ...options, signal: controller.signal }).catch((error) => error);
    await advanceTime();
    expect(light.battery.isNotifying).toBe(true);
    await endRead({ controller, peripheral });
    expect(await outcome).toMatchObject({ code });
    await advanceTime();
    expect(light.battery.isNotifying).toBe(false);
  });
});
