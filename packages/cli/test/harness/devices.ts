import { AttError, GattServer, type Property, codecs, defineCharacteristic } from 'blueproxy';
import { standard } from 'blueproxy/devices';

export const IDS = {
  edgeCases: 'aabbcc000001',
  wideName: 'aabbcc000002',
  beacon: 'aabbcc000003',
  duplicateName: 'aabbcc000004',
  secondDuplicateName: 'aabbcc000005',
  keyLock: 'aabbcc000006',
  impostor: 'aabbcc000007',
  passwordLock: 'aabbcc000008',
  flaky: 'aabbcc000009',
  sink: 'aabbcc00000a',
  unresponsive: 'aabbcc00000b',
  lockedOutLock: 'aabbcc00000c',
  outOfRange: 'aabbcc00000d',
  flood: 'aabbcc00000e',
  echo: 'aabbcc00000f',
  zephyr: 'aabbcc000010',
  sensors: 'aabbcc000011',
  shell: 'aabbcc000012',
};

/** Unescaped, this would clear a terminal, end a comment and a string literal, start a line, and reverse the text. */
export const MALICIOUS_NAME = "\x1b[2J*/'\n\u202e`${x}\x9b";
export const KEY_HEX = '00112233445566778899aabbccddeeff'.repeat(2);
export const FLOOD_VALUE_COUNT = 3000;
export const PASSWORD = 'pässword with spaces';

export const defineVendorCharacteristic = <P extends Property>(uuid: number, ...properties: P[]) =>
  defineCharacteristic({ service: 0xfff0, uuid, properties });

const createDescribedValue = (text: string, ...bytes: number[]) => ({
  value: Uint8Array.from(bytes),
  descriptors: { 2901: { value: codecs.utf8.encode(text) } },
});

/** Has a duplicate characteristic and service, reads that fail, and user descriptions that are invalid as identifiers. */
export function createEdgeCaseServer(): GattServer<any> {
  const defineTemperature = (indexes: object) => defineCharacteristic({ ...standard.temperature, ...indexes });
  return new GattServer(
    {
      indoor: defineTemperature({}),
      outdoor: defineTemperature({ index: 1 }),
      cellar: defineTemperature({ serviceIndex: 1 }),
      manufacturer: standard.manufacturerName,
      outOfRangeValue: defineCharacteristic({ service: 0x180f, uuid: 0x2a19, properties: ['read'] }),
      rejecting: defineVendorCharacteristic(0xfff1, 'read'),
      unreadable: defineVendorCharacteristic(0xfff2, 'read'),
      code: defineVendorCharacteristic(0xfff3, 'read'),
      prototype: defineVendorCharacteristic(0xfff4, 'read'),
      inherited: defineVendorCharacteristic(0xfff5, 'read'),
      digit: defineVendorCharacteristic(0xfff6, 'read'),
      wideName: defineVendorCharacteristic(0xfff7, 'read'),
      accented: defineVendorCharacteristic(0xfff8, 'read', 'write'),
      duplicateKey: defineVendorCharacteristic(0xfff9, 'read'),
      long: defineCharacteristic({
        service: '12345678-1234-5678-1234-56789abcdef0',
        uuid: '12345678-1234-5678-1234-56789abcdef1',
        properties: ['read', 'write', 'writeWithoutResponse', 'notify', 'indicate'],
      }),
    },
    {
      indoor: { value: 21.5 },
      outdoor: { value: -3.25 },
      cellar: { value: 9 },
      manufacturer: { value: MALICIOUS_NAME },
      outOfRangeValue: { value: Uint8Array.of(200) },
      rejecting: { read: () => Promise.reject(new AttError(0x80)) },
      unreadable: { read: () => Promise.reject(new AttError(0x02)) },
      code: createDescribedValue('*/ process.exit(9) /*\u2028throw 1\n// @ts-nocheck', 3),
      prototype: createDescribedValue('__proto__', 4),
      inherited: createDescribedValue('constructor', 5),
      digit: createDescribedValue('3D angle', 6),
      wideName: createDescribedValue('温度センサー', 7),
      accented: createDescribedValue('Größe café', 8),
      duplicateKey: createDescribedValue('Temperature', 9),
      long: { value: Uint8Array.from({ length: 60 }, (_, index) => index) },
    },
  );
}
