import { invalid, toBleError } from 'blueproxy/transport';
import { ManagerDriver } from '../manager/driver.ts';
import type { BleManagerLike } from '../manager/library.ts';
import { PlxDriver } from '../plx/driver.ts';
import type { BlePlxLike } from '../plx/library.ts';
import { type PhoneOptions, PhoneTransport } from '../shared/phone-transport.ts';
import type { Driver } from '../shared/types.ts';
import { AndroidPermissions } from './permissions.ts';

/** The base class of the two transports for React Native. */
abstract class ReactNativeTransport extends PhoneTransport {
  readonly #permissions: AndroidPermissions;

  /** For the subclasses in this package only. */
  protected constructor(driver: object, permissions: object, options: PhoneOptions);
  // As in the base class, only the overload above is published.
  protected constructor(driver: Driver, permissions: AndroidPermissions, options: PhoneOptions) {
    super(driver, options);
    this.#permissions = permissions;
  }

  /**
   * Requests the run-time permissions that this version of Android requires. It does nothing on iOS, which prompts
   * automatically when the library starts; a denial there makes the central's `state` `'unauthorized'`.
   * @returns Whether the required permissions are granted. Always true on iOS.
   * @throws BleError `permission-denied` if the request itself fails, or `adapter-unavailable` if the library then fails
   * to start.
   */
  async requestPermissions(): Promise<boolean> {
    try {
      await this.#permissions.showPrompts();
      await this.recheck();
      const unmetPrecondition = await this.#permissions.checkGranted();
      return !unmetPrecondition;
    } catch (error) {
      throw toBleError(error, 'permission-denied');
    }
  }
}

/** A transport for React Native through react-native-ble-plx 3.5.1 or later: `new BlePlxTransport(new BleManager())`. */
export class BlePlxTransport extends ReactNativeTransport {
  /**
   * @param manager - An instance of the library's `BleManager`. The transport never destroys it.
   * @param options - The permission and scan options.
   * @throws BleError `invalid-argument` if `manager` is not such an instance.
   */
  constructor(manager: BlePlxLike, options: PhoneOptions = {}) {
    if (typeof manager?.startDeviceScan !== 'function')
      throw invalid('manager must be `new BleManager()`, with the class from react-native-ble-plx');
    const permissions = new AndroidPermissions(options.neverForLocation);
    super(new PlxDriver(manager, () => permissions.checkGranted()), permissions, options);
  }
}

/** A transport for React Native through react-native-ble-manager 12: `new BleManagerTransport(BleManager)`. */
export class BleManagerTransport extends ReactNativeTransport {
  /**
   * @param manager - The library's default export. The transport starts it, unless the app already has.
   * @param options - The permission and scan options.
   * @throws BleError `invalid-argument` if `manager` is not that export, or is from a version before 12.
   */
  constructor(manager: BleManagerLike, options: PhoneOptions = {}) {
    if (typeof manager?.onDiscoverPeripheral !== 'function')
      throw invalid('manager must be the default export of react-native-ble-manager, version 12 or later');
    const permissions = new AndroidPermissions(options.neverForLocation);
    super(new ManagerDriver(manager, () => permissions.checkGranted()), permissions, options);
  }
}
