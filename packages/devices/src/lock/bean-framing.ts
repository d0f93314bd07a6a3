import type { Bytes, Framing } from 'blueproxy';

/** A message on the LightBlue Bean's serial characteristic, in either direction. */
export interface BeanMessage {
  id: number;
  payload: Uint8Array;
}

/**
 * `serial` carries the sketch's serial data. `endGate` ends the period at the start of a connection during which the
 * Bean discards the sketch's output. `temperature` is the response to `readTemperature`.
 */
export const BEAN_MESSAGE_ID = {
  serial: 0x0000,
  endGate: 0x0550,
  readTemperature: 0x2011,
  temperature: 0x2091,
} as const;

// A frame consists of a length byte, a reserved byte, the message id (big-endian), the payload and a CRC
// (little-endian). Each packet carries one fragment of a frame after a header byte: the start flag (bit 7), a frame
// counter (bits 5 and 6) and the number of remaining fragments (bits 0 to 4).
const MAX_PAYLOAD_BYTES = 64;
const FRAME_HEADER_BYTES = 4;
const CRC_BYTES = 2;
const MAX_FRAME_BYTES = /* @__PURE__ */ (() => FRAME_HEADER_BYTES + MAX_PAYLOAD_BYTES + CRC_BYTES)();
/** The Bean uses this fragment size regardless of the MTU. */
const FRAGMENT_BYTES = 19;
const MAX_FRAGMENT_COUNT = /* @__PURE__ */ (() => Math.ceil(MAX_FRAME_BYTES / FRAGMENT_BYTES))();
const START_FLAG = 0x80;
const REMAINING_COUNT_MASK = 0x1f;

/** CRC-16/CCITT-FALSE. */
function computeCrc16(bytes: Iterable<number>): number {
  let crc = 0xffff;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc;
}

export function splitIntoChunks(bytes: Uint8Array, size: number): Uint8Array[] {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) => bytes.subarray(i * size, (i + 1) * size));
}

function encodeFrame(id: number, payload: Uint8Array): Bytes {
  const headerAndPayload = [payload.length + 2, 0, id >> 8, id & 0xff, ...payload];
  const crc = computeCrc16(headerAndPayload);
  return Uint8Array.of(...headerAndPayload, crc & 0xff, crc >> 8);
}

/** Returns the frame's message, or an empty array if its length or CRC is invalid. */
function decodeFrame(frame: Bytes): BeanMessage[] {
  const crcOffset = frame.length - CRC_BYTES;
  if (crcOffset < FRAME_HEADER_BYTES || frame.length > MAX_FRAME_BYTES || frame[0] !== crcOffset - 2) return [];
  const view = new DataView(frame.buffer);
  if (view.getUint16(crcOffset, true) !== computeCrc16(frame.subarray(0, crcOffset))) return [];
  return [{ id: view.getUint16(2), payload: frame.slice(FRAME_HEADER_BYTES, crcOffset) }];
}

/**
 * Creates the Bean's serial framing. The encoder splits a long payload into several frames. The decoder drops a frame
 * that is corrupt or has a missing packet.
 */
export function createBeanFraming(initialFrameCounter = 0): Framing<BeanMessage> {
  let frameCounter = initialFrameCounter;
  let partialFrame: { bytes: number[]; nextHeader: number } | undefined;

  function fragmentFrame(frame: Bytes): Bytes[] {
    const counterBits = (frameCounter++ & 3) << 5;
    return splitIntoChunks(frame, FRAGMENT_BYTES).map((fragment, i, { length }) =>
      Uint8Array.of((i === 0 ? START_FLAG : 0) | counterBits | (length - 1 - i), ...fragment),
    );
  }

  return {
    encode({ id, payload }) {
      const payloads = payload.length > 0 ? splitIntoChunks(payload, MAX_PAYLOAD_BYTES) : [payload];
      return payloads.flatMap((part) => fragmentFrame(encodeFrame(id, part)));
    },
    decode(packet) {
      const header = packet[0];
      if (header === undefined) return [];
      const expectedFrame = header === partialFrame?.nextHeader ? partialFrame : undefined;
      const previousBytes = header & START_FLAG ? [] : expectedFrame?.bytes;
      partialFrame = undefined;
      const remaining = header & REMAINING_COUNT_MASK;
      if (!previousBytes || remaining >= MAX_FRAGMENT_COUNT || packet.length > MAX_FRAME_BYTES + 1) return [];
      const bytes = [...previousBytes, ...packet.subarray(1)];
      if (remaining === 0) return decodeFrame(Uint8Array.from(bytes));
      partialFrame = { bytes, nextHeader: (header & ~START_FLAG) - 1 };
      return [];
    },
  };
}
