import { type Codec, codecs, uuid } from 'blueproxy';
import { createHexCodec, withRange } from '../codec-helpers.ts';
import { type BeaconFormat, defineBeaconFormat } from './beacon-format.ts';
import { compressedUrlCodec } from './eddystone-url.ts';

/** An Eddystone frame. A beacon may alternate between several frame types. */
export type EddystoneFrame =
  | {
      /** A static identifier. */
      frameType: 'uid';
      /** Calibrated signal strength at 0 m, in dBm. */
      txPowerDbm: number;
      /** The 10-byte namespace, as lower-case hex digits. */
      namespace: string;
      /** The 6-byte instance id, as lower-case hex digits. */
      instance: string;
    }
  | {
      /** A URL. */
      frameType: 'url';
      /** Calibrated signal strength at 0 m, in dBm. */
      txPowerDbm: number;
      /** An http or https URL in visible ASCII. Treat it as untrusted input. */
      url: string;
    }
  | {
      /** Unencrypted telemetry. */
      frameType: 'tlm';
      /** Battery voltage in millivolts, or null if the beacon does not measure it. */
      batteryMillivolts: number | null;
      /** Temperature in °C, or null if the beacon does not measure it. */
      temperatureCelsius: number | null;
      /** Number of frames sent since the beacon started. */
      advertisementCount: number;
      /** Time since the beacon started, in seconds, with a resolution of 0.1 s. */
      uptimeSeconds: number;
    }
  | {
      /** An ephemeral identifier. */
      frameType: 'eid';
      /** Calibrated signal strength at 0 m, in dBm. */
      txPowerDbm: number;
      /** The 8-byte identifier, as lower-case hex digits. */
      ephemeralId: string;
    };

function createFrameCodec(): Codec<EddystoneFrame> {
  const { bytes, int8, int16BE, map, nullable, scaled, struct, uint8, uint16BE, uint32BE, union } = codecs;
  const telemetry = struct({
    // Only version 0 is supported. Version 1 is encrypted.
    version: withRange(uint8, 0, 0),
    batteryMillivolts: nullable(uint16BE, 0),
    temperatureCelsius: scaled(nullable(int16BE, -0x8000), 1 / 256),
    advertisementCount: uint32BE,
    uptimeSeconds: scaled(uint32BE, 0.1),
  });
  const frames = union(uint8, {
    // `reserved` has a variable length because some beacons omit these two bytes.
    uid: [
      0x00,
      struct({ txPowerDbm: int8, namespace: createHexCodec(10), instance: createHexCodec(6), reserved: bytes }),
    ],
    url: [0x10, struct({ txPowerDbm: int8, url: compressedUrlCodec })],
    tlm: [0x20, telemetry],
    eid: [0x30, struct({ txPowerDbm: int8, ephemeralId: createHexCodec(8) })],
  });
  return map<any, EddystoneFrame>(frames, {
    decode: ({ type, value: { version: _version, reserved: _reserved, ...body } }) => ({ frameType: type, ...body }),
    encode: (frame) => ({ type: frame.frameType, value: { ...frame, version: 0, reserved: new Uint8Array(2) } }),
  });
}

/**
 * Google's Eddystone format, carried as service data of the UUID `service`. Encrypted telemetry is not decoded.
 *
 * ```ts
 * import type { Advertisement } from 'blueproxy';
 * import { eddystone } from 'blueproxy/devices';
 *
 * declare const advertisement: Advertisement;
 * const frame = eddystone.from(advertisement);
 * if (frame?.frameType === 'tlm') console.log(frame.batteryMillivolts);
 * ```
 */
export const eddystone: BeaconFormat<EddystoneFrame> & { readonly service: string } =
  /* @__PURE__ */ defineBeaconFormat({ service: /* @__PURE__ */ uuid(0xfeaa) }, /* @__PURE__ */ createFrameCodec());
