import type { CallOptions, Gatt, NotifyProxy, ReadProxy } from 'blueproxy';
import { createInvalidArgumentError } from '../arguments.ts';
import { shareTimeout, withMaybeSent, ignoreErrorCodes } from '../call-helpers.ts';
import { BatteryProxy } from './battery-proxy.ts';
import { ADVERTISED_SERVICES, BLACK, CHANNELS, type RgbColor, type RgbLedProfile, profile } from './profile.ts';

/** Returns the defined levels of `color`. Throws if any is invalid, so that none of them is sent. */
function extractLevels(color: Partial<RgbColor>): Partial<RgbColor> {
  const channels = CHANNELS.filter((name) => color?.[name] !== undefined);
  if (channels.length === 0) throw createInvalidArgumentError('color must have at least one of red, green or blue');
  const levels = Object.fromEntries(channels.map((name) => [name, color[name]]));
  // Called for its validation only.
  profile.color.codec.encode({ ...BLACK, ...levels });
  return levels;
}

const hasAllChannels = (levels: Partial<RgbColor>): levels is RgbColor => CHANNELS.every((name) => name in levels);

// The pending write of the `color` characteristic for each device, shared by all proxies. A `latestOnly` write takes
// the queue position of the write that it replaces, so writes of `color` and of a single level could be reordered. To
// prevent that, single levels are merged into the pending colour while there is one.
const pendingColors = /* @__PURE__ */ new WeakMap<Gatt, RgbColor>();

/**
 * A client for the Particle RGB light.
 *
 * ```ts
 * import type { CentralManagerProxy } from 'blueproxy';
 * import { RgbLedProxy } from 'blueproxy/devices';
 *
 * declare const central: CentralManagerProxy;
 * const light = new RgbLedProxy(await central.find({ services: RgbLedProxy.services }));
 * await light.set({ red: 255, green: 128, blue: 0 });
 * console.log(await light.battery.read());
 * ```
 */
export class RgbLedProxy {
  /** The characteristics that this proxy uses, for `WebBluetoothTransport`. */
  static readonly profile: RgbLedProfile = profile;
  /** The services that the light advertises, for a scan filter. */
  static readonly services: readonly string[] = ADVERTISED_SERVICES;

  /**
   * Battery level in percent, notified every 10 s. With the original firmware, `read` waits for the next notification,
   * by default for up to 25 s.
   */
  readonly battery: ReadProxy<number> & NotifyProxy<number>;

  readonly #gatt: Gatt;

  /**
   * Creates the proxy without connecting.
   * @param gatt - A peripheral, or the `gatt` of a task.
   */
  constructor(gatt: Gatt) {
    this.#gatt = gatt;
    this.battery = new BatteryProxy(gatt.characteristic(profile.battery));
  }

  /**
   * Sets one or more levels. A level that is still queued is replaced by the newer one, so frequent calls build no
   * backlog. If the firmware supports it, all three levels are sent in one write. The light does not acknowledge
   * writes, so the promise resolves once they have been sent.
   * @param color - The levels to change, each an integer from 0 to 255.
   * @param options - Timeout and cancellation of the entire call.
   * @throws BleError `invalid-argument` if `color` has no level, or `encode-failed` if a level is invalid. Nothing is
   * sent in either case.
   */
  async set(color: Partial<RgbColor>, options?: CallOptions): Promise<void> {
    const levels = extractLevels(color);
    const getRemainingOptions = shareTimeout(options);
    const supportsColor = await this.#hasColorCharacteristic(options, false);
    const merged = { ...pendingColors.get(this.#gatt), ...levels };
    if (supportsColor && hasAllChannels(merged)) await this.#writeColor(merged, getRemainingOptions());
    else await this.#writeLevels(levels, getRemainingOptions());
  }

  /**
   * Reads the current colour.
   * @param options - Timeout and cancellation of the entire call.
   * @returns The colour, or undefined with the original firmware, which does not report it.
   */
  async read(options?: CallOptions): Promise<RgbColor | undefined> {
    const getRemainingOptions = shareTimeout(options);
    await this.#hasColorCharacteristic(options);
    return ignoreErrorCodes(
      ['characteristic-not-found'],
      this.#gatt.characteristic(profile.color).read(getRemainingOptions()),
    );
  }

  /** Both `set` and `read` await this first, so that their operations are queued in call order. */
  #hasColorCharacteristic(options?: CallOptions, maybeSent?: boolean): Promise<boolean> {
    return this.#gatt.has(profile.color, options).catch((error) => Promise.reject(withMaybeSent(error, maybeSent)));
  }

  async #writeColor(color: RgbColor, options: CallOptions): Promise<void> {
    pendingColors.set(this.#gatt, color);
    try {
      await this.#gatt.characteristic(profile.color).write(color, { ...options, latestOnly: true });
    } finally {
      if (pendingColors.get(this.#gatt) === color) pendingColors.delete(this.#gatt);
    }
  }

  async #writeLevels(levels: Partial<RgbColor>, options: CallOptions): Promise<void> {
    const writes = CHANNELS.filter((name) => name in levels).map((name) =>
      this.#gatt.characteristic(profile[name]).write(levels[name]!, { ...options, latestOnly: true }),
    );
    const results = await Promise.allSettled(writes);
    const failure = results.find((result) => result.status === 'rejected');
    const maybeSent = results.some((result) => result.status === 'fulfilled' || result.reason.maybeSent);
    if (failure) throw withMaybeSent(failure.reason, maybeSent);
  }
}
