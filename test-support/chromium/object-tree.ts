import { DBusError, Message, type MessageBus, Variant, sessionBus } from '@jellybrick/dbus-next';

const OBJECT_MANAGER = 'org.freedesktop.DBus.ObjectManager';

/** Property values with their D-Bus signatures, by name. */
export type Properties = Record<string, [signature: string, value: unknown]>;
/** Handles a method call, and returns the bytes of the reply if it has any. */
export type Method = (...body: never[]) => Promise<Uint8Array | void> | void;

interface Entry {
  name: string;
  properties: Record<string, Variant>;
  methods: Record<string, Method>;
}

export function createBluezError(name: string, text = name): DBusError {
  return new DBusError(`org.bluez.Error.${name}`, text);
}

/** The objects of `org.bluez` on a bus: their properties, methods and signals. */
export class ObjectTree {
  /** Runs before each method, and may delay it or throw. */
  intercept?: (method: string, path: string) => unknown;
  readonly #bus: MessageBus;
  readonly #entries = new Map<string, Entry>();
  readonly #pendingCalls = new Set<Message>();
  #isClosed = false;

  static async open(busAddress: string): Promise<ObjectTree> {
    const bus = sessionBus({ busAddress });
    const tree = new ObjectTree(bus);
    await bus.requestName('org.bluez', 0);
    return tree;
  }

  private constructor(bus: MessageBus) {
    this.#bus = bus;
    bus.on('error', (error) => {
      if (!this.#isClosed) throw error;
    });
    bus.addMethodHandler((call: Message) => {
      void this.#handleCall(call);
      return true;
    });
  }

  has(path: string): boolean {
    return this.#entries.has(path);
  }

  add(path: string, kind: string, values: Properties, methods: Record<string, Method> = {}): void {
    const name = `org.bluez.${kind}`;
    const properties = Object.fromEntries(Object.entries(values).map(([key, value]) => [key, new Variant(...value)]));
    this.#entries.set(path, { name, properties, methods });
    this.#send(Message.newSignal('/', OBJECT_MANAGER, 'InterfacesAdded', 'oa{sa{sv}}', [path, { [name]: properties }]));
  }

  get(path: string, key: string): unknown {
    return this.#entries.get(path)?.properties[key]?.value;
  }

  set(path: string, key: string, value: unknown): void {
    const entry = this.#entries.get(path);
    if (!entry) return;
    const changed = new Variant(entry.properties[key]!.signature, value);
    entry.properties[key] = changed;
    const body = [entry.name, { [key]: changed }, []];
    this.#send(Message.newSignal(path, 'org.freedesktop.DBus.Properties', 'PropertiesChanged', 'sa{sv}as', body));
  }

  /** Removes every object whose path starts with `prefix`, children first. */
  remove(prefix: string): void {
    for (const [path, { name }] of [...this.#entries].reverse()) {
      if (!path.startsWith(prefix)) continue;
      this.#entries.delete(path);
      this.#send(Message.newSignal('/', OBJECT_MANAGER, 'InterfacesRemoved', 'oas', [path, [name]]));
    }
  }

  /** Rejects the pending calls of every object whose path starts with `prefix`. */
  failCalls(prefix: string, error: Error): void {
    for (const call of this.#pendingCalls) if (call.path.startsWith(prefix)) this.#sendError(call, error);
  }

  close(): void {
    this.#isClosed = true;
    this.#bus.disconnect();
  }

  async #handleCall(call: Message): Promise<void> {
    if (call.member === 'GetManagedObjects') {
      const objects = [...this.#entries].map(([path, { name, properties }]) => [path, { [name]: properties }]);
      return this.#send(Message.newMethodReturn(call, 'a{oa{sa{sv}}}', [Object.fromEntries(objects)]));
    }
    this.#pendingCalls.add(call);
    try {
      await this.intercept?.(call.member, call.path);
      if (!this.#pendingCalls.has(call)) return;
      const method = this.#entries.get(call.path)?.methods[call.member];
      if (!method) throw createBluezError('NotSupported');
      const bytes = await method(...(call.body as never[]));
      if (!this.#pendingCalls.delete(call)) return;
      this.#send(bytes ? Message.newMethodReturn(call, 'ay', [Buffer.from(bytes)]) : Message.newMethodReturn(call));
    } catch (error) {
      this.#sendError(call, error as Error);
    }
  }

  #sendError(call: Message, error: Error): void {
    const type = error instanceof DBusError ? error.type : 'org.bluez.Error.Failed';
    if (this.#pendingCalls.delete(call)) this.#send(Message.newError(call, type, error.message));
  }

  #send(message: Message): void {
    if (!this.#isClosed) this.#bus.send(message);
  }
}
