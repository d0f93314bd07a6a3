import type { AccessOptions, Bytes, Property, RemoteAttribute, RemoteCharacteristic } from 'blueproxy';
import type { NobleCharacteristic, NobleDescriptor } from '../binding/noble-api.ts';
import { toBuffer } from '../util/conversions.ts';
import { createDuplicateUuidStub, hasDuplicateUuid } from '../util/duplicate-uuids.ts';
import { parseNobleUuid } from './conversions.ts';
import type { LinkContext } from './link-context.ts';
import { reuseExistingObjects } from './rediscovery.ts';

function createDescriptor(context: LinkContext, descriptor: NobleDescriptor, isDuplicate: boolean): RemoteAttribute {
  const uuid = parseNobleUuid(descriptor.uuid);
  if (isDuplicate) return { uuid, read: createDuplicateUuidStub(uuid), write: createDuplicateUuidStub(uuid) };
  const { requests } = context;
  context.forwardResponses(descriptor, 'valueRead');
  descriptor.on('valueWrite', (error: unknown) => requests.handleResponse(descriptor, 'valueWrite', undefined, error));
  return {
    uuid,
    read: () => requests.sendRequest(descriptor, 'valueRead', () => descriptor.readValue()),
    write: (bytes) => context.sendWrite(descriptor, 'valueWrite', () => descriptor.writeValue(toBuffer(bytes))),
  };
}

/** Adapts one of noble's characteristic objects to the transport interface. */
export class NativeCharacteristic implements RemoteCharacteristic {
  readonly uuid: string;
  readonly properties: readonly Property[];
  readonly #context: LinkContext;
  readonly #source: NobleCharacteristic;
  #onValue?: (bytes: Bytes) => void;
  #isNotifying = false;
  #descriptors: RemoteAttribute[] = [];

  constructor(context: LinkContext, source: NobleCharacteristic, uuid: string, properties: readonly Property[]) {
    this.uuid = uuid;
    this.properties = properties;
    this.#context = context;
    this.#source = source;
    const { requests } = context;
    if (properties.includes('notify') || properties.includes('indicate')) context.notifyingCharacteristic ??= this;
    context.forwardResponses(source, 'descriptorsDiscover');
    source
      .on('data', (data: Bytes, isNotification: boolean, error: unknown) =>
        this.#handleData(data, isNotification, error),
      )
      .on('write', (error: unknown) => requests.handleResponse(source, 'write', undefined, error))
      .on('notify', (_state: boolean, error: unknown) => requests.handleResponse(source, 'notify', undefined, error));
  }

  read(): Promise<Bytes> {
    return this.#context.requests.sendRequest(this.#source, 'data', () => this.#source.read());
  }

  write(bytes: Bytes, options?: AccessOptions): Promise<void> {
    return this.#context.sendWrite(this.#source, 'write', () => this.#source.write(toBuffer(bytes), false), options);
  }

  writeWithoutResponse(bytes: Bytes): Promise<void> {
    return this.#context.requests.sendRequest(this.#source, 'write', () => this.#source.write(toBuffer(bytes), true));
  }

  async subscribe(onValue: (bytes: Bytes) => void): Promise<void> {
    this.#onValue = onValue;
    try {
      await this.#setNotifying(true);
    } catch (error) {
      this.#onValue = undefined;
      throw error;
    }
  }

  unsubscribe(): Promise<void> {
    this.#onValue = undefined;
    return this.#setNotifying(false);
  }

  async descriptors(): Promise<RemoteAttribute[]> {
    const send = (): void => this.#source.discoverDescriptors();
    const discovered = await this.#context.runDiscovery<NobleDescriptor>(this.#source, 'descriptorsDiscover', send);
    const descriptors = discovered.map((descriptor) =>
      createDescriptor(this.#context, descriptor, hasDuplicateUuid(descriptor, discovered)),
    );
    this.#descriptors = reuseExistingObjects(descriptors, this.#descriptors);
    return this.#descriptors;
  }

  async #setNotifying(isEnabled: boolean): Promise<void> {
    // @stoprocent/noble emits no event if the state does not change.
    if (isEnabled === this.#isNotifying) return;
    const send = (): void => (isEnabled ? this.#source.subscribe() : this.#source.unsubscribe());
    await this.#context.requests.sendRequest(this.#source, 'notify', send);
    this.#isNotifying = isEnabled;
  }

  #handleData(data: Bytes, isNotification: boolean, error?: unknown): void {
    const { requests, bindingType, hasEnded } = this.#context;
    // macOS has one event for reads and notifications, and noble infers `isNotification` from a flag that all devices
    // share. The first value during a read of this characteristic is therefore its response, and any other is notified.
    const isAmbiguous = bindingType === 'mac';
    const isResponse = (isAmbiguous || !isNotification) && requests.handleResponse(this.#source, 'data', data, error);
    if (isResponse || error || hasEnded) return;
    if (isAmbiguous || isNotification) this.#onValue?.(data);
  }
}
