import type { Bytes } from 'blueproxy';
import { ignore, startTimer } from 'blueproxy/transport';

/** How long a value is buffered before bluetoothd is pinged. The reply to the read usually arrives sooner. */
const PING_DELAY_MS = 100;

/**
 * One characteristic's notifications. BlueZ emits the result of a read with the same signal as a notification, just
 * before the reply to the read. During a read, the latest value is therefore buffered until it is known not to be that echo.
 */
export class Subscription {
  /** The listener of each subscribed link of this process. */
  readonly listeners = new Map<object, (bytes: Bytes) => void>();
  /** Settles when notifications are enabled. */
  started: Promise<void> = Promise.resolve();
  /** Which program has called `StartNotify`. Undefined until bluetoothd has been queried. */
  sessionOwner?: 'self' | 'other';
  #pendingReadCount = 0;
  #maxNotificationBytes = Infinity;
  #bufferedValue?: Uint8Array;
  #stopTimer = ignore;
  readonly #ping: () => Promise<unknown>;

  /** @param ping - Makes one round trip to bluetoothd. */
  constructor(ping: () => Promise<unknown>) {
    this.#ping = ping;
  }

  handleValue(bytes: Uint8Array): void {
    this.flushBufferedValue();
    if (this.#pendingReadCount === 0) return this.#deliverValue(bytes);
    // A long read is echoed twice: after its first packet, and when complete. Both are too long for a notification.
    if (bytes.length > this.#maxNotificationBytes) return;
    this.#bufferedValue = bytes;
    // The reply to an echoed read would precede the ping's reply, so a value that is still buffered is a notification.
    const flushIfStillBuffered = (): void => {
      if (this.#bufferedValue === bytes) this.flushBufferedValue();
    };
    this.#stopTimer = startTimer(PING_DELAY_MS, () => void this.#ping().then(flushIfStillBuffered, ignore));
  }

  /** Call `endRead` once afterwards. Links of several centrals can read at the same time. */
  beginRead(maxNotificationBytes: number): void {
    this.#pendingReadCount++;
    this.#maxNotificationBytes = maxNotificationBytes;
  }

  /** @param value - The result of the read, or undefined if it failed. A buffered value that equals it is discarded. */
  endRead(value?: Uint8Array): void {
    this.#pendingReadCount--;
    if (value && this.#bufferedValue && Buffer.compare(value, this.#bufferedValue) === 0)
      this.#bufferedValue = undefined;
    this.flushBufferedValue();
  }

  flushBufferedValue(): void {
    const bufferedValue = this.#bufferedValue;
    this.#bufferedValue = undefined;
    this.#stopTimer();
    if (bufferedValue) this.#deliverValue(bufferedValue);
  }

  #deliverValue(bytes: Uint8Array): void {
    for (const listener of this.listeners.values()) listener(new Uint8Array(bytes));
  }
}
