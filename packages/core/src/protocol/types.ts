import type { Bytes } from '../util/bytes.ts';
import type { UuidLike } from './uuid.ts';

/** An operation that a characteristic supports. */
export type Property = 'read' | 'write' | 'writeWithoutResponse' | 'notify' | 'indicate';

/** The advertising data of a device, merged with its scan response. All of it is untrusted input. */
export interface Advertisement {
  /** The complete local name, or else the shortened one. */
  name?: string;
  /** The advertised service UUIDs, in the canonical form that `uuid()` returns. */
  services: string[];
  /** Manufacturer-specific data by company identifier. The bytes exclude the identifier. */
  manufacturerData: ReadonlyMap<number, Bytes>;
  /** Service data by service UUID. `get` and `has` accept a UUID in any form. */
  serviceData: ReadonlyMap<UuidLike, Bytes>;
  /** The UUIDs of the services that the device requests from a central. */
  solicitedServices?: string[];
  /** The advertised transmit power in dBm. */
  txPower?: number;
  /** Whether the device accepts connections. Absent if the platform does not report it. */
  connectable?: boolean;
}
