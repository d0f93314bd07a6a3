import { readFileSync } from 'node:fs';
import { CentralManagerProxy, GattServer, fromHex } from 'blueproxy';
import { atcThermometer, bthome, eddystone, iBeacon, ruuvi, standard } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import * as fc from 'fast-check';
import { describeWithVectors } from '../../../test-support/programs.ts';
import {
  KEY,
  ADDRESS,
  ID,
  keys,
  decodeAdvertisement,
  matchDecodeError,
  createEncryptedBthome,
  createEncryptedAtc,
} from './sensor-packets.ts';

describeWithVectors('sensors.json', 'sensor test vectors from other projects', (path) => {
  const { vectors } = JSON.parse(readFileSync(path, 'utf8'));
  const FORMATS = { bthome, atc1441: atcThermometer, pvvx: atcThermometer, ruuviRawV2: () => ruuvi, iBeacon: () => iBeacon, eddystone: () => eddystone }; // prettier-ignore

  function decode({ kind, hex, key, address }) {
    if (FORMATS[kind]) return decodeAdvertisement(FORMATS[kind]({ keys: key && { [address]: key } }), hex, address);
    try {
      return standard[kind].codec.decode(fromHex(hex));
    } catch (error: any) {
      return `${error.code}: ${error.message}`;
    }
  }

  test.each<any>(vectors.filter(({ invalid }) => !invalid))('$id decodes', (vector) => {
    const value = decode(vector);
    const actualEntries = Object.keys(vector.expected).map((name) => [name, value[name] ?? null]);
    expect(Object.fromEntries(actualEntries)).toEqual(vector.expected);
  });

  test.each<any>(vectors.filter(({ invalid }) => invalid))('$id is rejected', (vector) => {
    expect(decode(vector)).toEqual(matchDecodeError(''));
  });
});

describe('BTHome', () => {
  test.each([
    ['40', {}],
    ['40 02ca09 451101 57ea', { temperatureCelsius: [25.06, 27.3, -22] }],
    ['44 3a00 3a80 3a05', { button: [null, 'holdPress', 'longDoublePress'] }],
    ['44 3afe', { button: 'holdPress' }],
    ['44 3c0000 3c020a', { dimmer: [null, 'rotateRight'], dimmerSteps: [0, 10] }],
    ['44 3b0002 3b010305', { command: ['toggle', 'stepUp'], commandSteps: [null, 5] }],
    ['40 0f01 1500 1f01 2100', { generic: true, batteryLow: false, unlocked: true, motion: false }],
    ['40 505d396164 5300 5402beef', { unixTimeSeconds: 1_684_093_277, text: '', rawHex: 'beef' }],
    ['40 5d02ea 624099dfff', { currentAmperes: -5.63, speedMetresPerSecond: -2.123456 }],
    ['40 f00100 f100010204', { deviceTypeId: 1, firmwareVersion: '4.2.1.0' }],
    ['42 010203040506 0164', { batteryPercent: 100 }],
    ['40 0164 02ca', { batteryPercent: 100 }],
    ['40 0164 53ff41', { batteryPercent: 100 }],
    ['40 02ca', matchDecodeError('temperatureCelsius')],
    ['', matchDecodeError('')],
    ['20 0164', matchDecodeError('version 2, received 1')],
    ['41 0164', matchDecodeError('no key')],
  ])('%s decodes to %j', (hex, expected) => {
    expect(decodeAdvertisement(bthome(), hex)).toEqual(expected);
  });

  test('decrypts plaintexts of any length', () => {
    for (let length = 0; length < 50; length++) {
      const packet = createEncryptedBthome(1, `53 ${length.toString(16).padStart(2, '0')} ${'61'.repeat(length)}`);
      expect(decodeAdvertisement(bthome({ keys }), packet)).toEqual({ text: 'a'.repeat(length) });
    }
  });

  test('accepts each counter value once, and rejects a lower one', () => {
    const format = bthome({ keys });
    const result = [0, 0, 500, 499, 0, 501].map((counter) =>
      decodeAdvertisement(format, createEncryptedBthome(counter)),
    );
    const fullBattery = { batteryPercent: 100 };
    expect(result).toEqual([
      fullBattery,
      undefined,
      fullBattery,
      matchDecodeError('replay'),
      matchDecodeError('replay'),
      fullBattery,
    ]);
  });

  test('identifies the sensor by the address in the packet, whatever the device id', () => {
    const format = bthome({ keys });
    const result = ['one', 'other'].map((id) =>
      decodeAdvertisement(format, createEncryptedBthome(1, '0164', '43'), id),
    );
    expect(result).toEqual([{ batteryPercent: 100 }, undefined]);
    expect(decodeAdvertisement(format, '42 01000038c1a4 0100', 'other')).toEqual(matchDecodeError('not encrypted'));
  });

  test('requires no configured address if the packet contains one', () => {
    const format = bthome({ keys: { opaque: KEY } });
    expect(decodeAdvertisement(format, createEncryptedBthome(1, '0164', '43'), 'opaque')).toEqual({
      batteryPercent: 100,
    });
  });

  test('is received through central.listen', async () => {
    const transport = new MockTransport();
    const central = new CentralManagerProxy(transport);
    const format = bthome({ keys });
    const readings = await central.listen(format);
    const serviceData = new Map([[format.service, createEncryptedBthome(1)]]);
    transport.add(new GattServer({}), { id: ID, serviceData });
    expect((await readings.next()).value).toMatchObject({ peripheral: { id: ID }, value: { batteryPercent: 100 } });
    await central.close();
  });
});

describe('ATC thermometers', () => {
  test('the short encrypted format encodes the temperature in steps of 0.5 °C from -40', () => {
    expect(decodeAdvertisement(atcThermometer({ keys }), createEncryptedAtc(9, '4b 65 e4'))).toEqual({
      ...{ address: ADDRESS, temperatureCelsius: -2.5, humidityPercent: 50.5, batteryPercent: 100 },
      ...{ batteryMillivolts: null, packetId: 9, statusBits: 4 },
    });
  });

  test('rejects a plaintext packet with the address of a sensor that has a key', () => {
    expect(decodeAdvertisement(atcThermometer({ keys }), `${ID} ff9c 2f 5f 0bf8 19`, 'other')).toEqual(
      matchDecodeError('not encrypted'),
    );
  });

  test('accepts counter wraparound with constant readings, but rejects out-of-sequence packets', () => {
    const format = atcThermometer({ keys });
    for (let count = 0; count < 600; count++)
      expect(decodeAdvertisement(format, createEncryptedAtc(count % 256)).packetId).toBe(count % 256);
    const latest = 599 % 256;
    expect(decodeAdvertisement(format, createEncryptedAtc(latest))).toBeUndefined();
    for (const distance of [1, 100, 200])
      expect(decodeAdvertisement(format, createEncryptedAtc((latest - distance) & 0xff))).toEqual(
        matchDecodeError('replay'),
      );
    expect(decodeAdvertisement(format, createEncryptedAtc(latest + 100, '0000 0000 01 00')).batteryPercent).toBe(1);
  });
});

describe.each([
  ['bthome', bthome, createEncryptedBthome, '40 0164'],
  ['atcThermometer', atcThermometer, createEncryptedAtc, '010203040506 00a2 2f 5f 0bf8 19'],
])('%s with keys', (_, createFormat: any, createEncrypted, plaintextHex) => {
  const reading = expect.objectContaining({ batteryPercent: expect.any(Number) });

  test('rejects plaintext packets from a device with a key, and accepts them from other devices', () => {
    expect([ID, 'other'].map((id) => decodeAdvertisement(createFormat({ keys }), plaintextHex, id))).toEqual([
      matchDecodeError('not encrypted'),
      reading,
    ]);
  });

  test('rejects a packet with any bit flipped, without changing the replay state', () => {
    const format = createFormat({ keys });
    for (let bit = 0; bit < createEncrypted(5).length * 8; bit++) {
      const forged = createEncrypted(5);
      forged[bit >> 3] ^= 1 << (bit & 7);
      expect(decodeAdvertisement(format, forged)).toEqual(matchDecodeError(''));
    }
    expect(decodeAdvertisement(format, createEncrypted(5))).toEqual(reading);
  });

  test('requires a configured address if the device id is not an address', () => {
    const id = '6F1A2B3C-0000-4000-8000-00AABBCCDDEE';
    const normalizedId = id.replaceAll('-', '').toLowerCase();
    expect(decodeAdvertisement(createFormat({ keys: { [id]: KEY } }), createEncrypted(1), normalizedId)).toEqual(
      matchDecodeError('{ key, address }'),
    );
    expect(
      decodeAdvertisement(
        createFormat({ keys: { [id]: { key: KEY, address: ADDRESS } } }),
        createEncrypted(1),
        normalizedId,
      ),
    ).toEqual(reading);
  });

  test.each([
    { [ID]: KEY.slice(2) },
    { [ID]: `${KEY.slice(1)}x` },
    { [KEY]: ID },
    { [ID]: { key: KEY } },
    new Map(),
    KEY,
  ])('throws immediately for invalid keys, without quoting them: %#', (invalidKeys) => {
    const error = { code: 'invalid-argument', message: expect.not.stringContaining('0405') };
    expect(() => createFormat({ keys: invalidKeys })).toThrow(expect.objectContaining(error));
  });

  test('returns a value or reports decode-failed for any bytes', async () => {
    const format = createFormat({ keys });
    const packets = fc.tuple(fc.constantFrom(0x40, 0x41, 0x42, 0x43), fc.uint8Array({ maxLength: 30, size: 'max' }));
    const property = fc.property(packets, fc.constantFrom(ID, 'other', '__proto__'), ([first, rest], id) => {
      const result = decodeAdvertisement(format, Uint8Array.of(first, ...rest), id);
      return typeof result === 'object' || /^decode-failed(?!.*(undefined|not a function))/.test(result);
    });
    await expect(fc.assert(property, { seed: 14, numRuns: 2000 })).resolves.toBeUndefined();
  });
});
