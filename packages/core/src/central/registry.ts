/** At least this many evictable peripherals, the most recently retained, stay retained for their cached values. */
const MIN_RETAINED_EVICTABLE_COUNT = 1024;
/** A sweep visits all retained peripherals, so one runs only after this many changes, which amortizes its cost. */
const CHANGES_PER_SWEEP = 1024;
/**
 * Without a `FinalizationRegistry`, dead references are pruned when the map has doubled and grown by this many entries.
 */
const PRUNE_MARGIN_COUNT = 1024;

/**
 * An identity map from ids to peripherals. Every peripheral is held weakly, so that devices with changing addresses use
 * no memory once the application has no reference to them. Those that are in use are also held strongly, in `retained`.
 *
 * Invariant: there is never more than one live object for an id. It is not an LRU cache, because a peripheral that is
 * not `isEvictable` stays retained however many there are.
 */
export class PeripheralRegistry<T extends { readonly isEvictable: boolean }> {
  /** In the order in which they were retained. */
  readonly retained = new Set<T>();
  #changesUntilSweep = CHANGES_PER_SWEEP;
  readonly #referencesById = new Map<string, Pick<WeakRef<T>, 'deref'>>();
  #pruneThreshold = PRUNE_MARGIN_COUNT;
  // Hermes may lack `FinalizationRegistry`, and some of its builds also lack `WeakRef`.
  readonly #finalizationRegistry =
    typeof FinalizationRegistry === 'function'
      ? new FinalizationRegistry<string>((id) => this.#deleteIfCollected(id))
      : undefined;
  readonly #createPeripheral: (id: string) => T;

  constructor(createPeripheral: (id: string) => T) {
    this.#createPeripheral = createPeripheral;
  }

  get(id: string): T | undefined {
    return this.#referencesById.get(id)?.deref();
  }

  getOrCreate(id: string): T {
    const existingPeripheral = this.get(id);
    if (existingPeripheral) return existingPeripheral;
    const peripheral = this.#createPeripheral(id);
    this.#referencesById.set(id, typeof WeakRef === 'function' ? new WeakRef(peripheral) : { deref: () => peripheral });
    if (this.#finalizationRegistry) this.#finalizationRegistry.register(peripheral, id);
    else this.#pruneIfDue();
    return peripheral;
  }

  /** Holds the peripheral strongly. */
  retain(peripheral: T): void {
    if (this.retained.has(peripheral)) return;
    this.#sweepIfDue();
    this.retained.add(peripheral);
  }

  /**
   * Called when the peripheral may have become evictable. With `hasNoState`, it has no cached values and is not kept.
   */
  release(peripheral: T, hasNoState: boolean): void {
    if (hasNoState) this.retained.delete(peripheral);
    else this.#sweepIfDue();
  }

  /** The id may belong to a new peripheral by the time that the old one is finalized. */
  #deleteIfCollected(id: string): void {
    if (!this.get(id)) this.#referencesById.delete(id);
  }

  #pruneIfDue(): void {
    if (this.#referencesById.size < this.#pruneThreshold) return;
    for (const id of [...this.#referencesById.keys()]) this.#deleteIfCollected(id);
    this.#pruneThreshold = 2 * this.#referencesById.size + PRUNE_MARGIN_COUNT;
  }

  /** Counts one change, and periodically stops retaining the oldest evictable peripherals. */
  #sweepIfDue(): void {
    this.#changesUntilSweep--;
    if (this.#changesUntilSweep > 0) return;
    this.#changesUntilSweep = CHANGES_PER_SWEEP;
    const evictable = [...this.retained].filter((peripheral) => peripheral.isEvictable);
    for (const peripheral of evictable.slice(0, -MIN_RETAINED_EVICTABLE_COUNT)) this.retained.delete(peripheral);
  }
}
