import { AttError, BleError, GattServer, codecs, defineCharacteristic, uuid } from 'blueproxy';
import { SensorBoardServer, readDeviceInformation, standard } from 'blueproxy/devices';
import { serveOnMock } from './fixtures.ts';

test('each definition has its assigned service and characteristic UUIDs', () => {
  const assigned = {
    '1800': { deviceName: '2a00' },
    '1805': { dateTime: '2a08', currentTime: '2a2b' },
    '1808': { glucoseMeasurement: '2a18', glucoseMeasurementContext: '2a34', recordAccessControlPoint: '2a52' },
    '1809': { temperatureMeasurement: '2a1c' },
    '180a': { modelNumber: '2a24', serialNumber: '2a25', firmwareRevision: '2a26', hardwareRevision: '2a27', softwareRevision: '2a28', manufacturerName: '2a29', pnpId: '2a50' },
    '180d': { heartRateMeasurement: '2a37', bodySensorLocation: '2a38' },
    '180f': { batteryLevel: '2a19' },
    '1810': { bloodPressureMeasurement: '2a35' },
    '1814': { rscMeasurement: '2a53' },
    '1816': { cscMeasurement: '2a5b' },
    '1818': { cyclingPowerMeasurement: '2a63' },
    '181a': { pressure: '2a6d', temperature: '2a6e', humidity: '2a6f' },
    '181d': { weightMeasurement: '2a9d' },
    '1826': { indoorBikeData: '2ad2' },
  }; // prettier-ignore
  const expected = Object.entries(assigned).flatMap(([service, names]) =>
    Object.entries(names).map(([name, id]) => [name, uuid(service), uuid(id)]),
  );
  const actual = Object.entries(standard).map(([name, definition]) => [name, definition.service, definition.uuid]);
  expect(actual.toSorted()).toEqual(expected.toSorted());
});

test('one definition works for both client and server, including null for an unknown value', async () => {
  const { heartRateMeasurement: pulse, temperature } = standard;
  const server = new GattServer({ pulse, temperature }, { temperature: { value: null } });
  const client = serveOnMock(server).peripheral.profile({ pulse, temperature });
  const beats = await client.pulse.notifications();
  const beat = { heartRateBpm: 61, contactDetected: true, energyExpendedKj: null, rrIntervals1024ths: [1007] };
  await server.update('pulse', beat);
  expect((await beats.next()).value).toEqual(beat);
  expect(await client.temperature.read()).toBeNull();
});

describe('device information', () => {
  const { manufacturerName, modelNumber, serialNumber, firmwareRevision, hardwareRevision, pnpId } = standard;
  const product = { vendorIdSource: 2, vendorId: 1, productId: 2, productVersion: 3 };
  const throwInsufficientAuthentication = () => {
    throw new AttError(0x05);
  };
  const serve = () =>
    serveOnMock(
      new GattServer(
        {
          manufacturerName,
          modelNumber,
          serialNumber,
          firmwareRevision,
          hardwareRevision: defineCharacteristic({ ...hardwareRevision, codec: codecs.bytes, writeCodec: undefined }),
          pnpId,
        },
        {
          manufacturerName: { value: 'Acme' },
          modelNumber: { value: '' },
          serialNumber: { value: '0042' },
          firmwareRevision: { read: throwInsufficientAuthentication },
          hardwareRevision: { value: Uint8Array.of(0xff) },
          pnpId: { value: product },
        },
      ),
    );

  test('omits fields that are absent, blocked, rejected or malformed', async () => {
    const { peripheral, device } = serve();
    device.fail('read', new BleError('permission-denied', 'Blocked'), { uuid: serialNumber.uuid });
    expect(await readDeviceInformation(peripheral)).toStrictEqual({
      manufacturerName: 'Acme',
      modelNumber: '',
      pnpId: product,
    });
    expect(await readDeviceInformation(peripheral)).toMatchObject({ serialNumber: '0042' });
  });

  test('is empty for a device without the service', async () => {
    expect(await readDeviceInformation(serveOnMock(new SensorBoardServer()).peripheral)).toStrictEqual({});
  });

  test('rejects if the adapter is unauthorized', async () => {
    const { peripheral, transport } = serve();
    transport.setState('unauthorized');
    await expect(readDeviceInformation(peripheral)).rejects.toMatchObject({ code: 'permission-denied' });
  });

  test('waits for a slow field until the specified timeout', async () => {
    jest.useFakeTimers();
    try {
      const { peripheral, device } = serve();
      device.delay('read', 15_000, { uuid: serialNumber.uuid });
      const outcome = readDeviceInformation(peripheral, { timeout: 20_000 }).catch((error) => error);
      await jest.advanceTimersByTimeAsync(15_000);
      expect(await outcome).toMatchObject({ serialNumber: '0042' });
    } finally {
      jest.useRealTimers();
    }
  });

  test('rejects if the device stops responding', async () => {
    const { peripheral, device } = serve();
    device.delay('read', Infinity, { uuid: serialNumber.uuid });
    await expect(readDeviceInformation(peripheral, { timeout: 50 })).rejects.toMatchObject({ code: 'timeout' });
  });
});
