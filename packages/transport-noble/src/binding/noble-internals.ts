// Workarounds that apply to noble on any binding. Each private member here exists in only some forks or bindings.
import type { Noble } from './noble-api.ts';
import type { WithBindings } from './types.ts';

const NOBLE_TABLE_NAMES = [
  '_peripherals',
  '_services',
  '_characteristics',
  '_descriptors',
  '_discoveredPeripherals',
  '_discoveredPeripheralUUids',
];
const BINDINGS_TABLE_NAMES = ['_addresses', '_addresseTypes', '_connectable', 'scannable'];

/** Each table is a `Map`, a `Set` or a plain object, depending on the fork. */
function deleteFromTables(owner: object | null | undefined, tableNames: readonly string[], key: string): void {
  for (const name of tableNames) {
    const table = (owner as Record<string, Record<string, unknown> | undefined> | undefined)?.[name];
    if (typeof table?.delete === 'function') table.delete(key);
    else delete table?.[key];
  }
}

/** Removes a device from noble's tables. noble stores every discovered device in up to eleven, and never evicts one. */
export function removeDeviceFromNoble(noble: Noble, id: string): void {
  const bindings = (noble as WithBindings<{ _gap?: object | null }>)._bindings;
  const colonSeparatedAddress = id.replace(/..(?!$)/g, '$&:');
  deleteFromTables(noble, NOBLE_TABLE_NAMES, id);
  deleteFromTables(bindings, BINDINGS_TABLE_NAMES, id);
  deleteFromTables(bindings?._gap, ['_discoveries'], colonSeparatedAddress);
}

/**
 * @abandonware/noble has no `stop`, but its Windows binding has `cleanUp`. Its macOS binding is left running, because
 * the `stop` of that binding releases the native object twice and can crash the process.
 */
export function stopNoble(noble: Noble): void {
  if (noble.stop) noble.stop();
  else (noble as WithBindings<{ cleanUp?(): void }>)._bindings?.cleanUp?.();
}

/** The macOS and Windows bindings of @abandonware/noble have no `cancelConnect`. There, `disconnect` cancels. */
export function canCancelConnect(noble: Noble): boolean {
  const bindings = (noble as WithBindings<object>)._bindings;
  return !bindings || 'cancelConnect' in bindings;
}
