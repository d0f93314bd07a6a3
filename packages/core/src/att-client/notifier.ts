import type { RemoteCharacteristic } from '../transport/link.ts';
import type { Bytes } from '../util/bytes.ts';
import type { BleError } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import type { Cleanup } from '../util/timer.ts';
import type { AttributeTable } from './attribute-table.ts';
import { type JobState, SERVICES_CHANGED } from './job-state.ts';
import { type Target, formatAccess, isUnavailableError, selectProperty } from './target.ts';
import type { RequestSender } from './types.ts';

/** The listeners and the device-side subscription of one characteristic. */
interface NotificationState {
  /** A secret target, if any listener has used one. */
  target: Target;
  /** Copy-on-write, so that a listener can be added or removed during a delivery. */
  sinks: Sink<Bytes>[];
  /**
   * The callback of the current or pending `remote.subscribe`. Values that arrive at any other callback are dropped.
   */
  onValue?: (bytes: Bytes) => void;
  /** Defined while notifications are enabled on the device. */
  remote?: RemoteCharacteristic;
  /** True if Service Changed invalidated the subscription while it was enabled. */
  needsResubscribe?: boolean;
}

/**
 * Shares one device-side subscription per characteristic among all of its listeners, on one connection.
 *
 * Adding and removing listeners is synchronous and sends no request. Enabling and disabling notifications on the device
 * happens in queued jobs, which check at run time whether the characteristic has listeners.
 */
export class Notifier {
  readonly #sender: RequestSender;
  readonly #table: AttributeTable;
  /** By `Target.key`. */
  readonly #states = new Map<string, NotificationState>();

  constructor(sender: RequestSender, table: AttributeTable) {
    this.#sender = sender;
    this.#table = table;
  }

  isEnabled(target: Target): boolean {
    return this.#states.get(target.key)?.remote !== undefined;
  }

  /** Returns whether notifications are enabled, or being enabled, although there is no listener. */
  isSubscriptionUnused(target: Target): boolean {
    const state = this.#states.get(target.key);
    return state?.onValue !== undefined && state.sinks.length === 0;
  }

  /** If `target` is secret, treats the characteristic's notifications as secret for the rest of the connection. */
  applySecretFlag(target: Target): void {
    if (target.secret) this.#getOrCreateState(target).target = target;
  }

  /** Adds a listener and returns the function that removes it. All sinks get the same array, so they must copy it. */
  addListener(target: Target, sink: Sink<Bytes>): Cleanup {
    const state = this.#getOrCreateState(target);
    this.applySecretFlag(target);
    state.sinks = [...state.sinks, sink];
    return () => {
      state.sinks = state.sinks.filter((otherSink) => otherSink !== sink);
    };
  }

  /** Subscribes on the device, unless that has been done or there is no listener. Service Changed restarts it. */
  async enableNotifications(target: Target, job: JobState): Promise<void> {
    const state = this.#getOrCreateState(target);
    while (!state.remote && state.sinks.length > 0) {
      const remote = await this.#table.resolveAttribute(target, job);
      const haveServicesChanged = remote !== this.#table.getCachedAttribute(target);
      if (haveServicesChanged || state.sinks.length === 0) continue;
      selectProperty(remote, target, ['notify', 'indicate']);

      const onValue = (bytes: Bytes): void => {
        if (state.onValue === onValue) this.#deliverValue(state, bytes, false);
      };
      const onEarlyValue = (bytes: Bytes): void => {
        if (state.onValue === onValue) this.#deliverValue(state, bytes, true);
      };
      const { properties } = target.definition;
      const subscribe = (): Promise<void> => {
        this.#sender.delegate.onTraffic('subscribe', target);
        return remote.subscribe(onValue, {
          indicate: properties.includes('indicate') && !properties.includes('notify'),
          onEarlyValue,
          // A getter, because a listener that is added later may have a secret definition.
          get secret() {
            return state.target.secret;
          },
        });
      };

      state.onValue = onValue;
      try {
        const request = { operation: 'subscribe', target, failureKey: `subscribe ${target.key}` };
        await this.#sender.sendRequest(job, request, subscribe);
        if (state.onValue === onValue) state.remote = remote;
      } catch (error) {
        // Service Changed has cleared the callback. The error concerns the old table, so retry with the new one.
        if (state.onValue !== onValue) continue;
        state.onValue = undefined;
        throw error;
      }
    }
  }

  /** Unsubscribes on the device if notifications are enabled and there is no listener. */
  async disableIfUnused(target: Target, job: JobState): Promise<void> {
    const state = this.#getOrCreateState(target);
    const { remote } = state;
    if (!remote || state.sinks.length > 0) return;
    state.onValue = undefined;
    state.remote = undefined;
    const unsubscribe = (): Promise<void> => {
      this.#sender.delegate.onTraffic('unsubscribe', target);
      return remote.unsubscribe();
    };
    await this.#sender.sendRequest(job, { operation: 'unsubscribe', target }, unsubscribe).catch((error: BleError) => {
      // A table change has ended the subscription anyway.
      if (error.reason !== SERVICES_CHANGED) throw error;
    });
  }

  /** Treats all device-side subscriptions as lost, after Service Changed. The listeners remain. */
  invalidateSubscriptions(): void {
    for (const state of this.#states.values()) {
      if (state.remote) state.needsResubscribe = true;
      state.onValue = undefined;
      state.remote = undefined;
    }
  }

  /**
   * Restores the subscriptions that Service Changed invalidated. If a characteristic is missing or cannot notify, its
   * listeners are ended with that error. Any other error is thrown.
   */
  async resubscribeAll(job: JobState): Promise<void> {
    for (const state of this.#states.values()) {
      if (!state.needsResubscribe) continue;
      state.needsResubscribe = false;
      await this.enableNotifications(state.target, job).catch((error: BleError) => {
        if (!isUnavailableError(error)) throw error;
        for (const sink of state.sinks) sink.end(error);
      });
    }
  }

  /** @param isEarly - True if the device sent the value before the first subscription on this link. */
  #deliverValue(state: NotificationState, bytes: Bytes, isEarly: boolean): void {
    const { delegate, signal } = this.#sender;
    if (signal.aborted) return;
    const value = new Uint8Array(bytes);
    const { sinks } = state;
    // An early value is not cached, because a read may have returned a newer value since.
    if (!isEarly) delegate.cache.set(state.target.key, value);
    delegate.log?.(`notified ${formatAccess(state.target, value)}`);
    delegate.onTraffic('notification', state.target, value);
    for (const sink of sinks) if (!isEarly || sink.acceptsEarlyValues) sink.push(value, isEarly);
  }

  #getOrCreateState(target: Target): NotificationState {
    const state = this.#states.get(target.key) ?? { target, sinks: [] };
    this.#states.set(target.key, state);
    return state;
  }
}
