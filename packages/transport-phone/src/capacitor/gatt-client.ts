import { type BleError, type Bytes, type Property, fromHex, toHex, uuid } from 'blueproxy';
import { onAbort, propertiesOf } from 'blueproxy/transport';
import type { LinkContext } from '../shared/types.ts';
import type { CharacteristicPath, DiscoveredService, UuidGattClient } from '../shared/uuid-table.ts';
import { addPluginListener } from './add-listener.ts';
import { mapRequestError } from './errors.ts';
import type { BluetoothLeLike, PluginService, PluginTarget } from './library.ts';

const decodeValue = ({ value }: { value?: unknown }): Bytes => fromHex((value as string | undefined) ?? '');

export function parseServices(services: readonly PluginService[]): DiscoveredService[] {
  return services.map((service) => ({
    uuid: uuid(service.uuid),
    characteristics: service.characteristics.map((characteristic) => ({
      uuid: uuid(characteristic.uuid),
      properties: propertiesOf((property) => (characteristic.properties as Record<Property, boolean>)[property]),
      descriptorUuids: characteristic.descriptors.map((descriptor) => uuid(descriptor.uuid)),
    })),
  }));
}

/** The reads, writes and subscriptions of one link through the Capacitor plug-in. */
export class CapacitorGattClient implements UuidGattClient {
  readonly selectsByProperty = false;
  readonly isAndroid: boolean;
  /** Aborting a controller removes the listener of that event. */
  readonly #controllersByEventName = new Map<string, AbortController>();
  readonly #plugin: BluetoothLeLike;
  readonly #target: PluginTarget;
  readonly #context: LinkContext;

  constructor(plugin: BluetoothLeLike, target: PluginTarget, context: LinkContext) {
    this.#plugin = plugin;
    this.#target = target;
    this.#context = context;
    this.isAndroid = context.isAndroid;
  }

  async read(path: CharacteristicPath): Promise<Bytes> {
    return decodeValue(await this.#plugin.read({ ...this.#target, ...path }));
  }

  write(path: CharacteristicPath, bytes: Bytes): Promise<void> {
    return this.#plugin.write({ ...this.#target, ...path, value: toHex(bytes) });
  }

  writeWithoutResponse(path: CharacteristicPath, bytes: Bytes): Promise<void> {
    return this.#plugin.writeWithoutResponse({ ...this.#target, ...path, value: toHex(bytes) });
  }

  async readDescriptor(path: CharacteristicPath, descriptor: string): Promise<Bytes> {
    return decodeValue(await this.#plugin.readDescriptor({ ...this.#target, ...path, descriptor }));
  }

  writeDescriptor(path: CharacteristicPath, descriptor: string, bytes: Bytes): Promise<void> {
    return this.#plugin.writeDescriptor({ ...this.#target, ...path, descriptor, value: toHex(bytes) });
  }

  async setListener({ service, characteristic }: CharacteristicPath, onValue?: (bytes: Bytes) => void): Promise<void> {
    const eventName = `notification|${this.#target.deviceId}|${service}|${characteristic}`;
    this.#controllersByEventName.get(eventName)?.abort();
    if (!onValue) return;
    const controller = new AbortController();
    const linkSignal = this.#context.signal;
    this.#controllersByEventName.set(eventName, controller);
    const removeLinkListener = onAbort(linkSignal, () => controller.abort(linkSignal.reason));
    onAbort(controller.signal, removeLinkListener);
    await addPluginListener<{ value?: unknown }>(this.#plugin, eventName, controller.signal, (event) =>
      onValue(decodeValue(event)),
    );
  }

  setNotifying(path: CharacteristicPath, isEnabled: boolean): Promise<void> {
    return this.#plugin[isEnabled ? 'startNotifications' : 'stopNotifications']({ ...this.#target, ...path });
  }

  mapError(error: unknown): BleError {
    return mapRequestError(error);
  }
}
