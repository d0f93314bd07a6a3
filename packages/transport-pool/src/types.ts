// Types that several files of the pool share. The public API calls a member of a pool a "radio"; the source calls it an
// adapter, whether it is a local Bluetooth adapter or an ESPHome proxy.
import type { AdapterState, LinkEvents, LinkSettings } from 'blueproxy';

/** A snapshot of one adapter of a pool. */
export interface RadioStatus {
  /** The adapter's key in the object that was passed to the `PoolTransport` constructor. */
  readonly name: string;
  /** The state that the adapter last reported, or `'unauthorized'` or `'unsupported'` if it failed to open. */
  readonly state: AdapterState;
  /**
   * The adapter's current problem and how to fix it. An adapter that is `'poweredOn'` has one if it cannot connect, if
   * its scan has failed, or if it has received nothing for 90 s while another adapter has.
   */
  readonly remedy?: string;
  /** The ids of the devices that are connected through the adapter. */
  readonly links: string[];
  /** The number of free connection slots and their total. Absent if the adapter cannot count them. */
  readonly slots?: { free: number; limit: number };
}

/** The arguments of one call of `PoolTransport.connect`. */
export interface ConnectRequest {
  /** The device's id, in canonical form. */
  readonly id: string;
  readonly events: LinkEvents;
  /** Aborts when the core cancels the request or the pool closes. */
  readonly signal: AbortSignal;
  readonly settings?: LinkSettings;
}

export type Log = (message: string, peripheralId?: string) => void;
