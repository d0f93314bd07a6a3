import type { AdvertisingReport } from 'blueproxy';
import { canonicalId } from 'blueproxy/transport';
import { returnEmptyIfMethodMissing } from './errors.ts';
import { isAndroidId } from './ids.ts';
import type { PhoneLink } from './phone-link.ts';
import type { Driver } from './types.ts';

/**
 * iOS lists connected devices only by service. When the caller names none, these match nearly every device: Generic
 * Access, Generic Attribute, Device Information and Battery.
 */
export const getCommonServiceUuids = (): string[] =>
  ['1800', '1801', '180a', '180f'].map((shortUuid) => `0000${shortUuid}-0000-1000-8000-00805f9b34fb`);

/** Lists the devices that the phone is connected to: through `openLinks`, through other apps, or restored by iOS. */
export async function listConnectedDevices(
  driver: Driver,
  openLinks: readonly PhoneLink[],
  requestedServiceUuids: readonly string[] = [],
): Promise<AdvertisingReport[]> {
  const reportsById = new Map<string, AdvertisingReport>();
  const mergeDevice = (id: string, serviceUuids: string[], name?: string | null): void => {
    const previous = reportsById.get(id)?.advertisement;
    const services = [...new Set([...(previous?.services ?? []), ...serviceUuids])];
    const advertisement = { ...previous, services, manufacturerData: new Map(), serviceData: new Map() };
    reportsById.set(id, { id, advertisement: name ? { ...advertisement, name } : advertisement });
  };
  for (const link of openLinks) mergeDevice(link.id, link.serviceUuids);
  // Each service is queried separately, because the result does not indicate which of several services a device has.
  const queries = requestedServiceUuids.length > 0 ? requestedServiceUuids : [undefined];
  for (const serviceUuid of queries) {
    const devices = await driver.getConnectedDevices(serviceUuid).catch(returnEmptyIfMethodMissing);
    // Android may ignore the filter, so only on iOS does a result prove that the device has the service.
    for (const { id, name } of devices)
      mergeDevice(canonicalId(id), serviceUuid && !isAndroidId(id) ? [serviceUuid] : [], name);
  }
  return [...reportsById.values()];
}
