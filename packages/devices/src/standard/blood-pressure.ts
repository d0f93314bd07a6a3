import { type Codec, codecs } from 'blueproxy';
import { encodeNameAsFlag } from '../codec-helpers.ts';
import { type DateTime, createDateTimeCodec } from './date-time.ts';

/** A Blood Pressure Measurement (2a35). A pressure that could not be measured is NaN. */
export interface BloodPressureMeasurement {
  /** Systolic pressure, in `unit`. */
  systolic: number;
  /** Diastolic pressure, in `unit`. */
  diastolic: number;
  /** Mean arterial pressure, in `unit`. */
  meanArterialPressure: number;
  /** The unit of the three pressures. */
  unit: 'mmHg' | 'kPa';
  /** The time of the measurement, or null if absent. */
  timestamp: DateTime | null;
  /** Pulse rate in beats per minute, or null if absent. */
  pulseRateBpm: number | null;
  /** The monitor's index of the user, 0 to 254, or null if absent or unknown. */
  userId: number | null;
  /** The raw Measurement Status bits (body movement, cuff fit, irregular pulse and so on), or null if absent. */
  statusBits: number | null;
}

const UNITS = ['mmHg', 'kPa'] as const;

export function createBloodPressureCodec(): Codec<BloodPressureMeasurement> {
  const { flagged, map, medfloat16, nullable, uint8, uint16 } = codecs;
  const layout = flagged(uint8, {
    systolic: medfloat16,
    diastolic: medfloat16,
    meanArterialPressure: medfloat16,
    unit: { flag: 0 },
    timestamp: { ifSet: 1, codec: createDateTimeCodec() },
    pulseRateBpm: { ifSet: 2, codec: medfloat16 },
    userId: { ifSet: 3, codec: nullable(uint8, 0xff) },
    statusBits: { ifSet: 4, codec: uint16 },
  });
  return map(layout, {
    decode: (value): BloodPressureMeasurement => ({ ...value, unit: UNITS[value.unit ? 1 : 0] }),
    encode: (value) => ({ ...value, unit: encodeNameAsFlag(UNITS, value.unit) }),
  });
}
