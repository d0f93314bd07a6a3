import { posix } from 'node:path';
import { ignore } from 'blueproxy/transport';
import { type Bus, BusError, type MethodCall, DBUS, type IncomingMessage, createVariant } from './bus.ts';
import {
  type Dictionary,
  type InterfaceProperties,
  type InterfaceName,
  ObjectCache,
  type ObjectTree,
  unwrapVariants,
} from './object-cache.ts';
import type { Subscription } from './subscription.ts';

/** The location of an adapter or device object: its bus, its daemon and its path. */
export interface Target {
  busAddress: string;
  daemon: Daemon;
  path: string;
}

/** One bluetoothd process. Calls go to its unique bus name, so a late call never reaches a restarted daemon. */
export class Daemon {
  readonly objects = new ObjectCache();
  /** The subscriptions of all links of this process, keyed by characteristic path. */
  readonly subscriptions = new Map<string, Subscription>();
  /** The paths of the device objects that a scan has created since the objects were loaded. */
  readonly scannedPaths = new Set<string>();
  readonly #bus: Bus;
  readonly name: string;

  constructor(bus: Bus, name: string) {
    this.#bus = bus;
    this.name = name;
    this.objects.watch(({ kind, path, type, values }) => {
      if (kind === 'Device1' && type === 'added' && values.RSSI !== undefined) this.scannedPaths.add(path);
      if (type === 'removed') this.scannedPaths.delete(path);
      if (kind !== 'GattCharacteristic1') return;
      if (type === 'removed') this.subscriptions.delete(path);
      else if (values.Value) this.subscriptions.get(path)?.handleValue(values.Value);
    });
  }

  loadObjects(): Promise<void> {
    const onReply = (tree: unknown): void => {
      this.objects.load(tree as ObjectTree);
      this.scannedPaths.clear();
    };
    return this.#bus.call(this.name, { path: '/', method: `${DBUS}.ObjectManager.GetManagedObjects`, onReply });
  }

  /**
   * Calls a BlueZ method. Rejects if the object is removed during the call, because bluetoothd then sends no reply.
   * @param method - The name without the `org.bluez.` prefix, such as `Device1.Connect`.
   */
  call<T = void>(path: string, method: string, details?: Omit<MethodCall, 'path' | 'method'>): Promise<T> {
    let stopWatching = ignore;
    return new Promise<T>((resolve, reject) => {
      stopWatching = this.objects.watch((change) => {
        if (change.type !== 'removed' || change.path !== path) return;
        reject(new BusError('UnknownObject', 'The object was removed'));
      });
      // Resolve synchronously, so that a reply takes precedence over a removal that follows it in the same chunk.
      const onReply = (result: unknown): void => {
        details?.onReply?.(result);
        resolve(result as T);
      };
      this.#bus.call(this.name, { path, method: `org.bluez.${method}`, ...details, onReply }).catch(reject);
    }).finally(() => stopWatching());
  }

  /** Reads properties from bluetoothd, because some change without a signal. Queued signals arrive before the reply. */
  async fetchProperties<K extends InterfaceName>(kind: K, path: string): Promise<InterfaceProperties[K]> {
    const name = `org.bluez.${kind}`;
    const call = { path, method: `${DBUS}.Properties.GetAll`, signature: 's', body: [name] };
    return unwrapVariants(await this.#bus.call<Dictionary>(this.name, call)) as InterfaceProperties[K];
  }

  /**
   * Closes a device's link without the 2 s delay of `Device1.Disconnect`, by blocking and unblocking the device. `Blocked`
   * is persistent, so all calls are sent in one write: the bus delivers all or none, even if this process is killed.
   * @param shouldRemove - Set it unless the device is paired or trusted. The disconnection makes any other device
   *   temporary, after which bluetoothd no longer updates its file, so that the file would keep `Blocked=true`.
   */
  async disconnectImmediately(path: string, shouldRemove: boolean): Promise<void> {
    const setBlocked = (isBlocked: boolean): Promise<void> => {
      const body = ['org.bluez.Device1', 'Blocked', createVariant('b', isBlocked)];
      return this.#bus.call(this.name, { path, method: `${DBUS}.Properties.Set`, signature: 'ssv', body });
    };
    await Promise.all(
      this.#bus.sendInOneWrite(() => [setBlocked(true), setBlocked(false), shouldRemove && this.removeDevice(path)]),
    );
  }

  /** Removes the device at `path`, with its bond, its settings and its cached attribute table. */
  removeDevice(path: string): Promise<void> {
    return this.call(posix.dirname(path), 'Adapter1.RemoveDevice', { signature: 'o', body: [path] });
  }

  /** Updates the cache. Any program on the bus can send signals, so those of other senders are ignored. */
  handleSignal(signal: IncomingMessage): void {
    if (signal.sender === this.name) this.objects.handleSignal(signal);
  }
}
