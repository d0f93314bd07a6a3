import { ATT, ignore, packetLimit, shortUuid } from 'blueproxy/transport';
import type { AttError, Session } from 'blueproxy';
import { MESSAGE } from '../../src/wire/messages.ts';
import { type Body, type Fields, encode } from '../../src/wire/protobuf.ts';
import type { AttributeEntry, AttributeTable, SimulatedDevice } from './device.ts';
import type { ProxySettings } from './options.ts';

const ERROR_NO_RESOURCES = 128;
const ERROR_BUSY = 132;
const ERROR_GENERAL_FAILURE = 133;
const ERROR_CONGESTED = 143;
/** `ESP_FAIL`, with which ESP-IDF rejects a read or write on a congested link. */
const ERROR_NOT_SENT = -1;
const ERROR_CCCD_IMPROPERLY_CONFIGURED = 0xfd;
const REASON_TERMINATED_BY_DEVICE = 19;
/** The minimum time for which a write without response stays in the proxy's queue. */
const COMMAND_QUEUE_DELAY_MS = 3;

export interface LinkHost {
  readonly settings: ProxySettings;
  readonly usesShortUuids: boolean;
  sendToOwner(id: number, body: Body): void;
}

let linkCount = 0;

/** A proxy's link to a device. It handles the GATT messages. */
export class GattLink {
  readonly device: SimulatedDevice;
  readonly terminate: (reason: number) => void;
  isEncrypted = false;
  /** The device discards write commands, and rejects the next request with ATT error 0x12. */
  isOutOfSync = false;
  readonly #host: LinkHost;
  /** The table that the proxy has cached, which may be stale. Undefined if the connect request skipped discovery. */
  readonly #cachedTable: AttributeTable | undefined;
  readonly #controller = new AbortController();
  readonly #session: Session;
  readonly #forwardedHandles = new Set<number>();
  readonly #cccdValuesByHandle = new Map<number, number>();
  /** Each function transmits one packet. They are lost if the link ends. */
  readonly #queuedPackets: (() => void)[] = [];
  #transmitTimer?: NodeJS.Timeout;
  #isCongested = false;
  #hasSentServices = false;
  /** The handle of the request that awaits its response. */
  #pendingHandle?: number;

  constructor(
    host: LinkHost,
    device: SimulatedDevice,
    cachedTable: AttributeTable | undefined,
    terminate: (reason: number) => void,
  ) {
    this.#host = host;
    this.device = device;
    this.#cachedTable = cachedTable;
    this.terminate = terminate;
    const isEncrypted = (): boolean => this.isEncrypted;
    linkCount++;
    this.#session = {
      id: `proxy-link-${linkCount}`,
      mtu: device.mtu,
      signal: this.#controller.signal,
      get security() {
        return isEncrypted() ? ('encrypted' as const) : undefined;
      },
      disconnect: () => terminate(REASON_TERMINATED_BY_DEVICE),
    };
    device.links.add(this);
    device.onLink?.();
  }

  close(): void {
    this.device.links.delete(this);
    clearTimeout(this.#transmitTimer);
    this.#queuedPackets.length = 0;
    this.#controller.abort();
  }

  /** When a link is lost, the stack fails the pending request before it reports the disconnection. */
  failPendingRequest(): void {
    if (this.#pendingHandle !== undefined) this.#sendError(this.#pendingHandle, ERROR_GENERAL_FAILURE);
  }

  handleRequest(id: number, fields: Fields): void {
    const handle = fields.getNumber(2);
    const isWrite = id === MESSAGE.writeRequest;
    if (id === MESSAGE.servicesRequest) this.#sendServices();
    else if (id === MESSAGE.notifyRequest) this.#setForwarding(handle, fields.getBoolean(3));
    else if (this.#isCongested) this.#sendError(handle, ERROR_NOT_SENT);
    else if (isWrite && !fields.getBoolean(3)) this.#queueWriteCommand(handle, fields.getBytes(4));
    else if (this.#pendingHandle !== undefined) this.#sendError(handle, ERROR_BUSY);
    else this.#queueRequest(id, handle, new Uint8Array(fields.getBytes(isWrite ? 4 : 3)));
  }

  #send(id: number, body: Body = {}): void {
    if (!this.#controller.signal.aborted) this.#host.sendToOwner(id, { 1: this.device.address, ...body });
  }

  #completeRequest(id: number, body: Body): void {
    const handle = this.#pendingHandle;
    this.#pendingHandle = undefined;
    this.#send(id, { 2: handle, ...body });
  }

  #sendError(handle: number, errorCode: number): void {
    this.#send(MESSAGE.gattError, { 2: handle, 3: errorCode });
  }

  #createUuidField(uuid: string, shortUuidField: number): Body {
    const hasShortForm = shortUuid(uuid) !== uuid;
    if (this.#host.usesShortUuids && hasShortForm) return { [shortUuidField]: parseInt(shortUuid(uuid), 16) };
    const halves = uuid.replaceAll('-', '').match(/.{16}/g)!;
    return { 1: halves.map((half) => BigInt(`0x${half}`)) };
  }

  #sendServices(): void {
    if (this.#hasSentServices && !this.#host.settings.isOldFirmware) return;
    this.#hasSentServices = true;
    const encodeDescriptor = ({ uuid, handle }: AttributeEntry): Buffer =>
      encode({ ...this.#createUuidField(uuid, 3), 2: handle });
    for (const service of this.#cachedTable?.services ?? []) {
      const characteristics = service.characteristics.map(({ uuid, handle, propertyBits, descriptors }) =>
        encode({ ...this.#createUuidField(uuid, 5), 2: handle, 3: propertyBits, 4: descriptors.map(encodeDescriptor) }),
      );
      const encodedService = encode({
        ...this.#createUuidField(service.uuid, 4),
        2: service.handle,
        3: characteristics,
      });
      this.#send(MESSAGE.servicesResponse, { 2: encodedService });
    }
    this.#send(MESSAGE.servicesDoneResponse);
  }

  #setForwarding(handle: number, isEnabled: boolean): void {
    const isAtLimit = this.#forwardedHandles.size >= this.#host.settings.maxNotificationCount;
    if (isEnabled && !this.#forwardedHandles.has(handle) && isAtLimit) {
      return this.#sendError(handle, ERROR_NO_RESOURCES);
    }
    if (isEnabled) this.#forwardedHandles.add(handle);
    else this.#forwardedHandles.delete(handle);
    this.#send(MESSAGE.notifyResponse, { 2: handle });
  }

  #queueWriteCommand(handle: number, bytes: Buffer): void {
    const value = new Uint8Array(bytes.subarray(0, packetLimit(this.device.mtu)));
    this.#queuedPackets.push(() => {
      const entry = this.device.table.entriesByHandle.get(handle);
      if (this.isOutOfSync || !entry?.characteristic.properties.includes('writeWithoutResponse')) return;
      entry.attribute?.write(value, this.#session).catch(ignore);
    });
    this.#scheduleTransmission();
    const { acknowledgesCommands, congestionThreshold } = this.#host.settings;
    this.#isCongested = this.#queuedPackets.length > congestionThreshold;
    if (this.#isCongested) this.#sendError(handle, ERROR_CONGESTED);
    else if (acknowledgesCommands) this.#send(MESSAGE.writeResponse, { 2: handle });
  }

  #queueRequest(id: number, handle: number, bytes: Uint8Array<ArrayBuffer>): void {
    this.#pendingHandle = handle;
    this.#queuedPackets.push(() => void this.#executeAttRequest(id, handle, bytes));
    if (this.#host.settings.packetsPerSecond === Infinity) this.#transmitPackets();
    else this.#scheduleTransmission();
  }

  #scheduleTransmission(): void {
    const delayMs = Math.max(1000 / this.#host.settings.packetsPerSecond, COMMAND_QUEUE_DELAY_MS);
    this.#transmitTimer ??= setTimeout(() => this.#transmitPackets(), delayMs);
  }

  #transmitPackets(): void {
    const { packetsPerSecond, congestionThreshold } = this.#host.settings;
    clearTimeout(this.#transmitTimer);
    this.#transmitTimer = undefined;
    const packetCount = Math.ceil((packetsPerSecond * COMMAND_QUEUE_DELAY_MS) / 1000);
    for (const transmit of this.#queuedPackets.splice(0, packetCount)) transmit();
    if (this.#queuedPackets.length <= congestionThreshold / 2) this.#isCongested = false;
    if (this.#queuedPackets.length > 0) this.#scheduleTransmission();
  }

  async #executeAttRequest(id: number, handle: number, bytes: Uint8Array<ArrayBuffer>): Promise<void> {
    const entry = this.device.table.entriesByHandle.get(handle);
    const declaration = this.device.table.declarationsByHandle.get(handle);
    const isRead = id === MESSAGE.readRequest || id === MESSAGE.readDescriptorRequest;
    const wasOutOfSync = this.isOutOfSync;
    this.isOutOfSync = false;
    try {
      if (wasOutOfSync) throw { attCode: ATT.databaseOutOfSync };
      const injectedCode = this.device.errorCodesByHandle.get(handle);
      if (injectedCode !== undefined) throw { attCode: injectedCode };
      if (declaration && isRead) return this.#completeRequest(MESSAGE.readResponse, { 3: declaration });
      if (!entry) throw { attCode: declaration ? ATT.writeNotPermitted : ATT.invalidHandle };
      if (isRead) {
        this.#completeRequest(MESSAGE.readResponse, { 3: await this.#readAttribute(entry) });
      } else {
        await this.#writeAttribute(entry, bytes);
        this.#completeRequest(MESSAGE.writeResponse, {});
      }
    } catch (error) {
      this.#completeRequest(MESSAGE.gattError, { 3: (error as AttError).attCode });
    }
  }

  async #readAttribute({ attribute, handle }: AttributeEntry): Promise<Uint8Array> {
    return attribute ? attribute.read(this.#session) : Uint8Array.of(this.#cccdValuesByHandle.get(handle) ?? 0, 0);
  }

  async #writeAttribute(entry: AttributeEntry, bytes: Uint8Array<ArrayBuffer>): Promise<void> {
    const { attribute, characteristic, handle, valueHandle } = entry;
    const { properties } = characteristic;
    if (attribute === characteristic && !properties.includes('write')) throw { attCode: ATT.writeNotPermitted };
    if (attribute) return attribute.write(bytes, this.#session);

    const [cccdValue = 0] = bytes;
    if (cccdValue === 0) {
      characteristic.unsubscribe(this.#session);
    } else {
      const requiredProperty = cccdValue === 1 ? 'notify' : 'indicate';
      if (!properties.includes(requiredProperty)) throw { attCode: ERROR_CCCD_IMPROPERLY_CONFIGURED };
      await characteristic.subscribe(this.#session, async (value) => {
        if (this.#forwardedHandles.has(valueHandle)) this.#send(MESSAGE.notification, { 2: valueHandle, 3: value });
      });
    }
    this.#cccdValuesByHandle.set(handle, cccdValue);
  }
}
