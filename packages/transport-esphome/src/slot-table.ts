import type { SlotOccupant } from 'blueproxy';
import type { ApiConnection } from './api-connection.ts';
import { LINK_MISSING_REASON, Slot } from './slot.ts';
import { FIELD, MESSAGE, NOT_CONNECTED_ERROR, REQUEST_TYPE, formatAddress } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/** Far more than a proxy has. It bounds the memory that a faulty proxy can consume. */
const MAX_SLOT_COUNT = 64;
const UNUSED_HANDLE = 0xffff;

const clampCount = (count: number, max: number): number => Math.max(0, Math.min(count, max));

/**
 * Tracks the connection slots of a proxy. The client must count them itself, because a full proxy rejects a connect
 * request with the same message that reports a normal disconnect.
 */
export class SlotTable {
  /** The total number of slots. Undefined until the proxy has reported it. */
  limit?: number;
  reportedFreeCount = 0;
  readonly #api: ApiConnection;
  readonly #slotsByAddress = new Map<number, Slot>();
  /** The number of slots that are occupied without a request from this client, such as the previous owner's links. */
  #foreignCount = 0;
  /** The addresses that occupy slots, if the last `slotsResponse` listed them all. */
  #reportedAddresses?: number[];

  constructor(api: ApiConnection) {
    this.#api = api;
  }

  /** The lower of the proxy's count and the local count, which includes requests that the proxy has not seen yet. */
  get freeCount(): number {
    const localFreeCount = (this.limit ?? 0) - this.#foreignCount - this.#slotsByAddress.size;
    return clampCount(localFreeCount, this.reportedFreeCount);
  }

  /** The slots that this client is using or closing. */
  get localSlots(): Slot[] {
    return [...this.#slotsByAddress.values()];
  }

  get(address: number): Slot | undefined {
    return this.#slotsByAddress.get(address);
  }

  listOccupants(): SlotOccupant[] {
    return this.localSlots.map(({ address, isInUse, released }) => ({
      id: formatAddress(address),
      released: isInUse ? undefined : released,
    }));
  }

  /** Returns whether the last `slotsResponse` shows a used slot that none of `addresses` accounts for. */
  hasOccupantOtherThan(addresses: readonly number[]): boolean {
    const usedCount = this.limit! - this.reportedFreeCount;
    return this.#reportedAddresses?.some((address) => !addresses.includes(address)) ?? usedCount > addresses.length;
  }

  /** Resolves when every link that the proxy no longer has was terminated, even if the report of its loss was dropped. */
  async detectLostLinks(): Promise<void> {
    this.#api.send(MESSAGE.slotsRequest);
    await this.#api.ping();
    // The slot counts may have caused probes.
    if (!this.#reportedAddresses) await this.#api.ping();
  }

  /** Sends a connect request, and returns the slot that it occupies. */
  startConnect(address: number, addressType: number): Slot {
    // The proxy would otherwise list the attribute table from its flash, without checking that it is still the device's.
    this.#api.sendDeviceRequest(address, REQUEST_TYPE.clearCache);
    this.#api.send(MESSAGE.deviceRequest, {
      [FIELD.address]: address,
      [FIELD.deviceRequest.type]: REQUEST_TYPE.connect,
      [FIELD.deviceRequest.hasAddressType]: true,
      [FIELD.deviceRequest.addressType]: addressType,
    });
    return this.#addSlot(address);
  }

  /** Handles a `slotsResponse`. Every client gets one on request, whether it is the owner or not. */
  handleSlotCounts(fields: Fields): void {
    this.limit = clampCount(fields.getNumber(FIELD.slotsResponse.limit), MAX_SLOT_COUNT);
    this.reportedFreeCount = clampCount(fields.getNumber(FIELD.slotsResponse.free), this.limit);
    const usedCount = this.limit - this.reportedFreeCount;
    const addresses = fields.getUint64List(FIELD.slotsResponse.addresses).map(Number).filter(Boolean);
    // Old firmware lists no addresses.
    this.#reportedAddresses = addresses.length === usedCount ? addresses : undefined;

    // Without a list, a used slot that is not accounted for may belong to any link that the proxy is still closing.
    const hasUnaccountedSlot = usedCount > this.#countActiveSlots() + this.#foreignCount;
    const isOccupiedByDefault = hasUnaccountedSlot ? true : undefined;
    for (const slot of this.localSlots) {
      slot.handleSlotCounts(this.#reportedAddresses?.includes(slot.address) ?? isOccupiedByDefault);
    }
    this.#foreignCount = Math.max(0, usedCount - this.#countActiveSlots());
    this.#probeForLostLinks(usedCount);
  }

  /** Links can outlive a change of owner. Only the owner may call this, because it would end another client's links. */
  closeForeignLinks(): void {
    for (const address of this.#reportedAddresses?.splice(0) ?? []) this.#closeIfForeign(address);
  }

  /** Routes a message about a device to that device's slot. */
  handleDeviceMessage(id: number, fields: Fields): void {
    const address = fields.getNumber(FIELD.address);
    const slot = this.#slotsByAddress.get(address);
    if (id === MESSAGE.connectionResponse) {
      const field = FIELD.connectionResponse;
      const isConnected = fields.getBoolean(field.isConnected);
      if (slot) slot.handleConnectionState(isConnected, fields.getNumber(field.mtu), fields.getInt32(field.error));
      else if (isConnected) this.#closeIfForeign(address);
    } else if (slot && id === MESSAGE.clearCacheResponse) {
      slot.hasCacheClearingFailed = !fields.getBoolean(FIELD.pairResponse.isSuccess);
    } else if (slot?.state === 'connected') {
      const isProbeError = id === MESSAGE.gattError && fields.getNumber(FIELD.handle) === UNUSED_HANDLE;
      const isLinkMissing = isProbeError && fields.getInt32(FIELD.gattError.error) === NOT_CONNECTED_ERROR;
      if (isLinkMissing) slot.terminate(LINK_MISSING_REASON);
      else slot.owner?.onMessage(id, fields);
    }
  }

  /** Frees all slots at once, because the proxy is unreachable or has another owner. */
  abandonAll(reason: string): void {
    this.reportedFreeCount = 0;
    for (const slot of this.localSlots) slot.abandon(reason);
  }

  #countActiveSlots(): number {
    return this.localSlots.filter((slot) => !slot.isReportedDisconnected).length;
  }

  /**
   * If there are more links than used slots, the report of a link loss was dropped. Each link then gets a request that
   * causes no Bluetooth traffic, and the proxy responds with `NOT_CONNECTED_ERROR` for the one that is lost.
   */
  #probeForLostLinks(usedCount: number): void {
    const connectedSlots = this.localSlots.filter((slot) => slot.state === 'connected');
    if (connectedSlots.length <= usedCount) return;
    for (const { address } of connectedSlots) {
      this.#api.send(MESSAGE.notifyRequest, { [FIELD.address]: address, [FIELD.handle]: UNUSED_HANDLE });
    }
  }

  /** Adopts a foreign link as a local slot, in order to close it. */
  #closeIfForeign(address: number): void {
    if (this.#slotsByAddress.has(address) || this.#slotsByAddress.size >= MAX_SLOT_COUNT) return;
    this.#foreignCount = Math.max(0, this.#foreignCount - 1);
    void this.#addSlot(address).release();
  }

  #addSlot(address: number): Slot {
    const slot = new Slot(address, this.#api, () => this.#slotsByAddress.delete(address));
    this.#slotsByAddress.set(address, slot);
    return slot;
  }
}
