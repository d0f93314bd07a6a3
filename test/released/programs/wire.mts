// A central transport and a peripheral transport, connected in memory. They import only `blueproxy`, and implement only
// the required members.
import {
  type Advertisement,
  type AttError,
  BleError,
  type CentralManagerProxy,
  type Link,
  type LinkEvents,
  type LocalCharacteristic,
  type PeripheralTransport,
  type RemoteCharacteristic,
  type Session,
  type Transport,
} from 'blueproxy';

type AdapterState = CentralManagerProxy['state'];
type LocalService = Parameters<PeripheralTransport['serve']>[0][number];
type LocalAttribute = LocalCharacteristic['descriptors'][number];
type RemoteAttribute = Pick<RemoteCharacteristic, 'uuid' | 'read' | 'write'>;

const ID = 'a1b2c3d4e5f6';

export class WireDevice implements PeripheralTransport {
  services: readonly LocalService[] = [];
  advertisement?: Advertisement;
  dropLink = (): void => {};
  open = async (onState: (state: AdapterState) => void): Promise<void> => onState('poweredOn');
  serve = async (services: readonly LocalService[]): Promise<void> => void (this.services = services);
  startAdvertising = async (advertisement: Advertisement): Promise<void> => void (this.advertisement = advertisement);
  stopAdvertising = async (): Promise<void> => (this.advertisement = undefined);
  close = async (): Promise<void> => this.dropLink();
}

function toErrorResponse(error: unknown): BleError {
  const { attCode } = error as AttError;
  return new BleError(attCode === 2 || attCode === 3 ? 'not-permitted' : 'refused', 'The device refused', { attCode });
}

function openLink(device: WireDevice, events: LinkEvents): Link {
  const lifetime = new AbortController();
  const session: Session = { id: 'wire', mtu: 23, signal: lifetime.signal };
  const ended = new BleError('disconnected', 'The link has ended');
  const request = <T,>(work: () => T | Promise<T>): Promise<T> =>
    new Promise((resolve, reject) => {
      if (lifetime.signal.aborted) return reject(ended);
      const rejectAsEnded = (): void => reject(ended);
      lifetime.signal.addEventListener('abort', rejectAsEnded);
      Promise.resolve(work())
        .then(resolve, (error: unknown) => reject(toErrorResponse(error)))
        .finally(() => lifetime.signal.removeEventListener('abort', rejectAsEnded));
    });
  const toRemoteAttribute = (local: LocalAttribute): RemoteAttribute => ({
    uuid: local.uuid,
    read: () => request(() => local.read(session)),
    write: (bytes: Uint8Array<ArrayBuffer>) => request(() => local.write(bytes, session)),
  });
  const toRemoteCharacteristic = (local: LocalCharacteristic): RemoteCharacteristic => ({
    ...toRemoteAttribute(local),
    properties: local.properties,
    writeWithoutResponse: (bytes) => request(() => void local.write(bytes, session).catch(() => {})),
    subscribe(onValue) {
      // The result of `subscribe` is deliberately ignored.
      const start = (): void => local.subscribe(session, async (bytes) => onValue(bytes));
      return request(() => void start());
    },
    unsubscribe: () => request(() => local.unsubscribe(session)),
    descriptors: async () => local.descriptors.map(toRemoteAttribute),
  });
  const table = device.services.map(({ uuid, characteristics }) => ({
    uuid,
    characteristics: async () => characteristics.map(toRemoteCharacteristic),
  }));
  device.dropLink = () => {
    if (lifetime.signal.aborted) return;
    lifetime.abort();
    events.lost(ended);
  };
  return {
    services: (uuid) => request(() => table.filter((service) => (uuid ?? service.uuid) === service.uuid)),
    disconnect: async () => lifetime.abort(),
  };
}

export class WireTransport implements Transport {
  readonly #device: WireDevice;
  #link?: Link;
  #scan?: NodeJS.Timeout;

  constructor(device: WireDevice) {
    this.#device = device;
  }

  async open(onState: (state: AdapterState, hint?: string) => void): Promise<void> {
    onState('poweredOn');
  }

  async scan(onReport: Parameters<NonNullable<Transport['scan']>>[0], signal: AbortSignal): Promise<void> {
    const device = this.#device;
    const scan = setInterval(
      () => device.advertisement && onReport({ id: ID, advertisement: device.advertisement }),
      5,
    );
    signal.addEventListener('abort', () => clearInterval(scan));
    this.#scan = scan;
  }

  async connect(id: string, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    await new Promise((resolve) => setTimeout(resolve, 2));
    if (signal.aborted) throw new BleError('aborted', 'The connection attempt was aborted');
    if (id !== ID) throw new BleError('peripheral-not-found', `${id} was not found`);
    return (this.#link = openLink(this.#device, events));
  }

  async close(): Promise<void> {
    clearInterval(this.#scan);
    await this.#link?.disconnect();
  }
}
