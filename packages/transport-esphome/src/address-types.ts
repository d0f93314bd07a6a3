import QuickLRU from 'quick-lru';
import { FIELD } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/**
 * The cache keeps at least this many addresses, and at most twice as many. It needs a bound because phones change their
 * address every few minutes.
 */
const CACHE_SIZE = 4096;
const MAX_ADDRESS = 0xffff_ffff_ffff;
const ADDRESS_TYPE_MASK = 0b11;

/** The address type of each device that a proxy has received. A connect request must include it. */
export class AddressTypeCache {
  readonly #typesByAddress = new QuickLRU<number, number>({ maxSize: CACHE_SIZE });

  get(address: number): number | undefined {
    return this.#typesByAddress.peek(address);
  }

  /** Stores the address type of an advertising report. Returns false if the report's address is invalid. */
  recordReport(report: Fields): boolean {
    const address = report.getNumber(FIELD.address);
    if (address < 1 || address > MAX_ADDRESS) return false;
    const addressType = report.getNumber(FIELD.report.addressType) & ADDRESS_TYPE_MASK;
    // `get` marks the entry as recently used without the allocation that `set` makes.
    if (this.#typesByAddress.get(address) !== addressType) this.#typesByAddress.set(address, addressType);
    return true;
  }
}
