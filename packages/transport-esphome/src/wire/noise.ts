// Noise_NNpsk0_25519_ChaChaPoly_SHA256 (noiseprotocol.org, revision 34), as ESPHome uses it.
import {
  type KeyObject,
  createCipheriv,
  createDecipheriv,
  createHash,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  hkdfSync,
} from 'node:crypto';
import { type Frame, encodeNoiseFrame } from './frames.ts';

const PROTOCOL_NAME = 'Noise_NNpsk0_25519_ChaChaPoly_SHA256';
const PROLOGUE = 'NoiseAPIInit\0\0';
const KEY_BYTES = 32;
const TAG_BYTES = 16;
/** A decrypted message starts with its id and its length, each 16 bits and big-endian. */
const MESSAGE_HEADER_BYTES = 4;
const EMPTY_BUFFER = /* @__PURE__ */ Buffer.alloc(0);

/** The cipher state for one direction of a connection. Each message uses the next nonce. */
export class Cipher {
  readonly #key: Buffer;
  #nonceCounter = 0n;

  constructor(key: Buffer) {
    this.#key = key;
  }

  /** Returns the ciphertext, followed by the authentication tag. */
  encrypt(plaintext: Buffer, associatedData: Buffer = EMPTY_BUFFER): Buffer {
    const cipher = createCipheriv('chacha20-poly1305', this.#key, this.#takeNonce(), { authTagLength: TAG_BYTES });
    cipher.setAAD(associatedData, { plaintextLength: plaintext.length });
    return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
  }

  /** Throws if authentication fails. */
  decrypt(ciphertext: Buffer, associatedData: Buffer = EMPTY_BUFFER): Buffer {
    const plaintextLength = ciphertext.length - TAG_BYTES;
    if (plaintextLength < 0) throw new RangeError(`an encrypted frame is shorter than ${TAG_BYTES} bytes`);
    const decipher = createDecipheriv('chacha20-poly1305', this.#key, this.#takeNonce(), { authTagLength: TAG_BYTES });
    decipher.setAAD(associatedData, { plaintextLength }).setAuthTag(ciphertext.subarray(plaintextLength));
    const plaintext = decipher.update(ciphertext.subarray(0, plaintextLength));
    decipher.final();
    return plaintext;
  }

  /** Returns a complete Noise frame for a message. */
  encryptFrame(id: number, body: Uint8Array): Buffer {
    const header = Buffer.from([id >> 8, id, body.length >> 8, body.length]);
    return encodeNoiseFrame(this.encrypt(Buffer.concat([header, body])));
  }

  /** Returns the message in the content of a Noise frame. */
  decryptFrame(content: Buffer): Frame {
    const plaintext = this.decrypt(content);
    if (plaintext.length < MESSAGE_HEADER_BYTES) throw new RangeError("a message's header is truncated");
    const end = MESSAGE_HEADER_BYTES + plaintext.readUInt16BE(2);
    if (end > plaintext.length) throw new RangeError("a message's body is truncated");
    return { id: plaintext.readUInt16BE(0), body: plaintext.subarray(MESSAGE_HEADER_BYTES, end) };
  }

  #takeNonce(): Buffer {
    const nonce = Buffer.alloc(12);
    nonce.writeBigUInt64LE(this.#nonceCounter++, 4);
    return nonce;
  }
}

export interface CipherPair {
  readonly toProxy: Cipher;
  readonly fromProxy: Cipher;
}

function sha256(...parts: (Buffer | string)[]): Buffer {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest();
}

/** Either side of the handshake. The client calls `writeMessage` and then `readMessage`; the proxy does the reverse. */
export class Handshake {
  #hash = sha256(PROTOCOL_NAME);
  #chainingKey = this.#hash;
  readonly #localPrivateKey: KeyObject;
  #remotePublicKey?: KeyObject;
  #hasWrittenMessage = false;

  constructor(preSharedKey: Buffer, ephemeralKey = generateKeyPairSync('x25519').privateKey) {
    this.#localPrivateKey = ephemeralKey;
    this.#mixHash(PROLOGUE);
    const [hashInput] = this.#deriveKeys(preSharedKey);
    this.#mixHash(hashInput);
  }

  /** Returns the local ephemeral public key, followed by an authentication tag. */
  writeMessage(): Buffer {
    const der = createPublicKey(this.#localPrivateKey).export({ format: 'der', type: 'spki' });
    const publicKey = der.subarray(-KEY_BYTES);
    this.#hasWrittenMessage = true;
    const cipher = this.#mixEphemeralKey(publicKey);
    const tag = cipher.encrypt(EMPTY_BUFFER, this.#hash);
    this.#mixHash(tag);
    return Buffer.concat([publicKey, tag]);
  }

  /** Throws if the remote side has a different pre-shared key. */
  readMessage(message: Buffer): void {
    const publicKey = message.subarray(0, KEY_BYTES);
    const tag = message.subarray(KEY_BYTES);
    const jwk = { kty: 'OKP', crv: 'X25519', x: publicKey.toString('base64url') };
    this.#remotePublicKey = createPublicKey({ format: 'jwk', key: jwk });
    const cipher = this.#mixEphemeralKey(publicKey);
    cipher.decrypt(tag, this.#hash);
    this.#mixHash(tag);
  }

  /** Noise's Split: returns the transport ciphers once both messages have been exchanged. */
  split(): CipherPair {
    const [fromProxyKey] = this.#deriveKeys(EMPTY_BUFFER);
    return { toProxy: new Cipher(this.#chainingKey), fromProxy: new Cipher(fromProxyKey) };
  }

  #mixHash(data: Buffer | string): void {
    this.#hash = sha256(this.#hash, data);
  }

  /** Processes the token `e` and, in the second message, `ee`. Returns the cipher for that message's payload. */
  #mixEphemeralKey(publicKey: Buffer): Cipher {
    this.#mixHash(publicKey);
    const [key] = this.#deriveKeys(publicKey);
    if (!this.#remotePublicKey || !this.#hasWrittenMessage) return new Cipher(key);
    const sharedSecret = diffieHellman({ privateKey: this.#localPrivateKey, publicKey: this.#remotePublicKey });
    return new Cipher(this.#deriveKeys(sharedSecret)[0]);
  }

  /** Noise's HKDF with three outputs. The first becomes the chaining key, and the other two are returned. */
  #deriveKeys(inputKeyMaterial: Buffer): [Buffer, Buffer] {
    const output = Buffer.from(hkdfSync('sha256', inputKeyMaterial, this.#chainingKey, '', 3 * KEY_BYTES));
    this.#chainingKey = output.subarray(0, KEY_BYTES);
    return [output.subarray(KEY_BYTES, 2 * KEY_BYTES), output.subarray(2 * KEY_BYTES)];
  }
}
