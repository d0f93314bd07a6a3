import { MESSAGE, NOT_CONNECTED_ERROR, REQUEST_TYPE } from '../../src/wire/messages.ts';
import { type Body, type Fields, encodeVarint } from '../../src/wire/protobuf.ts';
import type { AttributeTable, SimulatedDevice } from './device.ts';
import { GattLink, type LinkHost } from './gatt-link.ts';

const REASON_TERMINATED_BY_PROXY = 22;
const REASON_GENERAL_FAILURE = 133;
const REASON_ATTEMPT_CANCELLED = 256;
const ERROR_PAIRING_REJECTED = 82;
const POLL_INTERVAL_MS = 20;
const DUPLICATE_REPORT_DELAY_MS = 2;

export interface StackHost extends LinkHost {
  readonly hasOwner: boolean;
  findDeviceInRange(address: number): SimulatedDevice | undefined;
}

interface Connection {
  readonly address: number;
  readonly addressType: number;
  readonly skipsDiscovery: boolean;
  state: 'queued' | 'connecting' | 'connected' | 'closing';
  link?: GattLink;
  timer?: NodeJS.Timeout;
}

/** A proxy's connection slots. It handles the requests that concern a device. */
export class BluetoothStack {
  /** The occupied slots, by address. */
  readonly connections = new Map<number, Connection>();
  /** By address. These and the bonds are in flash, so they survive a restart. */
  readonly cachedTables = new Map<number, AttributeTable>();
  readonly bonds = new Set<number>();
  /** The error codes with which the next attempts fail. */
  readonly injectedFailures: number[] = [];
  /** The last requested minimum interval, maximum interval, latency and supervision timeout. */
  linkParameters?: number[];
  readonly #host: StackHost;

  constructor(host: StackHost) {
    this.#host = host;
  }

  /** Scanning is paused while this is true. */
  get isConnecting(): boolean {
    return this.connections.values().some(({ state }) => state === 'connecting');
  }

  /** The body of a `slotsResponse`. */
  get slotCounts(): Body {
    const { slots, isOldFirmware } = this.#host.settings;
    const addresses = [...this.connections.keys()];
    // A client must accept both encodings of the list, so it is packed if its length is even.
    const addressList = addresses.length % 2 ? addresses : Uint8Array.from(addresses.flatMap(encodeVarint));
    return { 1: slots - addresses.length, 2: slots, 3: isOldFirmware ? undefined : addressList };
  }

  handleRequest(id: number, fields: Fields): void {
    const address = fields.getNumber(1);
    const connection = this.connections.get(address);
    const link = connection?.state === 'connected' ? connection.link : undefined;
    if (id === MESSAGE.deviceRequest) {
      this.#handleDeviceRequest(address, fields, link);
    } else if (id === MESSAGE.linkParametersRequest) {
      this.linkParameters = [2, 3, 4, 5].map((fieldNumber) => fields.getNumber(fieldNumber));
      this.#host.sendToOwner(MESSAGE.linkParametersResponse, { 1: address, 2: link ? 0 : NOT_CONNECTED_ERROR });
    } else if (link) {
      link.handleRequest(id, fields);
    } else {
      this.#host.sendToOwner(MESSAGE.gattError, { 1: address, 2: fields.getNumber(2), 3: NOT_CONNECTED_ERROR });
    }
  }

  disconnectAll(): void {
    for (const connection of [...this.connections.values()]) this.#disconnect(connection);
  }

  powerOff(): void {
    for (const { timer, link } of this.connections.values()) {
      clearTimeout(timer);
      link?.close();
    }
    this.connections.clear();
  }

  #handleDeviceRequest(address: number, fields: Fields, link?: GattLink): void {
    const host = this.#host;
    const connection = this.connections.get(address);
    switch (fields.getNumber(2)) {
      case REQUEST_TYPE.connect:
      case REQUEST_TYPE.connectCached:
        return this.#handleConnectRequest(address, fields);
      case REQUEST_TYPE.disconnect:
        if (connection) return this.#disconnect(connection);
        this.#sendDisconnected(address);
        return this.#sendSlotCounts();
      case REQUEST_TYPE.pair:
        if (!link) return;
        link.isEncrypted = !link.device.options.requiresPasskey;
        if (!link.isEncrypted) return host.sendToOwner(MESSAGE.pairResponse, { 1: address, 3: ERROR_PAIRING_REJECTED });
        this.bonds.add(address);
        return host.sendToOwner(MESSAGE.pairResponse, { 1: address, 2: true });
      case REQUEST_TYPE.unpair: {
        const responseId = host.settings.isOldFirmware ? MESSAGE.pairResponse : MESSAGE.unpairResponse;
        this.bonds.delete(address);
        return host.sendToOwner(responseId, { 1: address, 2: true });
      }
      case REQUEST_TYPE.clearCache:
        if (!host.settings.canClearCache) return host.sendToOwner(MESSAGE.clearCacheResponse, { 1: address, 3: -1 });
        this.cachedTables.delete(address);
        return host.sendToOwner(MESSAGE.clearCacheResponse, { 1: address, 2: true });
    }
  }

  #handleConnectRequest(address: number, fields: Fields): void {
    const { isOldFirmware, slots } = this.#host.settings;
    const existingConnection = this.connections.get(address);
    if (existingConnection?.state === 'connected') {
      this.#sendConnected(address, isOldFirmware ? 0 : existingConnection.link!.device.mtu);
      return this.#sendSlotCounts();
    }
    if (existingConnection) return;
    const isAddressTypeMissing = !isOldFirmware && !fields.getBoolean(3);
    if (this.connections.size >= slots || isAddressTypeMissing) return this.#sendDisconnected(address);
    const skipsDiscovery = fields.getNumber(2) === REQUEST_TYPE.connectCached;
    this.connections.set(address, { address, addressType: fields.getNumber(4), skipsDiscovery, state: 'queued' });
    this.#sendSlotCounts();
    this.#startNextAttempt();
  }

  /** Attempts run one at a time, and cannot be cancelled. */
  #startNextAttempt(): void {
    const connection = this.connections.values().find(({ state }) => state === 'queued');
    if (!connection || this.isConnecting) return;
    const { attemptTimeoutMs, linkDelayMs } = this.#host.settings;
    const deadline = performance.now() + attemptTimeoutMs;
    const injectedFailure = this.injectedFailures.shift();
    const pollDevice = (): void => {
      const device = this.#host.findDeviceInRange(connection.address);
      const isConnectable = device?.isAdvertising && device.addressType === connection.addressType;
      if (injectedFailure !== undefined) this.#failAttempt(connection, injectedFailure);
      else if (isConnectable) this.#establishLink(connection, device);
      else if (performance.now() >= deadline) this.#failAttempt(connection, REASON_ATTEMPT_CANCELLED);
      else connection.timer = setTimeout(pollDevice, POLL_INTERVAL_MS);
    };
    connection.state = 'connecting';
    connection.timer = setTimeout(pollDevice, linkDelayMs);
  }

  #establishLink(connection: Connection, device: SimulatedDevice): void {
    const { address, skipsDiscovery } = connection;
    const isCached = this.#host.settings.cachesServices && this.cachedTables.has(address);
    if (!skipsDiscovery && !isCached) this.cachedTables.set(address, device.table);
    const table = skipsDiscovery ? undefined : this.cachedTables.get(address);
    connection.state = 'connected';
    connection.link = new GattLink(this.#host, device, table, (reason) => this.#endConnection(connection, reason));
    this.#sendConnected(address, skipsDiscovery ? 23 : device.mtu);
    this.#sendSlotCounts();
    this.#startNextAttempt();
  }

  /** Both firmwares report a failed attempt twice. */
  #failAttempt(connection: Connection, reason: number): void {
    this.#endConnection(connection, reason, REASON_GENERAL_FAILURE);
    if (!this.#host.settings.isOldFirmware) return;
    setTimeout(() => this.#sendDisconnected(connection.address, REASON_GENERAL_FAILURE), DUPLICATE_REPORT_DELAY_MS);
  }

  #disconnect(connection: Connection): void {
    const { isOldFirmware, linkDelayMs } = this.#host.settings;
    if (connection.state === 'queued') {
      // Old firmware sends no response.
      if (isOldFirmware) this.connections.delete(connection.address);
      else this.#freeSlot(connection, 0);
    } else if (connection.state === 'connected') {
      connection.state = 'closing';
      connection.link!.close();
      connection.timer = setTimeout(() => this.#endConnection(connection, REASON_TERMINATED_BY_PROXY), linkDelayMs);
    } else if (connection.state === 'connecting' && !this.#host.hasOwner) {
      // Without an owner, the firmware retries in each iteration of its main loop, so a resulting link is closed.
      setTimeout(() => {
        if (this.connections.has(connection.address) && !this.#host.hasOwner) this.#disconnect(connection);
      }, POLL_INTERVAL_MS).unref();
    }
  }

  /** New firmware reports the end at once, and again with `secondReason` when its stack has freed the slot. */
  #endConnection(connection: Connection, reason: number, secondReason = reason): void {
    const { isOldFirmware, linkDelayMs } = this.#host.settings;
    clearTimeout(connection.timer);
    connection.link?.failPendingRequest();
    connection.link?.close();
    connection.state = 'closing';
    if (isOldFirmware) return this.#freeSlot(connection, reason);
    this.#sendDisconnected(connection.address, reason);
    connection.timer = setTimeout(() => this.#freeSlot(connection, secondReason), linkDelayMs);
  }

  #freeSlot({ address }: Connection, reason: number): void {
    this.connections.delete(address);
    this.#sendDisconnected(address, reason);
    this.#sendSlotCounts();
    this.#startNextAttempt();
  }

  #sendConnected(address: number, mtu: number): void {
    this.#host.sendToOwner(MESSAGE.connectionResponse, { 1: address, 2: true, 3: mtu });
  }

  #sendDisconnected(address: number, reason = 0): void {
    this.#host.sendToOwner(MESSAGE.connectionResponse, { 1: address, 4: reason });
  }

  #sendSlotCounts(): void {
    this.#host.sendToOwner(MESSAGE.slotsResponse, this.slotCounts);
  }
}
