// Framings whose messages end at a packet boundary or at a delimiter. framings.ts documents them.
import { checkArgument } from '../codecs/validation.ts';
import { utf8 } from '../codecs/value-codecs.ts';
import { type Bytes, concatBytes, isBytes } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';
import { decodeUtf8 } from '../util/utf8.ts';
import type { ByteFraming, Framing } from './types.ts';

export const MAX_MESSAGE_BYTES = 65_536;
const LINE_FEED = 0x0a;

export function* splitIntoPackets(bytes: Uint8Array, packetSize: number): Iterable<Uint8Array> {
  for (let offset = 0; offset < bytes.length; offset += packetSize) yield bytes.subarray(offset, offset + packetSize);
}

/** Validates and copies a delimiter or start marker, which is the argument called `name`. */
export function copyMarker(name: string, marker: Uint8Array): Bytes {
  checkArgument(isBytes(marker), `${name} must be a Uint8Array`);
  return new Uint8Array(marker);
}

export function raw(): ByteFraming {
  return { encode: splitIntoPackets, decode: (packet) => [packet] };
}

export function delimited(delimiter: Uint8Array): () => ByteFraming {
  const marker = copyMarker('delimiter', delimiter);
  checkArgument(marker.length > 0, 'delimiter must not be empty');
  const hasDelimiterAt = (bytes: ArrayLike<number>, offset: number): boolean =>
    marker.every((byte, index) => bytes[offset + index] === byte);
  return () => {
    let buffer: number[] = [];
    /** True from the overflow of a message until its delimiter. */
    let isDiscarding = false;
    return {
      encode(message, packetSize) {
        const frame = concatBytes(message, marker);
        // Searches the frame, because a match can start in the message and end in the appended delimiter.
        if (message.some((_, offset) => hasDelimiterAt(frame, offset))) {
          throw new BleError('encode-failed', 'the message contains the delimiter');
        }
        return splitIntoPackets(frame, packetSize);
      },
      decode(packet) {
        const messages: Bytes[] = [];
        let hasOverflowed = false;
        for (const byte of packet) {
          buffer.push(byte);
          const messageLength = buffer.length - marker.length;
          if (hasDelimiterAt(buffer, messageLength)) {
            if (!isDiscarding) messages.push(Uint8Array.from(buffer.slice(0, messageLength)));
            buffer = [];
            isDiscarding = false;
          } else if (messageLength >= MAX_MESSAGE_BYTES) {
            hasOverflowed ||= !isDiscarding;
            isDiscarding = true;
            // Keeps the last bytes, in which the delimiter may have started.
            buffer = buffer.slice(messageLength);
          }
        }
        // The packet's other messages are discarded too, so that none is mistaken for the response that overflowed.
        if (hasOverflowed) throw new BleError('overflow', `a message is longer than ${MAX_MESSAGE_BYTES} bytes`);
        return messages;
      },
      reset() {
        buffer = [];
        isDiscarding = false;
      },
    };
  };
}

export function lines(): Framing<string> {
  const { encode, decode, reset } = delimited(Uint8Array.of(LINE_FEED))();
  return {
    encode(text, packetSize) {
      if (typeof text !== 'string' || text.includes('\n')) {
        throw new BleError('encode-failed', 'expected one line of text');
      }
      return encode(utf8.encode(text), packetSize);
    },
    // Strips a leading byte order mark, and the CR of a CR LF.
    decode: (packet) => Array.from(decode(packet), (line) => decodeUtf8(line).replace(/^\ufeff|\r$/g, '')),
    reset,
  };
}
