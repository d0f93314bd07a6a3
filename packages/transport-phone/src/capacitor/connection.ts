import type { BleError, RemoteService } from 'blueproxy';
import { ignore, messageOf } from 'blueproxy/transport';
import { createLinkLossError, createUnknownDeviceError } from '../shared/errors.ts';
import { toNativeId } from '../shared/ids.ts';
import type { Connection, LinkContext } from '../shared/types.ts';
import { createRemoteServices } from '../shared/uuid-table.ts';
import { DISCONNECT_TIMEOUT_MS, waitForSettlement } from '../shared/waits.ts';
import { addPluginListener } from './add-listener.ts';
import { mapConnectError, mapRequestError } from './errors.ts';
import { CapacitorGattClient, parseServices } from './gatt-client.ts';
import type { BluetoothLeLike, PluginTarget } from './library.ts';

/** Longer than the timeouts of the core and of a pairing dialog, because a plug-in timeout leaves its request pending. */
const PLUGIN_TIMEOUT_MS = 120_000;
/** On iOS only a timeout ends an attempt, so a long wait is a series of attempts. Each must allow time for discovery. */
const IOS_CONNECT_TIMEOUT_MS = 20_000;
/** Android may never confirm that an attempt was cancelled. */
const CANCEL_TIMEOUT_MS = 500;

/** One connection through the Capacitor plug-in. */
export class CapacitorConnection implements Connection {
  readonly #plugin: BluetoothLeLike;
  readonly #context: LinkContext;
  readonly #target: PluginTarget;
  readonly #gattClient: CapacitorGattClient;
  /** Returns true if no later connection has been created for this device. */
  readonly #isLatest: () => boolean;
  #hasConnected = false;
  #isClosed = false;
  #hasDiscovered = false;
  /** The plug-in's `connect` call. It is cleared by a disconnection, after which it cannot produce a link. */
  #connectPromise?: Promise<void>;

  constructor(plugin: BluetoothLeLike, context: LinkContext, isLatest: () => boolean) {
    this.#isLatest = isLatest;
    this.#plugin = plugin;
    this.#context = context;
    this.#target = { deviceId: toNativeId(context.id), timeout: PLUGIN_TIMEOUT_MS };
    this.#gattClient = new CapacitorGattClient(plugin, this.#target, context);
  }

  async open(): Promise<void> {
    const { isAndroid, signal, reportLinkLoss } = this.#context;
    const { deviceId } = this.#target;
    try {
      if (!isAndroid) {
        // On iOS the plug-in connects only to a device that it has scanned or listed.
        const { devices } = await this.#plugin.getDevices({ deviceIds: [deviceId] });
        if (devices.length === 0) throw createUnknownDeviceError();
      }
      await addPluginListener(this.#plugin, `disconnected|${deviceId}`, signal, () => {
        // On Android a pending `connect` rejects with the status. On iOS it would stay pending until its timeout.
        if (isAndroid && !this.#hasConnected) return;
        this.#connectPromise = undefined;
        reportLinkLoss(createLinkLossError());
      });
      while (!signal.aborted && !this.#hasConnected) await this.#attemptConnect();
    } catch (error) {
      throw mapConnectError(error);
    }
  }

  refreshCache(): Promise<void> {
    return this.#plugin.discoverServices(this.#target);
  }

  /** On Android the plug-in requests an MTU of 512 while connecting, and returns -1 if that failed. */
  async readMtu(): Promise<number> {
    return (await this.#plugin.getMtu(this.#target)).value;
  }

  async discoverServices(): Promise<RemoteService[]> {
    // The first discovery is part of `connect`. On Android, repeating it would clear the system's service cache.
    if (this.#hasDiscovered && !this.#context.isAndroid) await this.#plugin.discoverServices(this.#target);
    this.#hasDiscovered = true;
    const { services } = await this.#plugin.getServices(this.#target);
    return createRemoteServices(parseServices(services), this.#gattClient);
  }

  async readRssi(): Promise<number> {
    return Number((await this.#plugin.readRssi(this.#target)).value);
  }

  setPriority(connectionPriority: number): Promise<void> {
    return this.#plugin.requestConnectionPriority({ deviceId: this.#target.deviceId, connectionPriority });
  }

  createBond(): Promise<void> {
    return this.#plugin.createBond(this.#target);
  }

  async close(): Promise<void> {
    // On iOS an attempt cannot be cancelled, so it must settle before its link can be ended.
    if (!this.#context.isAndroid) await this.#connectPromise?.catch(ignore);
    this.#isClosed = true;
    const timeout = this.#hasConnected ? DISCONNECT_TIMEOUT_MS : CANCEL_TIMEOUT_MS;
    await waitForSettlement(this.#plugin.disconnect({ ...this.#target, timeout }), DISCONNECT_TIMEOUT_MS);
  }

  mapError(error: unknown): BleError {
    return mapRequestError(error);
  }

  async #attemptConnect(): Promise<void> {
    const timeout = this.#context.isAndroid ? PLUGIN_TIMEOUT_MS : IOS_CONNECT_TIMEOUT_MS;
    try {
      this.#connectPromise = this.#plugin.connect({ ...this.#target, timeout });
      await this.#connectPromise;
      this.#hasConnected = true;
      // Android may connect although the attempt was cancelled. End that link, unless a later attempt will use it.
      if (this.#isClosed && this.#isLatest()) await this.close();
    } catch (error) {
      // The plug-in's timeout is not an error: `open` retries until the link's signal aborts.
      if (!/^connection timeout/i.test(messageOf(error))) throw error;
    }
  }
}
