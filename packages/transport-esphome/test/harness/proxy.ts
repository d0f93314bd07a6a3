import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, type Socket, createServer } from 'node:net';
import { FEATURE, MESSAGE, SCANNER_STATE } from '../../src/wire/messages.ts';
import type { Body, Fields } from '../../src/wire/protobuf.ts';
import { BluetoothStack } from './bluetooth-stack.ts';
import { Client } from './client.ts';
import type { SimulatedDevice } from './device.ts';
import { type ProxyOptions, type ProxySettings, applyDefaults } from './options.ts';

const MAX_REPORTS_PER_MESSAGE = 16;
const MAX_RECORDED_REQUEST_COUNT = 10_000;
const SCAN_MODE_ACTIVE = 1;

/** A simulated proxy, with methods to inject faults. */
export class SimulatedProxy {
  readonly settings: ProxySettings;
  readonly key?: Buffer;
  readonly stack: BluetoothStack = new BluetoothStack(this);
  readonly clients = new Set<Client>();
  /** The Bluetooth requests that the proxy has received, oldest first. */
  readonly receivedRequests: { id: number; fields: Fields }[] = [];
  acceptedSocketCount = 0;
  port = 0;
  isFrozen = false;
  isPowered = true;
  /** A passive scan receives no scan responses. */
  scanMode: 'active' | 'passive';
  /** Simulates a full TCP buffer: an outgoing message for which this returns true is dropped. */
  shouldDropMessage: (id: number) => boolean = () => false;
  readonly #devices: ReadonlyMap<number, SimulatedDevice>;
  readonly #rssiOverrides = new Map<SimulatedDevice, number | null>();
  readonly #server = createServer((socket) => this.#acceptSocket(socket));
  #scannerState: number = SCANNER_STATE.running;
  #owner?: Client;
  #sendsRawAdvertisements = false;
  #rebootTimer?: NodeJS.Timeout;

  constructor(devices: ReadonlyMap<number, SimulatedDevice>, options: ProxyOptions) {
    this.#devices = devices;
    this.settings = applyDefaults(options);
    this.scanMode = this.settings.scanMode;
    const { encrypted } = this.settings;
    if (encrypted) this.key = encrypted === true ? randomBytes(32) : Buffer.from(encrypted, 'base64');
  }

  /** The options for an `EspHomeTransport` that connects to this proxy. */
  get options(): { host: string; port: number; encryptionKey?: string } {
    return { host: '127.0.0.1', port: this.port, ...(this.key && { encryptionKey: this.key.toString('base64') }) };
  }

  get usedSlotCount(): number {
    return this.stack.connections.size;
  }

  get hasOwner(): boolean {
    return this.#owner !== undefined;
  }

  get usesShortUuids(): boolean {
    return this.#owner?.supportsShortUuids ?? false;
  }

  isConnectedTo(device: SimulatedDevice): boolean {
    return this.stack.connections.get(device.address)?.state === 'connected';
  }

  /** @param rssi - In dBm, or null to put the device out of this proxy's range. */
  setRssi(device: SimulatedDevice, rssi: number | null): void {
    this.#rssiOverrides.set(device, rssi);
  }

  /** Ends all links and closes the sockets. With `silently`, as in a power failure, the sockets stay open but idle. */
  kill({ silently = false } = {}): void {
    this.isPowered = false;
    this.isFrozen = silently;
    this.#owner = undefined;
    this.stack.powerOff();
    if (!silently) this.#destroySockets();
  }

  /** Restarts on the same port. Bonds and cached attribute tables persist. */
  restart(): void {
    this.kill();
    this.isPowered = true;
    this.#scannerState = SCANNER_STATE.running;
  }

  /** Stops processing and sending messages, but keeps the sockets and the links. */
  freeze(): void {
    this.isFrozen = true;
  }

  unfreeze(): void {
    if (!this.isPowered) return;
    this.isFrozen = false;
    for (const client of [...this.clients]) client.processQueues();
  }

  /** The proxy still responds to pings. Old firmware does not report the failure. */
  failScanner(): void {
    this.#scannerState = SCANNER_STATE.failed;
    this.#sendScannerState();
  }

  async listen(): Promise<void> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
  }

  async close(): Promise<void> {
    this.kill();
    clearTimeout(this.#rebootTimer);
    await new Promise((resolve) => this.#server.close(resolve));
  }

  findDeviceInRange(address: number): SimulatedDevice | undefined {
    const device = this.#devices.get(address);
    return device && this.#getRssi(device) !== null ? device : undefined;
  }

  /** Sends one advertising report for each device in range. */
  sendAdvertisements(): void {
    const isScanning = this.#scannerState === SCANNER_STATE.running && !this.stack.isConnecting;
    const hasSubscriber = this.hasOwner && this.#sendsRawAdvertisements;
    if (!hasSubscriber || !isScanning || this.isFrozen) return;
    const reports: Buffer[] = [];
    const devices = this.settings.rssi === null ? this.#rssiOverrides.keys() : this.#devices.values();
    for (const device of devices) {
      const rssi = this.#getRssi(device);
      if (rssi !== null && device.isAdvertising) reports.push(device.getReport(rssi, this.scanMode === 'active'));
    }
    while (reports.length > 0) {
      this.sendToOwner(MESSAGE.advertisements, { 1: reports.splice(0, MAX_REPORTS_PER_MESSAGE) });
    }
  }

  /** Every Bluetooth response goes to the owner, whichever client sent the request. */
  sendToOwner(id: number, body: Body): void {
    this.#owner?.send(id, body);
  }

  handleRequest(client: Client, id: number, fields: Fields): void {
    if (id < MESSAGE.subscribeRequest || this.settings.featureFlags === 0) return;
    if (this.receivedRequests.length < MAX_RECORDED_REQUEST_COUNT) this.receivedRequests.push({ id, fields });
    switch (id) {
      case MESSAGE.subscribeRequest:
        if (this.#owner && !this.settings.allowsTakeover) return;
        this.#owner = client;
        this.#sendsRawAdvertisements = fields.getNumber(1) === 1;
        return this.#sendScannerState();
      case MESSAGE.unsubscribeRequest:
        return this.#releaseOwnership(client);
      case MESSAGE.slotsRequest:
        return client.send(MESSAGE.slotsResponse, this.stack.slotCounts);
      case MESSAGE.scanModeRequest:
        if (!this.settings.canSetScanMode) return;
        this.scanMode = fields.getNumber(1) === SCAN_MODE_ACTIVE ? 'active' : 'passive';
        return this.#sendScannerState();
      default:
        if (this.settings.active || this.settings.isOldFirmware) this.stack.handleRequest(id, fields);
    }
  }

  removeClient(client: Client): void {
    if (!this.clients.delete(client)) return;
    this.#releaseOwnership(client);
    if (this.clients.size > 0 || !this.isPowered) return;
    this.#rebootTimer = setTimeout(() => this.restart(), this.settings.rebootTimeoutMs).unref();
  }

  #acceptSocket(socket: Socket): void {
    this.acceptedSocketCount++;
    // The port stays bound while the proxy is off, so that no other process can take it.
    if (!this.isPowered && !this.isFrozen) {
      socket.on('error', () => {}).resetAndDestroy();
      return;
    }
    clearTimeout(this.#rebootTimer);
    this.clients.add(new Client(socket, this));
  }

  #destroySockets(): void {
    for (const client of [...this.clients]) {
      if (!client.socket.destroyed) client.socket.destroy();
      client.close();
    }
  }

  #releaseOwnership(client: Client): void {
    if (client !== this.#owner) return;
    this.#owner = undefined;
    this.stack.disconnectAll();
  }

  #getRssi(device: SimulatedDevice): number | null {
    return this.#rssiOverrides.has(device) ? this.#rssiOverrides.get(device)! : this.settings.rssi;
  }

  #sendScannerState(): void {
    if (!(this.settings.featureFlags & FEATURE.scannerState)) return;
    const mode = this.scanMode === 'active' ? SCAN_MODE_ACTIVE : 0;
    this.sendToOwner(MESSAGE.scannerState, { 1: this.#scannerState, 2: mode, 3: SCAN_MODE_ACTIVE });
  }
}
