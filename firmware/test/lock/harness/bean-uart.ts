// The framing of the UART between a Bean's ATmega and its Bluetooth controller.
import type { BeanMessage } from '../../../../packages/devices/src/lock/bean-framing.ts';

const ESCAPE = 0x7d;
const START = 0x7e;
const END = 0x7f;

export function computeCrc32(bytes: Iterable<number>): number {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ~crc >>> 0;
}

export function encodeUartFrame({ id, payload }: BeanMessage): number[] {
  const headerAndPayload = [payload.length + 2, id >> 8, id & 0xff, ...payload];
  const crc = [24, 16, 8, 0].map((shift) => (computeCrc32(headerAndPayload) >>> shift) & 0xff);
  const escaped = [...headerAndPayload, ...crc].flatMap((byte) =>
    byte >= ESCAPE && byte <= END ? [ESCAPE, byte ^ 0x20] : byte,
  );
  return [START, ...escaped, END];
}

export function createUartDecoder(onFrame: (message: BeanMessage) => void): (byte: number) => void {
  let bytes: number[] = [];
  let mask = 0;
  return (byte) => {
    if (byte === START) {
      bytes = [];
    } else if (byte === END) {
      const frame = Buffer.from(bytes);
      const expectedCrc = frame.readUInt32BE(frame.length - 4);
      if (computeCrc32(frame.subarray(0, -4)) !== expectedCrc) throw new Error('The UART frame has an invalid CRC');
      onFrame({ id: frame.readUInt16BE(1), payload: frame.subarray(3, -4) });
    } else if (byte !== ESCAPE) {
      bytes.push(byte ^ mask);
    }
    mask = byte === ESCAPE ? 0x20 : 0;
  };
}
