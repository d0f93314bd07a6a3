import { type Bytes, type Session, fromHex } from 'blueproxy';
import { MAX_VALUE_LENGTH, ignore, onAbort, startTimer } from 'blueproxy/transport';
import type { RecordedEvent } from '../format/recording.ts';
import { type ExchangeSequence, MAX_PACKET_GAP_MS, type RecordedExchange } from './exchanges.ts';

type Cancel = () => void;

/** Truncates the value to ATT's limit. Some devices send up to four more bytes, which the mock would reject. */
export function getEventValue({ hex }: RecordedEvent): Bytes {
  return fromHex(hex!.slice(0, 2 * MAX_VALUE_LENGTH));
}

/** Sends the recorded notifications that the requests of one connection trigger. Its timers end with the connection. */
export class NotificationPlayer {
  readonly #subscriptions = new Map<number, { send(bytes: Bytes): Promise<void>; cancel: Cancel }>();
  /** The secret messages of which only some packets have been written. */
  readonly #partialMessages = new Map<ExchangeSequence, { packetCount: number; cancel: Cancel }>();
  readonly #timers = new Set<Cancel>();
  readonly #session: Session;

  constructor(session: Session) {
    this.#session = session;
    onAbort(session.signal, () => {
      for (const cancel of this.#timers) cancel();
      this.#subscriptions.clear();
    });
  }

  subscribe(handle: number, send: (bytes: Bytes) => Promise<void>, exchange: RecordedExchange | undefined): void {
    this.unsubscribe(handle);
    const subscription = { send, cancel: ignore };
    this.#subscriptions.set(handle, subscription);
    if (exchange) subscription.cancel = this.#playExchange(exchange);
  }

  unsubscribe(handle: number): void {
    this.#subscriptions.get(handle)?.cancel();
    this.#subscriptions.delete(handle);
  }

  /** Counts one written packet, and plays the next exchange of `sequence` once its request is complete. */
  handleWrite(sequence: ExchangeSequence): void {
    const partialMessage = this.#partialMessages.get(sequence);
    partialMessage?.cancel();
    const packetCount = (partialMessage?.packetCount ?? 0) + 1;
    const respond = (): void => {
      this.#partialMessages.delete(sequence);
      this.#playExchange(sequence.takeNext());
    };
    if (packetCount >= sequence.peekNext().packetCount) return respond();
    // A test's secret may be shorter than the recorded one, so an inactivity timeout also completes the message.
    this.#partialMessages.set(sequence, { packetCount, cancel: this.#startTimer(MAX_PACKET_GAP_MS, respond) });
  }

  /** Sends each notification at its recorded delay after the request. Secret notifications are skipped. */
  #playExchange({ request, notifications }: RecordedExchange): Cancel {
    const startTime = performance.now();
    let nextIndex = 0;
    let cancelTimer: Cancel = ignore;
    const sendDueNotifications = (scheduledMs: number): void => {
      // Reading the clock keeps the lateness of timers from accumulating.
      const elapsedMs = Math.max(scheduledMs, performance.now() - startTime);
      for (; nextIndex < notifications.length; nextIndex++) {
        const notification = notifications[nextIndex]!;
        const delayMs = notification.at - request.at;
        if (delayMs > elapsedMs) {
          cancelTimer = this.#startTimer(Math.ceil(delayMs - elapsedMs), () => sendDueNotifications(delayMs));
          return;
        }
        if (notification.hex === undefined) continue;
        void this.#subscriptions.get(notification.handle!)?.send(getEventValue(notification));
      }
    };
    sendDueNotifications(0);
    return () => cancelTimer();
  }

  #startTimer(delayMs: number, callback: () => void): Cancel {
    // A notification listener may have closed the connection synchronously.
    if (this.#session.signal.aborted) return ignore;
    const stopTimer = startTimer(delayMs, () => {
      cancel();
      callback();
    });
    const cancel = (): void => {
      stopTimer();
      this.#timers.delete(cancel);
    };
    this.#timers.add(cancel);
    return cancel;
  }
}
