// Hashes advertisements, so that the pool can recognize a payload that it has forwarded without storing the payload.
import type { Advertisement } from 'blueproxy';

const FNV_OFFSET_BASIS = 0x811c9dc5;
const FNV_PRIME = 0x01000193;

/** Returns the 32-bit FNV-1a hash of the name, the service UUIDs, the manufacturer data and the service data. */
export function hashPayload({ name = '', services, manufacturerData, serviceData }: Advertisement): number {
  let hash = FNV_OFFSET_BASIS;
  const addCode = (code: number): void => {
    hash = Math.imul(hash ^ code, FNV_PRIME);
  };
  const addText = (text: string): void => {
    for (let index = 0; index < text.length; index++) addCode(text.charCodeAt(index));
  };
  const addEntry = (bytes: Uint8Array, key: string | number): void => {
    addText(`/${key}/`);
    for (const byte of bytes) addCode(byte);
  };
  addText(name);
  services.forEach(addText);
  manufacturerData.forEach(addEntry);
  serviceData.forEach(addEntry);
  return hash;
}
