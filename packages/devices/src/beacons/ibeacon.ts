import { type Codec, codecs, uuid } from 'blueproxy';
import { createHexCodec } from '../codec-helpers.ts';
import { type BeaconFormat, defineBeaconFormat } from './beacon-format.ts';

/** The contents of an iBeacon advertisement. */
export interface IBeacon {
  /** The proximity UUID, in lower case with dashes. */
  uuid: string;
  /** Identifies a group of beacons with the same `uuid`: 0 to 65,535. */
  major: number;
  /** Identifies a beacon within its group: 0 to 65,535. */
  minor: number;
  /** Calibrated signal strength at 1 m, in dBm. */
  measuredPowerDbm: number;
}

const APPLE_COMPANY_ID = 0x004c;
const IBEACON_TYPE = 0x02;
const IBEACON_BODY_BYTES = 0x15;

function createIBeaconCodec(): Codec<IBeacon> {
  const { int8, map, struct, uint16BE, union } = codecs;
  const uuidCodec = map(createHexCodec(16), { decode: uuid, encode: (text) => text });
  const body = struct({ uuid: uuidCodec, major: uint16BE, minor: uint16BE, measuredPowerDbm: int8 });
  return map(union(uint16BE, { iBeacon: [(IBEACON_TYPE << 8) | IBEACON_BODY_BYTES, body] }), {
    decode: ({ value }) => value,
    encode: (value) => ({ type: 'iBeacon' as const, value }),
  });
}

/**
 * Apple's iBeacon format, carried as manufacturer data of the company `manufacturerId`.
 *
 * ```ts
 * import type { CentralManagerProxy } from 'blueproxy';
 * import { iBeacon } from 'blueproxy/devices';
 *
 * declare const central: CentralManagerProxy;
 * for await (const { advertisement } of await central.scan({ manufacturerId: iBeacon.manufacturerId })) {
 *   const beacon = iBeacon.from(advertisement);
 *   if (beacon) console.log(beacon.uuid, beacon.major, beacon.minor);
 * }
 * ```
 */
export const iBeacon: BeaconFormat<IBeacon> & { readonly manufacturerId: number } = /* @__PURE__ */ defineBeaconFormat(
  { manufacturerId: APPLE_COMPANY_ID },
  /* @__PURE__ */ createIBeaconCodec(),
  ([type]) => type === IBEACON_TYPE,
);
