// Simulates the bridge between JavaScript and native code: each message arrives in a later task, in order.

export function crossBridge(deliver: () => void): void {
  setTimeout(deliver, 0);
}

// These do not use the transport's base64 library, so that an error in it cannot cancel out.
export const encodeBase64 = (bytes: Uint8Array): string => btoa(String.fromCharCode(...bytes));

export const decodeBase64 = (text: string): Uint8Array =>
  Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

export const prependCompanyId = ([companyId, bytes]: [number, Uint8Array]): Uint8Array =>
  Uint8Array.of(companyId, companyId >> 8, ...bytes);

/** The native side of a promise. Only the first call has an effect. */
export interface NativePromise {
  resolve(value?: unknown): void;
  reject(message: string): void;
}

/** Calls a native method that returns its result through a promise. */
export function callNativeMethod(method: (promise: NativePromise) => void): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const promise: NativePromise = {
      resolve: (value) => crossBridge(() => resolve(value)),
      reject: (message) => crossBridge(() => reject(new Error(message))),
    };
    crossBridge(() => method(promise));
  });
}
