// The latest Hermes VM on npm is 0.12, which is older than the one on phones. This file adds the built-ins that Hermes
// has had since React Native 0.74, and the getRandomValues that an app adds for the key lock. It adds nothing else, so
// features that phones lack remain missing.

function defineIfMissing(target, name, value) {
  if (!(name in target)) Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

const BASE64_ALPHABET = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/';
const toBitString = (values, width) => values.map((value) => value.toString(2).padStart(width, '0')).join('');
const toCharCodes = (text) => Array.from(text, (character) => character.charCodeAt(0));

for (const { prototype } of [Array, String, Object.getPrototypeOf(Uint8Array)]) {
  defineIfMissing(prototype, 'at', function (index) {
    return this[index < 0 ? this.length + index : index];
  });
}

defineIfMissing(Array.prototype, 'toReversed', function () {
  return [...this].reverse();
});

const toSettledResult = (promise) =>
  Promise.resolve(promise).then(
    (value) => ({ status: 'fulfilled', value }),
    (reason) => ({ status: 'rejected', reason }),
  );
defineIfMissing(Promise, 'allSettled', (promises) => Promise.all(Array.from(promises, toSettledResult)));

const NativeError = Error;
function ErrorWithCause(message, options) {
  const error = Reflect.construct(NativeError, [message], new.target ?? NativeError);
  if (options && 'cause' in options) defineIfMissing(error, 'cause', options.cause);
  return error;
}
ErrorWithCause.prototype = NativeError.prototype;
globalThis.Error = Object.setPrototypeOf(ErrorWithCause, NativeError);

defineIfMissing(
  globalThis,
  'TextEncoder',
  class {
    encode = (text = '') => Uint8Array.from(toCharCodes(unescape(encodeURIComponent(text))));
  },
);

defineIfMissing(globalThis, 'btoa', (text) => {
  const groups = toBitString(toCharCodes(text), 8).match(/.{1,6}/g) ?? [];
  const digits = groups.map((bits) => BASE64_ALPHABET[parseInt(bits.padEnd(6, '0'), 2)]).join('');
  return digits.padEnd(Math.ceil(digits.length / 4) * 4, '=');
});

defineIfMissing(globalThis, 'atob', (text) => {
  const values = Array.from(text.replace(/=+$/, ''), (character) => BASE64_ALPHABET.indexOf(character));
  return (toBitString(values, 6).match(/.{8}/g) ?? []).map((bits) => String.fromCharCode(parseInt(bits, 2))).join('');
});

// Not cryptographically secure: for tests only.
const getRandomValues = (bytes) =>
  Object.assign(
    bytes,
    Array.from(bytes, () => Math.floor(Math.random() * 256)),
  );
defineIfMissing(globalThis, 'crypto', { getRandomValues });
