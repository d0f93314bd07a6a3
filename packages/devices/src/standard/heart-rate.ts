import { type Codec, codecs } from 'blueproxy';

/** A Heart Rate Measurement (2a37). */
export interface HeartRateMeasurement {
  /** Heart rate in beats per minute. */
  heartRateBpm: number;
  /** True if the sensor has skin contact, or null if it cannot detect contact. */
  contactDetected: boolean | null;
  /** Cumulative energy expended, in kilojoules, or null if absent. */
  energyExpendedKj: number | null;
  /** Intervals between beats, oldest first, in units of 1/1024 s. Empty if absent. */
  rrIntervals1024ths: number[];
}

/** The intended location of a heart rate sensor on the body. */
export type BodySensorLocation = 'other' | 'chest' | 'wrist' | 'finger' | 'hand' | 'earLobe' | 'foot';

export function createHeartRateCodec(): Codec<HeartRateMeasurement> {
  const { array, flagged, map, uint8, uint16 } = codecs;
  const uint16Array = array(uint16);
  const intervals: Codec<number[]> = {
    // A sensor that fills its packet may truncate the last interval, so an odd trailing byte is ignored. If there is no
    // complete interval, `uint16.decode` throws the error for truncated input.
    decode: (bytes) =>
      bytes.length < 2 ? [uint16.decode(bytes)] : uint16Array.decode(bytes.slice(0, bytes.length & ~1)),
    encode: uint16Array.encode,
  };
  const layout = flagged(uint8, {
    bpm8: { ifClear: 0, codec: uint8 },
    bpm16: { ifSet: 0, codec: uint16 },
    contact: { flag: 1 },
    supportsContact: { flag: 2 },
    energyExpendedKj: { ifSet: 3, codec: uint16 },
    rrIntervals1024ths: { ifSet: 4, codec: intervals },
  });
  return map(layout, {
    decode: (value): HeartRateMeasurement => ({
      heartRateBpm: value.bpm8 ?? value.bpm16!,
      contactDetected: value.supportsContact ? value.contact : null,
      energyExpendedKj: value.energyExpendedKj,
      rrIntervals1024ths: value.rrIntervals1024ths ?? [],
    }),
    encode: ({ heartRateBpm, contactDetected = null, energyExpendedKj, rrIntervals1024ths = [] }) => ({
      bpm8: heartRateBpm > 0xff ? null : heartRateBpm,
      bpm16: heartRateBpm > 0xff ? heartRateBpm : null,
      contact: !!contactDetected,
      supportsContact: contactDetected !== null,
      energyExpendedKj,
      rrIntervals1024ths: rrIntervals1024ths.length > 0 ? rrIntervals1024ths : null,
    }),
  });
}
