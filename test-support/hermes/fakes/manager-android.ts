// A fake of react-native-ble-manager 12.5.3 on Android: BleManager.java, Peripheral.java and DefaultScanManager.java.
import { ignore } from 'blueproxy/transport';
import { type GattResponse, type Characteristic, type Gatt, findCccd, getDefaultCccdValue } from './gatt.ts';
import {
  type Callback,
  ManagerNative,
  serializeAdvertising,
  findCharacteristic,
  splitIntoChunks,
  serializeTable,
  serializeBytes,
} from './manager-module.ts';
import { BLUETOOTH_CONNECT, type Phone } from './phone.ts';

type Command = (gatt: Gatt) => Promise<unknown>;

class Peripheral {
  gatt?: Gatt;
  /** The callbacks of the commands that have started. On link loss, queued commands are discarded without a callback. */
  readonly callbacks = new Set<Callback>();
  readonly subscribedCharacteristics = new Set<Characteristic>();
  #queue: Promise<unknown> = Promise.resolve();

  enqueue(command: Command): void {
    const { gatt } = this;
    this.#queue = this.#queue.then(() => gatt?.isConnected && gatt === this.gatt && command(gatt));
  }

  /** Registers `callback` until `operation` completes. Never settles if `reset` has called it in the meantime. */
  async track<T>(callback: Callback, operation: Promise<T>): Promise<T> {
    this.callbacks.add(callback);
    const result = await operation;
    return this.callbacks.delete(callback) ? result : new Promise(ignore);
  }

  reset(message: string): void {
    for (const callback of this.callbacks) callback(message);
    this.callbacks.clear();
    this.subscribedCharacteristics.clear();
    this.#queue = Promise.resolve();
    this.gatt?.close();
    this.gatt = undefined;
  }
}

export class ManagerAndroid extends ManagerNative {
  readonly #peripherals = new Map<string, Peripheral>();
  #stopScan = ignore;
  #isBonding = false;

  constructor(phone: Phone) {
    super(phone);
    phone.stateListeners.add(() => {
      if (this.startCount === 0) return;
      if (!phone.isPowered) for (const [id, { gatt }] of this.#peripherals) if (gatt) this.disconnect(id, true, ignore);
      for (const state of phone.isPowered ? ['turning_on', 'on'] : ['turning_off', 'off'])
        this.emit('onDidUpdateState', { state });
    });
  }

  start(_options: object, callback: Callback): void {
    this.startCount++;
    callback();
  }

  checkState(callback: Callback): void {
    const state = this.phone.isPowered ? 'on' : 'off';
    this.emit('onDidUpdateState', { state });
    callback(state);
  }

  scan(options: any, callback: Callback): void {
    if (!this.phone.isPowered || this.startCount === 0) return;
    this.#stopScan();
    this.#stopScan = this.phone.scan(
      { services: options.serviceUUIDs, allowsDuplicates: true, isLowLatency: options.scanMode === 2 },
      (result) => {
        const extras = { isConnectable: true, txPowerLevel: -(2 ** 31), rawData: serializeBytes(result.scanRecord) };
        const advertising = { ...serializeAdvertising(result), ...extras };
        this.emit('onDiscoverPeripheral', { id: result.id, name: result.name ?? null, rssi: result.rssi, advertising });
      },
      (status) => this.emit('onStopScan', { status }),
    );
    callback();
  }

  stopScan(callback: Callback): void {
    this.#stopScan();
    callback();
    this.emit('onStopScan', { status: 0 });
  }

  getConnectedPeripherals(_services: string[], callback: Callback): void {
    this.phone.requirePermission(BLUETOOTH_CONNECT);
    callback(
      null,
      this.phone.getConnectedClients().map(({ id }) => ({ id, name: null, rssi: 0, advertising: {} })),
    );
  }

  connect(id: string, _options: object, callback: Callback): void {
    if (!this.phone.isKnownId(id.toUpperCase())) return callback('Invalid peripheral uuid');
    const peripheral = this.#peripherals.get(id) ?? new Peripheral();
    this.#peripherals.set(id.toUpperCase(), peripheral);
    if (peripheral.gatt?.isConnected) return callback();
    peripheral.callbacks.add(callback);
    peripheral.gatt ??= this.phone.connect(id);
    const { gatt } = peripheral;
    gatt.onConnected = () => peripheral.callbacks.delete(callback) && callback();
    gatt.onDisconnected = (status) => {
      peripheral.reset('Device disconnected');
      this.emit('onDisconnectPeripheral', { peripheral: gatt.id, status });
    };
    gatt.onValue = (characteristic, { value }) => {
      const path = { peripheral: gatt.id, service: characteristic.service.uuid, characteristic: characteristic.uuid };
      if (peripheral.subscribedCharacteristics.has(characteristic))
        this.emit('onDidUpdateValueForCharacteristic', { ...path, value: [...value] });
    };
  }

  disconnect(id: string, _force: boolean, callback: Callback): void {
    const peripheral = this.#peripherals.get(id);
    if (!peripheral) return callback('Peripheral not found');
    const { gatt } = peripheral;
    peripheral.reset('Disconnect called before the command completed');
    if (gatt) this.emit('onDisconnectPeripheral', { peripheral: id, status: 0 });
    callback();
  }

  retrieveServices(id: string, _services: string[], callback: Callback): void {
    this.#enqueueCommand(id, callback, async (gatt, peripheral) => {
      await peripheral.track(callback, gatt.discoverServices());
      callback(null, serializeTable(gatt));
    });
  }

  refreshCache(id: string, callback: Callback): void {
    this.#enqueueCommand(id, callback, async (gatt) => {
      if (this.phone.rejectsCacheRefresh) return callback('android.bluetooth.BluetoothGatt.refresh []');
      gatt.refresh();
      callback(null, true);
    });
  }

  requestMTU(id: string, mtu: number, callback: Callback): void {
    this.#enqueueCommand(id, callback, async (gatt, peripheral) => {
      const status = await peripheral.track(callback, gatt.requestMtu(mtu));
      callback(status ? `Error requesting MTU status = ${status}` : null, gatt.mtu);
    });
  }

  getMaximumWriteValueLengthForWithoutResponse(_id: string, callback: Callback): void {
    callback('Not implemented');
  }

  requestConnectionPriority(id: string, priority: number, callback: Callback): void {
    this.#enqueueCommand(id, callback, async (gatt) => {
      gatt.priority = priority;
      callback(null, true);
    });
  }

  readRSSI(id: string, callback: Callback): void {
    this.#enqueueCommand(id, callback, async (gatt, peripheral) =>
      callback(null, await peripheral.track(callback, gatt.readRssi())),
    );
  }

  read(id: string, service: string, uuid: string, callback: Callback): void {
    this.#sendRequest([id, service, uuid, 'read'], `reading ${uuid}`, callback, (gatt, characteristic) =>
      gatt.read(characteristic),
    );
  }

  write(id: string, service: string, uuid: string, data: number[], size: number, callback: Callback): void {
    this.#sendRequest([id, service, uuid, 'write'], `writing ${uuid}`, callback, async (gatt, characteristic) => {
      let response!: GattResponse;
      for (const chunk of splitIntoChunks(data, size)) response = await gatt.write(characteristic, chunk);
      // After an authentication error the library never calls the callback, and its queue stays blocked.
      return [5, 137].includes(response.status) ? new Promise(ignore) : response;
    });
  }

  writeWithoutResponse(id: string, service: string, uuid: string, ...rest: [number[], number, number, Callback]): void {
    const [data, size, , callback] = rest;
    this.#enqueueCommand(id, callback, async (gatt, peripheral) => {
      const characteristic = findCharacteristic(gatt, service, uuid, 'writeWithoutResponse');
      if (!characteristic) return callback(`Characteristic ${uuid} not found.`);
      for (const chunk of splitIntoChunks(data, size))
        peripheral.enqueue(() => gatt.writeWithoutResponse(characteristic, chunk));
      callback();
    });
  }

  readDescriptor(id: string, service: string, uuid: string, descriptor: string, callback: Callback): void {
    this.#sendRequest(
      [id, service, uuid, 'read'],
      `reading descriptor ${descriptor}`,
      callback,
      (gatt, characteristic) =>
        gatt.readDescriptor(characteristic.descriptors.find(({ uuid }) => uuid === descriptor)!),
    );
  }

  writeDescriptor(
    id: string,
    service: string,
    uuid: string,
    descriptor: string,
    data: number[],
    callback: Callback,
  ): void {
    this.#sendRequest([id, service, uuid], 'writing descriptor', callback, (gatt, characteristic) =>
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

  getBondedPeripherals(callback: Callback): void {
    this.phone.requirePermission(BLUETOOTH_CONNECT);
    callback(
      null,
      [...this.phone.bonds].map((id) => ({ id })),
    );
  }

  async createBond(id: string, _pin: string | null, callback: Callback): Promise<void> {
    if (this.phone.bonds.has(id)) return callback();
    if (this.#isBonding) return callback('Only allow one bond request at a time');
    this.#isBonding = true;
    const isBonded = await this.#peripherals.get(id)?.gatt?.createBond();
    this.#isBonding = false;
    callback(isBonded ? null : 'Bond request has been denied');
  }

  /** The callback is called when a bond has been removed, so never if there was none. */
  async removeBond(id: string, callback: Callback): Promise<void> {
    if (this.#isBonding) this.phone.pairingDialog.isAccepted = false;
    if (!this.phone.bonds.delete(id)) return;
    await this.phone.mockTransport.unpair(this.phone.toMockId(id));
    callback();
  }

  #setNotifying(path: [string, string, string], isEnabled: boolean, callback: Callback): void {
    this.#sendRequest([...path, 'notify', 'indicate'], 'writing descriptor', callback, (gatt, characteristic) => {
      this.#peripherals.get(path[0])!.subscribedCharacteristics[isEnabled ? 'add' : 'delete'](characteristic);
      if (!findCccd(characteristic)) return `Set notification failed for ${characteristic.uuid}`;
      return gatt.writeCccd(characteristic, isEnabled ? getDefaultCccdValue(characteristic) : 0);
    });
  }

  #enqueueCommand(id: string, callback: Callback, run: (gatt: Gatt, peripheral: Peripheral) => Promise<unknown>): void {
    const peripheral = this.#peripherals.get(id);
    if (!peripheral?.gatt?.isConnected) callback(peripheral ? 'Peripheral not connected' : 'Peripheral not found');
    else peripheral.enqueue((gatt) => run(gatt, peripheral));
  }

  #sendRequest(
    [id, service, uuid, ...properties]: [string, string, string, ...string[]],
    action: string,
    callback: Callback,
    send: (gatt: Gatt, characteristic: Characteristic) => Promise<GattResponse> | string,
  ): void {
    this.#enqueueCommand(id, callback, async (gatt, peripheral) => {
      const characteristic = findCharacteristic(gatt, service, uuid, ...properties);
      const request = characteristic ? send(gatt, characteristic) : `Characteristic ${uuid} not found.`;
      if (typeof request === 'string') return callback(request);
      const { status, value } = await peripheral.track(callback, request);
      callback(status ? `Error ${action} status=${status}` : null, [...value]);
    });
  }
}
