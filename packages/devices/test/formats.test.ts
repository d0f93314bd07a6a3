import { BleError, fromHex } from 'blueproxy';
import { eddystone, iBeacon, ruuvi, standard } from 'blueproxy/devices';
import * as fc from 'fast-check';

// The control point has no codec of its own: its value is raw bytes.
const { recordAccessControlPoint: _, ...decodable } = standard;
const CODECS: Record<string, any> = {
  ...Object.fromEntries(Object.entries(decodable).map(([name, { codec }]) => [name, codec])),
  ruuvi,
  iBeacon,
  eddystone,
};
const matchError = (code) => expect.objectContaining({ code });

const dateTime = { year: 2024, month: 12, day: 31, hours: 23, minutes: 59, seconds: 58 };
const DATE_TIME_HEX = 'e807 0c 1f 17 3b 3a';
const heartRate = { heartRateBpm: 72, contactDetected: null, energyExpendedKj: null, rrIntervals1024ths: [] };
const bodyTemperature = { temperature: 36.6, unit: 'celsius', timestamp: null, temperatureTypeCode: null };
const pressures = { systolic: 120, diastolic: 80, meanArterialPressure: NaN, unit: 'mmHg' };
const bloodPressure = { ...pressures, timestamp: null, pulseRateBpm: null, userId: null, statusBits: null };
const emptyCsc = {
  wheelRevolutions: null,
  wheelEventTime1024ths: null,
  crankRevolutions: null,
  crankEventTime1024ths: null,
};
const beacon = { uuid: '00112233-4455-6677-8899-aabbccddeeff', major: 1, minor: 65535, measuredPowerDbm: -59 };
const BEACON_HEX = '0215 00112233445566778899aabbccddeeff 0001 ffff c5';
const createUrlFrame = (url) => ({ frameType: 'url', txPowerDbm: -18, url });
const telemetry = { frameType: 'tlm', advertisementCount: 2 ** 31, uptimeSeconds: 0.3 };
const emptyWeight = { weightKg: null, weightPounds: null, timestamp: null, userId: null, bmi: null, heightMetres: null, heightInches: null }; // prettier-ignore
const glucose = { sequenceNumber: 7, baseTime: dateTime, timeOffsetMinutes: -60, concentrationKgPerLitre: null, concentrationMolPerLitre: 0.0055, typeCode: 1, sampleLocationCode: 15, statusBits: 1, contextFollows: true }; // prettier-ignore
const ruuviReading = { temperatureCelsius: -0.005, humidityPercent: 0.0025, pressurePascals: 50_001, accelerationXG: -1, accelerationYG: 0, accelerationZG: null, batteryMillivolts: 1601, txPowerDbm: null, movementCount: 2, sequenceNumber: 3, address: '01:02:03:04:05:06' }; // prettier-ignore

// Derived from the specifications. The optional last column is the length of the shortest prefix that still decodes.
const SAMPLES: [string, string, unknown, number?][] = [
  ['batteryLevel', '00', 0],
  ['bodySensorLocation', '05', 'earLobe'],
  ['heartRateMeasurement', '00 48', heartRate],
  ['heartRateMeasurement', '05 0001', { ...heartRate, heartRateBpm: 256, contactDetected: false }],
  ['heartRateMeasurement', '1e 48 0000 0004', { ...heartRate, contactDetected: true, energyExpendedKj: 0, rrIntervals1024ths: [1024] }],
  ['temperatureMeasurement', '00 6e0100ff', bodyTemperature],
  ['temperatureMeasurement', `07 6e0100ff ${DATE_TIME_HEX} 02`, { ...bodyTemperature, unit: 'fahrenheit', timestamp: dateTime, temperatureTypeCode: 2 }],
  ['temperature', '0cfe', -5],
  ['temperature', '0080', null],
  ['humidity', '1027', 100],
  ['humidity', 'ffff', null],
  ['pressure', '03760f00', 101325.1],
  ['bloodPressureMeasurement', '00 7800 5000 ff07', bloodPressure],
  ['bloodPressureMeasurement', `1f 7800 5000 ff07 ${DATE_TIME_HEX} 3c00 00 0400`, { ...pressures, unit: 'kPa', timestamp: dateTime, pulseRateBpm: 60, userId: 0, statusBits: 4 }],
  ['cscMeasurement', '02 0100 0004', { ...emptyCsc, crankRevolutions: 1, crankEventTime1024ths: 1024 }],
  ['cscMeasurement', '03 ffffffff 0000 0200 0300', { wheelRevolutions: 2 ** 32 - 1, wheelEventTime1024ths: 0, crankRevolutions: 2, crankEventTime1024ths: 3 }],
  ['cyclingPowerMeasurement', 'ff1f f6ff 65 3000 01000000 0200 0300 0400 0500 faff 4000 e0ff 5ae010 0a00 be00 0700', { powerWatts: -10, pedalPowerBalancePercent: 50.5, balanceIsOfLeftPedal: true, accumulatedTorqueNewtonMetres: 1.5, torqueIsOfCrank: true, wheelRevolutions: 1, wheelEventTime2048ths: 2, crankRevolutions: 3, crankEventTime1024ths: 4, maximumForceNewtons: 5, minimumForceNewtons: -6, maximumTorqueNewtonMetres: 2, minimumTorqueNewtonMetres: -1, maximumAngleDegrees: 90, minimumAngleDegrees: 270, topDeadSpotDegrees: 10, bottomDeadSpotDegrees: 190, accumulatedEnergyKj: 7, needsOffsetCompensation: true }],
  ['rscMeasurement', '05 8002 b4 7800', { running: true, speedMetresPerSecond: 2.5, cadencePerMinute: 180, strideLengthMetres: 1.2, totalDistanceMetres: null }],
  ['indoorBikeData', 'ff1f c409 b500 a000 010001 ffff c800 9600 0a00 ffff 09 8c 37 3c00 7800', { speedKmPerHour: null, averageSpeedKmPerHour: 25, cadenceRpm: 90.5, averageCadenceRpm: 80, totalDistanceMetres: 65537, resistanceLevel: -1, powerWatts: 200, averagePowerWatts: 150, totalEnergyKcal: 10, energyKcalPerHour: null, energyKcalPerMinute: 9, heartRateBpm: 140, metabolicEquivalent: 5.5, elapsedSeconds: 60, remainingSeconds: 120 }],
  ['weightMeasurement', '00 ffff', emptyWeight],
  ['weightMeasurement', `0f 543d ${DATE_TIME_HEX} 01 f500 b502`, { ...emptyWeight, weightPounds: 157, timestamp: dateTime, userId: 1, bmi: 24.5, heightInches: 69.3 }],
  ['glucoseMeasurement', `1f 0700 ${DATE_TIME_HEX} c4ff 37c0 f1 0100`, glucose],
  ['glucoseMeasurementContext', 'ff 0700 00 01 05e0 02 51 0807 32 03 05a0 41f0', { sequenceNumber: 7, extendedFlagBits: 0, carbohydrateCode: 1, carbohydrateKg: 0.05, mealCode: 2, testerCode: 1, healthCode: 5, exerciseSeconds: 1800, exerciseIntensityPercent: 50, medicationCode: 3, medicationKg: null, medicationLitres: 0.000005, hba1cPercent: 6.5 }],
  ['currentTime', `${DATE_TIME_HEX} 02 80 01`, { ...dateTime, dayOfWeek: 2, fractions256ths: 128, adjustReasonBits: 1 }],
  ['ruuvi', '05 ffff 0001 0001 fc18 0000 8000 003f 02 0003 010203040506', ruuviReading],
  ['dateTime', DATE_TIME_HEX, dateTime],
  ['dateTime', '0000 00 00 17 3b 3a', { ...dateTime, year: null, month: null, day: null }],
  ['pnpId', '02 4123 5a80 0001', { vendorIdSource: 2, vendorId: 0x2341, productId: 0x805a, productVersion: 256 }],
  ['deviceName', '4b c3bc', 'Kü', 0],
  ['iBeacon', BEACON_HEX, beacon],
  ['eddystone', '00 ee 0102030405060708090a 0b0c0d0e0f10 0000', { frameType: 'uid', txPowerDbm: -18, namespace: '0102030405060708090a', instance: '0b0c0d0e0f10' }, 18],
  ['eddystone', '10 ee 01 61 01 62 0b', createUrlFrame('https://www.a.org/b.info'), 3],
  ['eddystone', '20 00 0bb8 fa80 80000000 00000003', { ...telemetry, batteryMillivolts: 3000, temperatureCelsius: -5.5 }],
  ['eddystone', '20 00 0000 8000 80000000 00000003', { ...telemetry, batteryMillivolts: null, temperatureCelsius: null }],
  ['eddystone', '30 ee 0102030405060708', { frameType: 'eid', txPowerDbm: -18, ephemeralId: '0102030405060708' }],
]; // prettier-ignore

describe.each(SAMPLES.map(([name, hex, value, minLength]) => ({ name, hex, value, minLength })))(
  '$name $hex',
  ({ name, hex, value, minLength }) => {
    const bytes = fromHex(hex);

    test('decodes, also from a view of a larger buffer, and encodes', () => {
      expect(CODECS[name].decode(bytes)).toEqual(value);
      expect(CODECS[name].decode(Uint8Array.of(9, 9, 9, ...bytes, 9).subarray(3, -1))).toEqual(value);
      expect([...CODECS[name].encode(value)]).toEqual([...bytes]);
    });

    if (minLength === 0) return;
    test('throws decode-failed when truncated', () => {
      for (let length = 0; length < (minLength ?? bytes.length); length++) {
        expect(() => CODECS[name].decode(bytes.slice(0, length))).toThrow(matchError('decode-failed'));
      }
    });
  },
);

test.each([
  ['batteryLevel', '65'],
  ['bodySensorLocation', '07'],
  ['heartRateMeasurement', '10 48 00'],
  ['currentTime', `${DATE_TIME_HEX} 08 00 00`],
  ['ruuvi', `06 ${'00'.repeat(23)}`],
  ['temperature', '4c95'],
  ['humidity', '1127'],
  ['dateTime', 'e807 0d 01 00 00 00'],
  ['dateTime', 'e807 01 01 18 00 00'],
  ['deviceName', 'ff'],
  ['iBeacon', BEACON_HEX.replace('0215', '1005')],
  ['eddystone', '01 ee 0102030405060708090a 0b0c0d0e0f10'],
  ['eddystone', '10 ee 04 61'],
  ['eddystone', '10 ee 03 61 1b 5b'],
  ['eddystone', `10 ee 03 ${'61'.repeat(18)}`],
  ['eddystone', `20 01 ${'00'.repeat(16)}`],
])('%s throws decode-failed for %s', (name, hex) => {
  expect(() => CODECS[name].decode(fromHex(hex))).toThrow(matchError('decode-failed'));
});

test.each<[string, unknown]>([
  ['batteryLevel', 101],
  ['batteryLevel', null],
  ['bodySensorLocation', 'nose'],
  ['heartRateMeasurement', { ...heartRate, heartRateBpm: 65536 }],
  ['temperatureMeasurement', { ...bodyTemperature, unit: 'kelvin' }],
  ['temperature', -300],
  ['temperature', NaN],
  ['humidity', 100.01],
  ['bloodPressureMeasurement', { ...bloodPressure, userId: 255 }],
  ['cscMeasurement', { ...emptyCsc, wheelRevolutions: 1 }],
  ['dateTime', { ...dateTime, month: 0 }],
  ['weightMeasurement', { ...emptyWeight, weightKg: 70, weightPounds: 154 }],
  ['weightMeasurement', { ...emptyWeight, weightPounds: 154, bmi: 20, heightMetres: 1.8 }],
  ['weightMeasurement', { ...emptyWeight, weightKg: 70, bmi: 20 }],
  ['glucoseMeasurement', { ...glucose, concentrationKgPerLitre: 1 }],
  ['glucoseMeasurement', { ...glucose, typeCode: null }],
  ['ruuvi', { ...ruuviReading, batteryMillivolts: 3647 }],
  ['iBeacon', { ...beacon, uuid: 'hello' }],
  ['eddystone', createUrlFrame('ftp://a.org')],
  ['eddystone', createUrlFrame('https://a b.org')],
  ['eddystone', createUrlFrame('https://eighteen-letters-x')],
  ['eddystone', { frameType: 'other' }],
])('%s throws encode-failed for %j', (name, value) => {
  expect(() => CODECS[name].encode(value)).toThrow(matchError('encode-failed'));
});

test('a heart rate measurement with a truncated last RR interval decodes without that interval', () => {
  const value = CODECS.heartRateMeasurement.decode(fromHex('10 3e b1 03 de'));
  expect(value).toEqual({ ...heartRate, heartRateBpm: 62, rrIntervals1024ths: [945] });
});

test('a decoding error names the field and its offset', () => {
  const bytes = fromHex('00 0700 e807 0d 01 00 00 00');
  expect(() => CODECS.glucoseMeasurement.decode(bytes)).toThrow(/^baseTime\.month: .* received 13 \(at offset 5\)$/);
});

test('Ruuvi format 3 encodes the temperature as a sign bit, degrees and hundredths', () => {
  expect(ruuvi.decode(fromHex('03 29 8145 ce1e fc18 f942 02ca 0b53'))).toEqual({
    ...{ temperatureCelsius: -1.69, humidityPercent: 20.5, pressurePascals: 102_766, batteryMillivolts: 2899 },
    ...{ accelerationXG: -1, accelerationYG: -1.726, accelerationZG: 0.714 },
    ...{ txPowerDbm: null, movementCount: null, sequenceNumber: null, address: null },
  });
});

test('the unknown user of a blood pressure measurement decodes to null', () => {
  expect(CODECS.bloodPressureMeasurement.decode(fromHex('08 7800 5000 ff07 ff')).userId).toBeNull();
});

describe('beacons in an advertisement', () => {
  const createAdvertisement = (manufacturerBytes?, serviceBytes?) => ({
    services: [],
    manufacturerData: new Map(manufacturerBytes ? [[iBeacon.manufacturerId, manufacturerBytes]] : []),
    serviceData: new Map(serviceBytes ? [[eddystone.service, serviceBytes]] : []),
  });

  test('are read from their manufacturer id or service UUID', () => {
    const advertisement = createAdvertisement(fromHex(BEACON_HEX), fromHex('10 ee 03 61 07'));
    expect([iBeacon.manufacturerId, eddystone.service]).toEqual([76, '0000feaa-0000-1000-8000-00805f9b34fb']);
    expect([iBeacon.from(advertisement), eddystone.from(advertisement)]).toEqual([
      beacon,
      createUrlFrame('https://a.com'),
    ]);
  });

  test('report an error if malformed, but not for other Apple manufacturer data', () => {
    const onError = jest.fn();
    for (const hex of ['1005 00', '0215 00']) iBeacon.from(createAdvertisement(fromHex(hex)), 'id', onError);
    expect(onError.mock.calls).toEqual([[matchError('decode-failed')]]);
  });

  test('are undefined if absent or malformed', () => {
    for (const advertisement of [createAdvertisement(), createAdvertisement(fromHex('0215 00'), fromHex('20 00'))]) {
      expect([iBeacon.from(advertisement), eddystone.from(advertisement)]).toEqual([undefined, undefined]);
    }
  });
});

const LARGE_VALUE_NAMES = /^(cyclingPower|indoorBike|glucose)/;

describe.each(Object.keys(CODECS))('%s with arbitrary bytes', (name) => {
  const codec = CODECS[name];
  const seeds = SAMPLES.filter(([sampleName]) => sampleName === name).map(([, hex]) => fromHex(hex));
  // Random bytes rarely form a valid header, so most inputs are samples that are modified, truncated or extended.
  const mutatedSamples = fc
    .tuple(
      fc.constantFrom(fromHex('4142'), ...seeds),
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 }),
      fc.uint8Array({ maxLength: 4 }),
      fc.nat(40),
    )
    .map(([seed, changes, tail, length]) => {
      const bytes = Uint8Array.of(...seed, ...tail);
      for (const [index, byte] of changes) bytes[index % bytes.length] = byte;
      return bytes.slice(0, length);
    });
  const inputs = fc.oneof(
    mutatedSamples,
    mutatedSamples,
    fc.uint8Array(),
    fc.uint8Array({ maxLength: 512, size: 'max' }),
  );

  test('throws decode-failed, or returns a value of bounded size that survives a round trip', async () => {
    let decodedCount = 0;
    const checkInput = (bytes) => {
      let value;
      try {
        value = codec.decode(bytes);
      } catch (error) {
        return error instanceof BleError && error.code === 'decode-failed' && error.message.length < 100;
      }
      decodedCount++;
      expect(JSON.stringify(value).length).toBeLessThan((LARGE_VALUE_NAMES.test(name) ? 700 : 300) + 6 * bytes.length);
      // The encoder produces format 5, which cannot represent every value of format 3.
      if (name === 'ruuvi' && bytes[0] === 3) return true;
      expect(codec.decode(new Uint8Array(codec.encode(value)))).toEqual(value);
      return true;
    };
    await fc.assert(fc.property(inputs, checkInput), { numRuns: 1000, seed: 14 });
    expect(decodedCount).toBeGreaterThan(20);
  });
});
