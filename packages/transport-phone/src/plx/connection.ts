import { type BleError, type RemoteService, uuid } from 'blueproxy';
import { ignore, pause } from 'blueproxy/transport';
import { createLinkLossError } from '../shared/errors.ts';
import { toNativeId } from '../shared/ids.ts';
import type { Connection, LinkContext } from '../shared/types.ts';
import { DISCONNECT_TIMEOUT_MS, Latch, waitForSettlement } from '../shared/waits.ts';
import { createRemoteCharacteristic } from './characteristic.ts';
import { mapConnectError, mapRequestError } from './errors.ts';
import type { BlePlxLike } from './library.ts';

const CONNECT_POLL_INTERVAL_MS = 100;

/** One connection through react-native-ble-plx. */
export class PlxConnection implements Connection {
  readonly #manager: BlePlxLike;
  readonly #context: LinkContext;
  readonly #nativeId: string;
  readonly #disconnectedLatch = new Latch();
  #phase: 'connecting' | 'connected' | 'failed' = 'connecting';
  #disconnectSubscription?: { remove(): void };
  #mtu?: number;

  constructor(manager: BlePlxLike, context: LinkContext) {
    this.#manager = manager;
    this.#context = context;
    this.#nativeId = toNativeId(context.id);
  }

  async open(shouldRefreshCache: boolean): Promise<void> {
    this.#disconnectSubscription = this.#manager.onDeviceDisconnected(this.#nativeId, () => {
      // A failed attempt also emits this event, and the event of the previous attempt may still be in flight.
      if (this.#phase !== 'connected') return;
      this.#disconnectedLatch.release();
      this.#context.reportLinkLoss(createLinkLossError());
    });
    if (shouldRefreshCache) this.#pollUntilConnected().catch(ignore);
    try {
      await this.#manager.connectToDevice(this.#nativeId, shouldRefreshCache ? { refreshGatt: 'OnConnected' } : {});
      this.#phase = 'connected';
      this.#context.reportConnected();
    } catch (error) {
      this.#phase = 'failed';
      throw mapConnectError(error, this.#context.isAndroid);
    }
  }

  async requestMtu(mtu: number): Promise<number> {
    return (await this.#manager.requestMTUForDevice(this.#nativeId, mtu)).mtu;
  }

  async readMtu(): Promise<number | undefined> {
    return this.#mtu;
  }

  async discoverServices(): Promise<RemoteService[]> {
    this.#mtu = (await this.#manager.discoverAllServicesAndCharacteristicsForDevice(this.#nativeId)).mtu;
    const services = await this.#manager.servicesForDevice(this.#nativeId);
    return services
      .filter((service) => service.isPrimary !== false)
      .map((service) => ({
        uuid: uuid(service.uuid),
        characteristics: async () =>
          (await service.characteristics()).map((native) => createRemoteCharacteristic(native, service, this.#context)),
      }));
  }

  async readRssi(): Promise<number> {
    const { rssi } = await this.#manager.readRSSIForDevice(this.#nativeId);
    if (rssi === null) throw new Error('readRSSIForDevice returned no RSSI');
    return rssi;
  }

  setPriority(priority: number): Promise<unknown> {
    return this.#manager.requestConnectionPriorityForDevice(this.#nativeId, priority);
  }

  async close(): Promise<void> {
    await waitForSettlement(this.#cancelConnection(), DISCONNECT_TIMEOUT_MS);
    this.#disconnectSubscription?.remove();
  }

  mapError(error: unknown): BleError {
    return mapRequestError(error, this.#context.isAndroid);
  }

  /** With a cache refresh, `connectToDevice` resolves only 1 s after the link exists, and no event reports it earlier. */
  async #pollUntilConnected(): Promise<void> {
    do {
      await pause(CONNECT_POLL_INTERVAL_MS, this.#context.signal);
    } while (this.#phase === 'connecting' && !(await this.#manager.isDeviceConnected?.(this.#nativeId)));
    if (this.#phase === 'connecting') this.#context.reportConnected();
  }

  async #cancelConnection(): Promise<void> {
    const requestCancel = (): Promise<unknown> => this.#manager.cancelDeviceConnection(this.#nativeId);
    const wasConnected = this.#phase === 'connected';
    const wasCancelled = await requestCancel().then(
      () => true,
      () => false,
    );
    // On Android, `connectToDevice` first awaits `isDeviceConnected`, so an early cancellation may find no attempt yet.
    if (!wasCancelled && !wasConnected && this.#phase !== 'failed') await requestCancel().catch(ignore);
    if (wasConnected && wasCancelled) await this.#disconnectedLatch.released;
  }
}
