// A fake of one Android BluetoothGatt or one connected iOS CBPeripheral. As on both systems, a request that is
// interrupted by link loss never gets a callback.
import type { BleError, Bytes, Link, Property, RemoteAttribute, RemoteCharacteristic, Transport } from 'blueproxy';
import { ATT, CONFIGURATION_DESCRIPTOR, ignore } from 'blueproxy/transport';

export const sleep = (delayMs: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, delayMs));
const waitForever = (): Promise<never> => new Promise(ignore);

/** The capacity of the transmit buffer. When it is full, Android delays the next packet and iOS discards it. */
const TX_BUFFER_PACKET_COUNT = 10;
export const IOS_STALE_BOND = 14;

export interface Characteristic {
  uuid: string;
  service: Service;
  properties: readonly Property[];
  descriptors: RemoteAttribute[];
  remote: RemoteCharacteristic;
  isNotifying: boolean;
}

export interface Service {
  uuid: string;
  characteristics: Characteristic[];
}

/** The result of a request. `status` is 0 for success, or else an ATT error code or an Android status. */
export interface GattResponse {
  status: number;
  value: Bytes;
}

/** The members of `Phone` that a `Gatt` uses. `Phone` documents them. */
export interface GattHost {
  readonly mockTransport: Transport;
  readonly isAndroid: boolean;
  readonly pairingDialog: { isAccepted: boolean; delayMs: number };
  readonly bonds: Set<string>;
  readonly connectFailures: number[];
  readonly ignoresCancel: boolean;
  readonly rejectsMtuRequest: boolean;
  readonly lacksCccd: boolean;
  readonly clients: Set<Gatt>;
  readonly crashes: string[];
  readonly cachedServices: Map<string, Service[]>;
  toMockId(nativeId: string): string;
}

export class Gatt {
  isConnected = false;
  mtu = 23;
  priority = 0;
  services: Service[] = [];
  serviceUuids: string[] = [];
  /** True while a request is in flight. Android rejects another request during that time. */
  isBusy = false;
  onConnected: () => void = ignore;
  /** Called when an attempt fails or the link ends, with Android's status or iOS's CBError code (0 after `disconnect`). */
  onDisconnected: (status: number, wasConnected: boolean) => void = ignore;
  /** Called for each notification and, on iOS, also for each read response. */
  onValue: (characteristic: Characteristic, response: GattResponse) => void = ignore;
  #link?: Link;
  #queue: Promise<unknown> = Promise.resolve();
  #bufferedPacketCount = 0;
  #isRefreshPending = false;
  readonly #closeController = new AbortController();
  readonly phone: GattHost;
  readonly id: string;

  constructor(phone: GattHost, id: string) {
    this.phone = phone;
    this.id = id;
    phone.clients.add(this);
    void this.#connect();
  }

  get hasBufferSpace(): boolean {
    return this.#bufferedPacketCount < TX_BUFFER_PACKET_COUNT;
  }

  /** Discards buffered packets. On Android, cancelling an attempt produces no callback. */
  disconnect(): void {
    if (this.#closeController.signal.aborted || (this.phone.ignoresCancel && !this.isConnected)) return;
    const wasConnected = this.isConnected;
    this.#terminate();
    if (wasConnected || !this.phone.isAndroid) setTimeout(() => this.#emitDisconnect(0, wasConnected), 40);
  }

  /** Releases the client. No callback follows. */
  close(): void {
    this.#terminate();
    this.phone.clients.delete(this);
  }

  /** Returns Android's status. */
  async requestMtu(mtu: number): Promise<number> {
    if (mtu > 517) this.phone.crashes.push(`Requested an MTU of ${mtu}, but the maximum is 517`);
    await this.#sendRequest(async () => undefined);
    if (this.phone.rejectsMtuRequest) return 133;
    this.mtu = Math.min(mtu, this.#link!.mtu!);
    return 0;
  }

  /** Android returns its cached table until that is cleared, and sends requests to the cached handles. */
  async discoverServices(): Promise<void> {
    await this.#sendRequest(async () => {
      const { cachedServices, isAndroid } = this.phone;
      const currentTable = await this.#readTable();
      const cachedTable = isAndroid ? cachedServices.get(this.id) : undefined;
      const table = cachedTable ? bindToHandles(cachedTable, currentTable) : currentTable;
      if (this.#isRefreshPending || this.services.length !== table.length) this.services = table;
      this.#isRefreshPending = false;
      cachedServices.set(this.id, table);
    });
  }

  /** Android's hidden `BluetoothGatt.refresh`. */
  refresh(): void {
    if (!this.phone.isAndroid) return;
    this.phone.cachedServices.delete(this.id);
    this.#isRefreshPending = true;
  }

  async readRssi(): Promise<number> {
    await sleep(1);
    return this.isConnected ? -50 : waitForever();
  }

  /** On iOS, the response is also passed to `onValue`. */
  async read(characteristic: Characteristic): Promise<GattResponse> {
    const response = await this.#sendRequest(() => characteristic.remote.read());
    if (!this.phone.isAndroid) this.onValue(characteristic, response);
    return response;
  }

  write(characteristic: Characteristic, bytes: Uint8Array): Promise<GattResponse> {
    return this.#sendRequest(() => characteristic.remote.write(new Uint8Array(bytes)));
  }

  /** Resolves when the stack has buffered the packet, which is before it is sent. */
  async writeWithoutResponse(characteristic: Characteristic, bytes: Uint8Array): Promise<void> {
    const fitsMtu = bytes.length <= this.mtu - 3;
    if (!this.phone.isAndroid && !(fitsMtu && this.hasBufferSpace)) return;
    while (this.isConnected && !this.hasBufferSpace) await sleep(1);
    this.#bufferedPacketCount++;
    const packet = new Uint8Array(bytes.subarray(0, this.mtu - 3));
    this.#queue = this.#queue.then(async () => {
      await sleep(8);
      this.#bufferedPacketCount--;
      if (this.isConnected) await characteristic.remote.writeWithoutResponse(packet).catch(ignore);
    });
  }

  readDescriptor(descriptor: RemoteAttribute): Promise<GattResponse> {
    return this.#sendRequest(() => descriptor.read());
  }

  writeDescriptor(
    characteristic: Characteristic,
    descriptor: RemoteAttribute,
    bytes: Uint8Array,
  ): Promise<GattResponse> {
    if (descriptor.uuid !== CONFIGURATION_DESCRIPTOR)
      return this.#sendRequest(() => descriptor.write(new Uint8Array(bytes)));
    if (!this.phone.isAndroid)
      this.phone.crashes.push('CoreBluetooth throws on a write to the configuration descriptor');
    return this.writeCccd(characteristic, bytes[0]!);
  }

  /** Writes the configuration descriptor: 0 to disable, 1 for notifications or 2 for indications. */
  async writeCccd(characteristic: Characteristic, cccdValue: number): Promise<GattResponse> {
    const { remote } = characteristic;
    const onValue = (bytes: Bytes): void => this.#emitNotification(characteristic, bytes);
    const response = await this.#sendRequest(() =>
      cccdValue ? remote.subscribe(onValue, { indicate: cccdValue === 2 }) : remote.unsubscribe(),
    );
    if (response.status === 0) characteristic.isNotifying = cccdValue > 0;
    return response;
  }

  /** Simulates the system's pairing dialog, and returns whether a bond was created. */
  async createBond(): Promise<boolean> {
    const { pairingDialog, bonds } = this.phone;
    await sleep(pairingDialog.delayMs);
    if (!pairingDialog.isAccepted || !this.isConnected) return false;
    await this.#link!.pair!({}, this.#closeController.signal);
    bonds.add(this.id);
    return true;
  }

  async #readTable(): Promise<Service[]> {
    const table: Service[] = [];
    for (const remoteService of await this.#link!.services()) {
      const service: Service = { uuid: remoteService.uuid, characteristics: [] };
      for (const remote of await remoteService.characteristics()) {
        const { uuid, properties } = remote;
        const descriptors = await remote.descriptors();
        const characteristic = { uuid, service, properties, descriptors, remote, isNotifying: false };
        service.characteristics.push(characteristic);
        if (!this.phone.lacksCccd || !findCccd(characteristic)) continue;
        characteristic.descriptors = [];
        await remote.subscribe((bytes) => this.#emitNotification(characteristic, bytes));
      }
      table.push(service);
    }
    return table;
  }

  async #connect(): Promise<void> {
    const { phone } = this;
    const { signal } = this.#closeController;
    await sleep(30);
    const failureStatus = phone.connectFailures.shift();
    if (signal.aborted) return;
    if (failureStatus) return this.#handleLinkLoss(failureStatus);
    // On Android a connection attempt times out after 30 s. On iOS it never does.
    const connectTimer = phone.isAndroid ? setTimeout(() => this.#handleLinkLoss(133), 30_000) : undefined;
    signal.addEventListener('abort', () => clearTimeout(connectTimer));
    const events = { lost: () => this.#handleLinkLoss(phone.isAndroid ? 8 : 6), servicesChanged: ignore };
    try {
      this.#link = await phone.mockTransport.connect(
        phone.toMockId(this.id),
        events,
        signal,
        phone.isAndroid ? {} : { mtu: 185 },
      );
      if (signal.aborted) return this.#terminate();
      this.serviceUuids = (await this.#link.services()).map((service) => service.uuid);
    } catch (error) {
      if ((error as BleError).code === 'pairing-required') this.#handleLinkLoss(phone.isAndroid ? 5 : IOS_STALE_BOND);
      return;
    }
    clearTimeout(connectTimer);
    if (signal.aborted) return;
    this.isConnected = true;
    // iOS negotiates the MTU automatically, shortly after connecting.
    if (!phone.isAndroid) {
      this.#queue = sleep(20).then(() => {
        this.mtu = this.#link!.mtu!;
      });
    }
    this.onConnected();
  }

  /** Queues a request behind earlier packets. If it requires a bond, the pairing dialog is shown and it is retried. */
  #sendRequest(send: () => Promise<Bytes | void>): Promise<GattResponse> {
    const sendOnce = (): Promise<GattResponse> =>
      send().then(
        (value) => ({ status: 0, value: value ?? new Uint8Array() }),
        (error: BleError) => ({ status: error.attCode ?? 0x0e, value: new Uint8Array() }),
      );
    this.isBusy = true;
    const result = this.#queue.then(async () => {
      await sleep(4);
      let response = this.isConnected ? await sendOnce() : await waitForever();
      const requiresPairing = [ATT.insufficientAuthentication, ATT.insufficientEncryption].some(
        (attCode) => attCode === response.status,
      );
      if (requiresPairing && !this.phone.bonds.has(this.id)) {
        if (await this.createBond()) response = await sendOnce();
        else if (this.phone.isAndroid) response.status = 137;
      }
      await sleep(4);
      this.isBusy = false;
      return this.isConnected ? response : waitForever();
    });
    this.#queue = result;
    return result;
  }

  #emitNotification(characteristic: Characteristic, bytes: Bytes): void {
    const value = bytes.slice(0, this.mtu - 3);
    setTimeout(() => this.isConnected && this.onValue(characteristic, { status: 0, value }), 0);
  }

  #handleLinkLoss(status: number): void {
    if (this.#closeController.signal.aborted) return;
    const wasConnected = this.isConnected;
    this.#terminate();
    this.#emitDisconnect(status, wasConnected);
  }

  #emitDisconnect(status: number, wasConnected: boolean): void {
    if (!this.phone.clients.has(this)) return;
    if (!this.phone.isAndroid) this.close();
    this.onDisconnected(status, wasConnected);
  }

  #terminate(): void {
    this.isConnected = false;
    this.#closeController.abort();
    void this.#link?.disconnect();
  }
}

/** Returns `cachedTable`, in which each characteristic reaches the one at the same handle in `currentTable`. */
function bindToHandles(cachedTable: Service[], currentTable: Service[]): Service[] {
  const currentCharacteristics = currentTable.flatMap((service) => service.characteristics);
  return cachedTable.map((cachedService) => {
    const service: Service = { uuid: cachedService.uuid, characteristics: [] };
    service.characteristics = cachedService.characteristics.map((cached) => {
      // Beyond the end of the current table, the object of the earlier link makes every request fail.
      const current = currentCharacteristics.shift() ?? cached;
      return Object.assign(current, { uuid: cached.uuid, properties: cached.properties, service });
    });
    return service;
  });
}

export const findCccd = (characteristic: Characteristic): RemoteAttribute | undefined =>
  characteristic.descriptors.find(({ uuid }) => uuid === CONFIGURATION_DESCRIPTOR);

/** The libraries enable notifications (1) if those are supported, and otherwise indications (2). */
export const getDefaultCccdValue = ({ properties }: Characteristic): number => (properties.includes('notify') ? 1 : 2);
