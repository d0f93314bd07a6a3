import { type Codec, codecs } from 'blueproxy';
import { flattenField } from '../codec-helpers.ts';
import { type DateTime, createDateTimeCodec } from './date-time.ts';

/**
 * A Glucose Measurement (2a18): one record of a glucose meter. An absent field is null, and at most one of the two
 * concentrations is present.
 */
export interface GlucoseMeasurement {
  /** The record's sequence number, 0 to 65,535. */
  sequenceNumber: number;
  /** The time of the measurement. Add `timeOffsetMinutes` to get the time that the meter displayed. */
  baseTime: DateTime;
  /** The offset of the displayed time from `baseTime`, in minutes. */
  timeOffsetMinutes: number | null;
  /** Glucose concentration in kg/L. 0.001 kg/L equals 100 mg/dL. */
  concentrationKgPerLitre: number | null;
  /** Glucose concentration in mol/L. */
  concentrationMolPerLitre: number | null;
  /** The sample type: 1 capillary whole blood, 2 capillary plasma, and so on. 10 is control solution. */
  typeCode: number | null;
  /** The sample location: 1 finger, 2 alternate site, 3 earlobe, 4 control solution, 15 unknown. */
  sampleLocationCode: number | null;
  /** The raw Sensor Status Annunciation bits: low battery, strip errors, result out of range and so on. */
  statusBits: number | null;
  /** True if a `GlucoseContext` with the same sequence number follows. */
  contextFollows: boolean;
}

/**
 * A Glucose Measurement Context (2a34). An absent field is null. The Glucose Service specification defines the codes.
 */
export interface GlucoseContext {
  /** The sequence number of the measurement that this context belongs to. */
  sequenceNumber: number;
  /** The raw Extended Flags byte. */
  extendedFlagBits: number | null;
  /** The kind of meal that `carbohydrateKg` refers to. */
  carbohydrateCode: number | null;
  /** Carbohydrate intake in kilograms. */
  carbohydrateKg: number | null;
  /** 1 before a meal, 2 after a meal, 3 fasting, 4 casual, 5 bedtime. */
  mealCode: number | null;
  /** Who performed the test. */
  testerCode: number | null;
  /** The user's state of health. */
  healthCode: number | null;
  /** Exercise duration in seconds. */
  exerciseSeconds: number | null;
  /** Exercise intensity in percent. */
  exerciseIntensityPercent: number | null;
  /** The kind of medication. */
  medicationCode: number | null;
  /** Medication dose in kilograms. Null if `medicationLitres` is present. */
  medicationKg: number | null;
  /** Medication dose in litres. Null if `medicationKg` is present. */
  medicationLitres: number | null;
  /** Glycated haemoglobin (HbA1c) in percent. */
  hba1cPercent: number | null;
}

/**
 * Replaces `amount` and the unit flag `inSecondUnit` with the fields `first` and `second`, one for each unit. At most
 * one of them is non-null.
 */
function splitAmountByUnit<T extends { amount: number | null; inSecondUnit: boolean }, Name extends string>(
  codec: Codec<T>,
  first: Name,
  second: Name,
): Codec<Omit<T, 'amount' | 'inSecondUnit'> & Record<Name, number | null>> {
  return codecs.map<T, any>(codec, {
    decode: ({ amount, inSecondUnit, ...rest }) => ({
      ...rest,
      [first]: inSecondUnit ? null : amount,
      [second]: inSecondUnit ? amount : null,
    }),
    encode({ [first]: firstAmount = null, [second]: secondAmount = null, ...rest }) {
      if (firstAmount !== null && secondAmount !== null) throw new Error(`expected ${first} or ${second}, not both`);
      return { ...rest, amount: firstAmount ?? secondAmount, inSecondUnit: secondAmount !== null };
    },
  });
}

export function createGlucoseMeasurementCodec(): Codec<GlucoseMeasurement> {
  const { bits, flagged, int16, medfloat16, uint8, uint16 } = codecs;
  const layout = flagged(uint8, {
    sequenceNumber: uint16,
    baseTime: createDateTimeCodec(),
    timeOffsetMinutes: { ifSet: 0, codec: int16 },
    amount: { ifSet: 1, codec: medfloat16 },
    sample: { ifSet: 1, codec: bits(uint8, { typeCode: 4, sampleLocationCode: 4 }) },
    inSecondUnit: { flag: 2 },
    statusBits: { ifSet: 3, codec: uint16 },
    contextFollows: { flag: 4 },
  });
  const flat = flattenField(layout, 'sample', ['typeCode', 'sampleLocationCode']);
  return splitAmountByUnit(flat, 'concentrationKgPerLitre', 'concentrationMolPerLitre');
}

export function createGlucoseContextCodec(): Codec<GlucoseContext> {
  const { bits, flagged, medfloat16, uint8, uint16 } = codecs;
  const layout = flagged(uint8, {
    sequenceNumber: uint16,
    extendedFlagBits: { ifSet: 7, codec: uint8 },
    carbohydrateCode: { ifSet: 0, codec: uint8 },
    carbohydrateKg: { ifSet: 0, codec: medfloat16 },
    mealCode: { ifSet: 1, codec: uint8 },
    testerAndHealth: { ifSet: 2, codec: bits(uint8, { testerCode: 4, healthCode: 4 }) },
    exerciseSeconds: { ifSet: 3, codec: uint16 },
    exerciseIntensityPercent: { ifSet: 3, codec: uint8 },
    medicationCode: { ifSet: 4, codec: uint8 },
    amount: { ifSet: 4, codec: medfloat16 },
    inSecondUnit: { flag: 5 },
    hba1cPercent: { ifSet: 6, codec: medfloat16 },
  });
  return splitAmountByUnit(
    flattenField(layout, 'testerAndHealth', ['testerCode', 'healthCode']),
    'medicationKg',
    'medicationLitres',
  );
}
