// Arranges the characteristics of a profile into the services that a transport serves.
import { getServiceKey } from '../definitions/characteristic.ts';
import { shortUuid } from '../protocol/uuid.ts';
import type { LocalService } from '../transport/peripheral-transport.ts';
import { invalid } from '../util/errors.ts';
import type { ServedCharacteristic } from './served-characteristic.ts';

interface IndexedUuid {
  uuid: string;
  index?: number;
}

/** Preserves the order of `entries`, except that entries with the same UUID are permuted into the order of their indexes. */
function sortInHandleOrder<T>(entries: T[], getIndexedUuid: (entry: T) => IndexedUuid): T[] {
  const nextIndexes = new Map<string, number>();
  return entries.map((entry) => {
    const { uuid } = getIndexedUuid(entry);
    const index = nextIndexes.get(uuid) ?? 0;
    nextIndexes.set(uuid, index + 1);
    const match = entries.find((candidate) => {
      const { uuid: candidateUuid, index: candidateIndex = 0 } = getIndexedUuid(candidate);
      return candidateUuid === uuid && candidateIndex === index;
    });
    if (!match) throw invalid(`The indexes of ${shortUuid(uuid)} must be unique and consecutive from 0`);
    return match;
  });
}

/** Builds the secondary services that the service `includedIn` includes or, without `includedIn`, the primary services. */
function buildServices(characteristics: ServedCharacteristic[], includedIn?: string): LocalService[] {
  const groups = new Map<string, IndexedUuid & { members: ServedCharacteristic[] }>();
  for (const characteristic of characteristics) {
    const { definition } = characteristic;
    if (definition.includedIn !== includedIn) continue;
    const key = getServiceKey(definition);
    const group = groups.get(key) ?? { uuid: definition.service, index: definition.serviceIndex, members: [] };
    group.members.push(characteristic);
    groups.set(key, group);
  }
  return sortInHandleOrder([...groups.values()], (group) => group).map(({ uuid, members }) => ({
    uuid,
    characteristics: sortInHandleOrder(members, ({ definition }) => definition),
  }));
}

/** @throws BleError `invalid-argument` if the indexes of a duplicate UUID have a gap or a repetition. */
export function buildServiceTable(characteristics: ServedCharacteristic[]): LocalService[] {
  const table = buildServices(characteristics);
  const parentUuids = new Set(characteristics.flatMap(({ definition }) => definition.includedIn ?? []));
  for (const uuid of parentUuids) {
    // A primary service that only includes others has no characteristics, so it is not in the table yet.
    if (!table.some((service) => service.uuid === uuid)) table.push({ uuid, characteristics: [] });
    const index = table.findIndex((service) => service.uuid === uuid);
    table[index] = { ...table[index]!, includes: buildServices(characteristics, uuid) };
  }
  return table;
}
