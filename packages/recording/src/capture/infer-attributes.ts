// Infers from a capture's traffic what its discovery does not show: which handles are Client Characteristic Configuration
// descriptors (CCCDs), whose writes are subscriptions, and which properties the other handles have.
import type { Property } from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR, propertiesOf } from 'blueproxy/transport';
import { isCccdValue } from '../format/events.ts';
import { getAttributeHandles, getCharacteristics } from '../format/handles.ts';
import type {
  RecordedCharacteristic,
  RecordedEvent,
  RecordedService,
  UnresolvedAttribute,
} from '../format/recording.ts';

/** The maximum distance in handles from a value to its CCCD. Few other descriptors come between them. */
const MAX_CCCD_DISTANCE = 3;

interface HandleUsage {
  properties: Set<Property>;
  /** The handle notified, or had a value that a CCCD cannot have. */
  isValue: boolean;
  /** The property that the writes to this handle enable, if it is a CCCD. */
  enabledProperty?: Property;
}

function getRequiredProperty({ kind, withoutResponse }: RecordedEvent): Property {
  if (kind === 'write') return withoutResponse ? 'writeWithoutResponse' : 'write';
  return kind === 'read' ? 'read' : 'notify';
}

function collectUsage(events: readonly RecordedEvent[]): Map<number, HandleUsage> {
  const usageByHandle = new Map<number, HandleUsage>();
  for (const event of events) {
    const { kind, handle, hex } = event;
    if (handle === undefined) continue;
    let usage = usageByHandle.get(handle);
    if (!usage) {
      usage = { properties: new Set(), isValue: false };
      usageByHandle.set(handle, usage);
    }
    usage.properties.add(getRequiredProperty(event));
    usage.isValue ||= kind === 'notification' || (hex !== undefined && !isCccdValue(hex));
    if (kind === 'write' && !usage.isValue && hex !== '0000') {
      usage.enabledProperty = hex === '0200' ? 'indicate' : 'notify';
    }
  }
  return usageByHandle;
}

function canNotify({ properties }: UnresolvedAttribute): boolean {
  return properties.includes('notify') || properties.includes('indicate');
}

function getCccdHandle({ descriptors }: UnresolvedAttribute): number | undefined {
  return descriptors?.find((descriptor) => descriptor.uuid === CONFIGURATION_DESCRIPTOR)?.handle;
}

function addCccd(characteristic: UnresolvedAttribute, handle: number): void {
  characteristic.descriptors ??= [];
  characteristic.descriptors.push({ uuid: CONFIGURATION_DESCRIPTOR, handle });
}

/** Returns `events` with a `subscribe` or `unsubscribe` event after each write to a CCCD. */
function insertSubscriptionEvents(
  events: readonly RecordedEvent[],
  characteristics: Iterable<UnresolvedAttribute>,
): RecordedEvent[] {
  const valueHandlesByCccd = new Map(
    Array.from(characteristics, (characteristic) => [getCccdHandle(characteristic), characteristic.handle]),
  );
  const result: RecordedEvent[] = [];
  for (const event of events) {
    result.push(event);
    const handle = event.kind === 'write' ? valueHandlesByCccd.get(event.handle) : undefined;
    if (handle === undefined) continue;
    const { at, hex = '', attCode } = event;
    result.push({ at, kind: /^0*$/.test(hex) ? 'unsubscribe' : 'subscribe', handle, ...(attCode && { attCode }) });
  }
  return result;
}

/**
 * Classifies each handle that `events` use and discovery did not report. Adds inferred CCCDs to the characteristics in
 * `services` and `unassigned`, in place.
 * @param unassigned - Discovered characteristics that belong to no discovered service.
 * @param attributeTypes - The attribute type of each handle, from Find Information responses.
 * @returns The events including subscriptions, and all characteristics without a service.
 */
export function inferAttributes(
  events: readonly RecordedEvent[],
  services: readonly RecordedService[],
  unassigned: RecordedCharacteristic[],
  attributeTypes: ReadonlyMap<number, string>,
): { events: RecordedEvent[]; unnamed: UnresolvedAttribute[] } {
  const discovered = [...getCharacteristics(services), ...unassigned];
  const discoveredHandles = new Set(discovered.flatMap(getAttributeHandles));
  const characteristicsByHandle = new Map<number, UnresolvedAttribute>(
    discovered.map((characteristic) => [characteristic.handle, characteristic]),
  );
  const undiscoveredUsage = [...collectUsage(events)]
    .filter(([handle]) => !discoveredHandles.has(handle))
    .sort(([a], [b]) => a - b);
  const unnamed: UnresolvedAttribute[] = [...unassigned];

  function addCharacteristic(handle: number, usage?: HandleUsage): UnresolvedAttribute {
    const type = attributeTypes.get(handle);
    const properties = propertiesOf((property) => usage?.properties.has(property));
    const characteristic = { handle, ...(type && { uuid: type }), properties };
    characteristicsByHandle.set(handle, characteristic);
    unnamed.push(characteristic);
    return characteristic;
  }

  /** Returns the nearest preceding characteristic, if it notifies and has no CCCD yet. */
  function findCccdOwner(cccdHandle: number): UnresolvedAttribute | undefined {
    for (let distance = 1; distance <= MAX_CCCD_DISTANCE; distance++) {
      const candidate = characteristicsByHandle.get(cccdHandle - distance);
      if (candidate) return canNotify(candidate) && getCccdHandle(candidate) === undefined ? candidate : undefined;
    }
    return undefined;
  }

  function isPossibleCccd(handle: number, usage: HandleUsage): boolean {
    if (attributeTypes.has(handle)) return attributeTypes.get(handle) === CONFIGURATION_DESCRIPTOR;
    return !usage.isValue && usage.enabledProperty !== undefined;
  }

  const cccdsWithoutOwner: [number, HandleUsage][] = [];
  let hasInferredSubscription = false;
  for (const [handle, usage] of undiscoveredUsage) {
    if (!isPossibleCccd(handle, usage)) {
      addCharacteristic(handle, usage);
      continue;
    }
    const owner = findCccdOwner(handle);
    if (!owner) {
      cccdsWithoutOwner.push([handle, usage]);
      continue;
    }
    addCccd(owner, handle);
    hasInferredSubscription = true;
    if (usage.enabledProperty === 'indicate' && owner.uuid === undefined) {
      owner.properties = owner.properties.map((property) => (property === 'notify' ? 'indicate' : property));
    }
  }

  // No notification identifies the characteristic of these handles. If the app made other subscriptions, or the attribute
  // type is known, the handle is treated as the CCCD of the preceding handle. Otherwise it is treated as a value.
  for (const [handle, usage] of cccdsWithoutOwner) {
    const valueHandle = handle - 1;
    const existing = characteristicsByHandle.get(valueHandle);
    const isLikelyCccd = hasInferredSubscription || attributeTypes.has(handle);
    const canBeOwner = valueHandle > 0 && !discoveredHandles.has(valueHandle) && !existing?.descriptors;
    if (!isLikelyCccd || !canBeOwner) {
      addCharacteristic(handle, usage);
      continue;
    }
    const owner = existing ?? addCharacteristic(valueHandle);
    const enabledProperty = usage.enabledProperty ?? 'notify';
    owner.properties = propertiesOf((property) => owner.properties.includes(property) || property === enabledProperty);
    addCccd(owner, handle);
  }
  return {
    events: insertSubscriptionEvents(events, characteristicsByHandle.values()),
    unnamed: unnamed.sort((a, b) => a.handle - b.handle),
  };
}
