import { type Codec, codecs } from 'blueproxy';
import { type DateTime, createDateTimeCodec } from './date-time.ts';

/**
 * A Weight Measurement (2a9d). A scale uses either metric or imperial units, and the fields of the other system are
 * null. Both weights are null if the measurement failed.
 */
export interface WeightMeasurement {
  /** Weight in kilograms. */
  weightKg: number | null;
  /** Weight in pounds. */
  weightPounds: number | null;
  /** The time of the measurement, or null if absent. */
  timestamp: DateTime | null;
  /** The scale's index of the user, 0 to 254, or null if absent or unknown. */
  userId: number | null;
  /** Body mass index in kg/m², or null if absent. */
  bmi: number | null;
  /** Height in metres, or null if absent. */
  heightMetres: number | null;
  /** Height in inches, or null if absent. */
  heightInches: number | null;
}

const IMPERIAL_FLAG_BIT = 0;

export function createWeightCodec(): Codec<WeightMeasurement> {
  const { flagged, map, nullable, scaled, uint8, uint16 } = codecs;
  const layout = flagged(uint8, {
    imperial: { flag: IMPERIAL_FLAG_BIT },
    weightKg: { ifClear: IMPERIAL_FLAG_BIT, codec: scaled(nullable(uint16, 0xffff), 0.005) },
    weightPounds: { ifSet: IMPERIAL_FLAG_BIT, codec: scaled(nullable(uint16, 0xffff), 0.01) },
    timestamp: { ifSet: 1, codec: createDateTimeCodec() },
    userId: { ifSet: 2, codec: nullable(uint8, 0xff) },
    bmi: { ifSet: 3, codec: scaled(uint16, 0.1) },
    // In millimetres if metric, and in tenths of an inch if imperial.
    height: { ifSet: 3, codec: uint16 },
  });
  return map(layout, {
    decode: ({ imperial, height, ...rest }): WeightMeasurement => ({
      ...rest,
      heightMetres: height === null || imperial ? null : height / 1000,
      heightInches: height === null || !imperial ? null : height / 10,
    }),
    encode({ heightMetres = null, heightInches = null, ...rest }) {
      const imperial = (rest.weightPounds ?? heightInches) !== null;
      if (imperial && heightMetres !== null) throw new Error('expected metric or imperial units, not both');
      const height = heightInches ?? heightMetres;
      const heightScale = imperial ? 10 : 1000;
      return { ...rest, imperial, height: height === null ? null : Math.round(height * heightScale) };
    },
  });
}
