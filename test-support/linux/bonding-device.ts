import { EventEmitter, once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import type {
  AdapterState,
  Advertisement,
  LocalCharacteristic,
  LocalService,
  PeripheralTransport,
  Session,
} from 'blueproxy';
import { encodeAdvertisement } from 'blueproxy/transport';
import type { VirtualController } from '../../packages/transport-noble/test/harness/index.ts';
import type { HostConnection, HostManager, bleHost } from '../../packages/transport-noble/test/harness/ble-host.ts';
import { createHostTable } from '../../packages/transport-noble/test/harness/host-table.ts';
import { loadPackage } from '../../packages/transport-noble/test/harness/load-package.ts';

/** The Security Manager's IO capability code for each pairing mode. */
const SMP_IO_CAPABILITIES = { display: 0, compare: 1, keypad: 2, 'just-works': 3 };
const PAIRING_NOT_SUPPORTED = 0x05;
const ERROR_RESPONSE_DELAY_MS = 300;

/** How the device pairs. With `refuse` it rejects every pairing request. */
export type PairingMode = keyof typeof SMP_IO_CAPABILITIES | 'refuse';

type Connection = HostConnection & {
  peerAddressType: string;
  smp: { isEncrypted: boolean; sendSecurityRequest(features: object): void };
};

/** A replacement for `fs` that makes ble-host keep its bonds in memory instead of in the working directory. */
const FAILING_FS = new Proxy(
  {},
  {
    get: () => (): never => {
      throw Object.assign(new Error('No disk'), { code: 'ENOENT' });
    },
  },
);

/** ble-host throws on a service that includes another. */
const patchIncludedServices = (source: string): string =>
  source.replace('serializeUuid(s.includedServices[i])', 'serializeUuid(s.includedServices[i].uuid)');

/**
 * bluetoothd 5.66 loses a request whose error response arrives before it has polled its socket again: it resends the
 * request on a socket that is suspended for pairing. No real controller responds that fast, but a virtual one can when
 * the guest's processor is emulated.
 */
function delayErrorResponses(service: LocalService): LocalService {
  const rejectAfterDelay = (error: unknown): Promise<never> =>
    setTimeout(ERROR_RESPONSE_DELAY_MS).then(() => Promise.reject(error));
  const characteristics = service.characteristics.map((characteristic): LocalCharacteristic => ({
    uuid: characteristic.uuid,
    properties: characteristic.properties,
    descriptors: characteristic.descriptors,
    read: (session) => characteristic.read(session).catch(rejectAfterDelay),
    write: (bytes, session) => characteristic.write(bytes, session).catch(rejectAfterDelay),
    subscribe: (session, send) => characteristic.subscribe(session, send),
    unsubscribe: (session) => characteristic.unsubscribe(session),
  }));
  return { ...service, characteristics };
}

/** A device on ble-host that pairs in a configurable mode and stores its bond. The test acts as the device's user. */
export class BondingDevice implements PeripheralTransport {
  /** The number of pairing requests received. */
  pairingCount = 0;
  readonly #events = new EventEmitter();
  #manager!: HostManager & { removeBond(type: string, address: string): void };
  #link?: { connection: Connection; session: Session };
  #displayedPasskey?: string;
  #submitPasskey?: (passkey: string) => void;
  readonly adapter: VirtualController;
  pairingMode: PairingMode;

  constructor(adapter: VirtualController, pairingMode: PairingMode) {
    this.adapter = adapter;
    this.pairingMode = pairingMode;
  }

  get id(): string {
    return this.adapter.id;
  }

  get isConnected(): boolean {
    return this.adapter.ends.size > 0;
  }

  /** Waits until the device displays a passkey in the current pairing. */
  async getDisplayedPasskey(): Promise<string> {
    while (!this.#displayedPasskey) await once(this.#events, 'passkey');
    return this.#displayedPasskey;
  }

  async enterPasskey(passkey: string): Promise<void> {
    while (!this.#submitPasskey) await once(this.#events, 'passkey');
    this.#submitPasskey(passkey);
  }

  async removeBond(): Promise<void> {
    // ble-host removes a bond only when disconnected, and the kernel reports a disconnection before it sends the command.
    if (!this.#link!.session.signal.aborted) await once(this.#link!.session.signal, 'abort');
    const { peerAddressType, peerAddress } = this.#link!.connection;
    this.#manager.removeBond(peerAddressType, peerAddress);
  }

  /** Makes the device send a Security Request at the start of every later link. */
  requestPairingOnConnect(): void {
    this.#events.on('link', ({ smp }: Connection) =>
      smp.sendSecurityRequest({ bond: true, mitm: this.pairingMode !== 'just-works' }),
    );
  }

  async open(onState: (state: AdapterState) => void): Promise<void> {
    const { BleManager } = loadPackage('ble-host', { fs: FAILING_FS }, patchIncludedServices) as typeof bleHost;
    this.#manager = await new Promise((resolve, reject) => {
      BleManager.create(this.adapter, {}, (error, manager) => (error ? reject(error) : resolve(manager as never)));
    });
    this.#manager.on('error', () => {}); // ble-host emits an error when `close` ends its transport.
    onState('poweredOn');
  }

  async serve(services: readonly LocalService[]): Promise<void> {
    const table = createHostTable(services.map(delayErrorResponses), () => this.#link!.session, []);
    this.#manager.gattDb.addServices(
      table.map((service) => Object.assign(service, { includedServices: service.includes })),
    );
  }

  async startAdvertising(advertisement: Advertisement): Promise<void> {
    const [data, scanResponse] = encodeAdvertisement(advertisement);
    this.#manager.gattDb.setDeviceName(advertisement.name ?? '');
    this.#manager.setAdvertisingData(Buffer.from(data));
    this.#manager.setScanResponseData(Buffer.from(scanResponse));
    this.#advertise();
  }

  async stopAdvertising(): Promise<void> {
    this.#manager.stopAdvertising();
  }

  async close(): Promise<void> {
    this.adapter.setPowered(false);
    this.adapter.emit('close');
  }

  #advertise(): void {
    this.#manager.startAdvertising(
      {},
      (status, connection) => status === 0 && this.#handleConnection(connection as Connection),
    );
  }

  #handleConnection(connection: Connection): void {
    const { smp, gatt, peerAddress } = connection;
    const linkController = new AbortController();
    // ble-host reports MITM protection even for Just Works if the central requested it, so its flag cannot be used.
    const getSecurityLevel = (): Session['security'] =>
      this.#displayedPasskey || this.#submitPasskey ? 'authenticated' : 'encrypted';
    const session: Session = {
      id: peerAddress,
      signal: linkController.signal,
      get mtu() {
        return gatt.currentMtu;
      },
      get security() {
        return smp.isEncrypted ? getSecurityLevel() : undefined;
      },
    };
    this.#link = { connection, session };
    smp.on('pairingRequest', (_request, respond: (features: object) => void) => {
      this.pairingCount++;
      this.#displayedPasskey = undefined;
      this.#submitPasskey = undefined;
      if (this.pairingMode === 'refuse') smp.sendPairingFailed(PAIRING_NOT_SUPPORTED);
      else respond({ ioCap: SMP_IO_CAPABILITIES[this.pairingMode], mitm: this.pairingMode !== 'just-works' });
    });
    smp.on('passkeyExchange', (_model, displayedPasskey: string | null, submitPasskey: (passkey?: string) => void) => {
      if (displayedPasskey === null) this.#submitPasskey = submitPasskey;
      else this.#displayedPasskey = displayedPasskey;
      if (this.pairingMode === 'compare') submitPasskey();
      this.#events.emit('passkey');
    });
    connection.on('disconnect', () => {
      linkController.abort();
      if (this.adapter.powered) this.#advertise();
    });
    this.#events.emit('link', connection);
  }
}
