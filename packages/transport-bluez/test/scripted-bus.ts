// A fake bus with a fake bluetoothd that has one adapter and one device. Tests replace its method handlers.
const { BusError, DBUS } = jest.requireActual('../src/bus.ts');

const DAEMON_NAME = ':1.1';
export const ADAPTER = '/org/bluez/hci0';
export const DEVICE = `${ADAPTER}/dev_02_00_00_00_00_01`;
export const SERVICE = `${DEVICE}/service0010`;
export const VALUE = `${SERVICE}/char0011`;

const toVariants = (values) => Object.fromEntries(Object.entries(values).map(([name, value]) => [name, { value }]));

export class ScriptedBluez {
  static current;
  buses = [];
  /** The name of each method that has been called. */
  calls = [];
  objects = {
    [ADAPTER]: ['Adapter1', { Address: '02:AA:00:00:00:00', Powered: true }],
    [DEVICE]: ['Device1', { Address: '02:00:00:00:00:01', Paired: false, Connected: true, ServicesResolved: true }],
    [SERVICE]: ['GattService1', { UUID: 'ffb0', Primary: true }],
    [VALUE]: ['GattCharacteristic1', { UUID: 'ffb1', Flags: ['read', 'notify'], MTU: 23 }],
  };
  /** By method name. Other methods get an empty reply. Signals that a handler emits after its reply are in the same chunk. */
  handlers = {
    GetNameOwner: ({ reply }) => reply(DAEMON_NAME),
    GetManagedObjects: ({ reply }) =>
      reply(Object.fromEntries(Object.keys(this.objects).map((path) => [path, this.#getInterfaces(path)]))),
    GetAll: ({ path, reply }) => reply(toVariants(this.objects[path][1])),
  };

  constructor() {
    ScriptedBluez.current = this;
  }

  emitNameOwnerChanged() {
    this.buses[0].events.onSignal({ sender: DBUS, member: 'NameOwnerChanged', body: ['org.bluez', '', DAEMON_NAME] });
  }

  updateObject(path, values) {
    Object.assign(this.objects[path][1], values);
    this.#emitSignal(path, 'PropertiesChanged', `org.bluez.${this.objects[path][0]}`, toVariants(values), []);
  }

  addObject(path) {
    this.#emitSignal('/', 'InterfacesAdded', path, this.#getInterfaces(path));
  }

  removeObject(path) {
    this.#emitSignal('/', 'InterfacesRemoved', path, Object.keys(this.#getInterfaces(path)));
  }

  /** Sends a pairing request for the device to the agent of `bus`. */
  callAgent(member, bus = this.buses[0]) {
    return bus.events.onMethodCall({ sender: DAEMON_NAME, path: '/blueproxy/agent', member, body: [DEVICE] });
  }

  #getInterfaces(path) {
    const [kind, values] = this.objects[path];
    return { [`org.bluez.${kind}`]: toVariants(values) };
  }

  #emitSignal(path, member, ...body) {
    this.buses[0].events.onSignal({ sender: DAEMON_NAME, path, member, body });
  }
}

export class Bus {
  ready = Promise.resolve();
  isOpen = true;
  #bluez = ScriptedBluez.current;
  #pending = [];

  constructor(_address, events) {
    this.events = events;
    this.#bluez.buses.push(this);
  }

  call(_destination, { path, method, onReply }) {
    const member = method.split('.').at(-1);
    return new Promise((resolve, reject) => {
      const reply = (result) => {
        onReply?.(result);
        resolve(result);
      };
      const fail = (kind, message = kind) => reject(new BusError(kind, message));
      if (!this.isOpen) return fail('Disconnected');
      this.#pending.push(fail);
      this.#bluez.calls.push(member);
      const handler = this.#bluez.handlers[member] ?? (() => reply());
      setTimeout(() => handler({ path, reply, fail, bus: this }));
    });
  }

  sendInOneWrite(sendCalls) {
    return sendCalls();
  }

  callBusDaemon(member) {
    return this.call(DBUS, { method: member });
  }

  close() {
    this.isOpen = false;
    for (const fail of this.#pending) fail('Disconnected');
  }
}
