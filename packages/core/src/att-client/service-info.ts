import type { Property } from '../protocol/types.ts';

/** A service in the result of `discover`. Services and characteristics are listed in handle order. */
export interface ServiceInfo {
  /** The service UUID: 128 bits, in lower case, with dashes. */
  uuid: string;
  /** Each characteristic's UUID, the properties that the device declares for it, and the UUIDs of its descriptors. */
  characteristics: { uuid: string; properties: Property[]; descriptors: string[] }[];
  /**
   * The services that this primary service includes. Absent if there are none, or if the platform does not report them.
   * To access their characteristics, set `includedIn` in the definition.
   */
  includes?: ServiceInfo[];
  /** Present if attributes are omitted, because the platform denies access or cannot distinguish duplicate UUIDs. */
  incomplete?: true;
}
