import type { Characteristic, Gatt } from 'blueproxy';
import { NumericCharacteristicProxy } from '../numeric-characteristic-proxy.ts';
import { ADVERTISED_SERVICES, temperature } from './profile.ts';

/**
 * A client for the thermometer of the Nano 33 BLE Sense board. Values are integers in °C, sampled once per second.
 *
 * ```ts
 * import type { Gatt } from 'blueproxy';
 * import { TemperatureProxy } from 'blueproxy/devices';
 *
 * declare const board: Gatt;
 * for await (const celsius of await new TemperatureProxy(board).notifications()) console.log(celsius);
 * ```
 */
export class TemperatureProxy extends NumericCharacteristicProxy {
  /** The characteristics that this proxy uses, for `WebBluetoothTransport`. */
  static readonly profile: { readonly temperature: Characteristic<number, 'read' | 'notify'> } = { temperature };
  /** The services that the board advertises, for a scan filter. They do not include the thermometer's service. */
  static readonly services: readonly string[] = ADVERTISED_SERVICES;

  /**
   * Creates the proxy without connecting.
   * @param gatt - A peripheral, or the `gatt` of a task.
   */
  constructor(gatt: Gatt) {
    super(gatt.characteristic(temperature));
  }
}
