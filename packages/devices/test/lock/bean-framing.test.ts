import { readFileSync } from 'node:fs';
import { fromHex, toHex } from 'blueproxy';
import * as fc from 'fast-check';
import { describeWithVectors } from '../../../../test-support/programs.ts';
import { type BeanMessage, createBeanFraming } from '../../src/lock/bean-framing.ts';
import { createBeanLineFraming, createUartLineFraming } from '../../src/lock/lock-channel.ts';

const encode = (message: BeanMessage, count = 0) => [...createBeanFraming(count).encode(message, 20)];
const decodePackets = (framing, packets: Uint8Array[]) =>
  packets.flatMap((packet) => [...framing.decode(packet.slice())]);

const messages = fc.record({ id: fc.nat(0xffff), payload: fc.uint8Array({ maxLength: 64, size: 'max' }) });
const noise = fc.array(fc.uint8Array({ maxLength: 100 }), { maxLength: 30 });

describeWithVectors('bean.json', "the Bean framing, compared with the vendor's SDK", (path) => {
  const { vectors } = JSON.parse(readFileSync(path, 'utf8'));
  test.each<any>(vectors)('matches $id', ({ messageId, payloadHex, frameHex, packetsHex, startCount }) => {
    const message = { id: messageId, payload: fromHex(payloadHex) };
    const packets = encode(message, startCount);
    expect(packets.map(toHex)).toEqual(packetsHex);
    expect(packets.map((packet) => toHex(packet.subarray(1))).join('')).toBe(frameHex);
    expect(decodePackets(createBeanFraming(), packetsHex.map(fromHex))).toEqual([message]);
  });
});

describe('the Bean framing', () => {
  test('splits a long payload into frames of 64 bytes, with a counter modulo 4', () => {
    const payload = Uint8Array.from({ length: 300 }, (_, i) => i);
    const packets = encode({ id: 0, payload }, 2);
    expect(packets.filter(([header]) => header! & 0x80).map(([header]) => (header! >> 5) & 3)).toEqual([2, 3, 0, 1, 2]);
    expect(decodePackets(createBeanFraming(), packets).flatMap((frame) => [...frame.payload])).toEqual([...payload]);
  });

  test('drops a frame with any single bit flipped, and decodes the next frame', async () => {
    await fc.assert(
      fc.property(messages, messages, fc.nat(), fc.nat(), (corruptMessage, next, packetIndex, bit) => {
        const packets = encode(corruptMessage);
        const packet = packets[packetIndex % packets.length]!;
        packet[1 + ((bit >> 3) % (packet.length - 1))]! ^= 1 << (bit & 7);
        expect(decodePackets(createBeanFraming(), [...packets, ...encode(next, 1)])).toEqual([next]);
      }),
    );
  });

  test.each([
    ['no first packet', ([, ...rest]) => rest],
    ['a lost packet', ([a, , c, d]) => [a, c, d]],
    ['no last packet', ([a, b, c]) => [a, b, c]],
    ['packets out of order', ([a, b, c, d]) => [a, c, b, d]],
    ['a modified counter', ([a, b, c, d]) => [a, b, c, d.with(0, 0x20)]],
  ])('drops a frame with %s, and decodes the next frame', (_, corruptPackets) => {
    const message = { id: 0, payload: new Uint8Array(64).fill(7) };
    expect(decodePackets(createBeanFraming(), [...corruptPackets(encode(message)), ...encode(message, 3)])).toEqual([
      message,
    ]);
  });

  test('decodes a frame after arbitrary noise', async () => {
    await fc.assert(
      fc.property(noise, messages, (packets, message) => {
        const framing = createBeanFraming();
        decodePackets(framing, packets);
        expect(decodePackets(framing, encode(message))).toEqual([message]);
      }),
      { numRuns: 500 },
    );
  });
});

describe.each([
  ['Bean serial', createBeanLineFraming],
  ['Nordic UART', createUartLineFraming],
])('lines over %s', (_, createFraming) => {
  const decodeLines = (chunks: Uint8Array[]) => {
    const packets = chunks.flatMap((payload) => [...createFraming().encode({ id: 0, payload }, 20)]);
    return decodePackets(createFraming(), packets).map(({ text }) => text);
  };

  test('do not depend on where the stream is split', async () => {
    const stream = new TextEncoder().encode('OK\r\nClosed\rNo\n\r\nWait 5\r\n');
    await fc.assert(
      fc.property(fc.array(fc.nat(stream.length)), (splitOffsets) => {
        const chunks = [0, ...splitOffsets.toSorted((a, b) => a - b)].map((offset, i, offsets) =>
          stream.slice(offset, offsets[i + 1]),
        );
        expect(decodeLines(chunks)).toEqual(['OK', 'Closed', 'No', 'Wait 5']);
      }),
    );
  });

  test('have a bounded length for any input, and the next line is decoded', async () => {
    await fc.assert(
      fc.property(noise, (chunks) => {
        const lines = decodeLines([...chunks, new TextEncoder().encode('\r\nOK\r\n')]);
        expect(lines.filter((line) => line.length > 128)).toEqual([]);
        expect(lines.at(-1)).toBe('OK');
      }),
    );
  });

  test('are dropped entirely if too long, so that their suffix is not mistaken for a reply', () => {
    expect(decodeLines([new TextEncoder().encode(`${'x'.repeat(129 * 100)}OK\r\nNo\r\n`)])).toEqual(['No']);
  });
});
