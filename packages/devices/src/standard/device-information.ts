import type { BleErrorCode, CallOptions, Characteristic, Gatt } from 'blueproxy';
import { NO_DEADLINE, ignoreErrorCodes } from '../call-helpers.ts';
import { type PnpId, standard } from './standard.ts';

/** The values of the Device Information service (180a). A value that is absent or unreadable is omitted. */
export interface DeviceInformation {
  /** The manufacturer's name (2a29). */
  manufacturerName?: string;
  /** The model number (2a24). */
  modelNumber?: string;
  /** The serial number (2a25). Browsers block access to it. */
  serialNumber?: string;
  /** The hardware revision (2a27). */
  hardwareRevision?: string;
  /** The firmware revision (2a26). */
  firmwareRevision?: string;
  /** The software revision (2a28). */
  softwareRevision?: string;
  /** The vendor and product identifiers (2a50). */
  pnpId?: PnpId;
}

const FIELDS: readonly (keyof DeviceInformation)[] = [
  'manufacturerName',
  'modelNumber',
  'serialNumber',
  'hardwareRevision',
  'firmwareRevision',
  'softwareRevision',
  'pnpId',
];

const UNREADABLE_FIELD_CODES: readonly BleErrorCode[] = [
  'not-permitted',
  'pairing-required',
  'permission-denied',
  'refused',
  'decode-failed',
];

/**
 * Reads the Device Information service. A field is omitted if it is absent, malformed, rejected by the device or
 * blocked by the platform, as the serial number is in browsers.
 *
 * ```ts
 * import type { Gatt } from 'blueproxy';
 * import { readDeviceInformation } from 'blueproxy/devices';
 *
 * declare const peripheral: Gatt;
 * const { manufacturerName = 'unknown', firmwareRevision } = await readDeviceInformation(peripheral);
 * ```
 *
 * @param gatt - A peripheral, or the `gatt` of a task.
 * @param options - Timeout and cancellation of the entire call.
 * @throws BleError if the device cannot be reached, for example `timeout` or `disconnected`.
 */
export function readDeviceInformation(gatt: Gatt, options?: CallOptions): Promise<DeviceInformation> {
  // A single task has one deadline. It also fails before the loop if the adapter is unauthorized, so that this
  // `permission-denied` is not mistaken for a blocked field.
  return gatt.exclusive(async (taskGatt) => {
    const information: Record<string, unknown> = {};
    for (const name of FIELDS) {
      const definition: Characteristic<any, 'read'> = standard[name];
      if (!(await taskGatt.has(definition, NO_DEADLINE))) continue;
      const value = await ignoreErrorCodes(
        UNREADABLE_FIELD_CODES,
        taskGatt.characteristic(definition).read(NO_DEADLINE),
      );
      if (value !== undefined) information[name] = value;
    }
    return information;
  }, options);
}
