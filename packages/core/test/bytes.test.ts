/** @jest-environment jsdom */
// jsdom has no TextDecoder or TextEncoder, and its Uint8Array belongs to another realm than Node's Buffer.
import { TextDecoder, TextEncoder } from 'node:util';
import { concatBytes, fromHex, toHex } from 'blueproxy';
import * as fc from 'fast-check';
import { decodeUtf8, encodeUtf8 } from '../src/util/utf8.ts';

const PROPERTY_OPTIONS = { seed: 1, numRuns: 3000 };
/** The bytes at the boundaries of the ranges of well-formed UTF-8, and those of a byte order mark. */
const BOUNDARY_BYTES = fromHex('00 25 41 80 8f 90 9f a0 bb bf c0 c2 e0 ed ef f0 f4 f5');

function catchAsString(callback) {
  try {
    return callback();
  } catch {
    return 'threw';
  }
}

test("UTF-8 conversion matches Node's TextDecoder and TextEncoder", async () => {
  const buffers = fc.array(fc.constantFrom(...BOUNDARY_BYTES)).map((bytes) => Buffer.from(bytes));
  await fc.assert(
    fc.property(buffers, fc.boolean(), (bytes, strict) => {
      const expected = catchAsString(() => new TextDecoder('utf-8', { fatal: strict, ignoreBOM: true }).decode(bytes));
      expect(catchAsString(() => decodeUtf8(bytes, { strict }))).toBe(expected);
    }),
    PROPERTY_OPTIONS,
  );
  const unit = fc.constantFrom('a', '%', '4', 'é', '€', '\ud83d', '\ude00', '\0');
  await fc.assert(
    fc.property(fc.string({ unit }), (text) =>
      expect([...encodeUtf8(text)]).toEqual([...new TextEncoder().encode(text)]),
    ),
    PROPERTY_OPTIONS,
  );
});

test('fromHex accepts prefixes and separators, and toHex writes plain lowercase digits', () => {
  for (const text of ['0aFF', '0x0aff', '0A FF', '0a:ff', '0x0a 0xff', ' 0a-ff\n']) {
    expect(toHex(fromHex(text))).toBe('0aff');
  }
  for (const text of ['abc', '0 a', 'zz', '0x', 10]) {
    expect(() => fromHex(text)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  }
  expect(toHex(concatBytes(fromHex('01'), fromHex(''), fromHex('000203').subarray(1)))).toBe('010203');
});
