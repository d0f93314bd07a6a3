import { BleError, type Codec, codecs, fromHex, toHex } from 'blueproxy';
import * as fc from 'fast-check';

const { array, bits, checksummed, enumeration, fixedBytes, fixedUtf8, flagged, map, nullable, prefixed } = codecs;
const { scaled, struct, union, bytes, int16, uint8, uint16, uint32, utf8 } = codecs;

const matchError = (code, message: unknown = expect.any(String)) => expect.objectContaining({ code, message });
const sum8 = (data) => data.reduce((sum, byte) => sum + byte, 0) & 0xff;

const point = struct({ x: int16, y: int16 });
const mode = enumeration(uint8, { off: 0, heat: 1 });
const status = bits(uint8, { heating: 1, mode: 3 });
const command = union(uint8, { stop: [0, struct({})], move: [1, point], say: [2, prefixed(uint8, utf8)] });
const scale = flagged(uint8, {
  stable: { flag: 2 },
  kg: { ifClear: 0, codec: uint8 },
  lb: { ifSet: 0, codec: uint16 },
  id: uint8,
  turns: { ifSet: 1, codec: uint8 },
  time: { ifSet: 1, codec: nullable(uint8, 255) },
});
const measurement = { stable: false, kg: 70, lb: null, id: 9, turns: null, time: null };
/** A custom codec that reads all of `data.buffer`, and therefore fails unless it receives a copy. */
const cString: Codec<string> = {
  measure: (data) => new Uint8Array(data.buffer).indexOf(0) + 1 || data.length + 1,
  decode: (data) => String.fromCharCode(...new Uint8Array(data.buffer).slice(0, -1)),
  encode: (text) => Uint8Array.from(`${text}\0`, (character) => character.charCodeAt(0)),
};

const SAMPLES: [string, Codec<any>, unknown, string][] = [
  ['uint64', codecs.uint64, 2n ** 64n - 2n, 'feffffffffffffff'],
  ['int64', codecs.int64, -(2n ** 63n), '0000000000000080'],
  ['int24', codecs.int24, -2, 'feffff'],
  ['uint24BE', codecs.uint24BE, 0xfedcba, 'fedcba'],
  ['float32BE', codecs.float32BE, -1.5, 'bfc00000'],
  ['float64', codecs.float64, 0.1, '9a9999999999b93f'],
  ['an offset', scaled(uint8, 0.5, -40), -39.5, '01'],
  ['an offset that nearly cancels', scaled(uint16, 0.01, -40), 0.01, 'a10f'],
  ['an offset that cancels', scaled(uint16, 0.1, -0.3), 0, '0300'],
  ['fixedBytes', fixedBytes(2), Uint8Array.of(1, 2), '0102'],
  ['fixedUtf8', fixedUtf8(4), 'é', 'c3a90000'],
  ['a full fixedUtf8', fixedUtf8(2), 'ab', '6162'],
  ['a fixed array', array(uint16, 2), [1, 2], '0100 0200'],
  ['a counted array', array(point, uint8), [{ x: 1, y: -1 }], '01 0100ffff'],
  ['an empty array', array(point, uint8), [], '00'],
  ['prefixed', prefixed(uint16, utf8), 'hi', '0200 6869'],
  ["an unbounded array within a prefix", prefixed(uint8, array(uint16)), [1, 2], '04 0100 0200'],
  ['enumeration', mode, 'heat', '01'],
  ['bits', status, { heating: true, mode: 5 }, '0b'],
  ['all 32 bits', bits(uint32, { low: 31, top: 1 }), { low: 1, top: true }, '01000080'],
  ['nullable', nullable(int16, -32768), null, '0080'],
  ['null through scaled', scaled(nullable(int16, -32768), 0.01), null, '0080'],
  ['null of scaled', nullable(scaled(int16, 0.01), -327.68), null, '0080'],
  ['null of bytes', nullable(fixedBytes(2), fromHex('ffff')), null, 'ffff'],
  ['map', map(uint32, { decode: (s) => new Date(s * 1000), encode: (date) => +date / 1000 }), new Date(2000), '02000000'],
  ['flags that are clear', scale, measurement, '00 46 09'],
  ['flags that are set', scale, { stable: true, kg: null, lb: 154, id: 9, turns: 1, time: null }, '07 9a00 09 01 ff'],
  ['flag 31', flagged(uint32, { top: { ifSet: 31, codec: uint8 } }), { top: 1 }, '00000080 01'],
  ['an absent ifClear', flagged(uint8, { speed: { ifClear: 0, codec: uint8 } }), { speed: null }, '01'],
  ['union', command, { type: 'say', value: 'a' }, '02 01 61'],
  ['checksummed', checksummed(point, uint8, sum8), { x: 255, y: 2 }, 'ff000200 01'],
  ['a checksum after a measured value', checksummed(prefixed(uint8, utf8), uint8, sum8), 'a', '0161 62'],
  ["a custom measure", array(cString, 2), ['a', 'bc'], '6100 626300'],
]; // prettier-ignore

describe.each(SAMPLES.map(([name, codec, value, hex]) => ({ name, codec, value, data: fromHex(hex) })))(
  '$name',
  ({ codec, value, data }) => {
    test('decodes and encodes, alone and between other fields', () => {
      expect([codec.decode(data), toHex(codec.encode(value))]).toEqual([value, toHex(data)]);
      const enclosingStruct = struct({ before: uint8, value: codec, after: uint8 });
      const framed = Uint8Array.of(7, 7, 1, ...data, 2).subarray(2);
      expect(enclosingStruct.decode(framed)).toEqual({ before: 1, value, after: 2 });
      expect(toHex(enclosingStruct.encode({ before: 1, value, after: 2 }))).toBe(toHex(framed));
      expect(codec.size ?? codec.measure!(Uint8Array.of(...data, 9))).toBe(data.length);
    });

    test('is decode-failed when truncated', () => {
      for (let length = 0; length < data.length; length++) {
        expect(() => codec.decode(data.slice(0, length))).toThrow(matchError('decode-failed'));
      }
    });
  },
);

test('values without a length extend to the end of the input', () => {
  expect(array(uint16).decode(fromHex('0100 0200'))).toEqual([1, 2]);
  expect(checksummed(utf8, uint8, sum8).decode(fromHex('6162 c3'))).toBe('ab');
});

test('unused bytes within a length prefix or a fixed-size string are skipped', () => {
  const codec = struct({ a: prefixed(uint8, uint8), b: fixedUtf8(3), c: uint8 });
  expect(codec.decode(fromHex('02 01 ee 6100ff 03'))).toEqual({ a: 1, b: 'a', c: 3 });
});

test('prefixed measures a value from its prefix alone', () => {
  expect(prefixed(uint16, utf8).measure!(fromHex('0500'))).toBe(7);
});

test("decoded bytes share no memory with a Buffer's pool", () => {
  const source = Buffer.from([1, 2, 3]);
  const { a, b } = struct({ a: fixedBytes(1), b: bytes }).decode(source);
  source.fill(0);
  expect([a, b, b.buffer.byteLength]).toEqual([Uint8Array.of(1), Uint8Array.of(2, 3), 2]);
});

describe('errors', () => {
  const log = struct({ id: uint8, log: prefixed(uint8, struct({ mode, points: array(point) })) });

  test.each([
    [log, '01 08 00 01000100 010001', 'log.points[1].y: expected 2 bytes, got 1 (at offset 9)'],
    [log, '01 01 07', 'log.mode: unknown value 7 (at offset 2)'],
    [log, '01 09 00', 'log: expected 9 bytes, got 1 (at offset 1)'],
    [command, '01 0000', 'move.y: expected 2 bytes, got 0 (at offset 3)'],
    [scale, '02 46 09 01', 'time: expected 1 bytes, got 0 (at offset 4)'],
    [checksummed(mode, uint8, sum8), '07 01', 'wrong checksum: expected 7, got 1 (at offset 0)'],
    [array(uint8, uint32), 'ffffffff 00', 'item count 4294967295 is invalid for 1 remaining bytes (at offset 0)'],
    [array(uint8, codecs.int8), 'ff 00', 'item count -1 is invalid for 1 remaining bytes (at offset 0)'],
    [prefixed(uint32, bytes), 'ffffffff', 'expected 4294967295 bytes, got 0 (at offset 0)'],
    [prefixed(codecs.int8, bytes), 'ff', 'expected -1 bytes, got 0 (at offset 0)'],
    [array({ ...utf8, measure: () => 0 }), '00', 'an item has a length of 0 bytes (at offset 0)'],
  ] as [Codec<any>, string, string][])('a decoding error gives the path and offset: %#', (codec, hex, message) => {
    expect(() => codec.decode(fromHex(hex))).toThrow(matchError('decode-failed', message));
  });

  test.each([
    [log, { id: 1, log: { mode: 'off', points: [{ x: 1, y: 1.5 }] } }, 'log.points[0].y: expected an integer'],
    [mode, 'toString', 'expected one of off, heat'],
    [command, { type: 'constructor' }, 'expected one of stop, move, say'],
    [status, { heating: true, mode: 8 }, 'from 0 to 7 for mode'],
    [status, { heating: 1, mode: 0 }, 'a boolean for heating'],
    [scale, { ...measurement, lb: 154 }, 'lb contradicts'],
    [scale, { ...measurement, kg: null }, 'lb: expected an integer'],
    [scale, { ...measurement, time: 1 }, 'turns: expected an integer'],
    [scale, { ...measurement, stable: 'yes' }, 'stable: expected a boolean'],
    [nullable(scaled(uint8, 2), 510), 509.9, 'reserved for null'],
    [array(uint8, 2), [1], 'expected 2 items'],
    [array(uint8, uint8), Array(256).fill(0), 'got 256'],
    [prefixed(uint8, utf8), 'a'.repeat(256), 'got 256'],
    [fixedUtf8(3), 'éé', 'at most 3 bytes'],
    [fixedUtf8(3), 'a\0b', 'without a NUL'],
    [fixedBytes(2), Uint8Array.of(1), 'expected 2 bytes'],
    [fixedBytes(2), 'ab', 'Uint8Array'],
    [codecs.uint64, 1, 'bigint'],
    [codecs.uint64, -1n, 'bigint'],
    [codecs.int64, 2n ** 63n, 'bigint'],
    [point, null, 'null'],
  ] as [Codec<any>, unknown, string][])(
    'an encoding error describes the invalid value: %#',
    (codec, value, message) => {
      expect(() => codec.encode(value)).toThrow(matchError('encode-failed', expect.stringContaining(message)));
    },
  );

  test('an exception from a conversion function is the cause, and the message gives the path and offset', () => {
    const cause = new RangeError('too hot');
    const throwCause = () => {
      throw cause;
    };
    const codec = struct({ a: uint8, b: map(point, { decode: throwCause, encode: throwCause }) });
    expect(() => codec.decode(new Uint8Array(5))).toThrow(
      expect.objectContaining({ code: 'decode-failed', message: 'b: too hot (at offset 1)', cause }),
    );
  });

  test.each([
    () => struct({ list: array(uint8), after: uint8 }),
    () => struct({ a: union(uint8, { text: [0, utf8] }), after: uint8 }),
    () => struct({ typo: undefined as never }),
    () => flagged(uint8, { a: { ifSet: 0, codec: utf8 }, after: uint8 }),
    () => flagged(uint8, { a: { flag: 8 } }),
    () => flagged(uint8, { a: { ifSet: 0 } as never }),
    () => array(utf8),
    () => array(struct({}), uint32),
    () => array(uint8, -1),
    () => bits(uint8, { a: 4, b: 5 }),
    () => bits(uint8, { a: 0 }),
    () => union(uint8, { a: [0, uint8], b: [0, uint8] }),
    () => nullable(int16, 0x8000),
    () => fixedBytes(1.5),
    () => scaled(uint8, 1, NaN),
    () => checksummed(uint8, utf8 as never, sum8),
  ])('an invalid layout is rejected when it is defined: %#', (define) => {
    expect(define).toThrow(matchError('invalid-argument'));
  });
});

describe('random layouts', () => {
  type Layout = { codec: Codec<any>; values: fc.Arbitrary<any> };
  const createRecord = (fields) => fc.record(fields, { noNullPrototype: true });
  const leaves: Layout[] = [
    { codec: uint8, values: fc.nat(255) },
    { codec: codecs.int24, values: fc.integer({ min: -(2 ** 23), max: 2 ** 23 - 1 }) },
    { codec: codecs.int64, values: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n) },
    { codec: codecs.float64, values: fc.double() },
    { codec: scaled(uint16, 0.01, -40), values: fc.nat(65535).map((raw) => (raw - 4000) / 100) },
    { codec: nullable(uint8, 0), values: fc.option(fc.integer({ min: 1, max: 255 })) },
    { codec: mode, values: fc.constantFrom('off', 'heat') },
    { codec: status, values: createRecord({ heating: fc.boolean(), mode: fc.nat(7) }) },
    { codec: fixedUtf8(3), values: fc.string({ maxLength: 3 }) },
    { codec: prefixed(uint8, bytes), values: fc.uint8Array({ maxLength: 5 }) },
  ];
  const createShortArray = (values) => fc.array(values, { maxLength: 3 });
  const combinators: ((a: Layout, b: Layout) => Layout)[] = [
    (a, b) => ({ codec: struct({ a: a.codec, b: b.codec }), values: createRecord({ a: a.values, b: b.values }) }),
    (a) => ({ codec: array(a.codec, 2), values: fc.tuple(a.values, a.values) }),
    (a) => ({ codec: array(a.codec, uint8), values: createShortArray(a.values) }),
    (a) => ({ codec: prefixed(uint16, array(a.codec)), values: createShortArray(a.values) }),
    (a) => ({ codec: checksummed(a.codec, uint8, sum8), values: a.values }),
    (a, b) => ({
      codec: union(uint8, { a: [0, a.codec], b: [1, b.codec] }),
      values: fc.oneof(createRecord({ type: fc.constant('a'), value: a.values }), createRecord({ type: fc.constant('b'), value: b.values })),
    }),
    (a, b) => ({
      codec: flagged(uint8, { a: { ifSet: 0, codec: a.codec }, on: { flag: 7 }, b: { ifClear: 1, codec: b.codec } }),
      values: createRecord({ a: fc.option(a.values), on: fc.boolean(), b: fc.option(b.values) }),
    }),
  ]; // prettier-ignore
  const createLayouts = (depth): fc.Arbitrary<Layout> =>
    depth === 0
      ? fc.constantFrom(...leaves)
      : fc
          .tuple(fc.constantFrom(...combinators), createLayouts(depth - 1), createLayouts(depth - 1))
          .map(([combine, a, b]) => combine(a, b));
  const cases = fc
    .oneof(createLayouts(1), createLayouts(2), createLayouts(3))
    .chain(({ codec, values }) => values.map((value) => ({ codec, value })));

  test('round-trip every value, and measure its length', async () => {
    const property = fc.property(cases, ({ codec, value }) => {
      const data = new Uint8Array(codec.encode(value));
      expect([codec.decode(data), codec.measure!(Uint8Array.of(...data, 1, 2))]).toEqual([value, data.length]);
    });
    await fc.assert(property, { seed: 14, numRuns: 600 });
  });

  test('decode any bytes to decode-failed, or to a value that survives a round trip', async () => {
    const outcomes = { decoded: 0, rejected: 0 };
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const property = fc.property(cases, changes, fc.uint8Array(), ({ codec, value }, mutations, noise) => {
      const corrupted = new Uint8Array(codec.encode(value));
      for (const [index, byte] of mutations) corrupted[index % corrupted.length] = byte;
      for (const data of [corrupted, noise]) {
        let decoded;
        try {
          decoded = codec.decode(data);
        } catch (error) {
          if (!(error instanceof BleError && error.code === 'decode-failed')) throw error;
          // A bug in the library would also be wrapped as `decode-failed`.
          if (/TypeError|RangeError/.test((error.cause as Error).name)) throw error;
          outcomes.rejected++;
          continue;
        }
        outcomes.decoded++;
        expect(codec.decode(new Uint8Array(codec.encode(decoded)))).toEqual(decoded);
      }
    });
    await fc.assert(property, { seed: 14, numRuns: 600 });
    expect(Math.min(outcomes.decoded, outcomes.rejected)).toBeGreaterThan(200);
  });
});

describe('nested codecs', () => {
  test.each<[string, any, string]>([
    ['a scaled value', nullable(scaled(codecs.int16, 0.01), -327.68), '0080'],
    ['the raw number of a scaled value', nullable(scaled(codecs.int16, 0.01), -32768), '0080'],
    ['a number that the scale would round', nullable(scaled(uint16, 10), 0xffff), 'ffff'],
    ['a number without a name', nullable(enumeration(uint8, { on: 1 }), 0xff), 'ff'],
    ['a float that rounds', nullable(codecs.float32, 0.1), 'cdcccc3d'],
  ])('the sentinel of nullable may be %s', (_, codec, hex) => {
    const pair = struct({ first: codec, second: uint8 });
    expect(pair.decode(fromHex(`${hex}07`))).toEqual({ first: null, second: 7 });
    expect(toHex(codec.encode(null))).toBe(hex);
  });

  test('a tag may be bytes', () => {
    const codec = union(fixedBytes(2), { ping: [Buffer.from('PI'), uint8], pong: [Buffer.from('PO'), uint8] });
    expect(codec.decode(codec.encode({ type: 'pong', value: 7 }))).toEqual({ type: 'pong', value: 7 });
  });

  test('an error inside checksummed has the complete path and offset', () => {
    const frame = checksummed(struct({ items: array(uint16, uint8) }), uint8, () => 0);
    expect(() => struct({ id: uint16, frame }).decode(fromHex('0000 02 4100 41'))).toThrow(
      /^frame\.items\[1\]: expected 2 bytes, got 1 \(at offset 5\)$/,
    );
  });
});

describe('unnamedBits', () => {
  test('preserves the bits outside the fields through a read-modify-write', () => {
    const settings = bits(uint8, { on: 1 });
    const value = settings.decode(fromHex('f1'));
    expect([value, toHex(settings.encode({ ...value, on: false }))]).toEqual([{ on: true, unnamedBits: 0xf0 }, 'f0']);
    expect(settings.decode(fromHex('01'))).toStrictEqual({ on: true });
  });

  test.each([
    ['uint32', uint32],
    ['uint32BE', codecs.uint32BE],
    ['int32', codecs.int32],
  ])('makes encoding the inverse of decoding for any %s', (_, wordCodec) => {
    const codec = struct({ settings: bits(wordCodec, { on: 1, mode: 3 }) });
    fc.assert(
      fc.property(fc.uint8Array({ minLength: 4, maxLength: 4 }), (data) => {
        expect(toHex(codec.encode(codec.decode(new Uint8Array(data))))).toBe(toHex(data));
      }),
      { seed: 1 },
    );
  });

  test.each([0x08, 0x100, 16.5, NaN, '16'])('rejects %p, which is not a set of the remaining bits', (unnamedBits) => {
    expect(() => status.encode({ heating: false, mode: 0, unnamedBits })).toThrow(matchError('encode-failed'));
  });

  test('is not a valid field name', () => {
    expect(() => bits(uint8, { unnamedBits: 2 })).toThrow(matchError('invalid-argument'));
  });
});

test('an array of more items than a call can have arguments is encoded', () => {
  const items = Array.from({ length: 200_000 }, (_, index) => index % 256);
  expect(toHex(array(uint8).encode(items)) === toHex(Uint8Array.from(items))).toBe(true);
});
