import { AttError, BleError, CentralManagerProxy, codecs, defineCharacteristic, framings, uuid } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import * as fc from 'fast-check';
import { createFixture } from './fixtures.ts';

const encodeHex = (bytes) => Buffer.from(bytes).toString('hex');
const decodeHex = (digits) => new Uint8Array(Buffer.from(digits, 'hex'));
const matchCode = (code) => expect.objectContaining({ code });

describe('uuid', () => {
  const canonicalUuid = '0000180d-0000-1000-8000-00805f9b34fb';

  test.each([
    0x180d,
    '180D',
    '0x180d',
    '0X180D',
    '0000180d',
    ' 180d\n',
    canonicalUuid.toUpperCase(),
    canonicalUuid.replaceAll('-', ''),
    `{${canonicalUuid}}`,
  ])('accepts %j', (input) => {
    expect(uuid(input)).toBe(canonicalUuid);
  });

  test.each([
    '18F',
    '',
    '180g',
    `${canonicalUuid}0`,
    canonicalUuid.replace('-', ''),
    '{180d',
    -1,
    1.5,
    2 ** 32,
    NaN,
    undefined,
    {},
  ])('rejects %p', (input) => {
    expect(() => uuid(input)).toThrow(matchCode('invalid-argument'));
  });
});

describe('codecs', () => {
  const reading = codecs.struct({ id: codecs.uint16BE, level: codecs.scaled(codecs.int8, 0.5), label: codecs.utf8 });
  const allCodecs = {
    ...codecs,
    reading,
    centi: codecs.scaled(codecs.int16, 0.01),
    halved: codecs.scaled(codecs.float32, 2),
  };
  const valueCodecs = Object.entries(allCodecs).filter(([, codec]) => typeof codec === 'object');

  test.each([
    ['boolean', true, '01'],
    ['uint8', 255, 'ff'],
    ['int8', -5, 'fb'],
    ['uint16', 0x1234, '3412'],
    ['int16', -32768, '0080'],
    ['uint24', 0xfedcba, 'badcfe'],
    ['uint32', 0xfedcba98, '98badcfe'],
    ['int32', -2, 'feffffff'],
    ['uint16BE', 0x1234, '1234'],
    ['int16BE', -2, 'fffe'],
    ['uint32BE', 0xfedcba98, 'fedcba98'],
    ['int32BE', -(2 ** 31), '80000000'],
    ['float32', -1.5, '0000c0bf'],
    ['medfloat16', 36.4, '6cf1'],
    ['medfloat16', 0, '0000'],
    ['medfloat16', 120, '7800'],
    ['medfloat16', -20_000, '3018'],
    ['medfloat16', NaN, 'ff07'],
    ['medfloat16', -Infinity, '0208'],
    ['medfloat32', 36.4, '6c0100ff'],
    ['medfloat32', Infinity, 'feff7f00'],
    ['utf8', 'é€', 'c3a9e282ac'],
    ['centi', 21.5, '6608'],
    ['centi', 1.15, '7300'],
    ['centi', -0.07, 'f9ff'],
    ['halved', 1.5, '0000403f'],
    ['reading', { id: 258, level: -1.5, label: 'ab' }, '0102fd6162'],
  ])('%s: %j is %s', (name, value, digits) => {
    expect([encodeHex(allCodecs[name].encode(value)), allCodecs[name].decode(decodeHex(digits))]).toEqual([
      digits,
      value,
    ]);
  });

  test.each([
    ['uint8', 256],
    ['uint8', -1],
    ['uint8', 1.5],
    ['uint8', '1'],
    ['int8', 128],
    ['uint32', 2 ** 32],
    ['int16', NaN],
    ['float32', 1e39],
    ['medfloat16', 1e11],
    ['centi', 327.68],
    ['centi', null],
    ['boolean', 'on'],
    ['utf8', 5],
    ['reading', { id: 1, label: '' }],
  ])('%s fails to encode %j', (name, value) => {
    expect(() => allCodecs[name].encode(value)).toThrow(matchCode('encode-failed'));
  });

  test('utf8 strips NUL padding, and rejects malformed UTF-8', () => {
    expect(codecs.utf8.decode(decodeHex('61620000'))).toBe('ab');
    expect(() => codecs.utf8.decode(decodeHex('61ff'))).toThrow(matchCode('decode-failed'));
  });

  test('struct rejects a field without a size or measure unless it is last', () => {
    expect(() => codecs.struct({ label: codecs.utf8, id: codecs.uint8 })).toThrow(matchCode('invalid-argument'));
  });

  test.each(valueCodecs.filter(([, codec]) => codec.size))('%s rejects truncated input', (_, codec) => {
    expect(() => codec.decode(new Uint8Array(codec.size - 1))).toThrow(matchCode('decode-failed'));
  });

  test.each(valueCodecs)(
    '%s decodes any bytes to decode-failed, or to a value that survives a round trip',
    async (_, codec) => {
      const property = fc.property(fc.uint8Array({ maxLength: 8 }), (bytes) => {
        let value;
        try {
          value = codec.decode(bytes);
        } catch (error) {
          return error instanceof BleError && error.code === 'decode-failed';
        }
        // Adding 0 makes -0 equal to 0.
        const normalizeZero = (item) => (typeof item === 'number' ? item + 0 : item);
        return expect(normalizeZero(codec.decode(codec.encode(value)))).toEqual(normalizeZero(value));
      });
      await fc.assert(property, { numRuns: 2000, seed: 1 });
    },
  );
});

describe('framings', () => {
  const decodePackets = (framing, packets) => [...packets].flatMap((packet) => [...framing.decode(packet)]);

  test('round-trip messages at any packet size', async () => {
    const line = fc.string({ unit: 'grapheme' }).filter((text) => !/[\r\n]|^\ufeff/.test(text));
    const property = fc.property(
      fc.array(line),
      fc.uint8Array(),
      fc.integer({ min: 1, max: 30 }),
      (lines, bytes, size) => {
        const [text, raw] = [framings.lines(), framings.raw()];
        expect(
          decodePackets(
            text,
            lines.flatMap((message) => [...text.encode(message, size)]),
          ),
        ).toEqual(lines);
        expect(encodeHex(Buffer.concat(decodePackets(raw, raw.encode(bytes, size))))).toBe(encodeHex(bytes));
      },
    );
    await fc.assert(property, { seed: 1 });
  });

  test('lines yields one string for each LF, for any bytes', async () => {
    const property = fc.property(fc.array(fc.uint8Array({ maxLength: 40 })), (packets) => {
      const lineFeedCount = Buffer.concat(packets).filter((byte) => byte === 10).length;
      expect(decodePackets(framings.lines(), packets).map((line) => typeof line)).toEqual(
        Array(lineFeedCount).fill('string'),
      );
    });
    await fc.assert(property, { numRuns: 1000, seed: 1 });
  });

  test('lines reports overflow once for an unterminated line, and discards the rest of it', () => {
    const framing = framings.lines();
    const codes = [];
    for (let n = 0; n < 4000; n++) {
      try {
        framing.decode(new Uint8Array(512));
      } catch (error) {
        codes.push(error.code);
      }
    }
    expect([codes, [...framing.decode(decodeHex('0a610a'))]]).toEqual([['overflow'], ['a']]);
  });
});

describe('definitions and options', () => {
  const valid = { service: 'fff0', uuid: 'fff1', properties: ['read', 'write'] };

  test.each([{ uuid: 'f' }, { properties: ['raed'] }, { properties: 'read' }, { index: -1 }, { codec: {} }])(
    'defineCharacteristic rejects %j',
    (overrides) => {
      expect(() => defineCharacteristic({ ...valid, ...overrides })).toThrow(matchCode('invalid-argument'));
    },
  );

  test.each([
    { timeouts: { connect: -1 } },
    { timeouts: 5000 },
    { maxConnections: 0 },
    { idleTimeout: NaN },
    { reconnect: { maxDelay: '1' } },
  ])('a central rejects %j', (options) => {
    expect(() => new CentralManagerProxy(new MockTransport(), options)).toThrow(matchCode('invalid-argument'));
  });

  test('a missing encode or decode function, or its exception, is a BleError', async () => {
    const { peripheral } = createFixture();
    const getProxy = (codec) => peripheral.characteristic(defineCharacteristic({ ...valid, codec }));
    await expect(getProxy({ decode: () => 1 }).write(1)).rejects.toMatchObject({
      code: 'encode-failed',
      maybeSent: false,
    });
    await expect(getProxy({ encode: () => 'not bytes' }).write(1)).rejects.toMatchObject({ code: 'encode-failed' });
    await expect(getProxy({ encode: () => decodeHex('') }).read()).rejects.toMatchObject({ code: 'decode-failed' });
    await expect(getProxy({ decode: () => JSON.parse('{') }).read()).rejects.toMatchObject({
      code: 'decode-failed',
      cause: { name: 'SyntaxError' },
    });
  });

  test('a proxy has only the methods that its definition allows, and is cached', () => {
    const { peripheral, alarm, battery, rx } = createFixture();
    const definition = defineCharacteristic(valid);
    expect([alarm, battery, rx].map((proxy) => Object.keys(proxy).toSorted())).toEqual([
      ['descriptor', 'isNotifying', 'notifications', 'subscribe'],
      ['descriptor', 'read'],
      ['descriptor', 'write'],
    ]);
    expect(peripheral.characteristic(definition)).toBe(peripheral.characteristic(definition));
  });

  test('an address identifies one device in any form, and other ids keep their case', () => {
    const { central } = createFixture();
    const ids = ['AA:BB:CC:DD:EE:FF', 'aa-bb-cc-dd-ee-ff', 'AABBCCDDEEFF', 'Ab+c=='].map(
      (id) => central.peripheral(id).id,
    );
    expect(ids).toEqual([...Array(3).fill('aabbccddeeff'), 'Ab+c==']);
    expect(() => central.peripheral(undefined)).toThrow(matchCode('invalid-argument'));
    expect(() => new AttError(0)).toThrow(matchCode('invalid-argument'));
  });
});
