import type { Property } from './types.ts';

/** Every property, in the order in which the library lists them. */
export const PROPERTIES: readonly Property[] = ['read', 'write', 'writeWithoutResponse', 'notify', 'indicate'];

/** The bit of each property in a characteristic declaration. */
const PROPERTY_BITS: Record<Property, number> = {
  read: 0x02,
  writeWithoutResponse: 0x04,
  write: 0x08,
  notify: 0x10,
  indicate: 0x20,
};

/**
 * Lists the properties of a characteristic, in the order `read`, `write`, `writeWithoutResponse`, `notify`, `indicate`.
 * @param source - The bit field of the characteristic declaration, or a predicate that is called for each property.
 */
export function propertiesOf(source: number | ((property: Property) => unknown)): Property[] {
  return PROPERTIES.filter((name) => (typeof source === 'number' ? source & PROPERTY_BITS[name] : source(name)));
}
