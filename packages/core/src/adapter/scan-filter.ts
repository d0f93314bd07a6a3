import { canonicalId } from '../protocol/peripheral-id.ts';
import { shortUuid, uuid } from '../protocol/uuid.ts';
import type { AdvertisingReport, ScanFilter } from '../transport/transport.ts';
import { BleError, invalid } from '../util/errors.ts';

const FILTER_FIELD_TYPES: Record<keyof ScanFilter, string> = {
  id: 'string',
  name: 'string',
  namePrefix: 'string',
  services: 'array',
  manufacturerId: 'number',
  minRssi: 'number',
};

/** Returns the entries of a filter, including the fields that it inherits, such as the getters of a class. */
function getFilterEntries(filter: ScanFilter): [field: keyof ScanFilter, value: unknown][] {
  // An array, a map or a promise has none of the fields, and would match every device.
  if (Object.prototype.toString.call(filter) !== '[object Object]') {
    throw invalid("filter must be an object, such as { name: 'Lamp' }");
  }
  const fields = [...Object.keys(filter), ...Object.keys(FILTER_FIELD_TYPES).filter((field) => field in filter)];
  return [...new Set(fields as (keyof ScanFilter)[])].map((field) => [field, filter[field]]);
}

/**
 * Validates a filter and returns a copy with a canonical id and UUIDs. An unknown field is `invalid-argument`, because
 * ignoring a misspelled field would match every device in range.
 */
export function normalizeFilter(filter: ScanFilter): ScanFilter {
  const entries = getFilterEntries(filter);
  for (const [field, value] of entries) {
    if (value === undefined) continue;
    const expectedType = FILTER_FIELD_TYPES[field];
    if (!expectedType) throw invalid(`Unknown filter field "${field}"`);
    const actualType = Array.isArray(value) ? 'array' : typeof value;
    if (actualType !== expectedType || Number.isNaN(value))
      throw invalid(`filter.${field} must be a valid ${expectedType}`);
  }
  const { id, services } = filter;
  return {
    ...Object.fromEntries(entries),
    id: id === undefined ? id : canonicalId(id),
    services: services?.length ? services.map(uuid) : undefined,
  };
}

/**
 * Like `normalizeFilter`, for a filter that selects the one device to connect to. A field that is undefined or empty, as
 * from an unset environment variable, is `invalid-argument`: ignoring it would select another device.
 */
export function normalizeFindFilter(filter: ScanFilter): ScanFilter {
  const entries = getFilterEntries(filter);
  for (const [field, value] of entries) {
    const isBlank = value === undefined || (value as { length?: number } | null)?.length === 0;
    // Beside another field, `minRssi` limits only the distance of the device.
    if (!isBlank || (field === 'minRssi' && entries.length > 1)) continue;
    const message = `filter.${field} is ${value === undefined ? 'undefined' : 'empty'}, so it would not select a device`;
    throw new BleError('invalid-argument', message, { hint: 'Give it a value, or omit the field' });
  }
  return normalizeFilter(filter);
}

/** Formats a filter for an error message, as in ' with name "Lamp" and service 180f'. An empty filter gives ''. */
export function describeFilter({ services, ...otherFields }: ScanFilter): string {
  const conditions = Object.entries(otherFields).flatMap(([field, value]) =>
    value === undefined ? [] : `${field} ${JSON.stringify(value)}`,
  );
  if (services) conditions.push(`service ${services.map((service) => shortUuid(uuid(service))).join(' or ')}`);
  return conditions.length > 0 ? ` with ${conditions.join(' and ')}` : '';
}

/** Returns whether the report satisfies every field of the filter. Both arguments must be normalized. */
export function matchesFilter(filter: ScanFilter, { id, advertisement, rssi = -Infinity }: AdvertisingReport): boolean {
  const { name, services, serviceData, manufacturerData } = advertisement;
  if (filter.id !== undefined && filter.id !== id) return false;
  if (filter.name !== undefined && filter.name !== name) return false;
  if (!(name ?? '').startsWith(filter.namePrefix ?? '')) return false;
  if (filter.manufacturerId !== undefined && !manufacturerData.has(filter.manufacturerId)) return false;
  const hasService = filter.services?.some(
    (service) => services.includes(service as string) || serviceData.has(service),
  );
  return hasService !== false && rssi >= (filter.minRssi ?? -Infinity);
}
