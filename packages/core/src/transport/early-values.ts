import type { Bytes } from '../util/bytes.ts';
import type { SubscribeOptions } from './link.ts';

const MAX_BUFFERED_COUNT = 32;

/**
 * Buffers the notifications that arrive on one link before the first subscription to their characteristic. It keeps at
 * most 32 across all characteristics, and drops later ones. `Key` identifies a characteristic, for example by its handle.
 */
export class EarlyValues<Key> {
  #buffer: [Key, Bytes][] = [];
  readonly #subscribedKeys = new Set<Key>();

  /** Buffers a copy of a value that has no listener. The value is dropped if `flushValues` was ever called for `key`. */
  bufferValue(key: Key, bytes: Uint8Array): void {
    if (this.#buffer.length >= MAX_BUFFERED_COUNT || this.#subscribedKeys.has(key)) return;
    this.#buffer.push([key, new Uint8Array(bytes)]);
  }

  /**
   * Passes the buffered values of `key` to `options.onEarlyValue` in order, and stops buffering for `key`. Call it in
   * `subscribe`, immediately before registering the listener.
   */
  flushValues(key: Key, options?: SubscribeOptions): void {
    const entries = this.#buffer;
    this.#subscribedKeys.add(key);
    this.#buffer = entries.filter(([entryKey]) => entryKey !== key);
    for (const [entryKey, bytes] of entries) {
      if (entryKey === key) options?.onEarlyValue?.(bytes);
    }
  }
}
