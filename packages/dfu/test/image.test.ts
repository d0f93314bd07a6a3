import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { mcubootImage } from 'blueproxy/dfu';
import * as fc from 'fast-check';
import { describeWithVectors } from '../../../test-support/programs.ts';
import { NEW_IMAGE } from './fixtures.ts';

const { parse, format } = mcubootImage;
const matchInvalidArgument = (messagePart) =>
  expect.objectContaining({ code: 'invalid-argument', message: expect.stringContaining(messagePart) });
const patchImage = (image, offset, ...bytes) =>
  Buffer.from(image).fill(Buffer.from(bytes), offset, offset + bytes.length);

for (const [file, hash] of [
  ['slinky-no-prot-tlv.img', '6c124dd24da5e148739ef7d6e083ea8b3a0e3445db46502d7c6b9f5c37fd7bd4'],
  ['slinky-prot-tlv.img', 'ab8a43ca294d6c3318d69d4b8671b39ed0e632cd1a482b7e64a15ec0ef1da6cb'],
]) {
  describeWithVectors(`mcuboot/${file}`, file, (path) => {
    test('parses to its hash, and is rejected if any hashed part is modified', () => {
      const image = readFileSync(path);
      expect(parse(image)).toEqual({ version: '0.0.0', hash, bytes: new Uint8Array(image) });
      for (const offset of [20, 5000, image.length - 41]) {
        expect(() => parse(patchImage(image, offset, image[offset] ^ 1))).toThrow(
          matchInvalidArgument('do not match its hash'),
        );
      }
    });
  });
}

test('parses a view of a larger buffer, and excludes trailing padding', () => {
  const image = format({ version: '1.2.300+4', body: Uint8Array.of(1, 2, 3) });
  const file = Buffer.concat([Buffer.alloc(5), image, Buffer.alloc(999, 0xff)]).subarray(5);
  expect(parse(file)).toEqual({ version: '1.2.300.4', hash: expect.stringMatching(/^[\da-f]{64}$/), bytes: image });
});

test.each([
  ['sha384', 0x11],
  ['sha512', 0x12],
])('accepts a %s hash', (name, type) => {
  const hashed = NEW_IMAGE.subarray(0, -40);
  const hash = createHash(name).update(hashed).digest();
  const area = Buffer.of(0x07, 0x69, 8 + hash.length, 0, type, 0, hash.length, 0);
  expect(parse(Buffer.concat([hashed, area, hash])).hash).toBe(hash.toString('hex'));
});

test('does not verify the hash of an encrypted image, which covers the plaintext', () => {
  const flagged = patchImage(NEW_IMAGE, 16, 0x04);
  const withKey = Buffer.concat([patchImage(flagged, NEW_IMAGE.length - 38, 46), Buffer.of(0x32, 0, 2, 0, 1, 2)]);
  expect(parse(withKey).hash).toBe(parse(NEW_IMAGE).hash);
  expect(() => parse(flagged)).toThrow(matchInvalidArgument('do not match its hash'));
});

test.each([
  ['an empty file', Buffer.alloc(0), 'not an MCUboot image'],
  ['a zip', Buffer.from('PK\x03\x04'.padEnd(99)), 'unpack it'],
  ['Intel HEX', Buffer.from(':020000040001F9'), 'Intel HEX'],
  ['an ELF file', Buffer.from('\x7fELF'), 'ELF'],
  ['half an image', NEW_IMAGE.subarray(0, 2000), 'truncated'],
  ['an image less one byte', NEW_IMAGE.subarray(0, -1), 'truncated'],
  ['an image with no hash', patchImage(NEW_IMAGE, NEW_IMAGE.length - 36, 0x50), 'no hash'],
  ['a path', 'zephyr.signed.bin', 'Uint8Array'],
])('rejects %s', (_, file, messagePart) =>
  expect(() => parse(file as Uint8Array)).toThrow(matchInvalidArgument(messagePart)),
);

test.each(['1.2', '256.0.0', 'v1.0.0'])('rejects the version %s', (version) => {
  expect(() => format({ version, body: NEW_IMAGE })).toThrow(matchInvalidArgument('the form 1.2.3'));
});

test('rejects an image with any single byte modified', async () => {
  const image = format({ body: new Uint8Array(8) });
  await fc.assert(
    fc.property(fc.nat(image.length - 1), fc.integer({ min: 1, max: 255 }), (offset, mask) => {
      expect(() => parse(patchImage(image, offset, image[offset] ^ mask))).toThrow(matchInvalidArgument(''));
    }),
    { seed: 1, numRuns: 1000 },
  );
});
