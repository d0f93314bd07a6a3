// bluetoothd keeps a device's attribute table across links and restarts. On a new link it does not rediscover a service
// whose UUID and handle range are unchanged, even after Service Changed or with another Database Hash, and its clients
// cannot read declarations to verify them. Only removing the device discards that table.
import type { Daemon } from './daemon.ts';
import type { InterfaceProperties } from './object-cache.ts';

/** Whether removing `device` from bluetoothd loses neither a bond nor the user's decision to trust or block it. */
export function isRemovable(device: InterfaceProperties['Device1'] | undefined): boolean {
  return device !== undefined && !device.Paired && !device.Trusted && !device.Blocked;
}

/** Whether the next link may use the table of an earlier one, and that table can be removed. */
export async function hasRemovableCache(daemon: Daemon, path: string): Promise<boolean> {
  // A device that bluetoothd has loaded from its storage can have a cached table without any objects.
  const hasNoCache = daemon.scannedPaths.has(path) && daemon.objects.listDescendants(path, 'GattService1').length === 0;
  if (hasNoCache) return false;
  const device = await daemon.fetchProperties('Device1', path);
  return isRemovable(device) && !device.Connected;
}
