/** The value that HCI and macOS report when an RSSI or a transmit power is unavailable. */
export const DBM_UNAVAILABLE = 127;

/** Returns an RSSI or a transmit power as a signed number of dBm, or undefined if it is unavailable. */
export function normalizeDbm(dBm: number | null | undefined): number | undefined {
  // noble reads the transmit power of an extended advertising report as an unsigned byte.
  return typeof dBm === 'number' && dBm !== DBM_UNAVAILABLE ? (dBm << 24) >> 24 : undefined;
}

/** Returns a `Buffer` view of `bytes`, without copying. noble and bleno do not accept a plain `Uint8Array`. */
export function toBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Formats an HCI status or reason code, such as `0x0c`. */
export function formatHciCode(code: number): string {
  return `0x${code.toString(16).padStart(2, '0')}`;
}
