// Readers for untrusted bytes. A byte beyond the end reads as zero, so a short packet never throws.
import { toHex, uuid } from 'blueproxy';

export function readUint8(bytes: Uint8Array, offset: number): number {
  return bytes[offset] ?? 0;
}

export function readInt8(bytes: Uint8Array, offset: number): number {
  return (readUint8(bytes, offset) << 24) >> 24;
}

export function readUint16(bytes: Uint8Array, offset: number, isLittleEndian = true): number {
  const first = readUint8(bytes, offset);
  const second = readUint8(bytes, offset + 1);
  return isLittleEndian ? first | (second << 8) : (first << 8) | second;
}

export function readUint24(bytes: Uint8Array, offset: number): number {
  return readUint16(bytes, offset) | (readUint8(bytes, offset + 2) << 16);
}

export function readUint32(bytes: Uint8Array, offset: number, isLittleEndian = true): number {
  const first = readUint16(bytes, offset, isLittleEndian);
  const second = readUint16(bytes, offset + 2, isLittleEndian);
  return isLittleEndian ? first + second * 0x10000 : first * 0x10000 + second;
}

/** Reads a 48-bit device address as a number, which is a much cheaper map key than a string. */
export function readAddress(bytes: Uint8Array, offset: number): number {
  return readUint32(bytes, offset) + readUint16(bytes, offset + 4) * 2 ** 32;
}

/** Parses a little-endian UUID. Returns undefined unless `bytes` has 2 or 16 bytes. */
export function parseUuid(bytes: Uint8Array): string | undefined {
  return bytes.length === 2 || bytes.length === 16 ? uuid(toHex(new Uint8Array(bytes).reverse())) : undefined;
}

export function startsWith(bytes: Uint8Array, prefix: string): boolean {
  return [...prefix].every((character, offset) => bytes[offset] === character.charCodeAt(0));
}
