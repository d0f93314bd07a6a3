import { type Bytes, type Characteristic, type Codec, type Property, codecs, defineCharacteristic } from 'blueproxy';
import { withRange } from '../codec-helpers.ts';
import { type BloodPressureMeasurement, createBloodPressureCodec } from './blood-pressure.ts';
import {
  type CscMeasurement,
  type CyclingPowerMeasurement,
  createCscCodec,
  createCyclingPowerCodec,
} from './cycling.ts';
import { type CurrentTime, type DateTime, createCurrentTimeCodec, createDateTimeCodec } from './date-time.ts';
import { type IndoorBikeData, type RscMeasurement, createIndoorBikeCodec, createRscCodec } from './fitness.ts';
import {
  type GlucoseContext,
  type GlucoseMeasurement,
  createGlucoseContextCodec,
  createGlucoseMeasurementCodec,
} from './glucose.ts';
import { type BodySensorLocation, type HeartRateMeasurement, createHeartRateCodec } from './heart-rate.ts';
import { type TemperatureMeasurement, createTemperatureMeasurementCodec } from './thermometer.ts';
import { type WeightMeasurement, createWeightCodec } from './weight.ts';

/** A PnP ID (2a50), which identifies a vendor and a product. */
export interface PnpId {
  /** The authority that assigned `vendorId`: 1 for the Bluetooth SIG, 2 for the USB Implementers Forum. */
  vendorIdSource: number;
  /** The vendor's 16-bit identifier. */
  vendorId: number;
  /** The 16-bit product identifier, assigned by the vendor. */
  productId: number;
  /** The product version in binary-coded decimal: 0x0213 is version 2.1.3. */
  productVersion: number;
}

const SERVICE = {
  genericAccess: 0x1800,
  currentTime: 0x1805,
  glucose: 0x1808,
  healthThermometer: 0x1809,
  deviceInformation: 0x180a,
  heartRate: 0x180d,
  battery: 0x180f,
  bloodPressure: 0x1810,
  running: 0x1814,
  cycling: 0x1816,
  cyclingPower: 0x1818,
  environment: 0x181a,
  weightScale: 0x181d,
  fitnessMachine: 0x1826,
};

function define<V, P extends Property>(
  service: number,
  uuid: number,
  properties: P[],
  codec: Codec<V>,
): Characteristic<V, P> {
  return defineCharacteristic({ service, uuid, properties, codec });
}

/**
 * Definitions of Bluetooth SIG characteristics, for both clients and servers. A value that the specification forbids
 * fails with `decode-failed` or `encode-failed`.
 *
 * ```ts
 * import type { Gatt } from 'blueproxy';
 * import { standard } from 'blueproxy/devices';
 *
 * declare const strap: Gatt;
 * await strap.characteristic(standard.heartRateMeasurement).subscribe(({ heartRateBpm }) => console.log(heartRateBpm));
 * ```
 */
export const standard: {
  /** Battery Level (service 180f, characteristic 2a19), in percent. */
  readonly batteryLevel: Characteristic<number, 'read' | 'notify'>;
  /** Heart Rate Measurement (180d, 2a37). */
  readonly heartRateMeasurement: Characteristic<HeartRateMeasurement, 'notify'>;
  /** Body Sensor Location (180d, 2a38). */
  readonly bodySensorLocation: Characteristic<BodySensorLocation, 'read'>;
  /** Temperature Measurement of a health thermometer (1809, 2a1c). */
  readonly temperatureMeasurement: Characteristic<TemperatureMeasurement, 'indicate'>;
  /** Temperature (181a, 2a6e) in °C, or null if unknown. */
  readonly temperature: Characteristic<number | null, 'read' | 'notify'>;
  /** Relative humidity (181a, 2a6f) in percent, or null if unknown. */
  readonly humidity: Characteristic<number | null, 'read' | 'notify'>;
  /** Pressure (181a, 2a6d) in pascals. */
  readonly pressure: Characteristic<number, 'read' | 'notify'>;
  /** Blood Pressure Measurement (1810, 2a35). */
  readonly bloodPressureMeasurement: Characteristic<BloodPressureMeasurement, 'indicate'>;
  /** Cycling Speed and Cadence Measurement (1816, 2a5b). */
  readonly cscMeasurement: Characteristic<CscMeasurement, 'notify'>;
  /** Cycling Power Measurement (1818, 2a63). */
  readonly cyclingPowerMeasurement: Characteristic<CyclingPowerMeasurement, 'notify'>;
  /** Running Speed and Cadence Measurement (1814, 2a53). */
  readonly rscMeasurement: Characteristic<RscMeasurement, 'notify'>;
  /** Indoor Bike Data (1826, 2ad2). */
  readonly indoorBikeData: Characteristic<IndoorBikeData, 'notify'>;
  /** Weight Measurement (181d, 2a9d). */
  readonly weightMeasurement: Characteristic<WeightMeasurement, 'indicate'>;
  /** Glucose Measurement (1808, 2a18). A meter sends these on request: see `readRecords`. */
  readonly glucoseMeasurement: Characteristic<GlucoseMeasurement, 'notify'>;
  /** Glucose Measurement Context (1808, 2a34). */
  readonly glucoseMeasurementContext: Characteristic<GlucoseContext, 'notify'>;
  /** Record Access Control Point (1808, 2a52), as raw bytes. `readRecords` implements its report procedure. */
  readonly recordAccessControlPoint: Characteristic<Bytes, 'write' | 'indicate'>;
  /** Current Time (1805, 2a2b): the clock of a device that has the Current Time service. */
  readonly currentTime: Characteristic<CurrentTime, 'read' | 'write' | 'notify'>;
  /**
   * Date Time (2a08). No standard service contains it. This definition uses service 1805, which has only `currentTime`,
   * so redefine it with the service that your device uses.
   */
  readonly dateTime: Characteristic<DateTime, 'read' | 'write'>;
  /** Device Name (1800, 2a00). macOS and BlueZ hide this service, so use the advertised name there. */
  readonly deviceName: Characteristic<string, 'read'>;
  /** Manufacturer Name String (180a, 2a29). */
  readonly manufacturerName: Characteristic<string, 'read'>;
  /** Model Number String (180a, 2a24). */
  readonly modelNumber: Characteristic<string, 'read'>;
  /** Serial Number String (180a, 2a25). Browsers block access to it. */
  readonly serialNumber: Characteristic<string, 'read'>;
  /** Hardware Revision String (180a, 2a27). */
  readonly hardwareRevision: Characteristic<string, 'read'>;
  /** Firmware Revision String (180a, 2a26). */
  readonly firmwareRevision: Characteristic<string, 'read'>;
  /** Software Revision String (180a, 2a28). */
  readonly softwareRevision: Characteristic<string, 'read'>;
  /** PnP ID (180a, 2a50). */
  readonly pnpId: Characteristic<PnpId, 'read'>;
} = /* @__PURE__ */ defineStandardProfile();

// The definitions are created in a function, so that bundlers can remove them if `standard` is unused.
function defineStandardProfile(): typeof standard {
  const { enumeration, int16, nullable, scaled, struct, uint8, uint16, uint32, utf8 } = codecs;
  const celsius = withRange(scaled(nullable(int16, -0x8000), 0.01), -273.15, 327.67);
  const relativeHumidity = withRange(scaled(nullable(uint16, 0xffff), 0.01), 0, 100);
  const location = enumeration(uint8, { other: 0, chest: 1, wrist: 2, finger: 3, hand: 4, earLobe: 5, foot: 6 });
  const pnpId = struct({ vendorIdSource: uint8, vendorId: uint16, productId: uint16, productVersion: uint16 });
  return Object.freeze({
    batteryLevel: define(SERVICE.battery, 0x2a19, ['read', 'notify'], withRange(uint8, 0, 100)),
    heartRateMeasurement: define(SERVICE.heartRate, 0x2a37, ['notify'], createHeartRateCodec()),
    bodySensorLocation: define(SERVICE.heartRate, 0x2a38, ['read'], location),
    temperatureMeasurement: define(
      SERVICE.healthThermometer,
      0x2a1c,
      ['indicate'],
      createTemperatureMeasurementCodec(),
    ),
    temperature: define(SERVICE.environment, 0x2a6e, ['read', 'notify'], celsius),
    humidity: define(SERVICE.environment, 0x2a6f, ['read', 'notify'], relativeHumidity),
    pressure: define(SERVICE.environment, 0x2a6d, ['read', 'notify'], scaled(uint32, 0.1)),
    bloodPressureMeasurement: define(SERVICE.bloodPressure, 0x2a35, ['indicate'], createBloodPressureCodec()),
    cscMeasurement: define(SERVICE.cycling, 0x2a5b, ['notify'], createCscCodec()),
    cyclingPowerMeasurement: define(SERVICE.cyclingPower, 0x2a63, ['notify'], createCyclingPowerCodec()),
    rscMeasurement: define(SERVICE.running, 0x2a53, ['notify'], createRscCodec()),
    indoorBikeData: define(SERVICE.fitnessMachine, 0x2ad2, ['notify'], createIndoorBikeCodec()),
    weightMeasurement: define(SERVICE.weightScale, 0x2a9d, ['indicate'], createWeightCodec()),
    glucoseMeasurement: define(SERVICE.glucose, 0x2a18, ['notify'], createGlucoseMeasurementCodec()),
    glucoseMeasurementContext: define(SERVICE.glucose, 0x2a34, ['notify'], createGlucoseContextCodec()),
    recordAccessControlPoint: define(SERVICE.glucose, 0x2a52, ['write', 'indicate'], codecs.bytes),
    currentTime: define(SERVICE.currentTime, 0x2a2b, ['read', 'write', 'notify'], createCurrentTimeCodec()),
    dateTime: define(SERVICE.currentTime, 0x2a08, ['read', 'write'], createDateTimeCodec()),
    deviceName: define(SERVICE.genericAccess, 0x2a00, ['read'], utf8),
    manufacturerName: define(SERVICE.deviceInformation, 0x2a29, ['read'], utf8),
    modelNumber: define(SERVICE.deviceInformation, 0x2a24, ['read'], utf8),
    serialNumber: define(SERVICE.deviceInformation, 0x2a25, ['read'], utf8),
    hardwareRevision: define(SERVICE.deviceInformation, 0x2a27, ['read'], utf8),
    firmwareRevision: define(SERVICE.deviceInformation, 0x2a26, ['read'], utf8),
    softwareRevision: define(SERVICE.deviceInformation, 0x2a28, ['read'], utf8),
    pnpId: define(SERVICE.deviceInformation, 0x2a50, ['read'], pnpId),
  });
}
