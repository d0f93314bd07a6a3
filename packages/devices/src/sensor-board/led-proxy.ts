import type { CallOptions, Characteristic, Gatt, ReadProxy, WriteProxy } from 'blueproxy';
import { ignoreErrorCodes } from '../call-helpers.ts';
import { ADVERTISED_SERVICES, led } from './profile.ts';

/**
 * A client for the LED of the Nano 33 BLE Sense board.
 *
 * ```ts
 * import type { CentralManagerProxy } from 'blueproxy';
 * import { LedProxy } from 'blueproxy/devices';
 *
 * declare const central: CentralManagerProxy;
 * await new LedProxy(await central.find({ services: LedProxy.services })).set(true);
 * ```
 */
export class LedProxy {
  /** The characteristics that this proxy uses, for `WebBluetoothTransport`. */
  static readonly profile: { readonly led: Characteristic<boolean, 'read' | 'write'> } = { led };
  /** The services that the board advertises, for a scan filter. */
  static readonly services: readonly string[] = ADVERTISED_SERVICES;

  readonly #led: ReadProxy<boolean> & WriteProxy<boolean>;

  /**
   * Creates the proxy without connecting.
   * @param gatt - A peripheral, or the `gatt` of a task.
   */
  constructor(gatt: Gatt) {
    this.#led = gatt.characteristic(led);
  }

  /**
   * Switches the LED, and resolves when the board has acknowledged the write.
   * @param on - True to switch it on.
   * @param options - Timeout and cancellation of the call.
   */
  set(on: boolean, options?: CallOptions): Promise<void> {
    return this.#led.write(on, options);
  }

  /**
   * Reads the state of the LED.
   * @param options - Timeout and cancellation of the call.
   * @returns True if it is on, or undefined with the original firmware, which does not report the state.
   */
  read(options?: CallOptions): Promise<boolean | undefined> {
    return ignoreErrorCodes(['not-permitted'], this.#led.read(options));
  }
}
