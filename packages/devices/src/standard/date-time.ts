import { type Codec, codecs } from 'blueproxy';
import { flattenField, withRange } from '../codec-helpers.ts';

/** A date and time on a device's clock. It has no time zone, so it is not represented as a `Date`. */
export interface DateTime {
  /** 1582 to 9999, or null if unknown. */
  year: number | null;
  /** 1 to 12, or null if unknown. */
  month: number | null;
  /** Day of the month, 1 to 31, or null if unknown. */
  day: number | null;
  /** 0 to 23. */
  hours: number;
  /** 0 to 59. */
  minutes: number;
  /** 0 to 59. */
  seconds: number;
}

/** The value of the Current Time characteristic (2a2b). */
export interface CurrentTime extends DateTime {
  /** 1 (Monday) to 7 (Sunday), or null if unknown. */
  dayOfWeek: number | null;
  /** The fraction of the second, in units of 1/256 s. */
  fractions256ths: number;
  /** The reason for the last adjustment: bit 0 manual, 1 external reference, 2 time zone, 3 daylight saving time. */
  adjustReasonBits: number;
}

export function createDateTimeCodec(): Codec<DateTime> {
  const { nullable, struct, uint8, uint16 } = codecs;
  return struct({
    year: withRange(nullable(uint16, 0), 1582, 9999),
    month: withRange(nullable(uint8, 0), 1, 12),
    day: withRange(nullable(uint8, 0), 1, 31),
    hours: withRange(uint8, 0, 23),
    minutes: withRange(uint8, 0, 59),
    seconds: withRange(uint8, 0, 59),
  });
}

export function createCurrentTimeCodec(): Codec<CurrentTime> {
  const { nullable, struct, uint8 } = codecs;
  const dayOfWeek = withRange(nullable(uint8, 0), 1, 7);
  const layout = struct({ time: createDateTimeCodec(), dayOfWeek, fractions256ths: uint8, adjustReasonBits: uint8 });
  return flattenField(layout, 'time', ['year', 'month', 'day', 'hours', 'minutes', 'seconds']);
}
