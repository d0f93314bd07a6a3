// The transport interface's services, characteristics and descriptors, addressed by ATT handle.
import { CONFIGURATION_DESCRIPTOR, checkLength, packetLimit, propertiesOf } from 'blueproxy/transport';
import type {
  Bytes,
  Property,
  RemoteAttribute,
  RemoteCharacteristic,
  RemoteService,
  SubscribeOptions,
} from 'blueproxy';
import { createDuplicateUuidStub, hasDuplicateUuid } from '../util/duplicate-uuids.ts';
import {
  type AttributeEntry,
  type CharacteristicEntry,
  type ServiceEntry,
  listDescriptors,
  listIncludedServices,
} from './discovery-procedures.ts';
import type { HandleTable } from './handle-table.ts';
import { CCCD_VALUE, OPCODE, createServicesChangedError, encodePdu } from './pdu.ts';
import { SERVICE_CHANGED_UUID } from './service-changed.ts';
import { readValue, writeValue } from './value-procedures.ts';

class Attribute implements RemoteAttribute {
  protected readonly table: HandleTable;
  readonly uuid: string;
  protected readonly handle: number;

  constructor(table: HandleTable, uuid: string, handle: number) {
    this.table = table;
    this.uuid = uuid;
    this.handle = handle;
  }

  read(): Promise<Bytes> {
    if (this.table.isStale) return Promise.reject(createServicesChangedError());
    return this.table.monitor.prepareAccess('read')?.then(() => this.read()) ?? readValue(this.table, this.handle);
  }

  async write(bytes: Bytes): Promise<void> {
    await this.table.monitor.prepareAccess('write');
    this.throwIfStale();
    await writeValue(this.table, this.handle, bytes);
  }

  protected throwIfStale(): void {
    if (this.table.isStale) throw createServicesChangedError();
    this.table.att.throwIfEnded();
  }
}

class Descriptor extends Attribute {
  override async write(bytes: Bytes): Promise<void> {
    checkLength(bytes, packetLimit(this.table.att.mtu));
    await super.write(bytes);
  }
}

class Characteristic extends Attribute implements RemoteCharacteristic {
  readonly properties: readonly Property[];
  readonly #endHandle: number;
  /** Undefined before descriptor discovery, and null if the characteristic has no CCCD. */
  #cccdHandle?: number | null;
  #isSubscribed = false;

  constructor(table: HandleTable, entry: CharacteristicEntry) {
    super(table, entry.uuid, entry.valueHandle);
    this.properties = propertiesOf(entry.propertyBits);
    this.#endHandle = entry.end;
  }

  async writeWithoutResponse(bytes: Bytes): Promise<void> {
    const { att, monitor } = this.table;
    checkLength(bytes, packetLimit(att.mtu));
    await monitor.prepareAccess('write');
    this.throwIfStale();
    await att.sendCommand(encodePdu(OPCODE.writeCommand, [this.handle], bytes));
  }

  async subscribe(onValue: (bytes: Bytes) => void, options?: SubscribeOptions): Promise<void> {
    const { listeners, earlyValues } = this.table;
    const isIndicateOnly = this.properties.includes('indicate') && !this.properties.includes('notify');
    if (this.uuid !== SERVICE_CHANGED_UUID) this.table.monitor.clearServiceChangedHandle(this.handle);
    earlyValues.flushValues(this.handle, options);
    listeners.set(this.handle, onValue);
    try {
      await this.#writeCccd(options?.indicate || isIndicateOnly ? CCCD_VALUE.indicate : CCCD_VALUE.notify);
      this.#isSubscribed = true;
    } catch (error) {
      listeners.delete(this.handle);
      throw error;
    }
  }

  async unsubscribe(): Promise<void> {
    this.table.listeners.delete(this.handle);
    // Service Changed stays enabled when the application unsubscribes, because the GATT client depends on it.
    if (this.#isSubscribed && this.uuid !== SERVICE_CHANGED_UUID) await this.#writeCccd(CCCD_VALUE.off);
    this.#isSubscribed = false;
  }

  async descriptors(): Promise<RemoteAttribute[]> {
    const entries = await this.#discoverDescriptors();
    return entries.map((entry) => {
      if (!hasDuplicateUuid(entry, entries)) return new Descriptor(this.table, entry.uuid, entry.handle);
      const stub = createDuplicateUuidStub(entry.uuid);
      return { uuid: entry.uuid, read: stub, write: stub };
    });
  }

  /** As on phones, the CCCD is written without being read first, and a missing CCCD is not an error. */
  async #writeCccd(value: number): Promise<void> {
    await this.table.monitor.prepareAccess('subscribe');
    if (this.#cccdHandle === undefined) await this.#discoverDescriptors(CONFIGURATION_DESCRIPTOR);
    this.throwIfStale();
    if (this.#cccdHandle) await writeValue(this.table, this.#cccdHandle, Uint8Array.of(value, 0));
  }

  /** @param stopAtUuid - Ends the discovery at the first descriptor with this UUID. */
  async #discoverDescriptors(stopAtUuid?: string): Promise<AttributeEntry[]> {
    this.throwIfStale();
    const { discovery, sendRequest } = this.table;
    const range = { start: this.handle + 1, end: this.#endHandle };
    const key = `descriptors ${this.handle} ${stopAtUuid}`;
    const entries = await discovery.runProcedure(key, sendRequest, (send) => listDescriptors(send, range, stopAtUuid));
    this.#cccdHandle = entries.find(({ uuid }) => uuid === CONFIGURATION_DESCRIPTOR)?.handle ?? null;
    return entries;
  }
}

/** @param serviceIndex - The index among the primary services with the same UUID. Undefined for an included service. */
export function createRemoteService(table: HandleTable, service: ServiceEntry, serviceIndex?: number): RemoteService {
  const { att, sendRequest, discovery } = table;
  let hasDiscovered = false;
  const remoteService = {
    uuid: service.uuid,
    async characteristics() {
      // The core repeats this call only when it did not find a characteristic. If the device has added one, the handle
      // range of the service has changed.
      if (hasDiscovered && serviceIndex !== undefined) {
        const services = await discovery.discoverServices(sendRequest);
        const currentService = services.filter(({ uuid }) => uuid === service.uuid)[serviceIndex];
        if (!currentService) return [];
        service = currentService;
      }
      hasDiscovered = true;
      const entries = await discovery.discoverCharacteristics(sendRequest, service);
      return entries.map((entry) => new Characteristic(table, entry));
    },
    async recall(uuid: string, index: number) {
      const entry = await discovery.findCharacteristic(sendRequest, att.mtu, service, { uuid, index });
      return entry && new Characteristic(table, entry);
    },
  };
  const includedServices = async (): Promise<RemoteService[]> => {
    const key = `includes ${service.start}`;
    const entries = await discovery.runProcedure(key, sendRequest, (send) => listIncludedServices(send, service));
    return entries.map((entry) => createRemoteService(table, entry));
  };
  return serviceIndex === undefined ? remoteService : { ...remoteService, includedServices };
}
