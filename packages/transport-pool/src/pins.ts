// Records which devices must connect through one particular adapter. A device is pinned either explicitly, by
// `PoolTransport.pin`, or by a bond, whose keys exist only on the adapter that paired. An explicit pin takes precedence.
import { BleError } from 'blueproxy';
import type { Adapter } from './adapter.ts';
import { resolveWithinTimeout } from './with-timeout.ts';

const ERROR_CODES_BY_STATE = {
  unknown: 'adapter-unavailable',
  unsupported: 'adapter-unavailable',
  unauthorized: 'permission-denied',
  poweredOff: 'adapter-off',
} as const;

export class Pins {
  /** The application's pins, by device id. */
  readonly explicitPins = new Map<string, Adapter>();
  /** The adapter that is known to store each device's bond, by device id. */
  readonly bondPins = new Map<string, Adapter>();
  readonly #adapters: readonly Adapter[];

  constructor(adapters: readonly Adapter[]) {
    this.#adapters = adapters;
  }

  getPinnedAdapter(id: string): Adapter | undefined {
    return this.explicitPins.get(id) ?? this.bondPins.get(id);
  }

  /** Pins the device to an adapter that reports a bond, which may predate this process. It never rejects. */
  async pinToBond(id: string): Promise<void> {
    const adapters = this.#adapters.filter(({ isPoweredOn, transport }) => isPoweredOn && transport.isPaired);
    await Promise.allSettled(adapters.map((adapter) => this.#queryBond(adapter, id)));
  }

  /**
   * Queries the pinned adapter or, if there is none, all adapters that store bonds, and updates `bondPins`.
   * @throws If no adapter reports a bond and one cannot be queried: its error, preferably that of a failed query.
   */
  async isPaired(id: string): Promise<boolean> {
    const pinnedAdapter = this.getPinnedAdapter(id);
    const candidates = pinnedAdapter ? [pinnedAdapter] : this.#adapters;
    const errors: BleError[] = [];
    const queries = candidates
      .filter(({ transport }) => transport.isPaired ?? transport.unpair)
      .map(async (adapter) => {
        try {
          await checkPoweredOn(adapter);
          return await this.#queryBond(adapter, id);
        } catch (error) {
          errors.push(adapter.annotateError(error, 'refused'));
          return false;
        }
      });
    if ((await Promise.all(queries)).includes(true)) return true;
    if (errors.length === 0) return false;
    throw errors.find(({ code, reason }) => code !== 'unsupported' && reason !== 'bond-unknown') ?? errors[0];
  }

  /**
   * Removes the bond from the adapters that the device is pinned to or, if there are none, from all that can unpair.
   * @throws If one of them fails or is not powered on. The others have then still removed their bond.
   */
  async unpair(id: string, signal: AbortSignal): Promise<void> {
    const pins = new Set([this.bondPins.get(id), this.explicitPins.get(id)]);
    const pinnedAdapters = [...pins].filter((adapter) => adapter !== undefined);
    const capableAdapters = this.#adapters.filter(({ transport }) => transport.unpair);
    const targets = pinnedAdapters.length > 0 ? pinnedAdapters : capableAdapters;
    const results = await Promise.all(targets.map((adapter) => tryRemoveBond(adapter, id, signal)));
    const errors = results.filter((error) => error !== undefined);
    // An adapter that does not support pairing has no bond, so its error counts only if no adapter succeeded.
    const haveAllFailed = errors.length === targets.length;
    const error = haveAllFailed ? errors[0] : errors.find(({ code }) => code !== 'unsupported');
    if (error) throw error;
    this.bondPins.delete(id);
  }

  /** Updates `bondPins` as soon as this adapter responds, because a connect request does not wait for slow adapters. */
  async #queryBond(adapter: Adapter, id: string): Promise<boolean> {
    if (!adapter.transport.isPaired)
      throw new BleError('unsupported', 'The adapter cannot report whether it has a bond');
    const hasBond = await adapter.transport.isPaired(id);
    if (hasBond && !this.bondPins.has(id)) this.bondPins.set(id, adapter);
    if (!hasBond && this.bondPins.get(id) === adapter) this.bondPins.delete(id);
    return hasBond;
  }
}

/** Waits briefly for an adapter that is starting, and rejects unless it is powered on. */
async function checkPoweredOn(adapter: Adapter): Promise<void> {
  if (adapter.isStarting) await resolveWithinTimeout(adapter.startup);
  const { state, stateHint } = adapter;
  if (state === 'poweredOn') return;
  const message = `The state of an adapter that may have a bond with the device is ${state}`;
  throw new BleError(ERROR_CODES_BY_STATE[state], message, { reason: 'bond-unknown', hint: stateHint });
}

/** Resolves with the error on failure, and with `undefined` on success. */
async function tryRemoveBond(adapter: Adapter, id: string, signal: AbortSignal): Promise<BleError | undefined> {
  try {
    if (!adapter.transport.unpair) throw new BleError('unsupported', 'The adapter cannot remove a bond');
    await checkPoweredOn(adapter);
    await adapter.transport.unpair(id, signal);
    return undefined;
  } catch (error) {
    return adapter.annotateError(error, 'refused');
  }
}
