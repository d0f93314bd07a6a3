// A fake of the native code of @capacitor-community/bluetooth-le 8.3.0: BluetoothLe.kt and Device.kt on Android, and
// Plugin.swift, Device.swift and DeviceManager.swift on iOS.
import { fromHex, toHex } from 'blueproxy';
import { ignore } from 'blueproxy/transport';
import { type NativePromise, crossBridge, callNativeMethod } from './bridge.ts';
import {
  type GattResponse,
  type Characteristic,
  type Gatt,
  IOS_STALE_BOND,
  findCccd,
  getDefaultCccdValue,
} from './gatt.ts';
import { BLUETOOTH_CONNECT, FINE_LOCATION, type ScanResult, type Phone, BLUETOOTH_SCAN } from './phone.ts';

/** CoreBluetooth's messages by ATT error code, on a phone whose language is English. */
const IOS_ERROR_MESSAGES: Record<number, string> = {
  0x02: 'Reading is not permitted.',
  0x03: 'Writing is not permitted.',
  0x05: 'Authentication is insufficient.',
  0x0a: 'The attribute could not be found.',
  0x0f: 'Encryption is insufficient.',
};

/** Stores one pending call per key. Only a response or the timeout settles it; link loss does not. */
class Device {
  gatt?: Gatt;
  mtu = -1;
  readonly subscribedCharacteristics = new Set<Characteristic>();
  readonly #pendingCalls = new Map<string, [NativePromise, ReturnType<typeof setTimeout>]>();

  addPendingCall(key: string, promise: NativePromise, timeout: number, message: string, onTimeout = ignore): void {
    clearTimeout(this.#pendingCalls.get(key)?.[1]);
    const handleTimeout = (): void => {
      onTimeout();
      this.takePendingCall(key)?.reject(message);
    };
    this.#pendingCalls.set(key, [promise, setTimeout(handleTimeout, timeout)]);
  }

  takePendingCall(key: string): NativePromise | undefined {
    const [promise, timer] = this.#pendingCalls.get(key) ?? [];
    clearTimeout(timer);
    this.#pendingCalls.delete(key);
    return promise;
  }
}

export class CapacitorNative {
  /** The event name and the listener, by callback id. */
  readonly listeners = new Map<string, [string, (data: unknown) => void]>();
  isInitialized = false;
  readonly #devices = new Map<string, Device>();
  #stopScan?: () => void;
  readonly phone: Phone;

  constructor(phone: Phone) {
    this.phone = phone;
  }

  initialize(promise: NativePromise, { androidNeverForLocation }: any): void {
    const { phone } = this;
    if (phone.isAndroid) {
      const requiredPermissions =
        phone.apiLevel < 31
          ? [FINE_LOCATION]
          : [BLUETOOTH_SCAN, BLUETOOTH_CONNECT, ...(androidNeverForLocation ? [] : [FINE_LOCATION])];
      if (!requiredPermissions.every((permission) => phone.grantedPermissions.has(permission)))
        phone.requestPermissions(requiredPermissions);
      if (!requiredPermissions.every((permission) => phone.grantedPermissions.has(permission)))
        return promise.reject('Permission denied.');
    } else if (!phone.isPermissionAllowed) return promise.reject('BLE permission denied');
    this.isInitialized = true;
    promise.resolve();
  }

  isEnabled(promise: NativePromise): void {
    promise.resolve({ value: this.phone.isPowered });
  }

  isLocationEnabled(promise: NativePromise): void {
    this.#requireAndroid(promise, () => promise.resolve({ value: this.phone.isLocationOn }));
  }

  startEnabledNotifications(promise: NativePromise): void {
    this.phone.stateListeners.add(() => {
      this.#stopScan = undefined;
      this.#emitEvent('onEnabledChanged', { value: this.phone.isPowered });
      // Android reports a disconnection for each link. iOS reports nothing.
      if (this.phone.isAndroid) for (const { gatt } of this.#devices.values()) gatt?.onDisconnected(22, true);
      else for (const device of this.#devices.values()) device.gatt = undefined;
    });
    promise.resolve();
  }

  requestLEScan(promise: NativePromise, { services = [], serviceData = [], allowDuplicates, scanMode }: any): void {
    const { phone } = this;
    const wasScanning = this.#stopScan;
    this.stopLEScan({ resolve: ignore, reject: ignore });
    if (wasScanning && !phone.isAndroid) return promise.reject('Already scanning. Stopping now.');
    const serviceDataUuids: string[] = serviceData.map((filter: any) => filter.serviceUuid);
    const reportedIds = new Set<string>();
    const handleReport = (result: ScanResult): void => {
      if (reportedIds.has(result.id) && !allowDuplicates) return;
      if (
        !phone.isAndroid &&
        serviceDataUuids.length > 0 &&
        !serviceDataUuids.some((uuid) => result.serviceData.has(uuid))
      )
        return;
      reportedIds.add(result.id);
      this.#getOrCreateEntry(result.id);
      this.#emitEvent('onScanResult', this.#serializeScanResult(result));
    };
    const settings = {
      services,
      serviceData: serviceDataUuids,
      allowsDuplicates: allowDuplicates,
      isLowLatency: scanMode === 2,
    };
    // The plug-in has no `onScanFailed`.
    this.#stopScan = phone.scan(settings, handleReport, ignore);
    promise.resolve();
  }

  stopLEScan(promise: NativePromise): void {
    this.#stopScan?.();
    this.#stopScan = undefined;
    promise.resolve();
  }

  getDevices(promise: NativePromise, { deviceIds }: any): void {
    this.#resolveWithDevices(
      promise,
      deviceIds.filter((id: string) => this.phone.isAndroid || this.phone.isKnownId(id)),
    );
  }

  getConnectedDevices(promise: NativePromise, { services }: any): void {
    const ids = this.phone.getConnectedClients(this.phone.isAndroid ? undefined : services).map(({ id }) => id);
    for (const id of ids) this.phone.identifiers.add(id);
    this.#resolveWithDevices(promise, ids);
  }

  connect(promise: NativePromise, { deviceId, timeout = 10_000 }: any): void {
    const { phone } = this;
    if (phone.isAndroid && !phone.isKnownId(deviceId)) return promise.reject('Invalid deviceId');
    const device = phone.isAndroid ? this.#getOrCreateEntry(deviceId) : this.#devices.get(deviceId);
    if (!device)
      return promise.reject("Device not found. Call 'requestDevice', 'requestLEScan' or 'getDevices' first.");
    if (device.gatt?.isConnected) return promise.resolve();
    device.gatt?.close();
    const gatt = phone.connect(deviceId);
    device.gatt = gatt;
    device.addPendingCall('connect', promise, timeout, 'Connection timeout.', () => gatt.close());
    gatt.onConnected = async () => {
      await gatt.discoverServices();
      const hasMtuRequestFailed = phone.isAndroid && (await gatt.requestMtu(512)) !== 0;
      device.mtu = hasMtuRequestFailed ? -1 : gatt.mtu;
      device.takePendingCall('connect')?.resolve();
    };
    gatt.onDisconnected = (status, wasConnected) => {
      gatt.close();
      device.gatt = undefined;
      if (phone.isAndroid || wasConnected) this.#emitEvent(`disconnected|${deviceId}`, null);
      if (phone.isAndroid)
        device.takePendingCall('connect')?.reject(`Connection failed with status ${status} (unnamed).`);
      else if (!wasConnected)
        device
          .takePendingCall('connect')
          ?.reject(status === IOS_STALE_BOND ? 'Peer removed pairing information' : 'It failed.');
      device.takePendingCall('disconnect')?.resolve();
    };
    gatt.onValue = (characteristic, response) => {
      const path = `${characteristic.service.uuid}|${characteristic.uuid}`;
      if (!phone.isAndroid)
        this.#settleCall(device.takePendingCall(`read|${path}`), response, 'Reading characteristic');
      if (response.status === 0 && device.subscribedCharacteristics.has(characteristic))
        this.#emitEvent(`notification|${deviceId}|${path}`, { value: this.#encodeHex(response.value) });
    };
  }

  /** On iOS, this has no effect on a connection attempt. */
  disconnect(promise: NativePromise, { deviceId, timeout = 5000 }: any): void {
    const device = this.#devices.get(deviceId);
    if (!device?.gatt || !(this.phone.isAndroid || device.gatt.isConnected)) return promise.resolve();
    device.addPendingCall('disconnect', promise, timeout, 'Disconnection timeout.');
    device.gatt.disconnect();
  }

  createBond(promise: NativePromise, { deviceId, timeout = 5000 }: any): void {
    this.#requireAndroid(promise, async () => {
      const device = this.#getOrCreateEntry(deviceId);
      device.addPendingCall('createBond', promise, timeout, 'Bonding timeout.');
      if (await device.gatt?.createBond()) device.takePendingCall('createBond')?.resolve();
      else device.takePendingCall('createBond')?.reject('Creating bond failed.');
    });
  }

  isBonded(promise: NativePromise, { deviceId }: any): void {
    this.#requireAndroid(promise, () => promise.resolve({ value: this.phone.bonds.has(deviceId) }));
  }

  getServices(promise: NativePromise, call: any): void {
    const serializeCharacteristic = ({ uuid, properties, descriptors }: Characteristic): object => ({
      uuid,
      properties: Object.fromEntries(properties.map((property) => [property, true])),
      descriptors: descriptors.map((descriptor) => ({ uuid: descriptor.uuid })),
    });
    this.#withConnection(promise, call, ({ services }) =>
      promise.resolve({
        services: services.map(({ uuid, characteristics }) => ({
          uuid,
          characteristics: characteristics.map(serializeCharacteristic),
        })),
      }),
    );
  }

  discoverServices(promise: NativePromise, call: any): void {
    this.#withConnection(promise, call, async (gatt) => {
      gatt.refresh();
      promise.resolve(await gatt.discoverServices());
    });
  }

  getMtu(promise: NativePromise, call: any): void {
    this.#withConnection(promise, call, (_, device) => promise.resolve({ value: device.mtu }));
  }

  requestConnectionPriority(promise: NativePromise, call: any): void {
    this.#requireAndroid(promise, () =>
      this.#withConnection(promise, call, (gatt) => {
        gatt.priority = call.connectionPriority;
        promise.resolve();
      }),
    );
  }

  readRssi(promise: NativePromise, call: any): void {
    this.#withConnection(promise, call, async (gatt) => promise.resolve({ value: String(await gatt.readRssi()) }));
  }

  read(promise: NativePromise, call: any): void {
    this.#sendRequest(promise, call, 'read', 'Reading characteristic', (gatt, characteristic) =>
      gatt.read(characteristic),
    );
  }

  write(promise: NativePromise, call: any): void {
    this.#sendRequest(promise, call, 'write', 'Writing characteristic', (gatt, characteristic) =>
      gatt.write(characteristic, fromHex(call.value)),
    );
  }

  writeWithoutResponse(promise: NativePromise, call: any): void {
    this.#sendRequest(promise, call, 'write', 'Writing characteristic', async (gatt, characteristic) => {
      await gatt.writeWithoutResponse(characteristic, fromHex(call.value));
      return { status: 0, value: new Uint8Array() };
    });
  }

  readDescriptor(promise: NativePromise, call: any): void {
    this.#sendRequest(promise, call, 'readDescriptor', 'Reading descriptor', (gatt, characteristic) =>
      gatt.readDescriptor(characteristic.descriptors.find(({ uuid }) => uuid === call.descriptor)!),
    );
  }

  writeDescriptor(promise: NativePromise, call: any): void {
    this.#sendRequest(promise, call, 'writeDescriptor', 'Writing descriptor', (gatt, characteristic) =>
      gatt.writeDescriptor(
        characteristic,
        characteristic.descriptors.find(({ uuid }) => uuid === call.descriptor)!,
        fromHex(call.value),
      ),
    );
  }

  startNotifications(promise: NativePromise, call: any): void {
    this.#setNotifications(promise, call, true);
  }

  stopNotifications(promise: NativePromise, call: any): void {
    this.#setNotifications(promise, call, false);
  }

  #setNotifications(promise: NativePromise, call: any, isEnabled: boolean): void {
    this.#sendRequest(promise, call, 'writeDescriptor', 'Writing descriptor', async (gatt, characteristic, device) => {
      // On iOS the plug-in never removes its callback.
      if (isEnabled) device.subscribedCharacteristics.add(characteristic);
      else if (this.phone.isAndroid) device.subscribedCharacteristics.delete(characteristic);
      if (!findCccd(characteristic)) return { status: 0x0a, value: new Uint8Array() };
      return gatt.writeCccd(characteristic, isEnabled ? getDefaultCccdValue(characteristic) : 0);
    });
  }

  #sendRequest(
    promise: NativePromise,
    call: any,
    kind: string,
    action: string,
    send: (gatt: Gatt, characteristic: Characteristic, device: Device) => Promise<GattResponse>,
  ): void {
    this.#withConnection(promise, call, async (gatt, device) => {
      const service = gatt.services.find(({ uuid }) => uuid === call.service);
      const characteristic = service?.characteristics.find(({ uuid }) => uuid === call.characteristic);
      if (!characteristic) return promise.reject('Characteristic not found.');
      if (this.phone.isAndroid && gatt.isBusy) return promise.reject(`${action} failed with status code 201.`);
      const key = `${kind}|${call.service}|${call.characteristic}`;
      device.addPendingCall(key, promise, call.timeout ?? 5000, `${action} timeout.`);
      const response = await send(gatt, characteristic, device);
      if (this.phone.isAndroid || kind !== 'read') this.#settleCall(device.takePendingCall(key), response, action);
    });
  }

  #settleCall(promise: NativePromise | undefined, { status, value }: GattResponse, action: string): void {
    if (status === 0) promise?.resolve({ value: this.#encodeHex(value) });
    else
      promise?.reject(
        this.phone.isAndroid ? `${action} failed.` : (IOS_ERROR_MESSAGES[status] ?? 'Unknown ATT error.'),
      );
  }

  #withConnection(promise: NativePromise, { deviceId }: any, operation: (gatt: Gatt, device: Device) => unknown): void {
    const device = this.#devices.get(deviceId);
    if (device?.gatt?.isConnected) operation(device.gatt, device);
    else promise.reject('Not connected to device.');
  }

  #requireAndroid(promise: NativePromise, operation: () => unknown): void {
    if (this.phone.isAndroid) operation();
    else promise.reject('This is not available on iOS.');
  }

  #getOrCreateEntry(id: string): Device {
    if (!this.#devices.has(id)) this.#devices.set(id, new Device());
    return this.#devices.get(id)!;
  }

  #resolveWithDevices(promise: NativePromise, ids: string[]): void {
    for (const id of ids) this.#getOrCreateEntry(id);
    promise.resolve({ devices: ids.map((deviceId) => ({ deviceId })) });
  }

  #encodeHex(bytes: Uint8Array): string {
    return this.phone.isAndroid ? toHex(bytes).toUpperCase() : toHex(bytes);
  }

  #serializeScanResult(result: ScanResult): object {
    const { isAndroid } = this.phone;
    // On iOS this field alone has a space after each byte.
    const manufacturerEntries = [...result.manufacturerData].map(([id, bytes]) => [
      id,
      toHex(bytes).replace(/../g, isAndroid ? '$&' : '$& '),
    ]);
    return {
      device: { deviceId: result.id },
      localName: result.name,
      rssi: result.rssi,
      txPower: 127,
      uuids: result.services,
      manufacturerData: Object.fromEntries(manufacturerEntries),
      serviceData: Object.fromEntries([...result.serviceData].map(([id, bytes]) => [id, this.#encodeHex(bytes)])),
      ...(isAndroid && { rawAdvertisement: this.#encodeHex(result.scanRecord) }),
    };
  }

  #emitEvent(event: string, data: unknown): void {
    for (const [name, listener] of [...this.listeners.values()]) if (name === event) crossBridge(() => listener(data));
  }
}

/** Creates the globals that Capacitor's native bridge defines in a web view. Each call is forwarded to the current fake. */
export function createCapacitorGlobals(system: string, getCurrent: () => CapacitorNative): object {
  const names = [...Object.getOwnPropertyNames(CapacitorNative.prototype), 'removeListener'];
  const methods = [...names.map((name) => ({ name, rtype: 'promise' })), { name: 'addListener', rtype: 'callback' }];
  let lastId = 0;
  const Capacitor = {
    PluginHeaders: [{ name: 'BluetoothLe', methods }],
    nativePromise(_plugin: string, method: string, options: any = {}) {
      const native = getCurrent();
      return callNativeMethod((promise) => {
        if (method === 'removeListener') promise.resolve(native.listeners.delete(options.callbackId));
        else if (method !== 'initialize' && !native.isInitialized) promise.reject('Bluetooth LE not initialized.');
        else (native as any)[method](promise, options);
      });
    },
    nativeCallback(_plugin: string, _method: string, { eventName }: any, listener: (data: unknown) => void) {
      const native = getCurrent();
      lastId++;
      const id = String(lastId);
      crossBridge(() => native.listeners.set(id, [eventName, listener]));
      return id;
    },
  };
  return {
    Capacitor,
    ...(system === 'android' ? { androidBridge: {} } : { webkit: { messageHandlers: { bridge: {} } } }),
  };
}
