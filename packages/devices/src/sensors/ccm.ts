// AES-CCM (RFC 3610), which @noble/ciphers does not provide. It is built from that library's CTR mode for encryption
// and its CBC mode for the authentication tag.
import { cbc, ctr } from '@noble/ciphers/aes.js';
import { equalBytes } from '@noble/ciphers/utils.js';
import { type Bytes, concatBytes } from 'blueproxy';

const BLOCK_BYTES = 16;
export const TAG_BYTES = 4;

/** The inputs of decryption other than the key. Advertisements are far below CCM's size limits, so none is checked. */
export interface CcmMessage {
  nonce: Uint8Array;
  associatedData?: Uint8Array;
  ciphertext: Uint8Array;
  tag: Uint8Array;
}

const padToBlock = (bytes: Uint8Array): Bytes => concatBytes(bytes, new Uint8Array(-bytes.length & (BLOCK_BYTES - 1)));

/** Returns the plaintext, or undefined if authentication fails. */
export function decryptCcm(key: Uint8Array, { nonce, associatedData, ciphertext, tag }: CcmMessage): Bytes | undefined {
  const lengthFieldBytes = BLOCK_BYTES - 1 - nonce.length;
  const createBlock = (flags: number, value: number): Bytes =>
    concatBytes(
      Uint8Array.of(flags | (lengthFieldBytes - 1)),
      nonce,
      new Uint8Array(lengthFieldBytes - 2),
      encodeUint16BE(value),
    );

  // The first block of the key stream decrypts the tag, and the remaining blocks decrypt the ciphertext.
  const decrypted = ctr(key, createBlock(0, 0)).decrypt(concatBytes(padToBlock(tag), ciphertext));
  const plaintext = new Uint8Array(decrypted.subarray(BLOCK_BYTES));
  const macInput = concatBytes(
    createBlock((associatedData ? 0x40 : 0) | ((TAG_BYTES / 2 - 1) << 3), plaintext.length),
    associatedData ? padToBlock(concatBytes(encodeUint16BE(associatedData.length), associatedData)) : new Uint8Array(),
    padToBlock(plaintext),
  );
  const mac = cbc(key, new Uint8Array(BLOCK_BYTES), { disablePadding: true }).encrypt(macInput).subarray(-BLOCK_BYTES);
  return equalBytes(mac.subarray(0, TAG_BYTES), decrypted.subarray(0, TAG_BYTES)) ? plaintext : undefined;
}

function encodeUint16BE(value: number): Uint8Array {
  return Uint8Array.of(value >> 8, value);
}
