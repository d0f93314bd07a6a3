import { toHex } from 'blueproxy';
import * as fc from 'fast-check';
import { parseDeviceId } from '../src/input/device-id.ts';
import { parseHex } from '../src/input/hex.ts';
import { parseDuration, parseNumber, createIntegerParser } from '../src/input/numbers.ts';
import { escapeText, toJson } from '../src/terminal/escape.ts';

// Jest cannot load this ESM-only package.
jest.mock('commander', () => ({ InvalidArgumentError: Error }));

test.each(['0a1b', '0x0A1B', '0a 1b', '0A:1B', '0a-1b', '0x0a, 0x1b', '{0x0a,0x1b}', '\\x0a\\x1b', ' 0a1b\r\n'])(
  'parses the hex notation %j',
  (text) => expect(toHex(parseHex(text, 'The value'))).toBe('0a1b'),
);

test.each(['10 20 30', '102030', '10:20:30', '<102030>', '[0x10, 0x20, 0x30]', '\\x10,\\x20,\\x30'])(
  'parses %j as hex, although it has only decimal digits',
  (text) => expect(toHex(parseHex(text, 'The value'))).toBe('102030'),
);

test.each(['[10, 20, 30]', '10,20', '{10}', '[10 20]', '[1, 200]', '0x0a, 20', '[01, 10]'])(
  'rejects %j, which may be a list of decimal numbers',
  (text) => expect(() => parseHex(text, 'The value')).toThrow('could be decimal or hex'),
);

test.each([
  ['a1b', 'odd number'],
  ['a 1b 2', 'odd number'],
  ['0x1 0x2', 'odd number'],
  ['-10', 'not hex'],
  ['10.50', 'not hex'],
  ['0x', 'not hex'],
  ['hello', 'not hex'],
  ['', 'empty'],
])('rejects %j as hex: %s', (text, messagePart) => expect(() => parseHex(text, 'The value')).toThrow(messagePart));

test.each([
  'aabbcc0011ff',
  'AA:BB:CC:00:11:FF',
  'aa-bb-cc-00-11-ff',
  'AA_BB_CC_00_11_FF',
  'aabb.cc00.11ff',
  '0xAABBCC0011FF',
])('parses the address notation %s', (text) => expect(parseDeviceId(text)).toBe('aabbcc0011ff'));

test('a macOS identifier is an id, and a name is not', () => {
  expect(parseDeviceId('{0A1B2C3D-0000-4000-8000-AABBCCDDEEFF}')).toBe('0a1b2c3d000040008000aabbccddeeff');
  expect(['Lock', 'cafe', 'aa:bb:cc:00:11', 'aa:bb-cc:00:11:ff'].filter(parseDeviceId)).toEqual([]);
});

test('a duration is in seconds unless it has a unit', () => {
  expect(['5', '0.5', '500ms', '2m', '1h', 'forever'].map(parseDuration)).toEqual([
    5000,
    500,
    500,
    12e4,
    36e5,
    Infinity,
  ]);
  for (const text of ['0', '-1', '', 'soon', '1,5', '9999h'])
    expect(() => parseDuration(text)).toThrow('Expected seconds');
});

test('a number is decimal, hex or binary, and any other text is rejected', () => {
  expect(['42', '-1.5', '0x2A', '-0x10', '0b101', '1e3', '010'].map(parseNumber)).toEqual([
    42, -1.5, 42, -16, 5, 1000, 10,
  ]);
  expect(['', '1,5', '12abc', '1 2'].map(parseNumber)).toEqual([undefined, undefined, undefined, undefined]);
});

test('an integer option with leading zeros is rejected, because it may be hex', () => {
  const parseCompanyId = createIntegerParser(0, 0xffff);
  expect(['0', '89', '0x0059'].map(parseCompanyId)).toEqual([0, 89, 89]);
  for (const text of ['0059', '004C']) expect(() => parseCompanyId(text)).toThrow('hex or decimal');
});

describe('text from a device', () => {
  const CONTROL_CHARACTER = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/u;
  const maliciousText = fc.string({
    unit: fc.oneof(
      fc.constantFrom(...'\x1b\x07\x7f\x9b\n\r\u2028\u202e\u2066\u{e0041}'),
      fc.string({ unit: 'binary', maxLength: 1 }),
    ),
  });

  test('never reaches the terminal with a control character, and survives a JSON round trip', async () => {
    await fc.assert(
      fc.property(maliciousText, (text) => {
        expect(escapeText(text)).not.toMatch(CONTROL_CHARACTER);
        expect(toJson(text)).not.toMatch(CONTROL_CHARACTER);
        expect(JSON.parse(toJson(text))).toBe(text);
      }),
    );
  });

  test('keeps all scripts and joined emoji, but at most four consecutive combining marks', () => {
    expect(escapeText('温度 Größe می\u200cخواهم 👩\u200d🔬')).toBe('温度 Größe می\u200cخواهم 👩\u200d🔬');
    expect(escapeText(`a${'\u0301'.repeat(50)}`)).toBe(`a${'\u0301'.repeat(4)}…`);
  });
});

test('JSON output has bytes as hex, and non-finite numbers as strings', () => {
  expect(toJson([Buffer.of(1, 255), NaN, -Infinity, null])).toBe('["01ff","NaN","-Infinity",null]');
});
