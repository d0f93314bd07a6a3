import type { IncomingMessage } from './bus.ts';

/** The properties that the transport uses, by BlueZ interface. Values that originate from a device are untrusted. */
export interface InterfaceProperties {
  Adapter1: { Address: string; Powered: boolean; Discovering: boolean; PowerState?: string; Roles?: string[] };
  Device1: {
    Address: string;
    Name?: string;
    UUIDs?: string[];
    RSSI?: number;
    TxPower?: number;
    ManufacturerData?: Dictionary<Uint8Array>;
    ServiceData?: Dictionary<Uint8Array>;
    Paired: boolean;
    Trusted?: boolean;
    Blocked?: boolean;
    Connected: boolean;
    ServicesResolved: boolean;
  };
  GattService1: { UUID: string; Primary: boolean; Includes?: string[] };
  GattCharacteristic1: { UUID: string; Flags: string[]; Value?: Uint8Array; MTU?: number; Notifying?: boolean };
  GattDescriptor1: { UUID: string };
}

export type InterfaceName = keyof InterfaceProperties;
export type Dictionary<T = unknown> = Record<string, { value: T }>;
/** The result of `GetManagedObjects`, keyed by path and then by interface. */
export type ObjectTree = Record<string, Record<string, Dictionary>>;

/** A change of one object. For an added object, `values` has all of its properties. */
export type ObjectChange = {
  [K in InterfaceName]: {
    kind: K;
    path: string;
    type: 'added' | 'removed' | 'changed';
    values: Partial<InterfaceProperties[K]>;
  };
}[InterfaceName];

const INTERFACE_PREFIX = 'org.bluez.';
const INTERFACE_NAMES: readonly InterfaceName[] = [
  'Adapter1',
  'Device1',
  'GattService1',
  'GattCharacteristic1',
  'GattDescriptor1',
];

const parseInterfaceName = (name: string): InterfaceName | undefined =>
  INTERFACE_NAMES.find((kind) => INTERFACE_PREFIX + kind === name);

export function unwrapVariants(dictionary: Dictionary): Record<string, unknown> {
  return Object.fromEntries(Object.entries(dictionary).map(([name, { value }]) => [name, value]));
}

/** A copy of bluetoothd's objects, updated from its signals. No object has more than one of `INTERFACE_NAMES`. */
export class ObjectCache {
  readonly #objectsByPath = new Map<string, { kind: InterfaceName; values: Record<string, unknown> }>();
  readonly #watchers = new Set<(change: ObjectChange) => void>();

  get<K extends InterfaceName>(kind: K, path: string): InterfaceProperties[K] | undefined {
    const object = this.#objectsByPath.get(path);
    return object?.kind === kind ? (object.values as InterfaceProperties[K]) : undefined;
  }

  /** Lists the objects of `kind` at any depth below `parent`, sorted by path. For attributes, that is handle order. */
  listDescendants<K extends InterfaceName>(parent: string, kind: K): [path: string, values: InterfaceProperties[K]][] {
    const paths = [...this.#objectsByPath.keys()].filter(
      (path) => path.startsWith(`${parent}/`) && this.get(kind, path),
    );
    return paths.toSorted().map((path) => [path, this.get(kind, path)!]);
  }

  /** Calls `watcher` for each change, and returns a function that removes it. */
  watch(watcher: (change: ObjectChange) => void): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  load(tree: ObjectTree): void {
    this.#objectsByPath.clear();
    for (const [path, interfaces] of Object.entries(tree)) this.#addObject(path, interfaces);
  }

  handleSignal({ path, member, body }: IncomingMessage): void {
    if (member === 'InterfacesAdded') this.#addObject(...(body as [string, ObjectTree[string]]));
    if (member === 'InterfacesRemoved') this.#removeObject(...(body as [string, string[]]));
    if (member === 'PropertiesChanged') this.#updateObject(path!, ...(body as [string, Dictionary, string[]]));
  }

  #addObject(path: string, interfaces: ObjectTree[string]): void {
    for (const [name, dictionary] of Object.entries(interfaces)) {
      const kind = parseInterfaceName(name);
      if (!kind) continue;
      const values = unwrapVariants(dictionary);
      this.#objectsByPath.set(path, { kind, values });
      this.#emitChange({ kind, path, type: 'added', values });
    }
  }

  #removeObject(path: string, names: string[]): void {
    const kind = this.#objectsByPath.get(path)?.kind;
    if (!kind || !names.includes(INTERFACE_PREFIX + kind)) return;
    this.#objectsByPath.delete(path);
    this.#emitChange({ kind, path, type: 'removed', values: {} });
  }

  #updateObject(path: string, name: string, changed: Dictionary, invalidated: string[]): void {
    const object = this.#objectsByPath.get(path);
    if (!object || object.kind !== parseInterfaceName(name)) return;
    const values = unwrapVariants(changed);
    Object.assign(object.values, values);
    for (const property of invalidated) delete object.values[property];
    this.#emitChange({ kind: object.kind, path, type: 'changed', values });
  }

  #emitChange(change: ObjectChange): void {
    for (const watcher of this.#watchers) watcher(change);
  }
}
