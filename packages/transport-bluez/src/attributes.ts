import {
  BleError,
  type Bytes,
  type RemoteAttribute,
  type RemoteCharacteristic,
  type RemoteService,
  uuid,
} from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR, checkLength, packetLimit, propertiesOf } from 'blueproxy/transport';
import { createVariant } from './bus.ts';
import type { Daemon } from './daemon.ts';
import type { Notifications } from './notifications.ts';
import type { InterfaceProperties } from './object-cache.ts';
import type { CallArguments, Requests } from './requests.ts';

const CHARACTERISTIC = 'GattCharacteristic1';
const READ_ARGUMENTS = { signature: 'a{sv}', body: [{}] };

function createWriteArguments(bytes: Bytes, type: 'request' | 'command'): CallArguments {
  return { signature: 'aya{sv}', body: [Buffer.from(bytes), { type: createVariant('s', type) }] };
}

/** Runs an operation that is rejected if the link is closed or lost. */
type GuardedRunner = <T>(operation: () => Promise<T>) => Promise<T>;

/** A device's services, characteristics and descriptors, for the lifetime of one link. */
export class Attributes {
  mtu?: number;
  readonly #notifications: Notifications;
  readonly #daemon: Daemon;
  readonly #devicePath: string;
  readonly #requests: Requests;
  readonly #runGuarded: GuardedRunner;

  constructor(
    daemon: Daemon,
    devicePath: string,
    requests: Requests,
    notifications: Notifications,
    runGuarded: GuardedRunner,
  ) {
    this.#daemon = daemon;
    this.#devicePath = devicePath;
    this.#requests = requests;
    this.#runGuarded = runGuarded;
    this.#notifications = notifications;
  }

  listPrimaryServices(): RemoteService[] {
    const services = this.#daemon.objects.listDescendants(this.#devicePath, 'GattService1');
    const included = new Set(services.flatMap(([, { Includes = [] }]) => Includes));
    // bluetoothd marks a service as secondary if it reuses the handles of a removed service. A real secondary service
    // is always included by another service.
    return services
      .filter(([path, { Primary }]) => Primary || !included.has(path))
      .map(([path, values]) => this.#createService(path, values));
  }

  /**
   * Waits until the device has received all writes without response. BlueZ queues any number of them and does not report
   * when they are sent, but it sends them before any later request. The request used here reads a configuration
   * descriptor, because no other attribute is known to be free of side effects.
   */
  async flushWrites(): Promise<void> {
    const descriptors = this.#daemon.objects.listDescendants(this.#devicePath, 'GattDescriptor1');
    const [path] = descriptors.find(([, { UUID }]) => UUID === CONFIGURATION_DESCRIPTOR) ?? [];
    if (path) await this.#requests.sendRequest(path, 'GattDescriptor1.ReadValue', READ_ARGUMENTS);
  }

  #createService(path: string, { UUID, Includes = [] }: InterfaceProperties['GattService1']): RemoteService {
    const { objects } = this.#daemon;
    const createIncludedService = (includedPath: string): RemoteService[] => {
      const values = objects.get('GattService1', includedPath);
      return values ? [this.#createService(includedPath, values)] : [];
    };
    return {
      uuid: uuid(UUID),
      characteristics: () =>
        this.#runGuarded(async () =>
          objects.listDescendants(path, CHARACTERISTIC).map((entry) => this.#createCharacteristic(...entry)),
        ),
      includedServices: () => this.#runGuarded(async () => Includes.toSorted().flatMap(createIncludedService)),
    };
  }

  #createCharacteristic(
    path: string,
    { UUID, Flags }: InterfaceProperties['GattCharacteristic1'],
  ): RemoteCharacteristic {
    const properties = propertiesOf((name) =>
      Flags.includes(name === 'writeWithoutResponse' ? 'write-without-response' : name),
    );
    const listDescriptors = async (): Promise<RemoteAttribute[]> =>
      this.#daemon.objects.listDescendants(path, 'GattDescriptor1').map((entry) => this.#createDescriptor(...entry));
    return {
      uuid: uuid(UUID),
      properties,
      read: () => this.#read(path),
      write: (bytes, options) =>
        this.#requests.sendWrite(
          path,
          `${CHARACTERISTIC}.WriteValue`,
          createWriteArguments(bytes, 'request'),
          options?.signal,
        ),
      writeWithoutResponse: (bytes) => this.#writeWithoutResponse(path, bytes),
      subscribe: async (onValue) => {
        if (properties.includes('notify') || properties.includes('indicate')) {
          return this.#runGuarded(() => this.#notifications.subscribe(path, onValue));
        }
        const message = 'BlueZ subscribes only to a characteristic that declares notify or indicate';
        throw new BleError('unsupported', message, { hint: 'Use NobleTransport' });
      },
      unsubscribe: () => this.#runGuarded(() => this.#notifications.unsubscribe(path)),
      descriptors: () => this.#runGuarded(listDescriptors),
    };
  }

  #createDescriptor(path: string, { UUID }: InterfaceProperties['GattDescriptor1']): RemoteAttribute {
    return {
      uuid: uuid(UUID),
      read: async () =>
        new Uint8Array(await this.#requests.sendRequest<Uint8Array>(path, 'GattDescriptor1.ReadValue', READ_ARGUMENTS)),
      write: (bytes, options) =>
        this.#requests.sendWrite(
          path,
          'GattDescriptor1.WriteValue',
          createWriteArguments(bytes, 'request'),
          options?.signal,
        ),
    };
  }

  async #read(path: string): Promise<Bytes> {
    let subscription = this.#daemon.subscriptions.get(path);
    const endRead = (value?: unknown): void => {
      subscription?.endRead(value as Uint8Array | undefined);
      subscription = undefined;
    };
    subscription?.beginRead(this.mtu ? packetLimit(this.mtu) : Infinity);
    try {
      return new Uint8Array(
        await this.#requests.sendRequest<Uint8Array>(path, `${CHARACTERISTIC}.ReadValue`, {
          ...READ_ARGUMENTS,
          onReply: endRead,
        }),
      );
    } finally {
      endRead();
    }
  }

  #writeWithoutResponse(path: string, bytes: Bytes): Promise<void> {
    return this.#runGuarded(async () => {
      if (this.mtu) checkLength(bytes, packetLimit(this.mtu));
      await this.#requests.callDaemon(path, `${CHARACTERISTIC}.WriteValue`, createWriteArguments(bytes, 'command'));
    });
  }
}
