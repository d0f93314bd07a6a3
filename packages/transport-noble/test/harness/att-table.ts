import { shortUuid } from 'blueproxy/transport';
import { type LocalAttribute, type LocalCharacteristic, type LocalService, fromHex, uuid } from 'blueproxy';
import { packFields, encodeUint16 } from './packets.ts';

const PROPERTY_BITS = { read: 0x02, writeWithoutResponse: 0x04, write: 0x08, notify: 0x10, indicate: 0x20 };

/** One attribute. Its handle is its index in the table plus 1. */
export interface Attribute {
  kind: 'service' | 'declaration' | 'value' | 'configuration' | 'descriptor';
  handle: number;
  /** The UUID in little-endian byte order. */
  type: Buffer;
  /** The value of an attribute that has no `local` handler. */
  value?: Buffer;
  local?: LocalAttribute;
  /** The characteristic to which the attribute belongs, and the handle of its value. */
  owner?: { characteristic: LocalCharacteristic; valueHandle: number };
  /** A service's last handle. */
  end?: number;
}

export interface TableOptions {
  /** The position of a characteristic's CCCD among its descriptors. Default: 'first'. */
  configuration?: 'first' | 'last' | 'none';
  /** Omits the Generic Access and Generic Attribute services, and therefore Service Changed. */
  bare?: boolean;
  /** Reports 0xffff as the end handle of the last service, as Nordic's stack does. */
  openEnded?: boolean;
}

export const encodeUuid = (id: string | number): Buffer => Buffer.from(fromHex(shortUuid(uuid(id))).reverse());

function createBuiltInCharacteristic(
  id: number,
  property: 'read' | 'indicate',
  value: Uint8Array,
): LocalCharacteristic {
  return {
    uuid: uuid(id),
    properties: [property],
    descriptors: [],
    read: async () => new Uint8Array(value),
    write: async () => {},
    subscribe() {},
    unsubscribe() {},
  };
}

const BUILT_IN_SERVICES: LocalService[] = [
  {
    uuid: uuid(0x1800),
    characteristics: [
      createBuiltInCharacteristic(0x2a00, 'read', Buffer.from('Arduino')),
      createBuiltInCharacteristic(0x2a01, 'read', Buffer.alloc(2)),
    ],
  },
  { uuid: uuid(0x1801), characteristics: [createBuiltInCharacteristic(0x2a05, 'indicate', Buffer.alloc(4))] },
];

export function createAttributeTable(services: readonly LocalService[], options: TableOptions): Attribute[] {
  const { configuration = 'first', bare, openEnded } = options;
  const attributes: Attribute[] = [];
  const addAttribute = (fields: Omit<Attribute, 'handle'>): Attribute => {
    const attribute = { ...fields, handle: attributes.length + 1 };
    attributes.push(attribute);
    return attribute;
  };
  let lastService: Attribute | undefined;
  for (const service of bare ? services : [...BUILT_IN_SERVICES, ...services]) {
    lastService = addAttribute({ kind: 'service', type: encodeUuid(0x2800), value: encodeUuid(service.uuid) });
    for (const characteristic of service.characteristics) {
      const owner = { characteristic, valueHandle: attributes.length + 2 };
      const type = encodeUuid(characteristic.uuid);
      const propertyBits = characteristic.properties.reduce((sum, name) => sum | PROPERTY_BITS[name], 0);
      addAttribute({
        kind: 'declaration',
        type: encodeUuid(0x2803),
        value: packFields(propertyBits, encodeUint16(owner.valueHandle), type),
      });
      addAttribute({ kind: 'value', type, local: characteristic, owner });
      const addCccdIfAt = (position: string): void => {
        if (position !== configuration || !(propertyBits & (PROPERTY_BITS.notify | PROPERTY_BITS.indicate))) return;
        addAttribute({ kind: 'configuration', type: encodeUuid(0x2902), value: Buffer.alloc(2), owner });
      };
      addCccdIfAt('first');
      for (const local of characteristic.descriptors) {
        addAttribute({ kind: 'descriptor', type: encodeUuid(local.uuid), local, owner });
      }
      addCccdIfAt('last');
    }
    lastService.end = attributes.length;
  }
  if (lastService && openEnded) lastService.end = 0xffff;
  return attributes;
}
