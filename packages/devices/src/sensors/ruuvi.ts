import { type Codec, codecs } from 'blueproxy';
import { type BeaconFormat, defineBeaconFormat } from '../beacons/beacon-format.ts';
import { createAddressCodec } from '../codec-helpers.ts';

/** A reading from a RuuviTag. A value that is not available is null. */
export interface RuuviReading {
  /** Temperature in °C. */
  temperatureCelsius: number | null;
  /** Relative humidity in percent. */
  humidityPercent: number | null;
  /** Atmospheric pressure in pascals. */
  pressurePascals: number | null;
  /** Acceleration along the X axis, in g. */
  accelerationXG: number | null;
  /** Acceleration along the Y axis, in g. */
  accelerationYG: number | null;
  /** Acceleration along the Z axis, in g. */
  accelerationZG: number | null;
  /** Battery voltage in millivolts. */
  batteryMillivolts: number | null;
  /** Transmit power in dBm. Always null in format 3. */
  txPowerDbm: number | null;
  /** Number of detected movements, which wraps around after 254. Always null in format 3. */
  movementCount: number | null;
  /** Measurement counter, which wraps around after 65,534. Always null in format 3. */
  sequenceNumber: number | null;
  /** The tag's Bluetooth address, as `aa:bb:cc:dd:ee:ff`. Always null in format 3. */
  address: string | null;
}

const RUUVI_COMPANY_ID = 0x0499;

function createRuuviCodec(): Codec<RuuviReading> {
  const { bits, int16BE, map, nullable, scaled, struct, uint8, uint16BE, union } = codecs;
  const signed = nullable(int16BE, -0x8000);
  const unsigned = nullable(uint16BE, 0xffff);
  const createAxisFields = <T>(codec: Codec<T>): Record<`acceleration${'X' | 'Y' | 'Z'}G`, Codec<T>> => ({
    accelerationXG: codec,
    accelerationYG: codec,
    accelerationZG: codec,
  });

  // In both fields, a value with all bits set means "not available".
  const power = map(bits(uint16BE, { tx: 5, battery: 11 }), {
    decode: ({ tx, battery }) => ({
      batteryMillivolts: battery === 0x7ff ? null : 1600 + battery,
      txPowerDbm: tx === 0x1f ? null : 2 * tx - 40,
    }),
    encode({ batteryMillivolts, txPowerDbm }) {
      if (batteryMillivolts! > 3646 || txPowerDbm! > 20) throw new Error('expected at most 3646 mV and 20 dBm');
      return {
        battery: batteryMillivolts === null ? 0x7ff : batteryMillivolts - 1600,
        tx: txPowerDbm === null ? 0x1f : (txPowerDbm + 40) / 2,
      };
    },
  });
  const rawV2 = struct({
    temperatureCelsius: scaled(signed, 0.005),
    humidityPercent: scaled(unsigned, 0.0025),
    pressurePascals: scaled(unsigned, 1, 50_000),
    ...createAxisFields(scaled(signed, 0.001)),
    power,
    movementCount: nullable(uint8, 0xff),
    sequenceNumber: unsigned,
    address: nullable(createAddressCodec(), 'ff:ff:ff:ff:ff:ff'),
  });
  const rawV1 = struct({
    humidityPercent: scaled(uint8, 0.5),
    temperature: bits(uint16BE, { hundredths: 8, degrees: 7, negative: 1 }),
    pressurePascals: scaled(uint16BE, 1, 50_000),
    ...createAxisFields(scaled(int16BE, 0.001)),
    batteryMillivolts: uint16BE,
  });

  return map(union(uint8, { rawV1: [3, rawV1], rawV2: [5, rawV2] }), {
    decode(packet): RuuviReading {
      if (packet.type === 'rawV2') {
        const { power: powerFields, ...rest } = packet.value;
        return { ...rest, ...powerFields };
      }
      const { temperature, ...rest } = packet.value;
      const magnitude = temperature.degrees * 100 + temperature.hundredths;
      const temperatureCelsius = (temperature.negative ? 0 - magnitude : magnitude) / 100;
      return {
        temperatureCelsius,
        ...rest,
        txPowerDbm: null,
        movementCount: null,
        sequenceNumber: null,
        address: null,
      };
    },
    encode: (reading) => ({ type: 'rawV2' as const, value: { ...reading, power: reading } }),
  });
}

/** A RuuviTag's manufacturer data, in format 5 (RAWv2) or the older format 3 (RAWv1). `encode` produces format 5. */
export const ruuvi: BeaconFormat<RuuviReading> & { readonly manufacturerId: number } =
  /* @__PURE__ */ defineBeaconFormat({ manufacturerId: RUUVI_COMPANY_ID }, /* @__PURE__ */ createRuuviCodec());
