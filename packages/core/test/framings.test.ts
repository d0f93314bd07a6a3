import { codecs, concatBytes, framings, fromHex, toHex } from 'blueproxy';
import * as fc from 'fast-check';

const { delimited, fixedLength, lengthPrefixed } = framings;
const { uint8, uint16, uint32 } = codecs;
const start = fromHex('55aa');

const matchCode = (code) => expect.objectContaining({ code });
const encodeToHex = (factory, hex) => [...factory().encode(fromHex(hex), 3)].map(toHex);

/** Returns each decoded message as hex, and each error as its code. */
function decodeToHex(framing, packets: (string | Uint8Array)[]) {
  const log: string[] = [];
  for (const packet of packets) {
    try {
      for (const message of framing.decode(typeof packet === 'string' ? fromHex(packet) : packet))
        log.push(toHex(message));
    } catch (error: any) {
      log.push(error.code);
    }
  }
  return log;
}

const body = fc.uint8Array({ maxLength: 40 });
const FRAMING_CASES = {
  lengthPrefixed: {
    factory: lengthPrefixed({ length: uint16, offset: 3, adjust: 1, start }),
    messages: body.map((data) => concatBytes(start, Uint8Array.of(7, data.length, 0), data, Uint8Array.of(9))),
  },
  'lengthPrefixed, counting itself': {
    factory: lengthPrefixed({ length: uint8, adjust: -1 }),
    messages: body.map((data) => Uint8Array.of(data.length + 1, ...data)),
  },
  fixedLength: {
    factory: fixedLength({ length: 6, start }),
    messages: fc.uint8Array({ minLength: 4, maxLength: 4 }).map((data) => concatBytes(start, data)),
  },
  delimited: { factory: delimited(fromHex('0d0a')), messages: body.filter((data) => !data.join().includes('13,10')) },
};

describe.each(Object.entries(FRAMING_CASES))('%s', (_, { factory, messages }) => {
  test('round-trips messages at any packet boundary', async () => {
    const property = fc.property(fc.array(messages), fc.integer({ min: 1, max: 90 }), (sentMessages, size) => {
      const stream = concatBytes(...sentMessages.flatMap((message) => [...factory().encode(message, 20)]));
      expect(decodeToHex(factory(), [...framings.raw().encode(stream, size)])).toEqual(sentMessages.map(toHex));
    });
    await fc.assert(property, { seed: 14 });
  });

  test('accepts any bytes, and recovers after a reset', async () => {
    const noise = fc.array(fc.oneof(body, fc.constant(start)));
    const property = fc.property(noise, messages, (packets, message) => {
      const framing = factory();
      for (const outcome of decodeToHex(framing, packets))
        expect(outcome).toMatch(/^([\da-f]*|decode-failed|overflow)$/);
      framing.reset!();
      expect(decodeToHex(framing, [...framing.encode(message, 5)])).toEqual([toHex(message)]);
    });
    await fc.assert(property, { seed: 14 });
  });
});

test('bytes before a start marker are skipped, including a partial marker', () => {
  const packets = ['0102 55', '55', 'aa 01 07 41540d0a 55aa', '01 08'];
  expect(decodeToHex(fixedLength({ length: 4, start })(), packets)).toEqual(['55aa0107', '55aa0108']);
  expect(decodeToHex(lengthPrefixed({ length: uint8, start })(), packets)).toEqual(['55aa0107', '55aa0108']);
});

test('an invalid length is rejected immediately, without losing another frame', () => {
  const factory = lengthPrefixed({ length: uint8, start, maxLength: 8 });
  expect(decodeToHex(factory(), ['55aa00 55aa 55aa0107', '55aa00'])).toEqual([
    '55aa00',
    '55aa0107',
    'overflow',
    '55aa00',
  ]);
  expect(decodeToHex(lengthPrefixed({ length: uint32 })(), ['ffffffff 01', '00000000'])).toEqual([
    'overflow',
    '00000000',
  ]);
  expect(decodeToHex(lengthPrefixed({ length: uint8, adjust: -1 })(), ['00', '01'])).toEqual(['decode-failed', '01']);
});

test('an outgoing length field must be correct, or is filled in if it is 0', () => {
  const factory = lengthPrefixed({ length: uint8, offset: 1 });
  expect([encodeToHex(factory, '07 02 aabb'), encodeToHex(factory, '07 00 aabb')]).toEqual([
    ['0702aa', 'bb'],
    ['0702aa', 'bb'],
  ]);
  for (const hex of ['07 03 aabb', '07', '00'.repeat(258)])
    expect(() => encodeToHex(factory, hex)).toThrow(matchCode('encode-failed'));
});

test('fixedLength sends messages of any length', () => {
  expect(encodeToHex(fixedLength({ length: 300, start }), 'aa550102')).toEqual(['aa5501', '02']);
});

test('a message that contains the delimiter is not sent', () => {
  for (const hex of ['01 7e7e 02', '01 7e'])
    expect(() => encodeToHex(delimited(fromHex('7e7e')), hex)).toThrow(matchCode('encode-failed'));
});

test('a delimited message over the limit overflows once, and the next is received intact', () => {
  const framing = delimited(fromHex('0d0a'))();
  expect(decodeToHex(framing, [new Uint8Array(65_536), '0d', '0a'])).toEqual(['00'.repeat(65_536)]);
  expect(decodeToHex(framing, [new Uint8Array(65_538), '00 0d', '0a 01 0d0a'])).toEqual(['overflow', '01']);
});

test.each([
  () => delimited(new Uint8Array()),
  () => delimited('\n' as never),
  () => fixedLength({ length: 0 }),
  () => fixedLength({ length: 1, start }),
  () => (fixedLength as any)(),
  () => (lengthPrefixed as any)(),
  () => lengthPrefixed({ length: 2 as never }),
  () => lengthPrefixed({ length: uint8, offset: -1 }),
])('invalid options are rejected: %#', (define) => {
  expect(define).toThrow(matchCode('invalid-argument'));
});

test.each([
  ['lines', framings.lines, '410a', 'A'],
  ['delimited', delimited(fromHex('0d0a')), '410d0a', Uint8Array.of(0x41)],
  ['lengthPrefixed', lengthPrefixed({ length: uint32 }), '0100000041', fromHex('0100000041')],
])('%s decodes the first message after an overflow and reset()', (_, factory, packet, message) => {
  const framing = factory();
  expect(() => framing.decode(new Uint8Array(70_000).fill(0x41))).toThrow(matchCode('overflow'));
  framing.reset();
  expect([...framing.decode(fromHex(packet))]).toEqual([message]);
});
