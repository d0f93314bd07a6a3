import { type Bytes, type Characteristic, type Gatt, type Property, defineCharacteristic } from 'blueproxy';
import { KNOWN_CHARACTERISTICS, type KnownCharacteristic, SECRET_UUIDS, SERVICE_NAMES, formatUuid } from './names.ts';

interface TableEntry {
  uuid: string;
  /** The zero-based index among the siblings that have the same UUID. */
  index: number;
  /** The text that selects it on the command line: `2a6e`, or `2a6e@1` for a duplicate UUID. */
  label: string;
}

export interface TableCharacteristic extends TableEntry {
  service: TableEntry;
  known?: KnownCharacteristic;
  properties: Property[];
  descriptors: string[];
  /** A definition with the discovered properties and no codec. */
  definition: Characteristic<Bytes>;
}

export interface TableService extends TableEntry {
  name?: string;
  /** Whether the platform could not list all of its characteristics. */
  incomplete: boolean;
  characteristics: TableCharacteristic[];
}

export const INCOMPLETE_SERVICE_MESSAGE = 'This platform cannot distinguish duplicate UUIDs, so attributes are missing';

function createTableEntry(attribute: { uuid: string }, siblings: { uuid: string }[]): TableEntry {
  const duplicates = siblings.filter(({ uuid }) => uuid === attribute.uuid);
  const index = duplicates.indexOf(attribute);
  const suffix = duplicates.length > 1 ? `@${index}` : '';
  return { uuid: attribute.uuid, index, label: formatUuid(attribute.uuid) + suffix };
}

/**
 * Discovers all services and characteristics, and adds their known names and the indexes of duplicate UUIDs.
 * @param keepSecrets - If true, no definition is `secret`, so all values are logged and recorded.
 */
export async function discoverTable(gatt: Gatt, keepSecrets = false): Promise<TableService[]> {
  const services = await gatt.discover();
  return services.map((serviceInfo) => {
    const service = createTableEntry(serviceInfo, services);
    const characteristics = serviceInfo.characteristics.map((info) => {
      const entry = createTableEntry(info, serviceInfo.characteristics);
      const definition = defineCharacteristic({
        service: service.uuid,
        serviceIndex: service.index,
        uuid: info.uuid,
        index: entry.index,
        properties: info.properties,
        secret: !keepSecrets && SECRET_UUIDS.includes(info.uuid),
      });
      return { ...info, ...entry, service, known: KNOWN_CHARACTERISTICS.get(info.uuid), definition };
    });
    const name = SERVICE_NAMES.get(serviceInfo.uuid);
    return { ...service, name, incomplete: serviceInfo.incomplete ?? false, characteristics };
  });
}

export function getCharacteristicName({ known, label }: TableCharacteristic): string {
  return known?.name ?? label;
}
