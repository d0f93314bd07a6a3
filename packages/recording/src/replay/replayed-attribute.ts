import { BleError, type Bytes, fromHex, toHex } from 'blueproxy';
import { ATT, attRefusal, requiresPairing } from 'blueproxy/transport';
import { wasRejected } from '../format/events.ts';
import type { RecordedEvent } from '../format/recording.ts';
import { ExchangeSequence, type RecordedExchange } from './exchanges.ts';
import { findNearestValue } from './nearest-value.ts';
import type { ReplayOptions } from './types.ts';

function createNotRecordedError(message: string, attCode: number): BleError {
  return new BleError('refused', message, { attCode });
}

/** If the next exchange was rejected, consumes it and throws its error. Any other exchange stays in the sequence. */
function throwIfNextWasRejected(sequence: ExchangeSequence): void {
  if (!wasRejected(sequence.peekNext().request)) return;
  const { attCode, error } = sequence.takeNext().request;
  throw attCode ? attRefusal(attCode) : new BleError(error!, 'The request was rejected when it was recorded');
}

const formatValue = (hex: string): string => hex || '(empty)';

/** The recorded exchanges of one characteristic or descriptor, and the replay's position in them. */
export class ReplayedAttribute {
  readonly #reads = new ExchangeSequence();
  readonly #subscriptions = new ExchangeSequence();
  /** Keyed by the written value in lower-case hex. The key of secret writes is `undefined`. */
  readonly #writes = new Map<string | undefined, ExchangeSequence>();
  readonly #match: ReplayOptions['match'];

  constructor(match: ReplayOptions['match']) {
    this.#match = match;
  }

  /** @param shouldHidePairing - Whether to drop a preceding identical request that failed with a security error. */
  addExchange(exchange: RecordedExchange, shouldHidePairing: boolean): void {
    const { exchanges } = this.#getOrCreateSequence(exchange.request);
    const previousAttCode = exchanges[exchanges.length - 1]?.request.attCode;
    if (shouldHidePairing && requiresPairing(previousAttCode)) exchanges.pop();
    exchanges.push(exchange);
  }

  /** Throws if no read was recorded, or if the next one was rejected or secret. */
  checkRead(): void {
    if (this.#reads.exchanges.length === 0) {
      throw createNotRecordedError('The recording has no read of this attribute', ATT.unlikelyError);
    }
    throwIfNextWasRejected(this.#reads);
    if (this.#reads.peekNext().request.hex !== undefined) return;
    this.#reads.takeNext();
    throw createNotRecordedError('The value was secret, so it is not in the recording', ATT.unlikelyError);
  }

  takeRead(): RecordedEvent {
    return this.#reads.takeNext().request;
  }

  takeSubscription(): RecordedExchange | undefined {
    if (this.#subscriptions.exchanges.length === 0) return undefined;
    throwIfNextWasRejected(this.#subscriptions);
    return this.#subscriptions.takeNext();
  }

  /** Throws if no recorded write matches `bytes`, or if the next matching one was rejected. */
  checkWrite(bytes: Bytes, isSecret: boolean): void {
    const sequence = this.findWriteSequence(bytes);
    if (sequence) return throwIfNextWasRejected(sequence);
    if (isSecret) throw createNotRecordedError('This write was never recorded', ATT.valueNotAllowed);
    // The example test in docs/recording.md matches this text, so the tests of users do too.
    const recordedValues = [...this.#writes.keys()] as string[];
    const hint =
      recordedValues.length > 0
        ? `The nearest that was is ${formatValue(findNearestValue(bytes, recordedValues))}`
        : 'The recording has no write to this attribute';
    const message = `The write ${formatValue(toHex(bytes))} was never recorded. ${hint}`;
    throw createNotRecordedError(message, ATT.valueNotAllowed);
  }

  /** Returns the recorded writes that match `bytes`. Secret writes match any value, and are the last choice. */
  findWriteSequence(bytes: Bytes): ExchangeSequence | undefined {
    const exactMatch = this.#writes.get(toHex(bytes));
    if (!this.#match) return exactMatch ?? this.#writes.get(undefined);
    if (exactMatch && !exactMatch.isExhausted) return exactMatch;
    // All the writes that `match` accepts are replayed in order, as if they were identical.
    let lastMatch: ExchangeSequence | undefined;
    for (const [hex, sequence] of this.#writes) {
      if (hex === undefined || !this.#match(new Uint8Array(bytes), fromHex(hex))) continue;
      if (!sequence.isExhausted) return sequence;
      lastMatch = sequence;
    }
    return exactMatch ?? lastMatch ?? this.#writes.get(undefined);
  }

  #getOrCreateSequence({ kind, hex }: RecordedEvent): ExchangeSequence {
    if (kind === 'read') return this.#reads;
    if (kind !== 'write') return this.#subscriptions;
    const key = hex?.toLowerCase();
    if (!this.#writes.has(key)) this.#writes.set(key, new ExchangeSequence());
    return this.#writes.get(key)!;
  }
}
