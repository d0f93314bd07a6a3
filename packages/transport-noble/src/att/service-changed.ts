import { CONFIGURATION_DESCRIPTOR } from 'blueproxy/transport';
import { uuid } from 'blueproxy';
import type { SendRequest } from './att-client.ts';
import { type HandleRange, type ServiceEntry, isDeclaration, iterateAttributes } from './discovery-procedures.ts';
import type { Discovery } from './discovery.ts';

const GENERIC_ATTRIBUTE_UUID = uuid(0x1801);
export const SERVICE_CHANGED_UUID = uuid(0x2a05);

interface ServiceChangedHandles {
  valueHandle: number;
  cccdHandle?: number;
}

/** Matches the attribute types that the device reports on this link, so a stale range cannot yield a wrong handle. */
async function searchService(
  sendRequest: SendRequest,
  service: HandleRange | undefined,
): Promise<ServiceChangedHandles | undefined> {
  if (!service) return undefined;
  let valueHandle: number | undefined;
  for await (const attribute of iterateAttributes(sendRequest, { start: service.start + 1, end: service.end })) {
    if (attribute.uuid === SERVICE_CHANGED_UUID) valueHandle = attribute.handle;
    if (!valueHandle) continue;
    if (attribute.uuid === CONFIGURATION_DESCRIPTOR) return { valueHandle, cccdHandle: attribute.handle };
    if (isDeclaration(attribute)) break;
  }
  return valueHandle ? { valueHandle } : undefined;
}

/**
 * Finds the handles of the Service Changed characteristic, if the device has one.
 * @param cachedServices - The services of an earlier link, which are searched first.
 */
export async function findServiceChanged(
  sendRequest: SendRequest,
  discovery: Discovery,
  cachedServices: ServiceEntry[] | undefined,
): Promise<ServiceChangedHandles | undefined> {
  const isGenericAttribute = (service: ServiceEntry): boolean => service.uuid === GENERIC_ATTRIBUTE_UUID;
  if (!discovery.allServices && cachedServices) {
    const candidates = cachedServices.filter(isGenericAttribute);
    const handles = await searchService(sendRequest, candidates[0]);
    if (handles?.cccdHandle) return handles;
    if (await discovery.verifyServices(sendRequest, GENERIC_ATTRIBUTE_UUID, candidates)) return handles;
  }
  const services = discovery.allServices ?? (await discovery.discoverServices(sendRequest));
  return searchService(sendRequest, services.find(isGenericAttribute));
}
