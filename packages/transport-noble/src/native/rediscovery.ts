// Keeps the objects of an earlier discovery usable when a discovery is repeated on the same link.
import type { Noble } from '../binding/noble-api.ts';

type Tree = Record<string, unknown>;

/** Plain objects are the inner nodes of noble's tables, and instances of its classes are the leaves. */
const isTree = (value: unknown): value is Tree => (value as object | undefined)?.constructor?.name === 'Object';

function mergeTree(target: Tree, source: Tree): Tree {
  for (const [key, value] of Object.entries(source)) {
    if (isTree(value)) target[key] = mergeTree(isTree(target[key]) ? target[key] : {}, value);
    else target[key] = value;
  }
  return target;
}

/**
 * Each discovery replaces the objects in noble's private tables, and the replaced ones receive no further events.
 * @returns A function that restores the current objects of the device.
 */
export function saveNobleObjects(noble: Noble, deviceId: string): () => void {
  const tables = ['_services', '_characteristics', '_descriptors'].map((name) => (noble as unknown as Tree)[name]);
  const snapshots = tables
    .filter(isTree)
    .map((table) => ({ table, objects: mergeTree({}, { [deviceId]: table[deviceId] ?? {} }) }));
  return () => {
    for (const { table, objects } of snapshots) mergeTree(table, objects);
  };
}

/** Returns `discovered`, with each element replaced by the one in `existing` that has its UUID, if there is one. */
export function reuseExistingObjects<T extends { uuid: string }>(discovered: T[], existing: readonly T[]): T[] {
  const unmatched = [...existing];
  return discovered.map((attribute) => {
    const index = unmatched.findIndex(({ uuid }) => uuid === attribute.uuid);
    return index < 0 ? attribute : unmatched.splice(index, 1)[0]!;
  });
}
