import { FrameReader, MAX_FRAME_BYTES, NOISE, PLAINTEXT, encodePlaintextFrame } from '../src/wire/frames.ts';
import { Cipher } from '../src/wire/noise.ts';
import { Fields, encode } from '../src/wire/protobuf.ts';
import { createSeededRandom } from './random.ts';

const SEED_COUNT = 400;
const KEY = Buffer.alloc(32, 7);
const createRandomBytes = (randomInt, length: number) => Buffer.from(Array.from({ length }, () => randomInt(256)));
const formatMessage = ({ id, body }) => `${id}:${body.toString('hex')}`;

/** Returns a copy of `bytes` with one random corruption. */
function corruptBytes(randomInt, bytes: Buffer): Buffer {
  const offset = randomInt(bytes.length);
  const head = bytes.subarray(0, offset);
  const tail = bytes.subarray(offset);
  const withFlippedBit = [head, Buffer.of(tail[0] ^ (1 << randomInt(8))), tail.subarray(1)];
  const withDeletion = [head, tail.subarray(1 + randomInt(8))];
  const withInsertion = [head, createRandomBytes(randomInt, 1 + randomInt(8)), tail];
  const withOverlongVarint = [head, Buffer.alloc(12, 0xff), tail];
  return Buffer.concat([withFlippedBit, withDeletion, withInsertion, withOverlongVarint][randomInt(4)]);
}

describe.each([
  ['plaintext', PLAINTEXT],
  ['Noise', NOISE],
] as const)('%s frames', (_, framing) => {
  function createRandomStream(randomInt) {
    const cipher = new Cipher(KEY);
    const messages = Array.from({ length: 1 + randomInt(8) }, () => ({
      id: randomInt(300),
      body: createRandomBytes(randomInt, randomInt(200)),
    }));
    const frames = messages.map(({ id, body }) =>
      framing === NOISE ? cipher.encryptFrame(id, body) : encodePlaintextFrame(id, body),
    );
    return { sent: messages.map(formatMessage), frames, stream: Buffer.concat(frames) };
  }

  function readStream(stream: Buffer, getChunkSize: () => number) {
    const reader = new FrameReader(framing);
    const cipher = new Cipher(KEY);
    const received: string[] = [];
    try {
      for (let offset = 0; offset < stream.length;) {
        const chunk = stream.subarray(offset, offset + getChunkSize());
        offset += chunk.length;
        for (const frame of reader.read(chunk)) {
          received.push(formatMessage(framing === NOISE ? cipher.decryptFrame(frame.body) : frame));
        }
      }
      return { received, didThrow: false };
    } catch {
      return { received, didThrow: true };
    }
  }

  test('are reassembled for any chunk sizes', () => {
    for (let seed = 1; seed <= SEED_COUNT; seed++) {
      const randomInt = createSeededRandom(seed);
      const { sent, stream } = createRandomStream(randomInt);
      const result = readStream(stream, () => 1 + randomInt(seed));
      expect({ seed, ...result }).toEqual({ seed, received: sent, didThrow: false });
    }
  });

  test('are read up to a corruption for any chunk sizes, and Noise delivers no corrupted message', () => {
    for (let seed = 1; seed <= SEED_COUNT; seed++) {
      const randomInt = createSeededRandom(seed);
      const { sent, frames, stream } = createRandomStream(randomInt);
      const corruptedStream = corruptBytes(randomInt, stream);
      const { received, didThrow } = readStream(corruptedStream, () => 1 + randomInt(40));
      let frameEnd = 0;
      const intactFrames = frames.filter(({ length }) => {
        frameEnd += length;
        return corruptedStream.subarray(0, frameEnd).equals(stream.subarray(0, frameEnd));
      });
      expect({ seed, received, didThrow }).toEqual({ seed, ...readStream(corruptedStream, () => Infinity) });
      const checkedMessages = framing === NOISE ? received : received.slice(0, intactFrames.length);
      expect([seed, checkedMessages]).toEqual([seed, sent.slice(0, intactFrames.length)]);
    }
  });
});

test.each(['00808004', '00ffffffffffffffffff', '00008080808000'])(
  'rejects the plaintext header %s without waiting for a body',
  (header) => {
    expect(() => [...new FrameReader(PLAINTEXT).read(Buffer.from(header, 'hex'))]).toThrow(RangeError);
  },
);

test('buffers a frame of the maximum length until its last byte arrives', () => {
  const reader = new FrameReader(PLAINTEXT);
  const frame = encodePlaintextFrame(1, Buffer.alloc(MAX_FRAME_BYTES));
  expect([...reader.read(frame.subarray(0, -1))]).toEqual([]);
  expect([[...reader.read(frame.subarray(-1))].length, reader.bufferedByteCount]).toEqual([1, 0]);
});

test('a corrupted message either decodes or throws a RangeError', () => {
  const outcomes = new Set<string>();
  for (let seed = 1; seed <= 5 * SEED_COUNT; seed++) {
    const randomInt = createSeededRandom(seed);
    const nested = encode({ 1: [2n ** 63n, 5n], 2: randomInt(1000), 4: createRandomBytes(randomInt, randomInt(20)) });
    try {
      const fields = new Fields(corruptBytes(randomInt, encode({ 1: 0xc00000000057, 2: [nested, nested], 3: -1 })));
      for (const message of [fields, ...fields.getMessages(2)]) {
        message.getUint64List(1);
        message.getInt32(3);
        message.getText(4);
      }
      outcomes.add('decoded');
    } catch (error) {
      outcomes.add(error.name);
    }
  }
  expect([...outcomes].sort()).toEqual(['RangeError', 'decoded']);
});

test('skips unknown fields of every wire type', () => {
  const fields = new Fields(Buffer.from('a906010203040506070835010203049a0602ffff0807', 'hex'));
  expect(fields.getNumber(1)).toBe(7);
});
