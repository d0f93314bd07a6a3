// A fake of react-native-ble-plx 3.5.1: BleModule.java on RxAndroidBle, and MultiplatformBleAdapter's BleModule.swift.
import type { RemoteAttribute } from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR, ignore } from 'blueproxy/transport';
import {
  type NativePromise,
  encodeBase64,
  crossBridge,
  callNativeMethod,
  decodeBase64,
  prependCompanyId,
} from './bridge.ts';
import {
  type Characteristic,
  type Gatt,
  type GattResponse,
  type Service,
  findCccd,
  getDefaultCccdValue,
  sleep,
} from './gatt.ts';
import { BLUETOOTH_SCAN, type Phone, type ScanResult } from './phone.ts';

interface Device {
  gatt: Gatt;
  /** Called with the error that ends the link. */
  disconnectHandlers: Set<(error: string) => void>;
  monitors: Map<Characteristic, (value: Uint8Array) => void>;
  reads: Map<Characteristic, (response: GattResponse) => void>;
  /** The tail of RxAndroidBle's operation queue. */
  queueTail: Promise<unknown>;
  connectPromise?: NativePromise;
}

type Descriptor = { remote: RemoteAttribute; characteristic: Characteristic };

export class PlxNative {
  readonly #devices = new Map<string, Device>();
  readonly #attributes: [Device, Service | Characteristic | Descriptor][] = [];
  readonly #transactions = new Map<string, () => void>();
  #stopScan = ignore;
  #hasStarted = false;
  /** RxAndroidBle's client queue. Its first entry is running, and a connect stays there until it succeeds or fails. */
  #clientQueue: { id?: string; promise?: NativePromise; start(): void }[] = [];
  readonly phone: Phone;
  readonly #emit: (event: string, body: unknown) => void;

  constructor(phone: Phone, emit: (event: string, body: unknown) => void) {
    this.phone = phone;
    this.#emit = emit;
    phone.stateListeners.add(() => {
      this.#sendEvent('StateChangeEvent', this.#getState());
      if (!phone.isPowered)
        for (const device of [...this.#devices.values()]) this.#handleDisconnect(device, this.#createError(102));
    });
  }

  createClient(): void {
    if (this.phone.isAndroid) return;
    setTimeout(() => {
      this.#hasStarted = true;
      this.#sendEvent('StateChangeEvent', this.#getState());
    }, 50);
  }

  /** Simulates state restoration in a background launch: the module has a link that JavaScript did not request. */
  restore(id: string): void {
    this.phone.identifiers.add(id);
    this.#createDevice(id);
  }

  state(promise: NativePromise): void {
    promise.resolve(this.#getState());
  }

  destroyClient(promise: NativePromise): void {
    promise.resolve();
  }

  startDeviceScan(promise: NativePromise, services: string[] | null, options: any): void {
    const { phone } = this;
    const failScan = (code: number, reason?: string): void => {
      setTimeout(() => this.#sendEvent('ScanEvent', [this.#createError(code, undefined, reason), null]), 5);
    };
    promise.resolve();
    if (!phone.isPowered) return failScan(102);
    const lacksScanPermission = phone.apiLevel >= 31 && !phone.grantedPermissions.has(BLUETOOTH_SCAN);
    if (phone.isAndroid && (!phone.hasLocation || lacksScanPermission))
      return failScan(101, 'Location Permission missing (code 3)');
    if (phone.isAndroid && phone.needsLocation && !phone.isLocationOn) return failScan(601);
    // On Android, a previous scan that was not stopped keeps running.
    if (!phone.isAndroid) this.#stopScan();
    const start = (): void => {
      this.#stopScan = phone.scan(
        {
          services: services ?? [],
          allowsDuplicates: options?.allowDuplicates === true,
          isLowLatency: options?.scanMode === 2,
        },
        (result) => this.#sendEvent('ScanEvent', [null, this.#serializeScanResult(result)]),
        (status) => failScan(600, `Scan failed (code ${status})`),
      );
      this.#dequeueClientOperation(undefined);
    };
    this.#stopScan = () => this.#dequeueClientOperation(undefined);
    this.#enqueueClientOperation({ start });
  }

  stopDeviceScan(promise: NativePromise): void {
    this.#stopScan();
    promise.resolve();
  }

  connectedDevices(promise: NativePromise, services: string[]): void {
    const links = this.phone.getConnectedClients(services);
    promise.resolve(links.filter(({ id }) => !this.phone.isAndroid || this.#devices.has(id)).map(serializeDevice));
    for (const { id } of links) this.phone.identifiers.add(id);
  }

  isDeviceConnected(promise: NativePromise, id: string): void {
    if (this.phone.isAndroid && !this.phone.isKnownId(id))
      promise.reject(this.#createError(0, undefined, 'Not an address'));
    else promise.resolve(this.#devices.get(id)?.gatt.isConnected ?? false);
  }

  connectToDevice(promise: NativePromise, id: string, options: any): void {
    const { phone } = this;
    if (!phone.isKnownId(id)) return promise.reject(this.#createError(id.length === 36 ? 204 : 5));
    if (!phone.isPowered) return promise.reject(this.#createError(102));
    const existing = this.#devices.get(id);
    if (existing?.gatt.isConnected && !phone.isAndroid) return promise.resolve(serializeDevice(existing.gatt));
    if (existing) return promise.reject(this.#createError(203));
    this.#enqueueClientOperation({ id, promise, start: () => this.#startConnect(promise, id, options) });
  }

  #startConnect(promise: NativePromise, id: string, options: any): void {
    const device = this.#createDevice(id);
    device.connectPromise = promise;
    device.gatt.onConnected = async () => {
      this.#dequeueClientOperation(id);
      if (this.phone.isAndroid && options?.refreshGatt === 'OnConnected') {
        device.gatt.refresh();
        await sleep(1000);
      }
      device.connectPromise = undefined;
      promise.resolve(serializeDevice(device.gatt));
    };
  }

  cancelDeviceConnection(promise: NativePromise, id: string): void {
    const device = this.#devices.get(id);
    const queuedConnect = this.#clientQueue.find((operation) => operation.id === id);
    if (!device && queuedConnect) {
      queuedConnect.promise!.reject(this.#createError(2));
      this.#dequeueClientOperation(id);
      return promise.resolve({ id });
    }
    if (!device) return promise.reject(this.#createError(this.phone.isAndroid ? 205 : 2));
    const wasConnected = device.gatt.isConnected;
    device.gatt.disconnect();
    if (wasConnected && !this.phone.isAndroid) {
      device.disconnectHandlers.add(() => promise.resolve(serializeDevice(device.gatt)));
      return;
    }
    this.#handleDisconnect(device, this.#createError(2));
    if (this.phone.isAndroid) promise.resolve(serializeDevice(device.gatt));
    else promise.reject(this.#createError(2));
  }

  requestMTUForDevice(promise: NativePromise, id: string, mtu: number): void {
    this.#runOperation(promise, this.#devices.get(id), async ({ gatt }) => {
      const status = this.phone.isAndroid ? await gatt.requestMtu(mtu) : 0;
      if (status) throw this.#createError(206, status);
      return serializeDevice(gatt);
    });
  }

  requestConnectionPriorityForDevice(promise: NativePromise, id: string, priority: number): void {
    this.#runOperation(promise, this.#devices.get(id), async ({ gatt }) => {
      if (this.phone.isAndroid) gatt.priority = priority;
      return serializeDevice(gatt);
    });
  }

  readRSSIForDevice(promise: NativePromise, id: string): void {
    this.#runOperation(promise, this.#devices.get(id), async ({ gatt }) => ({
      ...serializeDevice(gatt),
      rssi: await gatt.readRssi(),
    }));
  }

  discoverAllServicesAndCharacteristicsForDevice(promise: NativePromise, id: string): void {
    this.#runOperation(promise, this.#devices.get(id), ({ gatt }) =>
      gatt.discoverServices().then(() => serializeDevice(gatt)),
    );
  }

  servicesForDevice(promise: NativePromise, id: string): void {
    const device = this.#devices.get(id);
    if (!device?.gatt.isConnected) return promise.reject(this.#createError(205));
    promise.resolve(
      device.gatt.services.map((service) => ({
        id: this.#getAttributeId(device, service),
        uuid: service.uuid,
        isPrimary: true,
      })),
    );
  }

  characteristicsForService(promise: NativePromise, id: number): void {
    this.#withAttribute<Service>(promise, id, 302, (device, service) =>
      promise.resolve(
        service.characteristics.map((characteristic) => this.#serializeCharacteristic(device, characteristic)),
      ),
    );
  }

  descriptorsForCharacteristic(promise: NativePromise, id: number): void {
    this.#withAttribute<Characteristic>(promise, id, 404, (device, characteristic) =>
      promise.resolve(
        characteristic.descriptors.map((remote) => ({
          id: this.#getAttributeId(device, { remote, characteristic }),
          uuid: remote.uuid,
        })),
      ),
    );
  }

  readCharacteristic(promise: NativePromise, id: number): void {
    this.#sendAttributeRequest<Characteristic>(promise, id, 402, ({ gatt, reads }, characteristic) => {
      if (this.phone.isAndroid) return gatt.read(characteristic);
      void gatt.read(characteristic);
      return new Promise((resolve) => reads.set(characteristic, resolve));
    });
  }

  writeCharacteristic(promise: NativePromise, id: number, value: string, withResponse: boolean): void {
    this.#sendAttributeRequest<Characteristic>(promise, id, 401, async ({ gatt }, characteristic) => {
      if (withResponse) return gatt.write(characteristic, decodeBase64(value));
      while (gatt.isConnected && !gatt.hasBufferSpace) await sleep(1);
      await gatt.writeWithoutResponse(characteristic, decodeBase64(value));
      return { status: 0, value: new Uint8Array() };
    });
  }

  readDescriptor(promise: NativePromise, id: number): void {
    this.#sendAttributeRequest<Descriptor>(promise, id, 502, ({ gatt }, { remote }) => gatt.readDescriptor(remote));
  }

  writeDescriptor(promise: NativePromise, id: number, value: string): void {
    this.#sendAttributeRequest<Descriptor>(promise, id, 501, async ({ gatt }, { remote, characteristic }) => {
      if (remote.uuid === CONFIGURATION_DESCRIPTOR) throw this.#createError(506);
      return gatt.writeDescriptor(characteristic, remote, decodeBase64(value));
    });
  }

  /** The promise settles only when the subscription ends. */
  monitorCharacteristic(promise: NativePromise, id: number, transaction: string, type?: string): void {
    const { isAndroid } = this.phone;
    this.#withAttribute<Characteristic>(promise, id, 404, (device, characteristic) => {
      const writeCccd = (cccdValue: number): Promise<GattResponse | undefined> =>
        this.#enqueue(device, async () =>
          findCccd(characteristic) ? device.gatt.writeCccd(characteristic, cccdValue) : undefined,
        );
      const finish = (error: string, isCancelled = false): void => {
        if (!this.#transactions.delete(transaction)) return;
        device.monitors.delete(characteristic);
        device.disconnectHandlers.delete(finish);
        if (isCancelled) void writeCccd(0);
        if (!isAndroid && !isCancelled) this.#sendEvent('ReadEvent', [error, null, transaction]);
        // Android reports the error from another thread, so it arrives after the response to the next request.
        setTimeout(
          () => promise.reject(isAndroid ? error : this.#createError(2)),
          isAndroid ? this.phone.subscribeErrorDelayMs : 0,
        );
      };
      this.#transactions.set(transaction, () => finish(this.#createError(2), true));
      device.disconnectHandlers.add(finish);
      device.monitors.set(characteristic, (bytes) =>
        this.#sendEvent('ReadEvent', [
          null,
          { ...this.#serializeCharacteristic(device, characteristic), value: encodeBase64(bytes) },
          transaction,
        ]),
      );
      const shouldIndicate = isAndroid && type === 'indication' && characteristic.properties.includes('indicate');
      void writeCccd(shouldIndicate ? 2 : getDefaultCccdValue(characteristic)).then((response) => {
        if (response?.status)
          finish(this.#createError(403, isAndroid ? undefined : response.status, 'Cannot write the descriptor'));
      });
    });
  }

  cancelTransaction(promise: NativePromise, transaction: string): void {
    this.#transactions.get(transaction)?.();
    promise.resolve();
  }

  #createDevice(id: string): Device {
    const gatt = this.phone.connect(id);
    const device: Device = {
      gatt,
      disconnectHandlers: new Set(),
      monitors: new Map(),
      reads: new Map(),
      queueTail: Promise.resolve(),
    };
    this.#devices.set(id, device);
    gatt.onDisconnected = (status, wasConnected) => {
      const code = wasConnected || this.phone.isAndroid ? 201 : 200;
      const iosError = JSON.stringify({ errorCode: code, attErrorCode: null, iosErrorCode: status || null });
      this.#handleDisconnect(device, this.phone.isAndroid ? this.#createError(code, status) : iosError);
    };
    gatt.onValue = (characteristic, response) => {
      const resolveRead = device.reads.get(characteristic);
      device.reads.delete(characteristic);
      if (resolveRead) resolveRead(response);
      else if (response.status === 0) device.monitors.get(characteristic)?.(response.value);
    };
    return device;
  }

  #handleDisconnect(device: Device, error: string): void {
    const { gatt, connectPromise } = device;
    gatt.close();
    this.#devices.delete(gatt.id);
    this.#dequeueClientOperation(gatt.id);
    connectPromise?.reject(error);
    for (const finish of [...device.disconnectHandlers]) finish(error);
    if (this.phone.isAndroid || !connectPromise) this.#sendEvent('DisconnectionEvent', [null, serializeDevice(gatt)]);
  }

  #enqueueClientOperation(operation: { id?: string; promise?: NativePromise; start(): void }): void {
    if (!this.phone.isAndroid || this.#clientQueue.push(operation) === 1) operation.start();
  }

  /** Removes the connect to the device `id` or, if that is undefined, the scan start. */
  #dequeueClientOperation(id: string | undefined): void {
    const [runningOperation] = this.#clientQueue;
    this.#clientQueue = this.#clientQueue.filter((operation) => operation.id !== id);
    if (this.#clientQueue[0] !== runningOperation) this.#clientQueue[0]?.start();
  }

  #enqueue<T>(device: Device, operation: () => Promise<T>): Promise<T> {
    if (!this.phone.isAndroid) return operation();
    const result = device.queueTail.then(operation);
    device.queueTail = result.catch(ignore);
    return result;
  }

  #runOperation(
    promise: NativePromise,
    device: Device | undefined,
    operation: (device: Device) => Promise<unknown>,
  ): void {
    if (!device?.gatt.isConnected) return promise.reject(this.#createError(205));
    const timeoutTimer = this.phone.isAndroid ? setTimeout(() => finish(this.#createError(3)), 30_000) : undefined;
    const finish = (error?: string, value?: unknown): void => {
      clearTimeout(timeoutTimer);
      device.disconnectHandlers.delete(finish);
      if (error) promise.reject(error);
      else promise.resolve(value);
    };
    device.disconnectHandlers.add(finish);
    this.#enqueue(device, () => operation(device)).then((value) => finish(undefined, value), finish);
  }

  #sendAttributeRequest<T>(
    promise: NativePromise,
    id: number,
    code: number,
    request: (device: Device, attribute: T) => Promise<GattResponse>,
  ): void {
    this.#withAttribute<T>(promise, id, 404, (device, attribute) =>
      this.#runOperation(promise, device, async () => {
        const { status, value } = await request(device, attribute);
        if (status) throw this.#createError(code, status);
        return { id, value: encodeBase64(value) };
      }),
    );
  }

  /** Looks up an attribute by its numeric id, which is valid only while its link is open. */
  #withAttribute<T>(
    promise: NativePromise,
    id: number,
    notFoundCode: number,
    operation: (device: Device, attribute: T) => void,
  ): void {
    const [device, attribute] = this.#attributes[id - 1] ?? [];
    if (device && this.#devices.get(device.gatt.id) === device) operation(device, attribute as T);
    else promise.reject(this.#createError(notFoundCode));
  }

  /** Returns the attribute's id, which is its index plus one, and assigns one if necessary. */
  #getAttributeId(device: Device, attribute: Service | Characteristic | Descriptor): number {
    const index = this.#attributes.findIndex(([, candidate]) => candidate === attribute);
    return index >= 0 ? index + 1 : this.#attributes.push([device, attribute]);
  }

  #serializeCharacteristic(device: Device, characteristic: Characteristic): object {
    const hasProperty = (property: string): boolean =>
      characteristic.properties.some((candidate) => candidate === property);
    return {
      id: this.#getAttributeId(device, characteristic),
      uuid: characteristic.uuid,
      isReadable: hasProperty('read'),
      isWritableWithResponse: hasProperty('write'),
      isWritableWithoutResponse: hasProperty('writeWithoutResponse'),
      isNotifiable: hasProperty('notify'),
      isIndicatable: hasProperty('indicate'),
      // On Android the library checks only the descriptor's notification bit.
      isNotifying: characteristic.isNotifying && (!this.phone.isAndroid || hasProperty('notify')),
    };
  }

  #serializeScanResult(result: ScanResult): object {
    const manufacturerEntry = [...result.manufacturerData].pop();
    const serviceData = [...result.serviceData].map(([key, bytes]) => [key, encodeBase64(bytes)]);
    return {
      id: result.id,
      name: null,
      localName: result.name ?? null,
      rssi: result.rssi,
      mtu: 23,
      isConnectable: true,
      txPowerLevel: null,
      manufacturerData: manufacturerEntry ? encodeBase64(prependCompanyId(manufacturerEntry)) : null,
      serviceData: serviceData.length > 0 ? Object.fromEntries(serviceData) : null,
      serviceUUIDs: result.services.length > 0 ? result.services : null,
      rawScanRecord: this.phone.isAndroid ? encodeBase64(result.scanRecord) : btoa(JSON.stringify({ id: result.id })),
    };
  }

  #getState(): string {
    const { isAndroid, isPowered, isPermissionAllowed } = this.phone;
    if (!isAndroid && !this.#hasStarted) return 'Unknown';
    if (!isAndroid && !isPermissionAllowed) return 'Unauthorized';
    return isPowered ? 'PoweredOn' : 'PoweredOff';
  }

  #createError(errorCode: number, status?: number, reason?: string): string {
    const isAndroidStatus = this.phone.isAndroid && status !== undefined && status >= 0x80;
    const attErrorCode = isAndroidStatus ? null : (status ?? null);
    const androidErrorCode = isAndroidStatus ? status : null;
    return JSON.stringify({ errorCode, attErrorCode, androidErrorCode, iosErrorCode: null, reason: reason ?? null });
  }

  #sendEvent(event: string, body: unknown): void {
    crossBridge(() => this.#emit(event, body));
  }
}

const serializeDevice = ({ id, mtu }: Gatt): object => ({ id, name: null, rssi: null, mtu });

/** Creates `NativeModules.BlePlx`. The library looks it up only once, so it forwards each call to the current fake. */
export function createPlxModule(getCurrent: () => PlxNative): object {
  const module: Record<string, unknown> = { addListener: ignore, removeListeners: ignore };
  for (const event of ['Scan', 'Read', 'StateChange', 'RestoreState', 'Disconnection'])
    module[`${event}Event`] = `${event}Event`;
  for (const name of Object.getOwnPropertyNames(PlxNative.prototype)) {
    module[name] = (...args: unknown[]) => {
      const native = getCurrent() as any;
      return callNativeMethod((promise) => native[name](promise, ...args));
    };
  }
  return { ...module, constructor: Object, createClient: () => getCurrent().createClient() };
}
