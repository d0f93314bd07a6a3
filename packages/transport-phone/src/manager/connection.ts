import type { BleError, RemoteService } from 'blueproxy';
import { canonicalId, ignore, messageOf, onAbort } from 'blueproxy/transport';
import type { Connection, LinkContext } from '../shared/types.ts';
import { createRemoteServices } from '../shared/uuid-table.ts';
import { DISCONNECT_TIMEOUT_MS, Latch, waitForSettlement } from '../shared/waits.ts';
import { isUnknownDeviceError, mapConnectError, mapDisconnectEvent, mapRequestError } from './errors.ts';
import { ManagerGattClient } from './gatt-client.ts';
import type { BleManagerLike, ManagerEvent, ManagerTable } from './library.ts';
import { parseServices } from './table.ts';

/** The maximum wait for an event that follows its related callback. */
const EVENT_TIMEOUT_MS = 500;
const ATT_HEADER_BYTES = 3;

/** Calls `discover` when no conflicting discovery is running. */
type DiscoveryScheduler = (discover: () => Promise<ManagerTable>) => Promise<ManagerTable>;

/** One connection through react-native-ble-manager. */
export class ManagerConnection implements Connection {
  readonly #disconnectedLatch = new Latch();
  readonly #gattClient: ManagerGattClient;
  #phase: 'connecting' | 'connected' | 'failed' = 'connecting';
  #disconnectSubscription?: { remove(): void };
  /** The disconnect event of a failed attempt, which contains the reason. */
  #connectFailureEvent?: ManagerEvent;
  readonly #manager: BleManagerLike;
  #nativeId: string;
  readonly #context: LinkContext;
  readonly #scheduleDiscovery: DiscoveryScheduler;

  constructor(manager: BleManagerLike, nativeId: string, context: LinkContext, scheduleDiscovery: DiscoveryScheduler) {
    this.#manager = manager;
    this.#nativeId = nativeId;
    this.#context = context;
    this.#scheduleDiscovery = scheduleDiscovery;
    this.#gattClient = new ManagerGattClient(manager, () => this.#nativeId, context);
  }

  async open(): Promise<void> {
    const context = this.#context;
    const failureEventLatch = new Latch();
    this.#disconnectSubscription = this.#manager.onDisconnectPeripheral((event) => {
      if (canonicalId(event.peripheral) !== context.id) return;
      if (this.#phase === 'connected' || context.signal.aborted) this.#disconnectedLatch.release();
      if (this.#phase === 'connected') return context.reportLinkLoss(mapDisconnectEvent(event));
      this.#connectFailureEvent = event;
      if (event.status !== 0) failureEventLatch.release();
    });
    try {
      await this.#connectWithCaseFallback();
      this.#phase = 'connected';
    } catch (error) {
      this.#phase = 'failed';
      // This error has no reason. The disconnect event that follows it does.
      if (!context.signal.aborted && /disconnect/i.test(messageOf(error)))
        await waitForSettlement(failureEventLatch.released, EVENT_TIMEOUT_MS);
      throw mapConnectError(error, this.#connectFailureEvent);
    }
  }

  async refreshCache(): Promise<void> {
    const result = await this.#manager.refreshCache(this.#nativeId);
    if (result === false) throw new Error('BluetoothGatt.refresh returned false');
  }

  requestMtu(mtu: number): Promise<number> {
    return this.#manager.requestMTU(this.#nativeId, mtu);
  }

  async readMtu(): Promise<number | undefined> {
    if (this.#context.isAndroid) return undefined;
    return (await this.#manager.getMaximumWriteValueLengthForWithoutResponse(this.#nativeId)) + ATT_HEADER_BYTES;
  }

  async discoverServices(): Promise<RemoteService[]> {
    const table = await this.#scheduleDiscovery(() => this.#manager.retrieveServices(this.#nativeId));
    return createRemoteServices(parseServices(table), this.#gattClient);
  }

  readRssi(): Promise<number> {
    return this.#manager.readRSSI(this.#nativeId);
  }

  async setPriority(priority: number): Promise<void> {
    const wasAccepted = await this.#manager.requestConnectionPriority(this.#nativeId, priority);
    if (wasAccepted === false) throw new Error(`Android rejected the connection priority ${priority}`);
  }

  async createBond(signal: AbortSignal): Promise<void> {
    const bonding = this.#manager.createBond(this.#nativeId);
    // On Android, removing a bond that is still being created cancels the pairing.
    const removeAbortListener = onAbort(signal, () => void this.#manager.removeBond(this.#nativeId).catch(ignore));
    await bonding.finally(removeAbortListener);
  }

  async close(): Promise<void> {
    const eventTimeoutMs = { connected: DISCONNECT_TIMEOUT_MS, connecting: EVENT_TIMEOUT_MS, failed: 0 }[this.#phase];
    // On iOS, `disconnect` resolves before the link has ended, and the late disconnection would fail the next attempt.
    const disconnection = this.#manager
      .disconnect(this.#nativeId)
      .then(() => (eventTimeoutMs ? waitForSettlement(this.#disconnectedLatch.released, eventTimeoutMs) : undefined));
    await waitForSettlement(disconnection, DISCONNECT_TIMEOUT_MS);
    this.#disconnectSubscription?.remove();
  }

  mapError(error: unknown): BleError {
    return mapRequestError(error);
  }

  /** On iOS, an id that has not been scanned may be stored in the library's lower case or in the system's upper case. */
  async #connectWithCaseFallback(): Promise<void> {
    try {
      await this.#manager.connect(this.#nativeId);
    } catch (error) {
      const upperCaseId = this.#nativeId.toUpperCase();
      if (upperCaseId === this.#nativeId || this.#context.signal.aborted || !isUnknownDeviceError(error)) throw error;
      this.#nativeId = upperCaseId;
      await this.#manager.connect(upperCaseId);
    }
  }
}
