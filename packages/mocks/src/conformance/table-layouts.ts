// The device of the table change cases: a small attribute table, in several layouts.
import { type Characteristic, GattServer, defineCharacteristic } from 'blueproxy';
import { DUPLICATE_SERVICE, MAIN_SERVICE, profile } from './profile.ts';
import type { TableLayout } from './types.ts';

// All attributes have the same size and properties, so that the device accepts a request that has a stale handle.
const defineProbe = (service: string, { uuid }: Characteristic, index = 0) =>
  defineCharacteristic({ service, uuid, index, properties: ['read', 'write', 'notify'] });

/**
 * The characteristics that the cases access. The index in this list is a probe's id. A probe notifies its id when it is
 * subscribed to, and a read returns its id followed by every byte that was written to it.
 */
export const PROBES = [
  defineProbe(MAIN_SERVICE, profile.stored),
  defineProbe(MAIN_SERVICE, profile.notifying),
  defineProbe(DUPLICATE_SERVICE, profile.stored),
  defineProbe(DUPLICATE_SERVICE, profile.notifying),
] as const;

const DEFINITIONS_BY_ID = [
  ...PROBES,
  defineProbe(MAIN_SERVICE, profile.control),
  defineProbe(MAIN_SERVICE, profile.notifying, 1),
];

/** The ids of each layout's characteristics, in handle order. */
const IDS_BY_LAYOUT: Record<TableLayout, number[]> = {
  initial: [0, 1, 2, 3],
  'swapped-characteristics': [1, 0, 3, 2],
  'swapped-services': [2, 3, 0, 1],
  'shifted-handles': [4, 0, 1, 2, 3],
  // The declaration at probe 1's old handle is unchanged, but it is now the second one with its UUID.
  'inserted-duplicate': [1, 5, 2, 3],
};

/** Returns the ids of the probes that `layout` has. */
export const getProbeIds = (layout: TableLayout): number[] => IDS_BY_LAYOUT[layout].filter((id) => id in PROBES);

export function createLayoutServer(layout: TableLayout): GattServer {
  const mapIds = <T>(createValue: (id: number) => T): Record<string, T> =>
    Object.fromEntries(IDS_BY_LAYOUT[layout].map((id) => [`probe${id}`, createValue(id)]));
  const server: GattServer<any> = new GattServer(
    mapIds((id) => DEFINITIONS_BY_ID[id]!),
    mapIds((id) => {
      const value = [id];
      return {
        read: () => Uint8Array.from(value),
        write: (bytes: Uint8Array) => void value.push(...bytes),
        subscribed: (isEnabled: boolean) => isEnabled && server.update(`probe${id}`, Uint8Array.of(id)),
      };
    }),
  );
  return server;
}
