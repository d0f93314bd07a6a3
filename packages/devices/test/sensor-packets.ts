import { createCipheriv } from 'node:crypto';
import { codecs, concatBytes, fromHex } from 'blueproxy';

export const KEY = '000102030405060708090a0b0c0d0e0f';
export const ADDRESS = 'a4:c1:38:00:00:01';
export const ID = 'a4c138000001';
export const keys = { [ADDRESS.toUpperCase()]: KEY };

/** Returns the decoded value, the error's code and message, or undefined if the format ignores the packet. */
export function decodeAdvertisement(format, data: string | Uint8Array, id: string | undefined = ID) {
  const bytes = typeof data === 'string' ? fromHex(data) : data;
  const advertisement = {
    services: [],
    serviceData: new Map(format.service ? [[format.service, bytes]] : []),
    manufacturerData: new Map(format.service ? [] : [[codecs.uint16.decode(bytes as never), bytes.slice(2)]]),
  };
  let message;
  const value = format.from(advertisement, id, (error) => (message = `${error.code}: ${error.message}`));
  return value ?? message;
}
export const matchDecodeError = (pattern) => expect.stringMatching(new RegExp(`^decode-failed: .*${pattern}`));

/** Encrypts with OpenSSL's AES-CCM, which is independent of the implementation under test. */
export function encryptCcm(nonce, plaintext, associatedData?) {
  const cipher = createCipheriv('aes-128-ccm', fromHex(KEY), nonce, { authTagLength: 4 });
  if (associatedData) cipher.setAAD(associatedData, { plaintextLength: plaintext.length });
  return [concatBytes(cipher.update(plaintext), cipher.final()), cipher.getAuthTag()];
}

export function createEncryptedBthome(counter, plaintext = '0164', deviceInfo = '41') {
  const count = codecs.uint32.encode(counter);
  const [text, tag] = encryptCcm(concatBytes(fromHex(`${ID} d2fc ${deviceInfo}`), count), fromHex(plaintext));
  const address = deviceInfo === '43' ? fromHex(ID).reverse() : new Uint8Array();
  return concatBytes(fromHex(deviceInfo), address, text, count, tag);
}

export function createEncryptedAtc(counter, hex = '2909 4d10 3d 05') {
  const plaintext = fromHex(hex);
  const nonce = Uint8Array.of(...fromHex(ID).reverse(), plaintext.length + 8, 0x16, 0x1a, 0x18, counter);
  return concatBytes(Uint8Array.of(counter), ...encryptCcm(nonce, plaintext, Uint8Array.of(0x11)));
}
