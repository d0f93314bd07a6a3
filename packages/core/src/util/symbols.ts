// Hermes lacks these symbols. The fallbacks are the keys that Babel's output for `await using` and `for await` looks up.
export const asyncDispose: typeof Symbol.asyncDispose = (Symbol.asyncDispose ??
  Symbol.for('Symbol.asyncDispose')) as never;
export const asyncIterator: typeof Symbol.asyncIterator = (Symbol.asyncIterator ?? '@@asyncIterator') as never;

/**
 * Moves a class's `[Symbol.asyncDispose]` method, whose key on Hermes is the string "undefined", to the fallback key.
 * The class cannot declare the method with that key, because bundlers do not tree-shake a class that has a computed key
 * other than a well-known symbol.
 */
export function installAsyncDisposeKey(prototype: object): void {
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'undefined');
  if (!descriptor) return;
  Object.defineProperty(prototype, asyncDispose, descriptor);
  Reflect.deleteProperty(prototype, 'undefined');
}
