import { MAX_VALUE_LENGTH, requiresPairing } from 'blueproxy/transport';
import type { BleError, Bytes, RemoteService } from 'blueproxy';
import { AttClient, type SendRequest } from './att-client.ts';
import { createRemoteService } from './attributes.ts';
import type { Bearer } from './bearer.ts';
import { Discovery } from './discovery.ts';
import type { GattCache } from './gatt-cache.ts';
import { type ChangeMonitor, HandleTable } from './handle-table.ts';
import { ATT_HEADER_BYTES, CCCD_VALUE, OPCODE, checkResponse, encodePdu } from './pdu.ts';
import { findServiceChanged } from './service-changed.ts';

/** Large enough for a value of the maximum length in one PDU. */
const DEFAULT_REQUESTED_MTU = MAX_VALUE_LENGTH + ATT_HEADER_BYTES;
const WATCH_DELAY_MS = 100;
/** The subscription to Service Changed is repeated if the table changes during it, up to this many attempts. */
const MAX_WATCH_ATTEMPT_COUNT = 3;
/** A start handle and an end handle. */
const SERVICE_CHANGED_VALUE_BYTES = 4;

/**
 * The GATT client of one link. It encodes the ATT requests itself, and sends them on a `Bearer`.
 *
 * A device does not report a table change that precedes the subscription to Service Changed. Only a read or a
 * subscription that directly follows the link's first discovery is therefore sent without it. Any other access waits
 * for that subscription, and for a repetition of the discovery that preceded it.
 */
export class GattClient implements ChangeMonitor {
  readonly #att: AttClient;
  readonly #cache: GattCache;
  readonly #onServicesChanged: () => void;
  #table: HandleTable;
  #serviceChangedHandle?: number;
  /** The handle on the previous link. A device may indicate it before this link has subscribed. */
  #cachedServiceChangedHandle?: number;
  /** Whether the link has only run discovery procedures, without a pause. */
  #isInFirstDiscovery = true;
  /** 'settled' also if the device has no Service Changed, or has rejected the subscription. */
  #watchState: 'unsettled' | 'settled' | 'requires-encryption' = 'unsettled';
  #watchPromise?: Promise<void>;
  #watchTimer?: NodeJS.Timeout;

  constructor(bearer: Bearer, cache: GattCache, requestedMtu: number | undefined, onServicesChanged: () => void) {
    this.#att = new AttClient(bearer, requestedMtu ?? DEFAULT_REQUESTED_MTU, {
      onValue: (handle, value) => this.#handleValue(handle, value),
      onOutOfSync: () => this.#replaceTable(),
      onEncrypted: () => {
        if (this.#watchState !== 'requires-encryption') return;
        this.#watchState = 'unsettled';
        this.#watchPromise = undefined;
        this.#scheduleWatch();
      },
    });
    this.#cache = cache;
    this.#cachedServiceChangedHandle = cache.serviceChangedHandle;
    this.#onServicesChanged = onServicesChanged;
    this.#table = this.#createTable();
  }

  get mtu(): number {
    return this.#att.mtu;
  }

  /** Whether Find By Type Value is in flight. Some devices disconnect on it, and their next link omits it. */
  get isSearchingByUuid(): boolean {
    return this.#att.opcodeInFlight === OPCODE.findByTypeValue;
  }

  exchangeMtu(): Promise<void> {
    return this.#att.exchangeMtu();
  }

  /** Returns the primary services with `serviceUuid`, or all of them. */
  async discoverServices(serviceUuid?: string): Promise<RemoteService[]> {
    const table = this.#table;
    this.#att.throwIfEnded();
    const entries = await table.discovery.discoverServices(table.sendRequest, serviceUuid);
    return entries.map((entry) => {
      const serviceIndex = entries.filter(({ uuid }) => uuid === entry.uuid).indexOf(entry);
      return createRemoteService(table, entry, serviceIndex);
    });
  }

  /**
   * Subscribes to Service Changed. If the link uses cached services, that is delayed by `WATCH_DELAY_MS`, so that a
   * connection for a single read sends no requests for it.
   */
  async watchServices(): Promise<void> {
    if (this.#table.discovery.allServices || !this.#cache.services) await this.#watch();
    else this.#scheduleWatch();
  }

  prepareAccess(kind: 'read' | 'subscribe' | 'write'): Promise<void> | undefined {
    if (this.#watchState !== 'unsettled') return undefined;
    const canSkipWatch = this.#isInFirstDiscovery && kind !== 'write';
    this.#isInFirstDiscovery = false;
    return canSkipWatch ? undefined : this.#watch();
  }

  clearServiceChangedHandle(handle: number): void {
    if (handle === this.#serviceChangedHandle) this.#serviceChangedHandle = undefined;
    if (handle === this.#cachedServiceChangedHandle) this.#cachedServiceChangedHandle = undefined;
  }

  /** Rejects every pending and future request with `error`. */
  end(error: BleError): void {
    clearTimeout(this.#watchTimer);
    this.#att.end(error);
  }

  #scheduleWatch(): void {
    clearTimeout(this.#watchTimer);
    this.#watchTimer = setTimeout(() => void this.#watch(), WATCH_DELAY_MS).unref();
  }

  /** Never rejects, because a device that does not allow the subscription must still be usable. */
  #watch(): Promise<void> {
    this.#watchPromise ??= this.#subscribeAndVerify();
    return this.#watchPromise;
  }

  async #subscribeAndVerify(): Promise<void> {
    // The application did not make these requests, so they must not start a pairing.
    const sendRequest: SendRequest = (request) => this.#att.sendRequest(request, false);
    let error: BleError | undefined;
    for (let attemptCount = 0; attemptCount < MAX_WATCH_ATTEMPT_COUNT; attemptCount++) {
      const table = this.#table;
      try {
        const isSubscribed = await this.#subscribeToServiceChanged(sendRequest, table);
        if (isSubscribed && !(await table.discovery.isUnchanged(sendRequest)) && !table.isStale) this.#replaceTable();
      } catch (cause) {
        error = cause as BleError;
      }
      if (!table.isStale) break;
    }
    this.#watchState = requiresPairing(error?.attCode) ? 'requires-encryption' : 'settled';
  }

  /** Resolves with false if the device has no Service Changed characteristic that can be subscribed to. */
  async #subscribeToServiceChanged(sendRequest: SendRequest, table: HandleTable): Promise<boolean> {
    const handles = await findServiceChanged(sendRequest, table.discovery, this.#cache.services);
    if (table.isStale) return false;
    this.#serviceChangedHandle = handles?.valueHandle;
    this.#cache.serviceChangedHandle = handles?.valueHandle;
    this.#cachedServiceChangedHandle = undefined;
    if (!handles?.cccdHandle) return false;
    checkResponse(await sendRequest(encodePdu(OPCODE.write, [handles.cccdHandle, CCCD_VALUE.indicate])));
    return true;
  }

  #createTable(): HandleTable {
    const detectPause = (): void => {
      if (!this.#att.opcodeInFlight) this.#isInFirstDiscovery = false;
    };
    const onResult = (): void => {
      if (this.#isInFirstDiscovery) setImmediate(detectPause);
    };
    return new HandleTable(this.#att, new Discovery(this.#cache, onResult), this);
  }

  #replaceTable(): void {
    this.#table.isStale = true;
    this.#att.tableChangeCount++;
    this.#cache.clear();
    this.#table = this.#createTable();
    this.#onServicesChanged();
  }

  #handleValue(handle: number, value: Bytes): void {
    const table = this.#table;
    const listener = table.listeners.get(handle);
    if (listener) listener(value);
    else table.earlyValues.bufferValue(handle, value);

    const matchesCache = handle === this.#cachedServiceChangedHandle && value.length === SERVICE_CHANGED_VALUE_BYTES;
    if (!matchesCache && handle !== this.#serviceChangedHandle) return;
    // The cached handle is trusted only once: new firmware may use it for a characteristic that notifies continuously.
    if (matchesCache) this.#cachedServiceChangedHandle = undefined;
    this.#replaceTable();
  }
}
