import { wasRejected } from '../format/events.ts';
import type { RecordedEvent } from '../format/recording.ts';

/** Consecutive secret writes that are at most this far apart are treated as the packets of one message. */
export const MAX_PACKET_GAP_MS = 250;

/** A recorded request, and the notifications that it triggered. */
export interface RecordedExchange {
  /** For a secret message of several packets, the last write. */
  request: RecordedEvent;
  notifications: RecordedEvent[];
  /** The number of writes that make up the request. Greater than 1 only for a secret message. */
  packetCount: number;
}

function isSecretWrite(event: RecordedEvent): boolean {
  return event.kind === 'write' && event.hex === undefined && !wasRejected(event);
}

function continuesSecretMessage({ request, notifications }: RecordedExchange, event: RecordedEvent): boolean {
  if (notifications.length > 0 || !isSecretWrite(request) || !isSecretWrite(event)) return false;
  return request.handle === event.handle && event.at - request.at <= MAX_PACKET_GAP_MS;
}

/**
 * Assigns each notification to the latest preceding request of its connection: a write to any attribute, or the
 * subscription to the notifying characteristic.
 * @param isReplayed - Whether the events of a handle are replayed. It is false for configuration descriptors, whose writes
 * in a capture are already represented by `subscribe` events.
 */
export function groupIntoExchanges(
  events: readonly RecordedEvent[],
  isReplayed: (handle: number) => boolean,
): RecordedExchange[] {
  const exchanges: RecordedExchange[] = [];
  let lastWrite: RecordedExchange | undefined;
  /** The subscriptions since the last write, by handle. */
  let subscriptions = new Map<number, RecordedExchange>();
  /** The subscriptions that have no `subscribe` event yet, and were inferred from a notification. */
  const inferredSubscriptions = new Set<RecordedExchange>();

  function addExchange(request: RecordedEvent): RecordedExchange {
    const exchange = { request, notifications: [], packetCount: 1 };
    exchanges.push(exchange);
    return exchange;
  }

  function addWrite(event: RecordedEvent): void {
    if (lastWrite && continuesSecretMessage(lastWrite, event)) {
      lastWrite.request = event;
      lastWrite.packetCount++;
    } else {
      lastWrite = addExchange(event);
    }
    if (subscriptions.size > 0) subscriptions = new Map();
  }

  function addSubscription(event: RecordedEvent, handle: number): void {
    // Notifications that arrived just before the `subscribe` event belong to it.
    const existing = subscriptions.get(handle);
    if (existing && inferredSubscriptions.delete(existing)) existing.request = event;
    else subscriptions.set(handle, addExchange(event));
  }

  function addNotification(event: RecordedEvent, handle: number): void {
    let exchange = subscriptions.get(handle) ?? lastWrite;
    if (!exchange) {
      exchange = addExchange({ at: event.at, kind: 'subscribe', handle });
      subscriptions.set(handle, exchange);
      inferredSubscriptions.add(exchange);
    }
    exchange.notifications.push(event);
  }

  for (const event of events) {
    const { kind, handle = 0 } = event;
    if (kind === 'connect' || kind === 'disconnect') {
      lastWrite = undefined;
      subscriptions = new Map();
      continue;
    }
    if (kind === 'unsubscribe' || !isReplayed(handle)) continue;
    if (kind === 'read' || wasRejected(event)) addExchange(event);
    else if (kind === 'write') addWrite(event);
    else if (kind === 'subscribe') addSubscription(event, handle);
    else addNotification(event, handle);
  }
  return exchanges;
}

/** The recorded exchanges of identical requests. They are replayed in order, and then the last one repeats indefinitely. */
export class ExchangeSequence {
  readonly exchanges: RecordedExchange[] = [];
  #takenCount = 0;

  get isExhausted(): boolean {
    return this.#takenCount >= this.exchanges.length;
  }

  peekNext(): RecordedExchange {
    return this.exchanges[Math.min(this.#takenCount, this.exchanges.length - 1)]!;
  }

  takeNext(): RecordedExchange {
    const exchange = this.peekNext();
    this.#takenCount++;
    return exchange;
  }
}
