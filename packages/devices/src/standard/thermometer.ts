import { type Codec, codecs } from 'blueproxy';
import { encodeNameAsFlag } from '../codec-helpers.ts';
import { type DateTime, createDateTimeCodec } from './date-time.ts';

/** A Temperature Measurement (2a1c) from a health thermometer. */
export interface TemperatureMeasurement {
  /** The temperature in `unit`, or NaN if the measurement failed. */
  temperature: number;
  /** The unit of `temperature`. */
  unit: 'celsius' | 'fahrenheit';
  /** The time of the measurement, or null if absent. */
  timestamp: DateTime | null;
  /** The location on the body, as a value of the Temperature Type characteristic (2a1d), or null if absent. */
  temperatureTypeCode: number | null;
}

const UNITS = ['celsius', 'fahrenheit'] as const;

export function createTemperatureMeasurementCodec(): Codec<TemperatureMeasurement> {
  const { flagged, map, medfloat32, uint8 } = codecs;
  const layout = flagged(uint8, {
    temperature: medfloat32,
    unit: { flag: 0 },
    timestamp: { ifSet: 1, codec: createDateTimeCodec() },
    temperatureTypeCode: { ifSet: 2, codec: uint8 },
  });
  return map(layout, {
    decode: (value): TemperatureMeasurement => ({ ...value, unit: UNITS[value.unit ? 1 : 0] }),
    encode: (value) => ({ ...value, unit: encodeNameAsFlag(UNITS, value.unit) }),
  });
}
