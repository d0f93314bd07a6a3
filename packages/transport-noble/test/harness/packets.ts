export const PACKET = { command: 0x01, acl: 0x02, event: 0x04 } as const;

export const STATUS = {
  ok: 0x00,
  unknownCommand: 0x01,
  unknownConnection: 0x02,
  keyMissing: 0x06,
  timeout: 0x08,
  connectionLimit: 0x09,
  disallowed: 0x0c,
  localHost: 0x16,
  micFailure: 0x3d,
} as const;

export const COMMAND = {
  disconnect: 0x0406,
  reset: 0x0c03,
  readRssi: 0x1405,
  advertisingEnable: 0x200a,
  scanEnable: 0x200c,
  createConnection: 0x200d,
  cancelConnection: 0x200e,
  updateConnection: 0x2013,
  enableEncryption: 0x2019,
} as const;

/** One byte, or a sequence of bytes. */
export type PacketField = number | readonly number[] | Uint8Array;

export const encodeUint16 = (value: number): number[] => [value & 0xff, value >> 8];

export function packFields(...fields: PacketField[]): Buffer {
  const packet = Buffer.allocUnsafe(
    fields.reduce<number>((sum, field) => sum + (typeof field === 'number' ? 1 : field.length), 0),
  );
  let offset = 0;
  for (const field of fields) {
    if (typeof field === 'number') packet[offset] = field;
    else packet.set(field, offset);
    offset += typeof field === 'number' ? 1 : field.length;
  }
  return packet;
}

/** Encodes 'aa:bb:…' in the little-endian byte order of HCI. */
export function encodeAddress(address: string): Buffer {
  return Buffer.from(address.replaceAll(':', ''), 'hex').reverse();
}
