import { type EventEmitter, once } from 'node:events';
import { CentralManagerProxy, GattServer, type PeripheralProxy, type Profile, defineCharacteristic } from 'blueproxy';
import { NobleTransport } from 'blueproxy/noble';
import {
  type Device,
  type Fork,
  type LinkTiming,
  HciHarness,
} from '../../packages/transport-noble/test/harness/index.ts';

export const MTU = 247;
const SERVICE_COUNT = 8;
const CHARACTERISTIC_COUNT = 5;

const createUuid = (service: number, characteristic: number): string =>
  `be4c0${service}0${characteristic}-5c3e-4f0b-9a57-3c1f6f0e8b21`;

const createDefinition = (service: number, characteristic: number) =>
  defineCharacteristic({
    service: createUuid(service, 0),
    uuid: createUuid(service, characteristic),
    properties: ['read', 'writeWithoutResponse', 'notify'],
  });

/** The characteristic that is measured, in the middle of the table. */
export const measuredCharacteristic = createDefinition(4, 3);

/** The part of noble's own promise API that the raw side uses. */
export interface RawCharacteristic extends EventEmitter {
  uuid: string;
  readAsync(): Promise<Buffer>;
  writeAsync(data: Buffer, withoutResponse: boolean): Promise<void>;
  subscribeAsync(): Promise<void>;
}

interface RawPeripheral {
  id: string;
  connectAsync(): Promise<void>;
  disconnectAsync(): Promise<void>;
  discoverAllServicesAndCharacteristicsAsync(): Promise<{ characteristics: RawCharacteristic[] }>;
  discoverSomeServicesAndCharacteristicsAsync(
    services: string[],
    characteristics: string[],
  ): Promise<{ characteristics: RawCharacteristic[] }>;
}

interface RawNoble extends EventEmitter {
  startScanningAsync(services: string[], duplicates: boolean): Promise<void>;
  stopScanningAsync(): Promise<void>;
}

/** Raw noble and blueproxy each get their own device, so that neither sees the other's traffic. */
export interface Endpoint {
  device: Device;
  server: GattServer;
  onWrite?: (bytes: Uint8Array) => void;
}

export interface RawEndpoint extends Endpoint {
  characteristic: RawCharacteristic;
  /** Disconnects, connects and discovers again. */
  reconnect(): Promise<RawCharacteristic>;
}

/** Raw noble and blueproxy in one harness, each with its own copy of the same noble and of the same device. */
export class BenchmarkFixture {
  readonly #harness: HciHarness;
  readonly #centrals: CentralManagerProxy[] = [];
  readonly #fork: Fork;

  constructor(fork: Fork, linkTiming?: LinkTiming) {
    this.#fork = fork;
    this.#harness = new HciHarness(linkTiming);
  }

  /** Creates a blueproxy peripheral that is not connected yet. */
  async createProxyEndpoint(): Promise<Endpoint & { peripheral: PeripheralProxy }> {
    const endpoint = await this.#createEndpoint();
    const central = new CentralManagerProxy(new NobleTransport({ noble: this.#harness.noble(this.#fork).noble }));
    this.#centrals.push(central);
    return Object.assign(endpoint, { peripheral: central.peripheral(endpoint.device.id) });
  }

  /** Connects with raw noble. `discover`: 'one' service is noble's fastest way, and 'all' is its usual one. */
  async createRawEndpoint(discover: 'one' | 'all' = 'one'): Promise<RawEndpoint> {
    const endpoint = await this.#createEndpoint();
    const noble = this.#harness.noble(this.#fork).noble as RawNoble;
    await once(noble, 'stateChange');
    const discovered = new Promise<RawPeripheral>((resolve) =>
      noble.on('discover', (candidate: RawPeripheral) => candidate.id === endpoint.device.id && resolve(candidate)),
    );
    await noble.startScanningAsync([], true);
    const peripheral = await discovered;
    await noble.stopScanningAsync();
    const removeDashes = (uuid: string): string => uuid.replaceAll('-', '');
    const connect = async (): Promise<RawCharacteristic> => {
      await peripheral.connectAsync();
      const { characteristics } = await (discover === 'all'
        ? peripheral.discoverAllServicesAndCharacteristicsAsync()
        : peripheral.discoverSomeServicesAndCharacteristicsAsync([removeDashes(measuredCharacteristic.service)], []));
      return characteristics.find(({ uuid }) => uuid === removeDashes(measuredCharacteristic.uuid))!;
    };
    const reconnect = (): Promise<RawCharacteristic> => peripheral.disconnectAsync().then(connect);
    return Object.assign(endpoint, { characteristic: await connect(), reconnect });
  }

  async close(): Promise<void> {
    await Promise.all(this.#centrals.map((central) => central.close()));
    await this.#harness.close();
  }

  async #createEndpoint(): Promise<Endpoint> {
    const endpoint: Partial<Endpoint> = {};
    const definitions = Array.from({ length: SERVICE_COUNT * CHARACTERISTIC_COUNT }, (_, index) =>
      createDefinition(1 + Math.floor(index / CHARACTERISTIC_COUNT), 1 + (index % CHARACTERISTIC_COUNT)),
    );
    const profile = Object.fromEntries(definitions.map((candidate) => [candidate.uuid, candidate]));
    const server: GattServer = new GattServer<Profile>(profile, {
      [measuredCharacteristic.uuid]: { value: new Uint8Array(20), write: (bytes) => endpoint.onWrite?.(bytes) },
    });
    return Object.assign(endpoint, { server, device: await this.#harness.addDevice(server, {}, { mtu: MTU }) });
  }
}
