import { type Codec, codecs } from 'blueproxy';

/** An RSC Measurement (2a53) from a running speed and cadence sensor. */
export interface RscMeasurement {
  /** True when running, and false when walking. */
  running: boolean;
  /** Instantaneous speed in metres per second. */
  speedMetresPerSecond: number;
  /** Instantaneous cadence, per minute. */
  cadencePerMinute: number;
  /** Instantaneous stride length in metres, or null if absent. */
  strideLengthMetres: number | null;
  /** Cumulative distance in metres, or null if absent. */
  totalDistanceMetres: number | null;
}

/**
 * Indoor Bike Data (2ad2) from an exercise bike or a trainer. An absent field is null. A device may split one sample
 * into several notifications, of which the last contains `speedKmPerHour`.
 */
export interface IndoorBikeData {
  /** Instantaneous speed in km/h. */
  speedKmPerHour: number | null;
  /** Average speed in km/h. */
  averageSpeedKmPerHour: number | null;
  /** Instantaneous cadence in revolutions per minute. */
  cadenceRpm: number | null;
  /** Average cadence in revolutions per minute. */
  averageCadenceRpm: number | null;
  /** Total distance in metres. */
  totalDistanceMetres: number | null;
  /** The resistance level, which has no unit. */
  resistanceLevel: number | null;
  /** Instantaneous power in watts. */
  powerWatts: number | null;
  /** Average power in watts. */
  averagePowerWatts: number | null;
  /** Total energy expended, in kilocalories. */
  totalEnergyKcal: number | null;
  /** Energy expenditure in kilocalories per hour. */
  energyKcalPerHour: number | null;
  /** Energy expenditure in kilocalories per minute. */
  energyKcalPerMinute: number | null;
  /** Heart rate in beats per minute. */
  heartRateBpm: number | null;
  /** Exercise intensity in METs. */
  metabolicEquivalent: number | null;
  /** Elapsed time of the training session, in seconds. */
  elapsedSeconds: number | null;
  /** Remaining time of the training session, in seconds. */
  remainingSeconds: number | null;
}

export function createRscCodec(): Codec<RscMeasurement> {
  const { flagged, scaled, uint8, uint16, uint32 } = codecs;
  return flagged(uint8, {
    running: { flag: 2 },
    speedMetresPerSecond: scaled(uint16, 1 / 256),
    cadencePerMinute: uint8,
    strideLengthMetres: { ifSet: 0, codec: scaled(uint16, 0.01) },
    totalDistanceMetres: { ifSet: 1, codec: scaled(uint32, 0.1) },
  });
}

export function createIndoorBikeCodec(): Codec<IndoorBikeData> {
  const { flagged, int16, nullable, scaled, uint8, uint16, uint24 } = codecs;
  return flagged(uint16, {
    speedKmPerHour: { ifClear: 0, codec: scaled(uint16, 0.01) },
    averageSpeedKmPerHour: { ifSet: 1, codec: scaled(uint16, 0.01) },
    cadenceRpm: { ifSet: 2, codec: scaled(uint16, 0.5) },
    averageCadenceRpm: { ifSet: 3, codec: scaled(uint16, 0.5) },
    totalDistanceMetres: { ifSet: 4, codec: uint24 },
    // Real machines send two bytes, although later editions of the specification define one.
    resistanceLevel: { ifSet: 5, codec: int16 },
    powerWatts: { ifSet: 6, codec: int16 },
    averagePowerWatts: { ifSet: 7, codec: int16 },
    totalEnergyKcal: { ifSet: 8, codec: nullable(uint16, 0xffff) },
    energyKcalPerHour: { ifSet: 8, codec: nullable(uint16, 0xffff) },
    energyKcalPerMinute: { ifSet: 8, codec: nullable(uint8, 0xff) },
    heartRateBpm: { ifSet: 9, codec: uint8 },
    metabolicEquivalent: { ifSet: 10, codec: scaled(uint8, 0.1) },
    elapsedSeconds: { ifSet: 11, codec: uint16 },
    remainingSeconds: { ifSet: 12, codec: uint16 },
  });
}
