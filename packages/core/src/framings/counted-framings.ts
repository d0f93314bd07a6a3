// Framings whose messages end after a known number of bytes. framings.ts documents them.
import { checkArgument, isNonNegativeInteger } from '../codecs/validation.ts';
import { type Bytes, concatBytes } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';
import { warnUnknownOptions } from '../util/option-names.ts';
import { MAX_MESSAGE_BYTES, copyMarker, splitIntoPackets } from './delimited-framings.ts';
import type { ByteFraming, FixedLengthOptions, LengthPrefixedOptions } from './types.ts';

function* yieldThenThrow<T>(values: T[], error: unknown): Iterable<T> {
  yield* values;
  throw error;
}

/** Finds the next offset at which `marker` matches. A marker that the end of `bytes` truncates is a match. */
function findMarker(bytes: Bytes, marker: Bytes, startOffset: number): number {
  let offset = startOffset;
  while (marker.some((byte, index) => byte !== (bytes[offset + index] ?? byte))) offset++;
  return offset;
}

/**
 * Creates the receiving half of a framing, for frames that start with `startMarker`.
 * @param getFrameLength - Computes the length of a frame from its first `headerSize` bytes, or throws if they are invalid.
 */
function createReassembler(
  startMarker: Bytes,
  headerSize: number,
  getFrameLength: (header: Bytes) => number,
): Omit<ByteFraming, 'encode'> {
  let buffer = new Uint8Array();
  return {
    decode(packet) {
      const bytes = concatBytes(buffer, packet);
      const frames: Bytes[] = [];
      let firstError: unknown;
      let offset = 0;
      for (;;) {
        offset = findMarker(bytes, startMarker, offset);
        if (bytes.length - offset < headerSize) break;
        try {
          const end = offset + getFrameLength(bytes.slice(offset, offset + headerSize));
          if (end > bytes.length) break;
          frames.push(bytes.slice(offset, end));
          offset = end;
        } catch (error) {
          firstError ??= error;
          // Resynchronizes at the next start marker. Without one, the next packet is the most likely start of a frame.
          offset = startMarker.length > 0 ? offset + 1 : bytes.length;
        }
      }
      buffer = bytes.subarray(offset);
      if (firstError && frames.length === 0) throw firstError;
      return firstError ? yieldThenThrow(frames, firstError) : frames;
    },
    reset() {
      buffer = new Uint8Array();
    },
  };
}

export function fixedLength(options: FixedLengthOptions): () => ByteFraming {
  warnUnknownOptions('fixedLength', options, { length: true, start: true });
  const { length, start = new Uint8Array() } = options ?? {};
  const startMarker = copyMarker('start', start);
  const minLength = Math.max(startMarker.length, 1);
  checkArgument(Number.isInteger(length) && length >= minLength, `length must be an integer of at least ${minLength}`);
  return () => ({ encode: splitIntoPackets, ...createReassembler(startMarker, length, () => length) });
}

export function lengthPrefixed(options: LengthPrefixedOptions): () => ByteFraming {
  warnUnknownOptions('lengthPrefixed', options, {
    length: true,
    offset: true,
    adjust: true,
    start: true,
    maxLength: true,
  });
  const { length: lengthCodec, start = new Uint8Array(), adjust = 0, maxLength = MAX_MESSAGE_BYTES } = options ?? {};
  const startMarker = copyMarker('start', start);
  checkArgument(lengthCodec?.size, 'length must be a codec with a fixed size');
  const { offset = startMarker.length } = options;
  checkArgument(isNonNegativeInteger(offset), 'offset must be a non-negative integer');
  checkArgument(Number.isInteger(adjust), 'adjust must be an integer');
  checkArgument(isNonNegativeInteger(maxLength), 'maxLength must be a non-negative integer');
  const headerSize = offset + lengthCodec.size!;
  const readLengthField = (frame: Bytes): number => lengthCodec.decode(frame.slice(offset, headerSize));

  function getFrameLength(header: Bytes): number {
    const length = headerSize + readLengthField(header) + adjust;
    if (!isNonNegativeInteger(length - headerSize)) {
      throw new BleError('decode-failed', `invalid frame length of ${length} bytes`);
    }
    if (length > maxLength) throw new BleError('overflow', `a frame of ${length} bytes is longer than ${maxLength}`);
    return length;
  }

  function encode(message: Uint8Array, packetSize: number): Iterable<Uint8Array> {
    // A copy, because the length field is filled in below.
    const frame = concatBytes(message);
    if (frame.length < headerSize) throw new BleError('encode-failed', `expected a header of ${headerSize} bytes`);
    const expected = frame.length - headerSize - adjust;
    const isLengthFieldSet = frame.subarray(offset, headerSize).some((byte) => byte !== 0);
    if (isLengthFieldSet && readLengthField(frame) !== expected) {
      throw new BleError(
        'encode-failed',
        `expected ${expected} or 0 in the length field, got ${readLengthField(frame)}`,
      );
    }
    frame.set(lengthCodec.encode(expected), offset);
    return splitIntoPackets(frame, packetSize);
  }

  const minFrameLength = Math.max(headerSize, startMarker.length);
  return () => ({ encode, ...createReassembler(startMarker, minFrameLength, getFrameLength) });
}
