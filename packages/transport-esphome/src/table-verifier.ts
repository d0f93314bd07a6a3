import { startTimer } from 'blueproxy/transport';
import { uuid } from 'blueproxy';
import { STALE_TABLE_REASON } from './link-errors.ts';
import type { LinkRequests } from './link-requests.ts';
import type { Slot } from './slot.ts';

/** How long a discovered or verified handle is used without another verification. */
const VERIFICATION_LIFETIME_MS = 1000;
/** In a characteristic declaration, the properties and the value handle precede the UUID. */
const CHARACTERISTIC_UUID_OFFSET = 3;

/** A characteristic as the proxy has listed it. */
export interface ListedCharacteristic {
  readonly handle: number;
  readonly uuid: string;
  readonly service: { readonly handle: number; readonly uuid: string };
}

/**
 * Detects that a device's attribute table differs from the one that the proxy has listed, and then ends the link, because
 * only a new link repeats the discovery. ESP-IDF consumes Service Changed, so the declarations are read instead.
 */
export class TableVerifier {
  readonly #requests: LinkRequests;
  readonly #slot: Slot;
  readonly #discoveredAt: number;
  readonly #verificationTimes = new Map<ListedCharacteristic, number>();
  readonly #countsByUuid = new Map<string, number>();
  #isStale = false;

  /** @param isTableCached - Whether the proxy may have listed a table from its flash. */
  constructor(requests: LinkRequests, slot: Slot, isTableCached: boolean) {
    this.#requests = requests;
    this.#slot = slot;
    this.#discoveredAt = isTableCached ? -Infinity : performance.now();
  }

  register(characteristic: ListedCharacteristic): void {
    this.#countsByUuid.set(characteristic.uuid, (this.#countsByUuid.get(characteristic.uuid) ?? 0) + 1);
  }

  /** Ends the link before the next request, but after the call that found the table stale has settled with its result. */
  markStale(): void {
    this.#isStale = true;
    startTimer(0, () => this.#slot.terminate(STALE_TABLE_REASON));
  }

  /** Must be awaited before each request to `characteristic` or to one of its descriptors. */
  async verify(characteristic: ListedCharacteristic): Promise<void> {
    const verifiedAt = this.#verificationTimes.get(characteristic) ?? this.#discoveredAt;
    if (!this.#isStale && performance.now() - verifiedAt < VERIFICATION_LIFETIME_MS) return;
    if (this.#isStale || !(await this.#matchesDevice(characteristic))) return this.#slot.terminate(STALE_TABLE_REASON);
    this.#verificationTimes.set(characteristic, performance.now());
  }

  async #matchesDevice({ handle, uuid: expectedUuid, service }: ListedCharacteristic): Promise<boolean> {
    if (!(await this.#matchesDeclaration(handle - 1, CHARACTERISTIC_UUID_OFFSET, expectedUuid))) return false;
    return this.#countsByUuid.get(expectedUuid) === 1 || this.#matchesDeclaration(service.handle, 0, service.uuid);
  }

  /** A rejected read is no mismatch, because a device may leave a gap between a declaration and its value. */
  async #matchesDeclaration(handle: number, uuidOffset: number, expectedUuid: string): Promise<boolean> {
    const declaration = await this.#requests.readDeclaration(handle);
    if (!declaration) return true;
    const uuidBytes = Uint8Array.from(declaration.subarray(uuidOffset)).reverse();
    return [2, 16].includes(uuidBytes.length) && uuid(uuidBytes.toHex()) === expectedUuid;
  }
}
