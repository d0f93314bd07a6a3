import type { GattCacheStore } from '../att/gatt-cache.ts';
import type { Noble } from '../binding/noble-api.ts';
import type { BindingType } from '../binding/types.ts';
import type { NobleHci } from '../hci/noble-hci.ts';
import type { DiscoveredDevices } from './discovered-devices.ts';

/** A started noble, and the state that its links share. */
export interface NobleContext {
  readonly noble: Noble;
  readonly bindingType: BindingType;
  /** Undefined unless `bindingType` is 'hci'. */
  readonly hci: NobleHci | undefined;
  /** The option of `NobleTransport`. */
  readonly allowUnconfirmedWrites: boolean;
  readonly gattCaches: GattCacheStore;
  readonly devices: DiscoveredDevices;
}
