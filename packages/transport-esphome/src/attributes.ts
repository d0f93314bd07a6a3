import {
  ATT,
  CONFIGURATION_DESCRIPTOR,
  EarlyValues,
  type LinkGuard,
  MAX_VALUE_LENGTH,
  checkLength,
  ignore,
  packetLimit,
  propertiesOf,
} from 'blueproxy/transport';
import {
  type BleError,
  type Bytes,
  type RemoteAttribute,
  type RemoteCharacteristic,
  type RemoteService,
  uuid,
} from 'blueproxy';
import type { LinkRequests } from './link-requests.ts';
import type { ListedCharacteristic, TableVerifier } from './table-verifier.ts';
import { FIELD, MESSAGE } from './wire/messages.ts';
import type { Body, Fields } from './wire/protobuf.ts';

// The values of the Client Characteristic Configuration Descriptor.
const CCCD_DISABLED = 0;
const CCCD_NOTIFICATIONS = 1;
const CCCD_INDICATIONS = 2;

/** Reads the 128-bit UUID or, if the proxy has omitted it, the 16- or 32-bit form in `shortUuidField`. */
function parseUuid(fields: Fields, shortUuidField: number): string {
  const halves = fields.getUint64List(FIELD.uuid);
  if (halves.length !== 2) return uuid(fields.getNumber(shortUuidField) >>> 0);
  return uuid(halves.map((half) => half.toString(16).padStart(16, '0')).join(''));
}

const getHandle = (fields: Fields): number => fields.getNumber(FIELD.handle);
const sortByHandle = (attributes: Fields[]): Fields[] => attributes.sort((a, b) => getHandle(a) - getHandle(b));

/** Creates the service, characteristic and descriptor objects of one link, and dispatches notifications to them. */
export class Attributes {
  readonly #listenersByHandle = new Map<number, (bytes: Bytes) => void>();
  readonly #earlyValues = new EarlyValues<number>();
  readonly #requests: LinkRequests;
  readonly #verifier: TableVerifier;
  readonly #guard: LinkGuard;
  readonly #mtu: number | undefined;

  constructor(requests: LinkRequests, verifier: TableVerifier, guard: LinkGuard, mtu: number | undefined) {
    this.#requests = requests;
    this.#verifier = verifier;
    this.#guard = guard;
    this.#mtu = mtu;
  }

  handleNotification(handle: number, bytes: Uint8Array): void {
    const listener = this.#listenersByHandle.get(handle);
    if (listener) listener(new Uint8Array(bytes));
    else this.#earlyValues.bufferValue(handle, bytes);
  }

  createService(fields: Fields): RemoteService {
    const entries = sortByHandle(fields.getMessages(FIELD.service.characteristics));
    const service = { handle: getHandle(fields), uuid: parseUuid(fields, FIELD.service.shortUuid) };
    const characteristics = entries.map((entry) => this.#createCharacteristic(entry, service));
    return {
      uuid: service.uuid,
      characteristics: () => this.#guard.run(async () => [...characteristics]),
    };
  }

  #createCharacteristic(fields: Fields, service: ListedCharacteristic['service']): RemoteCharacteristic {
    const handle = getHandle(fields);
    const listed = { handle, uuid: parseUuid(fields, FIELD.characteristic.shortUuid), service };
    this.#verifier.register(listed);
    const properties = propertiesOf(fields.getNumber(FIELD.characteristic.properties));
    const entries = sortByHandle(fields.getMessages(FIELD.characteristic.descriptors));
    const descriptors = entries.map((entry) => this.#createDescriptor(entry, listed));
    const cccd = descriptors.find((descriptor) => descriptor.uuid === CONFIGURATION_DESCRIPTOR);
    // A `notifyRequest` only makes the proxy forward values. The client must write the CCCD itself.
    const writeCccd = async (value: number): Promise<void> => cccd?.write(Uint8Array.of(value, 0));
    const setForwarding = (isEnabled: boolean): Promise<Fields> =>
      this.#request(listed, MESSAGE.notifyRequest, MESSAGE.notifyResponse, handle, {
        [FIELD.notifyRequest.enable]: isEnabled,
      });
    return {
      uuid: listed.uuid,
      properties,
      read: () => this.#readValue(listed, MESSAGE.readRequest, handle),
      write: async (bytes) => {
        checkLength(bytes, MAX_VALUE_LENGTH);
        const body = { [FIELD.writeRequest.withResponse]: true, [FIELD.writeRequest.data]: bytes };
        await this.#request(listed, MESSAGE.writeRequest, MESSAGE.writeResponse, handle, body);
      },
      writeWithoutResponse: async (bytes) => {
        checkLength(bytes, this.#mtu ? packetLimit(this.#mtu) : MAX_VALUE_LENGTH);
        await this.#verifier.verify(listed);
        await this.#requests.sendWriteCommand(handle, bytes);
      },
      subscribe: async (onValue, options) => {
        const canOnlyIndicate = properties.includes('indicate') && !properties.includes('notify');
        const cccdValue = options?.indicate || canOnlyIndicate ? CCCD_INDICATIONS : CCCD_NOTIFICATIONS;
        let isForwarding = false;
        this.#earlyValues.flushValues(handle, options);
        this.#listenersByHandle.set(handle, onValue);
        try {
          await setForwarding(true);
          isForwarding = true;
          await writeCccd(cccdValue);
        } catch (error) {
          this.#listenersByHandle.delete(handle);
          // A proxy has a limited number of notification registrations, so this one must not leak.
          if (isForwarding) await setForwarding(false).catch(ignore);
          throw error;
        }
      },
      unsubscribe: async () => {
        this.#listenersByHandle.delete(handle);
        await writeCccd(CCCD_DISABLED).finally(() => setForwarding(false));
      },
      descriptors: () => this.#guard.run(async () => [...descriptors]),
    };
  }

  #createDescriptor(fields: Fields, listed: ListedCharacteristic): RemoteAttribute {
    const handle = getHandle(fields);
    return {
      uuid: parseUuid(fields, FIELD.descriptor.shortUuid),
      read: () => this.#readValue(listed, MESSAGE.readDescriptorRequest, handle),
      write: async (bytes) => {
        checkLength(bytes, MAX_VALUE_LENGTH);
        const body = { [FIELD.writeDescriptorRequest.data]: bytes };
        await this.#request(listed, MESSAGE.writeDescriptorRequest, MESSAGE.writeResponse, handle, body);
      },
    };
  }

  async #readValue(listed: ListedCharacteristic, requestId: number, handle: number): Promise<Bytes> {
    const response = await this.#request(listed, requestId, MESSAGE.readResponse, handle);
    return new Uint8Array(response.getBytes(FIELD.readResponse.data));
  }

  async #request(
    listed: ListedCharacteristic,
    requestId: number,
    responseId: number,
    handle: number,
    body?: Body,
  ): Promise<Fields> {
    await this.#verifier.verify(listed);
    try {
      return await this.#requests.sendRequest(requestId, { [FIELD.handle]: handle, ...body }, responseId, handle);
    } catch (error) {
      if ((error as BleError).attCode === ATT.invalidHandle) this.#verifier.markStale();
      throw error;
    }
  }
}
