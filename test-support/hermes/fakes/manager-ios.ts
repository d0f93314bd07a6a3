// A fake of react-native-ble-manager 12.5.3 on iOS: SwiftBleManager.swift. It stores peripherals by lower-case id.
import { CONFIGURATION_DESCRIPTOR, ignore, shortUuid } from 'blueproxy/transport';
import { type GattResponse, type Characteristic, type Gatt, findCccd, getDefaultCccdValue } from './gatt.ts';
import {
  type Callback,
  ManagerNative,
  serializeAdvertising,
  findCharacteristic,
  splitIntoChunks,
  serializeTable,
} from './manager-module.ts';
import type { Phone } from './phone.ts';

interface Peripheral {
  gatt?: Gatt;
  readonly callbacks: Set<Callback>;
  readonly reads: Map<Characteristic, Callback>;
}

const createAttError = (code: number): object => ({ code, domain: 'CBATTErrorDomain', message: 'Unknown ATT error.' });

export class ManagerIos extends ManagerNative {
  readonly #peripherals = new Map<string, Peripheral>();
  #stopScan = ignore;
  #isReady = false;
  #lastDiscoveringGatt?: Gatt;

  constructor(phone: Phone) {
    super(phone);
    phone.stateListeners.add(() => {
      this.emit('onDidUpdateState', { state: this.#getState() });
      if (!phone.isPowered) for (const [id, { gatt }] of this.#peripherals) if (gatt) this.#handleDisconnect(id, 0);
    });
  }

  /** Simulates the state after the app has called `start({ restoreIdentifierKey })` in a background launch. */
  restore(id: string): void {
    this.start({}, ignore);
    this.phone.identifiers.add(id);
    this.connect(id.toLowerCase(), {}, ignore);
  }

  /** Each call creates a new CBCentralManager, which loses the links of the previous one. */
  start(_options: object, callback: Callback): void {
    this.startCount++;
    for (const { gatt } of this.#peripherals.values()) gatt?.close();
    setTimeout(() => {
      this.#isReady = true;
      this.emit('onDidUpdateState', { state: this.#getState() });
    }, 50);
    callback();
  }

  /** Before `start`, the callback is never called. */
  checkState(callback: Callback): void {
    if (this.startCount === 0) return;
    this.emit('onDidUpdateState', { state: this.#getState() });
    callback(this.#getState());
  }

  scan(options: any, callback: Callback): void {
    this.#stopScan();
    this.#stopScan = this.phone.scan(
      { services: options.serviceUUIDs, allowsDuplicates: options.allowDuplicates, isLowLatency: true },
      (result) => {
        const id = result.id.toLowerCase();
        this.#getOrCreateEntry(id);
        const advertising = { ...serializeAdvertising(result), isConnectable: 1 };
        this.emit('onDiscoverPeripheral', { id, rssi: result.rssi, advertising });
      },
      ignore,
    );
    callback();
  }

  stopScan(callback: Callback): void {
    this.#stopScan();
    this.emit('onStopScan', { status: 0 });
    callback();
  }

  getConnectedPeripherals(services: string[], callback: Callback): void {
    const ids = this.phone
      .getConnectedClients(services.length > 0 ? services : undefined)
      .map(({ id }) => id.toLowerCase());
    const listed = ids.filter((id) =>
      services.length > 0 ? this.#peripherals.has(id) : this.#peripherals.get(id)?.gatt,
    );
    if (services.length > 0) for (const id of ids) this.#getOrCreateEntry(id);
    callback(
      null,
      listed.map((id) => ({ id })),
    );
  }

  connect(requestedId: string, _options: object, callback: Callback): void {
    if (requestedId.length !== 36) return callback(`Wrong UUID format ${requestedId}`);
    if (!this.#peripherals.has(requestedId) && !this.phone.isKnownId(requestedId))
      return callback(`Could not find peripheral ${requestedId}.`);
    const id = requestedId.toLowerCase();
    const peripheral = this.#getOrCreateEntry(id);
    if (peripheral.gatt?.isConnected) return callback(null);
    peripheral.callbacks.add(callback);
    // If the previous link is still disconnecting, its disconnection fails this attempt.
    peripheral.gatt ??= this.phone.connect(id);
    const { gatt } = peripheral;
    gatt.onConnected = () => peripheral.callbacks.delete(callback) && callback(null);
    gatt.onDisconnected = (code, wasConnected) => {
      if (wasConnected || !code) return this.#handleDisconnect(id, code);
      peripheral.gatt = undefined;
      if (peripheral.callbacks.delete(callback)) callback({ code, domain: 'CBErrorDomain', message: 'It failed.' });
    };
    gatt.onValue = (characteristic, { status, value }) => {
      const readCallback = peripheral.reads.get(characteristic);
      peripheral.reads.delete(characteristic);
      if (readCallback) return readCallback(status ? createAttError(status) : null, [...value]);
      const path = { service: shortUuid(characteristic.service.uuid), characteristic: shortUuid(characteristic.uuid) };
      if (!status) this.emit('onDidUpdateValueForCharacteristic', { peripheral: id, ...path, value: [...value] });
    };
  }

  disconnect(id: string, _force: boolean, callback: Callback): void {
    this.#peripherals.get(id)?.gatt?.disconnect();
    callback(this.#peripherals.has(id) ? undefined : `Could not find peripheral ${id}.`);
  }

  /** The library keys its latches by service UUID, so a concurrent discovery overwrites those of the first one. */
  retrieveServices(id: string, _services: string[], callback: Callback): void {
    this.#withConnection(id, callback, async (gatt, { callbacks }) => {
      this.#lastDiscoveringGatt = gatt;
      callbacks.add(callback);
      await gatt.discoverServices();
      const latest = this.#lastDiscoveringGatt;
      const wereLatchesOverwritten = latest !== gatt && latest.serviceUuids.join() === gatt.serviceUuids.join();
      if (!wereLatchesOverwritten && callbacks.delete(callback)) callback(null, serializeTable(gatt));
    });
  }

  getMaximumWriteValueLengthForWithoutResponse(id: string, callback: Callback): void {
    this.#withConnection(id, callback, (gatt) => callback(null, gatt.mtu - 3));
  }

  readRSSI(id: string, callback: Callback): void {
    this.#withConnection(id, callback, async (gatt) => callback(null, await gatt.readRssi()));
  }

  read(id: string, service: string, uuid: string, callback: Callback): void {
    this.#withCharacteristic([id, service, uuid, 'read'], callback, (gatt, characteristic, { reads }) => {
      reads.set(characteristic, callback);
      void gatt.read(characteristic);
    });
  }

  write(id: string, service: string, uuid: string, data: number[], size: number, callback: Callback): void {
    this.#sendRequest([id, service, uuid, 'write'], callback, async (gatt, characteristic) => {
      let response!: GattResponse;
      for (const chunk of splitIntoChunks(data, size)) response = await gatt.write(characteristic, chunk);
      return response;
    });
  }

  writeWithoutResponse(id: string, service: string, uuid: string, ...rest: [number[], number, number, Callback]): void {
    const [data, size, , callback] = rest;
    this.#withCharacteristic([id, service, uuid, 'writeWithoutResponse'], callback, (gatt, characteristic) => {
      for (const chunk of splitIntoChunks(data, size)) void gatt.writeWithoutResponse(characteristic, chunk);
      callback();
    });
  }

  readDescriptor(id: string, service: string, uuid: string, descriptor: string, callback: Callback): void {
    this.#sendRequest([id, service, uuid, 'read'], callback, async (gatt, characteristic) => {
      const { status, value } = await gatt.readDescriptor(
        characteristic.descriptors.find(({ uuid }) => uuid === descriptor)!,
      );
      return {
        status,
        value: descriptor === CONFIGURATION_DESCRIPTOR ? Uint8Array.of(...value, 0, 0, 0, 0, 0, 0) : value,
      };
    });
  }

  writeDescriptor(
    id: string,
    service: string,
    uuid: string,
    descriptor: string,
    data: number[],
    callback: Callback,
  ): void {
    this.#sendRequest([id, service, uuid, 'read'], callback, (gatt, characteristic) =>
      gatt.writeDescriptor(
        characteristic,
        characteristic.descriptors.find(({ uuid }) => uuid === descriptor)!,
        Uint8Array.from(data),
      ),
    );
  }

  startNotification(id: string, service: string, uuid: string, callback: Callback): void {
    this.#setNotifying([id, service, uuid], true, callback);
  }

  stopNotification(id: string, service: string, uuid: string, callback: Callback): void {
    this.#setNotifying([id, service, uuid], false, callback);
  }

  /** The library passes a failure as a raw NSError, which React Native converts to `undefined`, so it looks like success. */
  #setNotifying(path: [string, string, string], isEnabled: boolean, callback: Callback): void {
    this.#sendRequest([...path, 'notify', 'indicate'], callback, async (gatt, characteristic) => {
      const cccdValue = isEnabled ? getDefaultCccdValue(characteristic) : 0;
      const code = findCccd(characteristic) ? (await gatt.writeCccd(characteristic, cccdValue)).status : 0x0a;
      const event = { peripheral: path[0], characteristic: shortUuid(path[2]), isNotifying: isEnabled && !code };
      this.emit('onDidUpdateNotificationStateFor', code ? { ...event, domain: 'CBATTErrorDomain', code } : event);
      return { status: 0, value: new Uint8Array() };
    });
  }

  #getOrCreateEntry(id: string): Peripheral {
    if (!this.#peripherals.has(id)) this.#peripherals.set(id, { callbacks: new Set(), reads: new Map() });
    return this.#peripherals.get(id)!;
  }

  #handleDisconnect(id: string, code: number): void {
    const peripheral = this.#getOrCreateEntry(id);
    peripheral.gatt = undefined;
    for (const callback of [...peripheral.callbacks, ...peripheral.reads.values()])
      callback(`Peripheral did disconnect: ${id}`);
    peripheral.callbacks.clear();
    peripheral.reads.clear();
    const reason = code ? { domain: 'CBErrorDomain', code, description: 'The connection has timed out.' } : {};
    this.emit('onDisconnectPeripheral', { peripheral: id, ...reason });
  }

  #withConnection(id: string, callback: Callback, operation: (gatt: Gatt, peripheral: Peripheral) => unknown): void {
    const peripheral = this.#peripherals.get(id);
    if (peripheral?.gatt?.isConnected) operation(peripheral.gatt, peripheral);
    else callback('Peripheral not found or not connected');
  }

  #withCharacteristic(
    [id, service, uuid, ...properties]: [string, string, string, ...string[]],
    callback: Callback,
    operation: (gatt: Gatt, characteristic: Characteristic, peripheral: Peripheral) => unknown,
  ): void {
    const peripheral = this.#peripherals.get(id);
    if (!peripheral) return callback(`Could not find peripheral with UUID ${id}`);
    if (!peripheral.gatt?.services.length) return callback(`Could not find service with UUID ${service}`);
    const characteristic = findCharacteristic(peripheral.gatt, service, uuid, ...properties);
    if (characteristic) operation(peripheral.gatt, characteristic, peripheral);
    else callback(`Could not find characteristic with UUID ${uuid}`);
  }

  #sendRequest(
    path: [string, string, string, ...string[]],
    callback: Callback,
    send: (gatt: Gatt, characteristic: Characteristic) => Promise<GattResponse>,
  ): void {
    this.#withCharacteristic(path, callback, async (gatt, characteristic, { callbacks }) => {
      callbacks.add(callback);
      const { status, value } = await send(gatt, characteristic);
      if (callbacks.delete(callback)) callback(status ? createAttError(status) : null, [...value]);
    });
  }

  #getState(): string {
    if (!this.#isReady) return 'unknown';
    if (!this.phone.isPermissionAllowed) return 'unauthorized';
    return this.phone.isPowered ? 'on' : 'off';
  }
}
