import { uuid } from 'blueproxy';
import { propertiesOf } from 'blueproxy/transport';
import type { DiscoveredService } from '../shared/uuid-table.ts';
import type { ManagerTable } from './library.ts';

/**
 * Groups the library's flat list of characteristics by service. An entry names its service only by UUID, so a repeated
 * characteristic UUID is taken as the start of the next service with that UUID, if there is one.
 */
export function parseServices(table: ManagerTable): DiscoveredService[] {
  const services: DiscoveredService[] = (table.services ?? []).map((service) => ({
    uuid: uuid(service.uuid),
    characteristics: [],
  }));
  let currentService: DiscoveredService | undefined;
  for (const entry of table.characteristics ?? []) {
    const serviceUuid = uuid(entry.service);
    const characteristicUuid = uuid(entry.characteristic);
    const isInCurrentService =
      currentService?.uuid === serviceUuid &&
      !currentService.characteristics.some((characteristic) => characteristic.uuid === characteristicUuid);
    if (!isInCurrentService) {
      const candidates = services.filter((service) => service.uuid === serviceUuid);
      currentService = candidates.find((service) => service.characteristics.length === 0) ?? candidates.at(-1);
    }
    const propertyNames = Object.values(entry.properties).map((name) => String(name).toLowerCase());
    currentService?.characteristics.push({
      uuid: characteristicUuid,
      properties: propertiesOf((property) => propertyNames.includes(property.toLowerCase())),
      descriptorUuids: (entry.descriptors ?? []).map((descriptor) => uuid(descriptor.uuid)),
    });
  }
  return services;
}
