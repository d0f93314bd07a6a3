import { type Codec, type Profile, type UuidLike, uuid } from 'blueproxy';
import { LedProxy, LockProxy, RgbLedProxy, TemperatureProxy, standard } from 'blueproxy/devices';
import { smpProfile } from 'blueproxy/dfu';

/** A characteristic for which the CLI has a name, and possibly a codec. */
export interface KnownCharacteristic {
  name: string;
  codec?: Codec<unknown>;
  /** The TypeScript expression for its definition, which starts with an export of blueproxy/devices. */
  sourceExpression?: string;
  unit?: string;
}

const { beanSerial, uartWrite, uartNotify } = LockProxy.profile;

/** The UUIDs of the characteristics that this package marks `secret`. */
export const SECRET_UUIDS: readonly string[] = Object.values(LockProxy.profile)
  .filter(({ secret }) => secret)
  .map((definition) => definition.uuid);

const createUuidMap = <T>(entries: [UuidLike, T][]): Map<string, T> =>
  new Map(entries.map(([id, value]) => [uuid(id), value]));

export const SERVICE_NAMES: ReadonlyMap<string, string> = createUuidMap([
  [0x1800, 'Generic Access'],
  [0x1801, 'Generic Attribute'],
  [0x1802, 'Immediate Alert'],
  [0x1803, 'Link Loss'],
  [0x1804, 'Tx Power'],
  [0x1805, 'Current Time'],
  [0x1808, 'Glucose'],
  [0x1809, 'Health Thermometer'],
  [0x180a, 'Device Information'],
  [0x180d, 'Heart Rate'],
  [0x180f, 'Battery'],
  [0x1810, 'Blood Pressure'],
  [0x1811, 'Alert Notification'],
  [0x1812, 'Human Interface Device'],
  [0x1813, 'Scan Parameters'],
  [0x1814, 'Running Speed and Cadence'],
  [0x1815, 'Automation IO'],
  [0x1816, 'Cycling Speed and Cadence'],
  [0x1818, 'Cycling Power'],
  [0x1819, 'Location and Navigation'],
  [0x181a, 'Environmental Sensing'],
  [0x181b, 'Body Composition'],
  [0x181c, 'User Data'],
  [0x181d, 'Weight Scale'],
  [0x1826, 'Fitness Machine'],
  [0xfcd2, 'BTHome'],
  [0xfeaa, 'Eddystone'],
  [smpProfile.smp!.service, 'MCUmgr SMP'],
  [beanSerial!.service, 'Bean Serial'],
  [uartWrite!.service, 'Nordic UART'],
  [LedProxy.profile.led.service, 'Board LED'],
  [TemperatureProxy.profile.temperature.service, 'Board Temperature'],
  [RgbLedProxy.profile.red.service, 'RGB Light'],
]);

export const DESCRIPTOR_NAMES: ReadonlyMap<string, string> = createUuidMap([
  [0x2900, 'extendedProperties'],
  [0x2901, 'userDescription'],
  [0x2902, 'clientConfiguration'],
  [0x2903, 'serverConfiguration'],
  [0x2904, 'presentationFormat'],
  [0x2906, 'validRange'],
  [0x2908, 'reportReference'],
]);

const NAMES_WITHOUT_CODEC: [UuidLike, string][] = [
  [0x2a01, 'appearance'],
  [0x2a04, 'preferredConnectionParameters'],
  [0x2a05, 'serviceChanged'],
  [0x2a06, 'alertLevel'],
  [0x2a07, 'txPowerLevel'],
  [0x2a1d, 'temperatureType'],
  [0x2a21, 'measurementInterval'],
  [0x2a23, 'systemId'],
  [0x2a39, 'heartRateControlPoint'],
  [0x2a49, 'bloodPressureFeature'],
  [0x2a4a, 'hidInformation'],
  [0x2a4b, 'reportMap'],
  [0x2a4d, 'report'],
  [0x2a5c, 'cscFeature'],
  [0x2a5d, 'sensorLocation'],
  [0x2aa6, 'centralAddressResolution'],
  [smpProfile.smp!.uuid, 'smp'],
  [beanSerial!.uuid, 'beanSerial'],
  [uartWrite!.uuid, 'uartWrite'],
  [uartNotify!.uuid, 'uartNotify'],
];

const UNITS: Record<string, string> = { batteryLevel: '%', temperature: '°C', humidity: '%', pressure: 'Pa' };

/** `standard` is last, so that it takes precedence where a device's profile has the same UUID. */
const PROFILES: Record<string, Profile> = {
  'LedProxy.profile': LedProxy.profile,
  'TemperatureProxy.profile': TemperatureProxy.profile,
  'RgbLedProxy.profile': RgbLedProxy.profile,
  standard,
};

export const KNOWN_CHARACTERISTICS: ReadonlyMap<string, KnownCharacteristic> = createUuidMap([
  ...NAMES_WITHOUT_CODEC.map(([id, name]): [UuidLike, KnownCharacteristic] => [id, { name }]),
  ...Object.entries(PROFILES).flatMap(([path, profile]) =>
    Object.entries(profile).map(([name, { uuid: id, codec }]): [UuidLike, KnownCharacteristic] => [
      id,
      { name, codec, sourceExpression: `${path}.${name}`, unit: UNITS[name] },
    ]),
  ),
]);

/** Shortens a normalized 16-bit Bluetooth SIG UUID to four digits. Any other UUID is returned unchanged. */
export function formatUuid(fullUuid: string): string {
  const shortUuid = fullUuid.slice(4, 8);
  return uuid(shortUuid) === fullUuid ? shortUuid : fullUuid;
}

/** Removes case and separators, so that batteryLevel, battery-level and "Battery Level" are equal. */
export function normalizeIdentifier(text: string): string {
  return text.toLowerCase().replace(/[\s_-]/g, '');
}
