import { type BleError, type Bytes, type SubscribeOptions, uuid } from 'blueproxy';
import { EarlyValues, MAX_VALUE_LENGTH, canonicalId, onAbort, shortUuid } from 'blueproxy/transport';
import type { LinkContext } from '../shared/types.ts';
import type { CharacteristicPath, UuidGattClient } from '../shared/uuid-table.ts';
import { mapRequestError } from './errors.ts';
import type { BleManagerLike, ManagerEvent } from './library.ts';

/** iOS returns the values of these descriptors as numbers, which the library pads to eight bytes. */
const TWO_BYTE_DESCRIPTOR_UUIDS = ['2900', '2902', '2903'];

const createPathKey = ({ service, characteristic }: CharacteristicPath): string =>
  `${uuid(service)} ${uuid(characteristic)}`;

/** The reads, writes and subscriptions of one link through react-native-ble-manager. */
export class ManagerGattClient implements UuidGattClient {
  readonly selectsByProperty = true;
  readonly isAndroid: boolean;
  readonly #listenersByPath = new Map<string, (bytes: Bytes) => void>();
  readonly #earlyValues = new EarlyValues<string>();
  #subscriptionErrorEvent?: ManagerEvent;
  readonly #manager: BleManagerLike;
  /** A function, because the letter case of the id may change while connecting. */
  readonly #getNativeId: () => string;

  constructor(manager: BleManagerLike, getNativeId: () => string, context: LinkContext) {
    this.#manager = manager;
    this.#getNativeId = getNativeId;
    this.isAndroid = context.isAndroid;
    const isForThisDevice = ({ peripheral }: ManagerEvent): boolean =>
      peripheral === getNativeId() || canonicalId(peripheral) === context.id;
    const valueSubscription = manager.onDidUpdateValueForCharacteristic((event) => {
      if (!isForThisDevice(event)) return;
      const key = createPathKey(event);
      const bytes = Uint8Array.from(event.value);
      const listener = this.#listenersByPath.get(key);
      if (listener) listener(bytes);
      else this.#earlyValues.bufferValue(key, bytes);
    });
    onAbort(context.signal, () => valueSubscription.remove());
    if (context.isAndroid) return;
    try {
      const stateSubscription = manager.onDidUpdateNotificationStateFor((event) => {
        if (isForThisDevice(event) && event.domain) this.#subscriptionErrorEvent = event;
      });
      onAbort(context.signal, () => stateSubscription.remove());
    } catch {
      // A native module that lacks this event still supports every other operation.
    }
  }

  async read({ service, characteristic }: CharacteristicPath): Promise<Bytes> {
    return Uint8Array.from(await this.#manager.read(this.#getNativeId(), service, characteristic));
  }

  // Without the last argument, the library would split a value into separate writes of 20 bytes.
  write({ service, characteristic }: CharacteristicPath, bytes: Bytes): Promise<void> {
    return this.#manager.write(this.#getNativeId(), service, characteristic, Array.from(bytes), MAX_VALUE_LENGTH);
  }

  writeWithoutResponse({ service, characteristic }: CharacteristicPath, bytes: Bytes): Promise<void> {
    const id = this.#getNativeId();
    return this.#manager.writeWithoutResponse(id, service, characteristic, Array.from(bytes), MAX_VALUE_LENGTH);
  }

  async readDescriptor({ service, characteristic }: CharacteristicPath, descriptorUuid: string): Promise<Bytes> {
    const value = await this.#manager.readDescriptor(this.#getNativeId(), service, characteristic, descriptorUuid);
    const isPadded = !this.isAndroid && TWO_BYTE_DESCRIPTOR_UUIDS.includes(shortUuid(descriptorUuid));
    return Uint8Array.from(isPadded ? value.slice(0, 2) : value);
  }

  writeDescriptor(
    { service, characteristic }: CharacteristicPath,
    descriptorUuid: string,
    bytes: Bytes,
  ): Promise<void> {
    const id = this.#getNativeId();
    return this.#manager.writeDescriptor(id, service, characteristic, descriptorUuid, Array.from(bytes));
  }

  setListener(path: CharacteristicPath, onValue?: (bytes: Bytes) => void, options?: SubscribeOptions): void {
    const key = createPathKey(path);
    if (!onValue) {
      this.#listenersByPath.delete(key);
      return;
    }
    this.#earlyValues.flushValues(key, options);
    this.#listenersByPath.set(key, onValue);
  }

  async setNotifying({ service, characteristic }: CharacteristicPath, isEnabled: boolean): Promise<void> {
    this.#subscriptionErrorEvent = undefined;
    const methodName = isEnabled ? 'startNotification' : 'stopNotification';
    await this.#manager[methodName](this.#getNativeId(), service, characteristic);
    // On iOS the callback's error is lost on the bridge to JavaScript, so only the preceding event reports a failure.
    const errorEvent = this.#subscriptionErrorEvent as ManagerEvent | undefined;
    if (errorEvent) throw { ...errorEvent, message: `${errorEvent.domain} ${errorEvent.code}` };
  }

  mapError(error: unknown): BleError {
    return mapRequestError(error);
  }
}
