import { untilAborted } from '../util/abort.ts';
import { BleError } from '../util/errors.ts';
import type { LinkEvents } from './link.ts';

/**
 * Implements two requirements of `Link`: pending calls reject when the link ends, and `LinkEvents.lost` is called exactly
 * once unless the core requested the disconnection.
 */
export class LinkGuard {
  readonly #controller = new AbortController();
  readonly #events: Pick<LinkEvents, 'lost'>;
  /** Aborts when the link ends. Its reason is the error that pending and later calls reject with. */
  readonly signal: AbortSignal = this.#controller.signal;

  /** @param events - The object that the core passed to `Transport.connect`. */
  constructor(events: Pick<LinkEvents, 'lost'>) {
    this.#events = events;
  }

  /**
   * Calls `request`, unless the link has ended.
   * @returns The result of `request`. Rejects with `signal.reason` as soon as the link ends.
   */
  async run<T>(request: () => Promise<T>): Promise<T> {
    if (this.signal.aborted) throw this.signal.reason;
    return untilAborted(request(), this.signal);
  }

  /**
   * Reports link loss: rejects the pending calls and calls `LinkEvents.lost`. Does nothing if the link has ended.
   * @param error - Default: a `disconnected` error.
   */
  lose(error: BleError = new BleError('disconnected', 'The link was lost')): void {
    if (this.signal.aborted) return;
    this.#controller.abort(error);
    this.#events.lost(error);
  }

  /** For `disconnect` and `close`: rejects the pending calls with `disconnected`, without calling `LinkEvents.lost`. */
  end(): void {
    this.#controller.abort(new BleError('disconnected', 'The link has ended'));
  }
}
