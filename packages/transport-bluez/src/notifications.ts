import type { Bytes } from 'blueproxy';
import { ignore } from 'blueproxy/transport';
import type { Daemon } from './daemon.ts';
import type { Requests } from './requests.ts';
import { Subscription } from './subscription.ts';

const CHARACTERISTIC = 'GattCharacteristic1';

/**
 * One link's subscriptions. bluetoothd broadcasts each value once for every program that has called `StartNotify`, so
 * that method is called only if neither this process nor another program has a session for the characteristic.
 */
export class Notifications {
  /** The keys of this link's listeners. */
  readonly #keys = new Set<object>();
  readonly #daemon: Daemon;
  readonly #requests: Requests;

  constructor(daemon: Daemon, requests: Requests) {
    this.#daemon = daemon;
    this.#requests = requests;
  }

  /**
   * @param key - Identifies the listener, which replaces an earlier one with that key, as it must after Service Changed.
   *   Default: the key of the core's listener.
   */
  async subscribe(path: string, onValue: (bytes: Bytes) => void, key: object = this): Promise<void> {
    const subscription = this.#daemon.subscriptions.get(path) ?? this.#startSubscription(path);
    this.#keys.add(key);
    subscription.listeners.set(key, onValue);
    await subscription.started.catch((error: unknown) => {
      if (this.#daemon.subscriptions.get(path) === subscription) this.#removeListener(path, key);
      throw error;
    });
  }

  async unsubscribe(path: string): Promise<void> {
    if (this.#removeListener(path, this)) await this.#requests.callDaemon(path, `${CHARACTERISTIC}.StopNotify`);
  }

  /** Starts a session after the program whose session this process was using has stopped it. */
  async takeOverSession(path: string): Promise<void> {
    const subscription = this.#daemon.subscriptions.get(path);
    if (subscription?.sessionOwner !== 'other') return;
    subscription.sessionOwner = 'self';
    await this.#requests.callDaemon(path, `${CHARACTERISTIC}.StartNotify`);
  }

  /** Whether another program has a session for a characteristic of the device at `devicePath`. */
  hasOtherSubscriber(devicePath: string): boolean {
    return this.#daemon.objects
      .listDescendants(devicePath, CHARACTERISTIC)
      .some(([path, { Notifying }]) => Notifying && this.#daemon.subscriptions.get(path)?.sessionOwner !== 'self');
  }

  /**
   * Stops delivering notifications.
   * @returns A function that stops the sessions in bluetoothd, which would otherwise renew them on the next link.
   */
  detach(): () => Promise<unknown> {
    const paths = [...this.#daemon.subscriptions.keys()].filter((path) =>
      [...this.#keys].some((key) => this.#removeListener(path, key)),
    );
    return () => Promise.allSettled(paths.map((path) => this.#daemon.call(path, `${CHARACTERISTIC}.StopNotify`)));
  }

  #startSubscription(path: string): Subscription {
    const fetchProperties = () => this.#daemon.fetchProperties(CHARACTERISTIC, path);
    const subscription = new Subscription(fetchProperties);
    this.#daemon.subscriptions.set(path, subscription);
    const startSession = async (): Promise<void> => {
      // The round trip brings the cache up to date. If it fails, `StartNotify` fails too, with a converted error.
      await fetchProperties().catch(ignore);
      subscription.sessionOwner = this.#daemon.objects.get(CHARACTERISTIC, path)?.Notifying ? 'other' : 'self';
      if (subscription.sessionOwner === 'self') await this.#requests.sendRequest(path, `${CHARACTERISTIC}.StartNotify`);
    };
    subscription.started = startSession();
    return subscription;
  }

  /** Returns whether this was the last listener of a session that this process must stop. */
  #removeListener(path: string, key: object): boolean {
    const subscription = this.#daemon.subscriptions.get(path);
    if (!subscription?.listeners.has(key)) return false;
    subscription.flushBufferedValue();
    subscription.listeners.delete(key);
    if (subscription.listeners.size > 0) return false;
    this.#daemon.subscriptions.delete(path);
    return subscription.sessionOwner === 'self';
  }
}
