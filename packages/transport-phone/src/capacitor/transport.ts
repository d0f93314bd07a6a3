import { invalid } from 'blueproxy/transport';
import { type PhoneOptions, PhoneTransport } from '../shared/phone-transport.ts';
import { CapacitorDriver } from './driver.ts';
import type { BluetoothLeLike } from './library.ts';

/**
 * A transport for a Capacitor app on Android or iOS, through `@capacitor-community/bluetooth-le` 8:
 * `new CapacitorTransport(BluetoothLe)`. The first call that needs the adapter requests the permissions.
 */
export class CapacitorTransport extends PhoneTransport {
  /**
   * @param plugin - The plug-in's `BluetoothLe` export. `BleClient` is not accepted, because it has one queue for all devices.
   * @param options - The permission and scan options.
   * @throws BleError `invalid-argument` if `plugin` is not `BluetoothLe`.
   */
  constructor(plugin: BluetoothLeLike, options: PhoneOptions = {}) {
    if (typeof plugin?.addListener !== 'function')
      throw invalid('plugin must be `BluetoothLe` from @capacitor-community/bluetooth-le, and not its `BleClient`');
    super(new CapacitorDriver(plugin, options.neverForLocation ?? false), options);
  }
}
