import { codecs, defineAdvertisement } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createFixture,
  encodeText,
  getStatuses,
  sleep,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

describe('listen', () => {
  const soilFormat = defineAdvertisement({ manufacturerId: 0xffff, codec: codecs.uint16 });
  const createAdvertisement = (...bytes) => ({ manufacturerData: new Map([[0xffff, Uint8Array.from(bytes)]]) });

  test('yields each advertised value without connecting, skips malformed values, and survives an adapter restart', async () => {
    const { central, transport, addDevice, errors } = createFixture();
    const [sensor, malformedSensor] = [
      addDevice({}, { ...createAdvertisement(5, 0), rssi: -70 }),
      addDevice({}, createAdvertisement(5)),
    ];
    const onError = jest.fn();
    const loops = [
      collectStream(await central.listen(soilFormat, { onError })),
      collectStream(await central.listen(soilFormat, { duration: 50 })),
    ];
    await advanceTime(100);
    transport.setState('poweredOff');
    sensor.device.advertise(createAdvertisement(6, 0));
    transport.setState('poweredOn');
    await advanceTime(600_000);
    expect([loops[0].values[0], loops[0].values.at(-1).value, getStatuses(loops)]).toEqual([
      { peripheral: sensor.peripheral, value: 5, rssi: -70 },
      6,
      ['pending', 'ok'],
    ]);
    expect(onError.mock.calls[0][0]).toMatchObject({ code: 'decode-failed', peripheralId: malformedSensor.device.id });
    expect([errors, sensor.getRequests(), sensor.peripheral.advertisement.manufacturerData.get(0xffff)]).toEqual([
      [],
      [],
      Uint8Array.of(6, 0),
    ]);
  });

  test("accepts a filter and service data, and reports a format's exception through the error event", async () => {
    const { central, addDevice, errors } = createFixture();
    for (const name of ['A', 'B']) addDevice({}, { name, serviceData: new Map([['181a', encodeText(name)]]) });
    const loop = collectStream(
      await central.listen(defineAdvertisement({ service: 0x181a, codec: codecs.utf8 }), { filter: { name: 'B' } }),
    );
    const throwing = collectStream(await central.listen({ from: () => JSON.parse('{') }));
    await Promise.all([sleep(10), advanceTime(10)]);
    expect([new Set(loop.values.map(({ value }) => value)), throwing.status, errors[0].code]).toEqual([
      new Set(['B']),
      'pending',
      'decode-failed',
    ]);
  });

  test.each([{}, { manufacturerId: 0x10000 }, { manufacturerId: 1, service: '181a' }, { service: '18F' }])(
    'defineAdvertisement rejects %j',
    (fields) => {
      expect(() => defineAdvertisement({ codec: codecs.uint8, ...fields })).toThrow(
        expect.objectContaining({ code: 'invalid-argument' }),
      );
    },
  );
});

describe('a consumer that is too slow', () => {
  const counterFormat = defineAdvertisement({ manufacturerId: 0xffff, codec: codecs.uint16 });

  function createCounterFixture() {
    const fixture = createFixture();
    const scan = jest.spyOn(fixture.transport, 'scan');
    const advertiseValues = (valueCount) => {
      const onReport = scan.mock.calls[0].find((argument) => typeof argument === 'function');
      for (let value = 0; value < valueCount; value++) {
        const manufacturerData = new Map([[0xffff, codecs.uint16.encode(value)]]);
        onReport({ id: 'counter', advertisement: { services: [], serviceData: new Map(), manufacturerData } });
      }
    };
    return { ...fixture, advertiseValues };
  }

  test.each([
    ['it resumes', (stream) => stream.next()],
    ['1 s has passed', () => advanceTime(1000)],
    ['the stream ends', (stream) => stream.unsubscribe()],
  ])('gets one error with the number of discarded values when %s', async (_, trigger) => {
    const { central, errors, advertiseValues } = createCounterFixture();
    const onError = jest.fn();
    const stream = await central.listen(counterFormat, { onError });
    advertiseValues(2000);
    await trigger(stream);
    expect(onError.mock.calls).toEqual([[expect.objectContaining({ code: 'overflow', droppedCount: 976 })]]);
    await advanceTime(5000);
    expect([onError.mock.calls.length, errors]).toEqual([1, []]);
  });

  test.each([
    ['listen', (central) => central.listen(counterFormat), [976]],
    ['a scan with duplicates', (central) => central.scan({ id: 'counter' }, { duplicates: true }), [976]],
    ["listen with 'drop-oldest'", (central) => central.listen(counterFormat, { overflow: 'drop-oldest' }), []],
  ])('of %s causes an error event, unless the loss is accepted', async (_, openStream, droppedCounts) => {
    const { central, errors, advertiseValues } = createCounterFixture();
    await openStream(central);
    advertiseValues(2000);
    await advanceTime(1000);
    expect(errors.map(({ droppedCount }) => droppedCount)).toEqual(droppedCounts);
  });

  test('gets at most one error per second, whose counts cover every discarded value', async () => {
    const { central, errors, advertiseValues } = createCounterFixture();
    const stream = await central.listen(counterFormat, { bufferSize: 1 });
    for (let round = 0; round < 100; round++) {
      advertiseValues(3);
      await stream.next();
    }
    await advanceTime(1000);
    expect(errors.map(({ droppedCount }) => droppedCount)).toEqual([2, 198]);
  });
});
