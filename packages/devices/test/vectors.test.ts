import { readFileSync } from 'node:fs';
import { codecs } from 'blueproxy';
import { eddystone, iBeacon, standard } from 'blueproxy/devices';
import { describeWithVectors } from '../../../test-support/programs.ts';

const SPECIAL_FLOATS = { nan: NaN, nres: NaN, positiveInfinity: Infinity, negativeInfinity: -Infinity };
const STRING_CHARACTERISTICS = ['manufacturerName', 'modelNumber', 'serialNumber', 'hardwareRevision', 'firmwareRevision', 'softwareRevision', 'deviceName']; // prettier-ignore

const defineObjectFormat = (codec) => ({ codecs: [codec], getExpected: (expected) => expected });
const defineScalarFormat = (...formatCodecs) => ({
  codecs: formatCodecs,
  getExpected: (expected) => Object.values(expected)[0],
});
const defineFloatFormat = (codec) => ({
  codecs: [codec],
  getExpected: ({ value, special }) => value ?? SPECIAL_FLOATS[special],
});

const FORMATS = {
  heartRateMeasurement: defineObjectFormat(standard.heartRateMeasurement.codec),
  temperatureMeasurement: defineObjectFormat(standard.temperatureMeasurement.codec),
  bloodPressureMeasurement: defineObjectFormat(standard.bloodPressureMeasurement.codec),
  cscMeasurement: defineObjectFormat(standard.cscMeasurement.codec),
  dateTime: defineObjectFormat(standard.dateTime.codec),
  pnpId: defineObjectFormat(standard.pnpId.codec),
  temperature: defineScalarFormat(standard.temperature.codec),
  humidity: defineScalarFormat(standard.humidity.codec),
  pressure: defineScalarFormat(standard.pressure.codec),
  batteryLevel: defineScalarFormat(standard.batteryLevel.codec),
  deviceInformationString: defineScalarFormat(...STRING_CHARACTERISTICS.map((name) => standard[name].codec)),
  ieee11073Float: defineFloatFormat(codecs.medfloat32),
  ieee11073Sfloat: defineFloatFormat(codecs.medfloat16),
  // These vectors begin with the company identifier, which is the key of `manufacturerData` and not part of its bytes.
  iBeacon: { ...defineObjectFormat(iBeacon), prefixLength: 2 },
  eddystone: defineObjectFormat(eddystone),
};

describeWithVectors('gatt-values.json', 'GATT value test vectors from other projects', (path) => {
  // Transports parse raw advertisements, so those vectors do not apply here.
  const vectors = JSON.parse(readFileSync(path, 'utf8')).filter(({ format }) => format !== 'advertisement');
  const getBytes = ({ format, hex }) => new Uint8Array(Buffer.from(hex, 'hex').subarray(FORMATS[format].prefixLength));

  test('every format has vectors, and every vector a format', () => {
    expect(new Set(vectors.map(({ format }) => format))).toEqual(new Set(Object.keys(FORMATS)));
  });

  test.each<any>(vectors.filter(({ invalid }) => !invalid))('$id decodes, and survives a round trip', (vector) => {
    const { codecs: formatCodecs, getExpected } = FORMATS[vector.format];
    for (const codec of formatCodecs) {
      const value = codec.decode(getBytes(vector));
      expect({ value }).toMatchObject({ value: getExpected(vector.expected) });
      expect(codec.decode(new Uint8Array(codec.encode(value)))).toEqual(value);
    }
  });

  test.each<any>(vectors.filter(({ invalid }) => invalid))('$id is rejected', (vector) => {
    const [codec] = FORMATS[vector.format].codecs;
    expect(() => codec.decode(getBytes(vector))).toThrow(expect.objectContaining({ code: 'decode-failed' }));
  });
});
