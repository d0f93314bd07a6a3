import { MAX_RESTART_COUNTER, RESTART_IDLE_TIME_MS } from './keyring.ts';

/** How fast a sensor's counter can rise: once for each advertisement, at the shortest usual interval of 100 ms. */
const MAX_INCREMENTS_PER_MS = 0.01;
/** Added to that limit, because packets are not received at the moment at which they are counted. */
const INCREMENT_TOLERANCE = 10;
/** Enough for ten restarts. */
const MAX_STORED_TAG_COUNT = 1000;

interface CounterSample {
  readonly counter: number;
  /** On the monotonic clock. */
  readonly time: number;
}

function isReachable(from: CounterSample, to: CounterSample): boolean {
  return to.counter - from.counter <= INCREMENT_TOLERANCE + (to.time - from.time) * MAX_INCREMENTS_PER_MS;
}

/**
 * Detects replays among the authenticated packets of one BTHome sensor, by their 32-bit counter.
 *
 * The counter must rise, except that a sensor restarts from 0 when its battery is changed. A restart cannot be told from
 * the replay of an early packet that this process has not received. So until the counter has passed its earlier maximum,
 * it may rise only as fast as a sensor sends: one such replay does not make all later recorded packets valid.
 */
export class CounterTracker {
  #latest?: CounterSample;
  #latestTag?: string;
  #maxCounter = -1;
  /** The first packet after the latest restart. */
  #restart?: CounterSample;
  /** The tags of the accepted packets whose counter is low enough for a restart, oldest first. */
  readonly #lowCounterTags = new Set<string>();
  readonly #acceptsRestart: boolean;

  constructor(acceptsRestart: boolean) {
    this.#acceptsRestart = acceptsRestart;
  }

  /**
   * Records an authenticated packet, and throws if it is a replay. A retransmission of the latest packet is accepted.
   * @param tag - The packet's authentication tag in hex, which identifies its bytes.
   */
  acceptPacket(counter: number, tag: string): void {
    const sample = { counter, time: performance.now() };
    const latest = this.#latest;
    const isRetransmission = tag === this.#latestTag && counter === latest?.counter;
    if (latest && !isRetransmission && counter <= this.#maxCounter) {
      if (this.#isRestart(sample, tag)) this.#restart = sample;
      else if (!this.#followsRestart(sample, tag)) {
        throw new Error(`received counter ${counter} after ${latest.counter}: a replay, or the sensor has restarted`);
      }
    }
    this.#latest = sample;
    this.#latestTag = tag;
    this.#maxCounter = Math.max(this.#maxCounter, counter);
    if (counter <= MAX_RESTART_COUNTER) this.#storeTag(tag);
  }

  #isRestart({ counter, time }: CounterSample, tag: string): boolean {
    const latest = this.#latest!;
    const isLow = counter <= Math.min(MAX_RESTART_COUNTER, latest.counter);
    const wasIdle = time - latest.time >= RESTART_IDLE_TIME_MS;
    return this.#acceptsRestart && isLow && wasIdle && !this.#lowCounterTags.has(tag);
  }

  #followsRestart(sample: CounterSample, tag: string): boolean {
    const latest = this.#latest!;
    if (!this.#restart || sample.counter <= latest.counter || this.#lowCounterTags.has(tag)) return false;
    return isReachable(latest, sample) && isReachable(this.#restart, sample);
  }

  #storeTag(tag: string): void {
    this.#lowCounterTags.add(tag);
    if (this.#lowCounterTags.size <= MAX_STORED_TAG_COUNT) return;
    const [oldestTag] = this.#lowCounterTags;
    this.#lowCounterTags.delete(oldestTag!);
  }
}
