import type { NotifyProxy, ReadProxy, Stream, Subscription } from 'blueproxy';

/** A proxy for a numeric characteristic that supports reads and notifications. */
export class NumericCharacteristicProxy implements ReadProxy<number>, NotifyProxy<number> {
  readonly #source: ReadProxy<number> & NotifyProxy<number>;

  /** Wraps `source`, the proxy to which all calls are delegated. */
  constructor(source: ReadProxy<number> & NotifyProxy<number>) {
    this.#source = source;
  }

  /** True while notifications are enabled on the device. */
  get isNotifying(): boolean {
    return this.#source.isNotifying;
  }

  /**
   * Reads the current value.
   * @param options - Timeout, cancellation and cache policy of the read.
   */
  read(options?: Parameters<ReadProxy<number>['read']>[0]): Promise<number> {
    return this.#source.read(options);
  }

  /**
   * Subscribes to notifications. The subscription continues across reconnections.
   * @param listener - Called with each notified value.
   * @param options - Timeout, cancellation and error handling of the subscription.
   */
  subscribe(
    listener: (value: number) => void,
    options?: Parameters<NotifyProxy<number>['subscribe']>[1],
  ): Promise<Subscription> {
    return this.#source.subscribe(listener, options);
  }

  /**
   * Returns a stream of notified values, which continues across reconnections.
   * @param options - Timeout, cancellation and buffering of the stream.
   */
  notifications(options?: Parameters<NotifyProxy<number>['notifications']>[0]): Promise<Stream<number>> {
    return this.#source.notifications(options);
  }
}
