import { isDeepStrictEqual } from 'node:util';
import { shortUuid } from 'blueproxy/transport';
import type { SendRequest } from './att-client.ts';
import {
  type CharacteristicEntry,
  type HandleRange,
  PAGE_HEADER_BYTES,
  type ServiceEntry,
  findServiceRanges,
  listCharacteristics,
  listServices,
} from './discovery-procedures.ts';
import type { GattCache } from './gatt-cache.ts';

/**
 * Once a device has responded to Find By Type Value, the request is disabled only after this many consecutive link
 * losses during it, because a link can also be lost for unrelated reasons.
 */
const MAX_INTERRUPTED_SEARCH_COUNT = 3;

const MAX_HANDLE = 0xffff;

const filterByUuid = <Entry extends ServiceEntry>(entries: Entry[], uuid: string): Entry[] =>
  entries.filter((entry) => entry.uuid === uuid);

/** NimBLE lists its last service as ending at `MAX_HANDLE`, but gives the real end in a Find By Type Value Response. */
const isSameRange = (found: HandleRange, listed: HandleRange): boolean =>
  found.start === listed.start && (found.end === listed.end || (listed.end === MAX_HANDLE && found.end > found.start));

/** Returns the number of bytes that a characteristic occupies in a Read By Type Response. */
const getEntrySize = ({ uuid }: CharacteristicEntry): number => (shortUuid(uuid).length === 4 ? 7 : 21);

/** Returns the leading `entries` that fit in one Read By Type Response. */
function getFirstPage(entries: CharacteristicEntry[], mtu: number): CharacteristicEntry[] {
  const entrySize = getEntrySize(entries[0]!);
  const endIndex = entries.findIndex(
    (entry, index) => getEntrySize(entry) !== entrySize || (index + 1) * entrySize > mtu - PAGE_HEADER_BYTES,
  );
  return endIndex < 0 ? entries : entries.slice(0, endIndex);
}

/**
 * Discovers services and characteristics on one link. The cache only selects which handles to query: the device has
 * confirmed every returned entry on this link.
 */
export class Discovery {
  readonly #cache: GattCache;
  readonly #requestedUuids = new Set<string>();
  /** The first characteristics of each service, as far as they have been listed on this link. Keyed by start handle. */
  readonly #leadingCharacteristics = new Map<number, CharacteristicEntry[]>();
  /** Each repeats one procedure, and resolves with whether the result is unchanged. Keyed as in `runProcedure`. */
  readonly #checks = new Map<string, (sendRequest: SendRequest) => Promise<boolean>>();
  readonly #onResult: () => void;
  /** All primary services, if they have been listed on this link. */
  allServices?: ServiceEntry[];

  /** @param onResult - Called when a procedure has completed. */
  constructor(cache: GattCache, onResult: () => void) {
    this.#cache = cache;
    this.#onResult = onResult;
  }

  /**
   * Runs a discovery procedure, and records its result for `isUnchanged`.
   * @param key - Identifies the procedure and its arguments.
   */
  async runProcedure<T>(
    key: string,
    sendRequest: SendRequest,
    procedure: (sendRequest: SendRequest) => Promise<T>,
  ): Promise<T> {
    const result = await procedure(sendRequest);
    if (result && !this.#checks.has(key)) {
      this.#checks.set(key, async (send) => isDeepStrictEqual(await procedure(send), result));
    }
    this.#onResult();
    return result;
  }

  /** Repeats every procedure that has run so far, and resolves with whether all the results are the same. */
  async isUnchanged(sendRequest: SendRequest): Promise<boolean> {
    for (const check of this.#checks.values()) {
      if (!(await check(sendRequest))) return false;
    }
    return true;
  }

  /**
   * Returns the primary services with `uuid`, or all of them. The core repeats a call only when it did not find an
   * attribute, so a repeated call queries the device again.
   */
  async discoverServices(sendRequest: SendRequest, uuid?: string): Promise<ServiceEntry[]> {
    if (!uuid) return this.#listAllServices(sendRequest);
    const isRepeatedCall = this.#requestedUuids.has(uuid);
    this.#requestedUuids.add(uuid);
    const knownServices = isRepeatedCall ? [] : filterByUuid(this.allServices ?? this.#cache.services ?? [], uuid);
    if (knownServices.length > 0) {
      const services = this.allServices ? knownServices : await this.verifyServices(sendRequest, uuid, knownServices);
      if (services) return services;
    }
    return filterByUuid(await this.#listAllServices(sendRequest), uuid);
  }

  /** Checks with one request that the services with `uuid` have the handle ranges of `expected`, and if so returns them. */
  async verifyServices(
    sendRequest: SendRequest,
    uuid: string,
    expected: ServiceEntry[],
  ): Promise<ServiceEntry[] | undefined> {
    if (this.#cache.remainingUuidSearchCount === 0) return undefined;
    // Decrement first, because the request throws if the device disconnects.
    this.#cache.remainingUuidSearchCount--;
    const ranges = await this.runProcedure(`service ${uuid}`, sendRequest, (send) => findServiceRanges(send, uuid));
    this.#cache.remainingUuidSearchCount = ranges ? MAX_INTERRUPTED_SEARCH_COUNT : 0;
    const isCurrent =
      ranges?.length === expected.length && ranges.every((range, index) => isSameRange(range, expected[index]!));
    return isCurrent ? ranges.map((range) => ({ ...range, uuid })) : undefined;
  }

  async discoverCharacteristics(sendRequest: SendRequest, service: ServiceEntry): Promise<CharacteristicEntry[]> {
    const entries = await this.#listCharacteristics(sendRequest, service);
    this.#cache.setCharacteristics(service, entries);
    return entries;
  }

  /**
   * Lists the characteristics of `service` up to the cached handle of the requested one, and returns it if it is among
   * them. Every list starts at the first handle, because an inserted duplicate of `uuid` changes what `index` selects.
   */
  async findCharacteristic(
    sendRequest: SendRequest,
    mtu: number,
    service: ServiceEntry,
    { uuid, index }: { uuid: string; index: number },
  ): Promise<CharacteristicEntry | undefined> {
    const cachedEntries = this.#cache.getCharacteristics(service);
    const cached = filterByUuid(cachedEntries, uuid)[index];
    const entries = this.#leadingCharacteristics.get(service.start) ?? [];
    const start = entries.at(-1)?.valueHandle ?? service.start;
    if (cached && cached.start > start && !filterByUuid(entries, uuid)[index]) {
      // Fill the response with the following characteristics, which are often used next.
      const firstPage = getFirstPage(
        cachedEntries.filter((entry) => entry.start > start),
        mtu,
      );
      const end = Math.min(Math.max(cached.start, firstPage.at(-1)!.start) + 1, service.end);
      entries.push(...(await this.#listCharacteristics(sendRequest, { start, end })));
      this.#leadingCharacteristics.set(service.start, entries);
    }
    const entry = filterByUuid(entries, uuid)[index];
    // Descriptors are not cached. Their discovery stops at the next declaration, so `end` may be the service's.
    return entry && { ...entry, end: service.end };
  }

  #listCharacteristics(sendRequest: SendRequest, range: HandleRange): Promise<CharacteristicEntry[]> {
    const key = `characteristics ${range.start}-${range.end}`;
    return this.runProcedure(key, sendRequest, (send) => listCharacteristics(send, range));
  }

  async #listAllServices(sendRequest: SendRequest): Promise<ServiceEntry[]> {
    this.allServices = await this.runProcedure('services', sendRequest, listServices);
    this.#cache.setServices(this.allServices);
    return this.allServices;
  }
}
