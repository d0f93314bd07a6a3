import { sha256, sha384, sha512 } from '@noble/hashes/sha2.js';
import { BleError, type Bytes, concatBytes, toHex } from 'blueproxy';

/** A parsed MCUboot firmware image. */
export interface McubootImage {
  /** The version as MCUmgr displays it: `1.2.3`, or `1.2.3.4` if the build number is not 0. */
  readonly version: string;
  /** The image hash in hex, by which a device identifies the image. */
  readonly hash: string;
  /** The image, without any padding or trailer that follows it in the file. */
  readonly bytes: Bytes;
}

// An image consists of a header, the body, an optional protected TLV (type-length-value) area and an unprotected TLV
// area. The hash covers everything before the unprotected area. The header's fields are little-endian. Their offsets
// are: magic 0, header size 8, protected area size 10, body size 12, flags 16, version 20, build number 24.
export const IMAGE_MAGIC = 0x96f3b83d;
export const IMAGE_HEADER_BYTES = 32;
const ENCRYPTION_FLAGS = 0x04 | 0x08;
const UNPROTECTED_TLV_MAGIC = 0x6907;
const PROTECTED_TLV_MAGIC = 0x6908;
const TLV_SHA256 = 0x10;
/** The TLV types in which an encrypted image carries its key. */
const TLV_ENCRYPTION_KEYS = [0x30, 0x31, 0x32, 0x33, 0x34];
const TLV_DECOMPRESSED_HASH = 0x71;

const createInvalidArgumentError = (message: string): BleError => new BleError('invalid-argument', message);
const createCorruptImageError = (reason: string): BleError =>
  createInvalidArgumentError(`The MCUboot image is corrupt: ${reason}`);
export const toDataView = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Returns a hint for the other file types that a build directory contains. */
function getFileTypeHint(file: Uint8Array): string {
  const signature = toHex(file.subarray(0, 4));
  if (signature === '504b0304') return 'It is a zip archive: unpack it, and use the .bin file inside';
  const hint = 'Use the signed binary, such as zephyr.signed.bin or app_update.bin';
  if (signature === '7f454c46') return `It is an ELF file. ${hint}`;
  if (/^3a3[01]/.test(signature)) return `It is Intel HEX. ${hint}`;
  return hint;
}

/** Adds the entries of the TLV area at offset `start` to `entries`, and returns the area's end offset. */
function readTlvArea(file: Uint8Array, start: number, magic: number, entries: Map<number, Uint8Array>): number {
  const view = toDataView(file);
  if (start + 4 > file.length) throw createCorruptImageError('the file is truncated');
  if (view.getUint16(start, true) !== magic) throw createCorruptImageError(`there is no TLV area at offset ${start}`);
  const end = start + view.getUint16(start + 2, true);
  if (end > file.length) throw createCorruptImageError('the file is truncated');
  for (let offset = start + 4; offset < end;) {
    const entryEnd = offset + 4 > end ? Infinity : offset + 4 + view.getUint16(offset + 2, true);
    if (entryEnd > end) throw createCorruptImageError(`the TLV entry at offset ${offset} exceeds its area`);
    entries.set(view.getUint16(offset, true), file.subarray(offset + 4, entryEnd));
    offset = entryEnd;
  }
  return end;
}

export interface ParsedImage extends McubootImage {
  /** Verifies the hash. Always true for an encrypted image, whose hash covers the unavailable plaintext. */
  isIntact(): boolean;
  /** The hash that the device lists once the image runs. It differs from `hash` for a compressed image. */
  readonly runningHash: string;
}

/** Parses an image without verifying its hash, as a device does when it lists its slots. */
export function parseImageStructure(file: Uint8Array): ParsedImage {
  const view = toDataView(file);
  if (file.length < 4 || view.getUint32(0, true) !== IMAGE_MAGIC) {
    throw createInvalidArgumentError(`This is not an MCUboot image. ${getFileTypeHint(file)}`);
  }
  if (file.length < IMAGE_HEADER_BYTES) throw createCorruptImageError('the file is truncated');
  if (view.getUint16(8, true) < IMAGE_HEADER_BYTES)
    throw createCorruptImageError(`the header size is less than ${IMAGE_HEADER_BYTES} bytes`);
  const bodyEnd = view.getUint16(8, true) + view.getUint32(12, true);
  const hashedEnd = bodyEnd + view.getUint16(10, true);
  const entries = new Map<number, Uint8Array>();
  if (hashedEnd > bodyEnd && readTlvArea(file, bodyEnd, PROTECTED_TLV_MAGIC, entries) !== hashedEnd) {
    throw createCorruptImageError('the size of the protected TLV area does not match the header');
  }
  const imageEnd = readTlvArea(file, hashedEnd, UNPROTECTED_TLV_MAGIC, entries);
  const bytes = new Uint8Array(file.subarray(0, imageEnd));

  // The TLV types of these digests are consecutive, starting at TLV_SHA256.
  const digests = [sha256, sha384, sha512];
  const digestIndex = digests.findIndex((_, index) => entries.has(TLV_SHA256 + index));
  if (digestIndex < 0) throw createCorruptImageError('it has no hash');
  const hash = toHex(entries.get(TLV_SHA256 + digestIndex)!);
  const build = view.getUint32(24, true);
  // A key entry is required as well as the flag. Otherwise one corrupt bit would disable the hash verification.
  const isEncrypted =
    (view.getUint32(16, true) & ENCRYPTION_FLAGS) !== 0 && TLV_ENCRYPTION_KEYS.some((type) => entries.has(type));
  return {
    version: [file[20], file[21], view.getUint16(22, true), ...(build ? [build] : [])].join('.'),
    hash,
    bytes,
    runningHash: entries.has(TLV_DECOMPRESSED_HASH) ? toHex(entries.get(TLV_DECOMPRESSED_HASH)!) : hash,
    isIntact: () => isEncrypted || toHex(digests[digestIndex]!(bytes.subarray(0, hashedEnd))) === hash,
  };
}

export function parseAndVerifyImage(file: Uint8Array): ParsedImage {
  if (!ArrayBuffer.isView(file) || file.BYTES_PER_ELEMENT !== 1)
    throw createInvalidArgumentError('The image must be a Uint8Array');
  const image = parseImageStructure(file);
  if (!image.isIntact()) throw createCorruptImageError('its contents do not match its hash');
  return image;
}

function parse(file: Uint8Array): McubootImage {
  const { version, hash, bytes } = parseAndVerifyImage(file);
  return { version, hash, bytes };
}

function format({ body, version = '0.0.0' }: { body: Uint8Array; version?: string }): Bytes {
  const parts = /^(\d+)\.(\d+)\.(\d+)(?:[.+](\d+))?$/.exec(version) ?? [];
  const [major = NaN, minor = NaN, revision = NaN, build = 0] = parts.slice(1).map((part) => Number(part ?? 0));
  const isInRange = major <= 0xff && minor <= 0xff && revision <= 0xffff;
  if (!isInRange || build > 0xffffffff) {
    throw createInvalidArgumentError(
      `version must have the form 1.2.3 or 1.2.3.4 and be at most 255.255.65535, received "${version}"`,
    );
  }
  const header = new Uint8Array(IMAGE_HEADER_BYTES);
  const view = toDataView(header);
  view.setUint32(0, IMAGE_MAGIC, true);
  view.setUint16(8, IMAGE_HEADER_BYTES, true);
  view.setUint32(12, body.length, true);
  header.set([major, minor], 20);
  view.setUint16(22, revision, true);
  view.setUint32(24, build, true);
  const hashed = concatBytes(header, body);
  const tlvHeaders = Uint8Array.of(
    UNPROTECTED_TLV_MAGIC & 0xff,
    UNPROTECTED_TLV_MAGIC >> 8,
    40,
    0,
    TLV_SHA256,
    0,
    32,
    0,
  );
  return concatBytes(hashed, tlvHeaders, sha256(hashed));
}

/**
 * Parses and creates firmware images for MCUboot, the bootloader of Zephyr and the nRF Connect SDK.
 *
 * ```ts
 * import { mcubootImage } from 'blueproxy/dfu';
 *
 * const file = mcubootImage.format({ version: '1.2.0', body: new Uint8Array(10_000) });
 * console.log(mcubootImage.parse(file).version);
 * ```
 */
export const mcubootImage: {
  /**
   * Parses an image and verifies its hash. The signature, and the hash of an encrypted image, are left to the device.
   * @param file - The contents of the firmware file.
   * @throws BleError `invalid-argument` if the file is not an MCUboot image, or is corrupt.
   */
  parse(file: Uint8Array): McubootImage;
  /**
   * Creates an unsigned image, for tests with an `SmpServer`.
   * @param contents - The `body` of the image, and its `version`, such as `'1.2.3'`. Default version: `'0.0.0'`.
   * @throws BleError `invalid-argument` if the version is malformed or out of range.
   */
  format(contents: { body: Uint8Array; version?: string }): Bytes;
} = { parse, format };
