import { type Codec, codecs } from 'blueproxy';
import { flattenField } from '../codec-helpers.ts';

/** A CSC Measurement (2a5b) from a cycling speed or cadence sensor. An absent field is null. */
export interface CscMeasurement {
  /** Cumulative number of wheel revolutions. */
  wheelRevolutions: number | null;
  /** Time of the last wheel revolution, in units of 1/1024 s, modulo 65,536. */
  wheelEventTime1024ths: number | null;
  /** Cumulative number of crank revolutions, modulo 65,536. */
  crankRevolutions: number | null;
  /** Time of the last crank revolution, in units of 1/1024 s, modulo 65,536. */
  crankEventTime1024ths: number | null;
}

/** A Cycling Power Measurement (2a63). An absent field is null. */
export interface CyclingPowerMeasurement {
  /** Instantaneous power in watts. */
  powerWatts: number;
  /** One pedal's share of the power, in percent. */
  pedalPowerBalancePercent: number | null;
  /** True if `pedalPowerBalancePercent` refers to the left pedal, and false if the pedal is unknown. */
  balanceIsOfLeftPedal: boolean;
  /** Cumulative torque in newton metres. */
  accumulatedTorqueNewtonMetres: number | null;
  /** True if the cumulative torque is measured at the crank, and false if at the wheel. */
  torqueIsOfCrank: boolean;
  /** Cumulative number of wheel revolutions. */
  wheelRevolutions: number | null;
  /** Time of the last wheel revolution, in units of 1/2048 s, modulo 65,536. */
  wheelEventTime2048ths: number | null;
  /** Cumulative number of crank revolutions, modulo 65,536. */
  crankRevolutions: number | null;
  /** Time of the last crank revolution, in units of 1/1024 s, modulo 65,536. */
  crankEventTime1024ths: number | null;
  /** Maximum force during a crank revolution, in newtons. */
  maximumForceNewtons: number | null;
  /** Minimum force during a crank revolution, in newtons. */
  minimumForceNewtons: number | null;
  /** Maximum torque during a crank revolution, in newton metres. */
  maximumTorqueNewtonMetres: number | null;
  /** Minimum torque during a crank revolution, in newton metres. */
  minimumTorqueNewtonMetres: number | null;
  /** Crank angle at the maximum force or torque, in degrees. */
  maximumAngleDegrees: number | null;
  /** Crank angle at the minimum force or torque, in degrees. */
  minimumAngleDegrees: number | null;
  /** Crank angle of the top dead spot, in degrees. */
  topDeadSpotDegrees: number | null;
  /** Crank angle of the bottom dead spot, in degrees. */
  bottomDeadSpotDegrees: number | null;
  /** Cumulative energy in kilojoules. */
  accumulatedEnergyKj: number | null;
  /** True if the sensor requires offset compensation (zero calibration). */
  needsOffsetCompensation: boolean;
}

export function createCscCodec(): Codec<CscMeasurement> {
  const { flagged, uint8, uint16, uint32 } = codecs;
  return flagged(uint8, {
    wheelRevolutions: { ifSet: 0, codec: uint32 },
    wheelEventTime1024ths: { ifSet: 0, codec: uint16 },
    crankRevolutions: { ifSet: 1, codec: uint16 },
    crankEventTime1024ths: { ifSet: 1, codec: uint16 },
  });
}

export function createCyclingPowerCodec(): Codec<CyclingPowerMeasurement> {
  const { bits, flagged, int16, scaled, uint8, uint16, uint24, uint32 } = codecs;
  const layout = flagged(uint16, {
    powerWatts: int16,
    pedalPowerBalancePercent: { ifSet: 0, codec: scaled(uint8, 0.5) },
    balanceIsOfLeftPedal: { flag: 1 },
    accumulatedTorqueNewtonMetres: { ifSet: 2, codec: scaled(uint16, 1 / 32) },
    torqueIsOfCrank: { flag: 3 },
    wheelRevolutions: { ifSet: 4, codec: uint32 },
    wheelEventTime2048ths: { ifSet: 4, codec: uint16 },
    crankRevolutions: { ifSet: 5, codec: uint16 },
    crankEventTime1024ths: { ifSet: 5, codec: uint16 },
    maximumForceNewtons: { ifSet: 6, codec: int16 },
    minimumForceNewtons: { ifSet: 6, codec: int16 },
    maximumTorqueNewtonMetres: { ifSet: 7, codec: scaled(int16, 1 / 32) },
    minimumTorqueNewtonMetres: { ifSet: 7, codec: scaled(int16, 1 / 32) },
    angles: { ifSet: 8, codec: bits(uint24, { maximumAngleDegrees: 12, minimumAngleDegrees: 12 }) },
    topDeadSpotDegrees: { ifSet: 9, codec: uint16 },
    bottomDeadSpotDegrees: { ifSet: 10, codec: uint16 },
    accumulatedEnergyKj: { ifSet: 11, codec: uint16 },
    needsOffsetCompensation: { flag: 12 },
  });
  return flattenField(layout, 'angles', ['maximumAngleDegrees', 'minimumAngleDegrees']);
}
