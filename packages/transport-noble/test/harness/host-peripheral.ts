import { setMaxListeners } from 'node:events';
import {
  type AdapterState,
  type Advertisement,
  type LocalService,
  type PeripheralTransport,
  type Session,
  type UuidLike,
  uuid,
} from 'blueproxy';
import { encodeAdvertisement } from 'blueproxy/transport';
import type { VirtualController, VirtualControllerOptions } from './virtual-controller.ts';
import { type HostConnection, type HostManager, type HostService, bleHost } from './ble-host.ts';
import { createHostTable, createIncludeResponse } from './host-table.ts';

export interface HostPeripheralOptions extends VirtualControllerOptions {
  /** Default: 247. */
  mtu?: number;
  /** The characteristics that require an encrypted link. */
  secure?: readonly UuidLike[];
}

/** Replaces the stack's handling of a PDU: send an Error Response with this code, send these PDUs, or send nothing. */
export type AttOverride = { attError: number } | { responses: Uint8Array[] } | 'ignore';

/** A device on ble-host, a third-party peripheral stack. It accepts one central at a time. */
export class HostPeripheral implements PeripheralTransport {
  /** Receives each ATT PDU before the stack does. Return nothing to pass the PDU on to the stack. */
  onAtt?: (pdu: Buffer) => AttOverride | undefined | void;
  pairing: 'accept' | 'reject' = 'accept';
  /** Whether a central has asked for a bond. As NimBLE does by default, the device then ignores Pairing Requests. */
  isBonded = false;
  readonly #secureUuids: string[];
  readonly #sessions = new WeakMap<HostConnection, Session>();
  #manager!: HostManager;
  #table: HostService[] = [];
  #connection?: HostConnection;
  #sessionController?: AbortController;
  #shouldAdvertise = false;
  #isAdvertising = false;
  readonly adapter: VirtualController;

  constructor(adapter: VirtualController, { mtu = 247, secure = [] }: HostPeripheralOptions) {
    this.adapter = adapter;
    this.#secureUuids = secure.map(uuid);
    // ble-host always offers an MTU of 517, so both PDUs of the exchange are modified in transit.
    const capMtu = (pdu: Buffer): void => {
      if (pdu[0] === 0x02 || pdu[0] === 0x03) pdu.writeUInt16LE(Math.min(pdu.readUInt16LE(1), mtu), 1);
    };
    adapter.onAttOut = capMtu;
    adapter.onAttIn = (pdu, reply) => {
      capMtu(pdu);
      const includeResponse = createIncludeResponse(this.#table, pdu);
      const override: AttOverride | undefined =
        this.onAtt?.(pdu) || (includeResponse && { responses: [includeResponse] });
      if (!override) return false;
      if (override === 'ignore') return true;
      if ('responses' in override) override.responses.forEach(reply);
      else reply(Uint8Array.of(0x01, pdu[0]!, pdu[1] ?? 0, pdu[2] ?? 0, override.attError));
      return true;
    };
  }

  get id(): string {
    return this.adapter.id;
  }

  get connected(): boolean {
    return this.adapter.ends.size > 0;
  }

  /** The number of ATT requests that the central has sent on the current or latest link. */
  get attRequests(): number {
    return this.adapter.lastLink?.attRequests ?? 0;
  }

  /** While the device is out of range, its link is lost, its advertisements are not received, and connection attempts wait. */
  setInRange(inRange: boolean): void {
    this.adapter.inRange = inRange;
    if (!inRange) this.dropLink();
  }

  dropLink(): void {
    this.adapter.dropLinks();
  }

  /** Sends any bytes to the central, by default as an ATT PDU. */
  inject(pdu: Uint8Array, cid?: number): void {
    for (const end of this.adapter.ends.values()) end.link.inject(end, pdu, cid);
  }

  /** Indicates Service Changed. Returns false if no central has subscribed to it. */
  signalServicesChanged(): boolean {
    const allHandles = Buffer.from([0x01, 0x00, 0xff, 0xff]);
    return !!this.#connection && this.#manager.gattDb.getSvccCharacteristic().indicate(this.#connection, allHandles);
  }

  async open(onState: (state: AdapterState) => void): Promise<void> {
    this.#manager = await new Promise((resolve, reject) => {
      bleHost.BleManager.create(this.adapter, {}, (error, manager) => (error ? reject(error) : resolve(manager)));
    });
    this.#manager.on('error', () => {}); // ble-host emits an error when `close` ends its transport.
    onState('poweredOn');
  }

  async serve(services: readonly LocalService[]): Promise<void> {
    for (const service of this.#table) this.#manager.gattDb.removeService(service);
    this.#table = createHostTable(services, (connection) => this.#sessions.get(connection)!, this.#secureUuids);
    this.#manager.gattDb.addServices(this.#table);
    this.signalServicesChanged();
  }

  async startAdvertising(advertisement: Advertisement): Promise<void> {
    const [data, scanResponse] = encodeAdvertisement(advertisement);
    this.#manager.gattDb.setDeviceName(advertisement.name ?? '');
    this.#manager.setAdvertisingData(Buffer.from(data));
    this.#manager.setScanResponseData(Buffer.from(scanResponse));
    this.#setAdvertising(true);
  }

  async stopAdvertising(): Promise<void> {
    this.#setAdvertising(false);
  }

  async close(): Promise<void> {
    this.#shouldAdvertise = false;
    this.adapter.setPowered(false);
    this.#sessionController?.abort();
    this.adapter.emit('close');
  }

  #setAdvertising(isEnabled: boolean): void {
    this.#shouldAdvertise = isEnabled;
    if (this.#connection || isEnabled === this.#isAdvertising) return;
    this.#isAdvertising = isEnabled;
    if (!isEnabled) return this.#manager.stopAdvertising();
    this.#manager.startAdvertising({}, (status, connection) => {
      this.#isAdvertising = false;
      if (status === 0) this.#handleConnection(connection);
    });
  }

  #handleConnection(connection: HostConnection): void {
    const sessionController = new AbortController();
    this.#sessionController = sessionController;
    setMaxListeners(0, sessionController.signal);
    this.#connection = connection;
    this.#sessions.set(connection, {
      id: connection.peerAddress,
      signal: sessionController.signal,
      get mtu() {
        return connection.gatt.currentMtu;
      },
    });
    // No bonding: ble-host would write the keys under the working directory.
    connection.smp.on('pairingRequest', (request: { bondingFlags: number }, respond: (features: object) => void) => {
      if (this.isBonded) return;
      this.isBonded = request.bondingFlags !== 0;
      if (this.pairing === 'reject') connection.smp.sendPairingFailed(bleHost.SmpErrors.PAIRING_NOT_SUPPORTED);
      else respond({ ioCap: bleHost.IOCapabilities.NO_INPUT_NO_OUTPUT, bondingFlags: 0, mitm: false });
    });
    connection.on('disconnect', () => {
      this.#connection = undefined;
      sessionController.abort();
      this.#setAdvertising(this.#shouldAdvertise);
    });
  }
}
