import { uuid } from 'blueproxy';
import { propertiesOf } from 'blueproxy/transport';
import { getServiceHandles } from '../format/handles.ts';
import type { RecordedDevice, RecordedService } from '../format/recording.ts';
import type { ReplayOptions } from './types.ts';

/** Returns the handle followed by zeros. Handle 0 gives the UUID of the placeholder service. */
function createPlaceholderUuid(handle: number): string {
  return `${handle.toString(16).padStart(8, '0')}-0000-0000-0000-000000000000`;
}

/** Returns a copy of the device's services in which each unresolved attribute belongs to a service. */
export function buildTable(
  { services, unnamed = [] }: RecordedDevice,
  definitions: ReplayOptions['handles'] = {},
): RecordedService[] {
  const table = services.map((service) => ({
    ...service,
    uuid: uuid(service.uuid),
    characteristics: [...service.characteristics],
  }));
  const resolvedHandles = new Set(getServiceHandles(services));
  for (const attribute of unnamed.filter(({ handle }) => !resolvedHandles.has(handle))) {
    const definition = definitions[attribute.handle];
    const serviceUuid = uuid(definition?.service ?? attribute.service ?? createPlaceholderUuid(0));
    let service = table.find((candidate) => candidate.uuid === serviceUuid);
    if (!service) {
      service = { uuid: serviceUuid, characteristics: [] };
      table.push(service);
    }
    service.characteristics.push({
      ...attribute,
      uuid: uuid(definition?.uuid ?? attribute.uuid ?? createPlaceholderUuid(attribute.handle)),
      // The capture shows only the properties that were used.
      properties: propertiesOf(
        (property) => attribute.properties.includes(property) || definition?.properties?.includes(property),
      ),
    });
  }
  return table;
}
