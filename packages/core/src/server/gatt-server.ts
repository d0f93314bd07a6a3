import { type Profile, type ValueOf, completeDefinition } from '../definitions/characteristic.ts';
import type { Framing } from '../framings/types.ts';
import type { LocalService, Session } from '../transport/peripheral-transport.ts';
import type { Input } from '../util/bytes.ts';
import { invalid } from '../util/errors.ts';
import { warnUnknownOptions } from '../util/option-names.ts';
import type { Handler } from './handler.ts';
import { ServedCharacteristic } from './served-characteristic.ts';
import { serveChannel } from './server-channel.ts';
import { buildServiceTable } from './service-table.ts';

/** A registered symbol, so that a server from the ESM build works with a mock or manager from the CommonJS build. */
const SERVICE_TABLE = /* @__PURE__ */ Symbol.for('blueproxy.GattServer.table');

const HANDLER_FIELDS: Record<keyof Handler<any>, true> = {
  value: true,
  security: true,
  read: true,
  write: true,
  subscribed: true,
  descriptors: true,
};

/**
 * Returns the services of `server`, in the form that `PeripheralTransport.serve` accepts.
 * @throws BleError `invalid-argument` if `server` is not a `GattServer`.
 */
export function servicesOf(server: GattServer<any>): readonly LocalService[] {
  const services = (server as { [SERVICE_TABLE]?: readonly LocalService[] } | undefined)?.[SERVICE_TABLE];
  if (!services) throw invalid('Expected a GattServer');
  return services;
}

/**
 * Implements the behaviour of a device. The same object runs in a `MockTransport` and on a real adapter. A read returns
 * the last written value, unless the characteristic has a `read` handler or a `writeCodec`. Duplicate UUIDs are ordered by
 * `index` and `serviceIndex`. Any handler, including `subscribed`, may call `update`.
 *
 * ```ts
 * import { GattServer } from 'blueproxy';
 * import { standard } from 'blueproxy/devices';
 *
 * const battery = new GattServer({ level: standard.batteryLevel }, { level: { value: 87 } });
 * await battery.update('level', 86);
 * ```
 */
export class GattServer<P extends Profile = Profile> {
  readonly #characteristics = new Map<PropertyKey, ServedCharacteristic>();

  /**
   * @param profile - The characteristics to serve, by name.
   * @param handlers - The initial value and callbacks of any of them, by the same name.
   * @throws BleError `invalid-argument` if `handlers` has a name that `profile` lacks, or if the indexes of a duplicate
   * UUID are not consecutive from 0; `encode-failed` or `too-long` if an initial value is invalid.
   */
  constructor(profile: P, handlers: { [K in keyof P]?: Handler<P[K]> } = {}) {
    for (const [name, definition] of Object.entries(profile)) {
      const handler = Object.hasOwn(handlers, name) ? handlers[name] : undefined;
      warnUnknownOptions<Handler<any>>(`handlers.${name}`, handler, HANDLER_FIELDS);
      this.#characteristics.set(name, new ServedCharacteristic(completeDefinition(definition), handler));
    }
    // Throws for a handler whose name is not in the profile.
    for (const name of Object.keys(handlers)) this.#getCharacteristic(name);
    Object.defineProperty(this, SERVICE_TABLE, { value: buildServiceTable([...this.#characteristics.values()]) });
  }

  /**
   * Stores `value` for later reads, and notifies the subscribers. Awaiting the result provides flow control.
   * @param name - The key of the characteristic in the profile.
   * @param options - `to` restricts the notification to one session. Default: all subscribers.
   * @throws BleError `too-long` if the value exceeds a subscriber's MTU, in which case that subscriber receives nothing;
   * `encode-failed`; or `invalid-argument` if the profile lacks `name`.
   */
  async update<K extends keyof P>(name: K, value: Input<ValueOf<P[K]>>, options?: { to?: Session }): Promise<void> {
    await this.#getCharacteristic(name).update(value, options?.to);
  }

  /**
   * Serves the device's end of a channel. A write is rejected if its packet fails to decode, or if `onMessage` throws an
   * `AttError` before it waits for a timer or I/O.
   *
   * ```ts
   * import { GattServer, defineCharacteristic, framings } from 'blueproxy';
   *
   * const rx = defineCharacteristic({ service: 'fff0', uuid: 'fff1', properties: ['write'] });
   * const tx = defineCharacteristic({ service: 'fff0', uuid: 'fff2', properties: ['notify'] });
   * const server = new GattServer({ rx, tx });
   * server.channel({ write: 'rx', notify: 'tx', framing: framings.lines }, (line, reply) => reply(line.toUpperCase()));
   * ```
   * @param options - The profile keys of the two characteristics, and the factory of the framing.
   * @param onMessage - Called for each complete message, even while an earlier call is pending. It may call `reply` at
   * any time and any number of times. `reply` splits a message to fit the session's MTU, and never interleaves two
   * messages. A central that is not subscribed receives nothing.
   * @throws BleError `invalid-argument` if a characteristic is not in the profile or lacks the necessary property.
   */
  channel<Out, In = Out>(
    options: { write: keyof P; notify: keyof P; framing: () => Framing<Out, In> },
    onMessage: (message: In, reply: (message: Out) => Promise<void>, session: Session) => unknown,
  ): void {
    const writeCharacteristic = this.#getCharacteristic(options?.write);
    const notifyCharacteristic = this.#getCharacteristic(options.notify);
    serveChannel(writeCharacteristic, notifyCharacteristic, options.framing, onMessage);
  }

  #getCharacteristic(name: PropertyKey): ServedCharacteristic {
    const characteristic = this.#characteristics.get(typeof name === 'number' ? String(name) : name);
    if (characteristic) return characteristic;
    throw invalid(`The profile has no "${String(name)}"; it has ${[...this.#characteristics.keys()].join(', ')}`);
  }
}
