// Fakes of noble's native macOS and Windows bindings, which cannot run in the tests. They reproduce the behaviour of
// lib/mac/src and lib/win/src in each fork, including its bugs. Any `Transport` can act as the operating system.
import type { EventEmitter } from 'node:events';
import { ignore, shortUuid } from 'blueproxy/transport';
import { BleError } from 'blueproxy';
import type {
  Link,
  RemoteAttribute,
  RemoteCharacteristic,
  RemoteService,
  AdvertisingReport,
  Transport,
} from 'blueproxy';
import type { Fork } from './hci-socket.ts';
import { loadPackage } from './load-package.ts';

export type System = 'macOS' | 'Windows';

const MACOS_ERROR_MESSAGES: Record<number, string> = {
  0x02: 'Reading is not permitted.',
  0x03: 'Writing is not permitted.',
  0x05: 'Authentication is insufficient.',
};

const HID_SERVICE_UUID = '1812';
/** How long macOS queues a write without response before it transmits it. A disconnect discards the queue. */
const WRITE_COMMAND_DELAY_MS = 15;
/** macOS silently discards a write without response if this many are queued. */
const WRITE_COMMAND_QUEUE_LENGTH = 8;

const formatUuid = ({ uuid }: { uuid: string }): string => shortUuid(uuid).replaceAll('-', '');
/** The bindings of both systems look up an attribute by UUID, and use the first match. */
const findByUuid = <T extends { uuid: string }>(list: readonly T[], uuid: string): T =>
  list.find((attribute) => formatUuid(attribute) === uuid)!;

function createBindingClass(fork: Fork, system: System, os: Transport, onStop: () => void): unknown {
  const isMac = system === 'macOS';
  const isStoprocent = fork === 'stoprocent';

  class Binding {
    declare emit: EventEmitter['emit'];
    #scanController?: AbortController;
    /** The macOS binding has one such flag for all devices. */
    #isReadPending = false;
    #writeCommands: Promise<unknown> = Promise.resolve();
    #queuedWriteCount = 0;
    readonly #rssi = new Map<string, number | undefined>();
    /** macOS reports an MTU only when it differs from the device's previous MTU. */
    readonly #mtus = new Map<string, number | undefined>();
    readonly #connectControllers = new Map<string, AbortController>();
    readonly #links = new Map<string, Promise<Link>>();
    readonly #notifying = new WeakSet<RemoteCharacteristic>();

    start(): void {
      void os.open((state) => this.#emitAsync('stateChange', state));
    }

    stop(): void {
      onStop();
      void os.close();
    }

    startScanning(): void {
      this.#scanController?.abort();
      this.#scanController = new AbortController();
      os.scan!((report) => this.#handleReport(report), this.#scanController.signal).catch(ignore);
      this.#emitAsync('scanStart');
    }

    stopScanning(): void {
      this.#scanController?.abort();
      this.#emitAsync('scanStop');
    }

    connect(id: string): void {
      const connectController = new AbortController();
      const link = os.connect(
        id,
        { lost: () => this.#emitAsync('disconnect', id), servicesChanged: ignore },
        connectController.signal,
      );
      this.#connectControllers.set(id, connectController);
      this.#links.set(id, link);
      // Windows reports the connection before it has reached the device.
      if (!isMac) this.#emitAsync('connect', id, null);
      link.then(
        ({ mtu }) => {
          if (isMac) this.#emitAsync('connect', id, null);
          const isMtuSuppressed = isMac && this.#mtus.get(id) === mtu;
          if (isStoprocent && !isMtuSuppressed) this.#emitAsync('onMtu', id, isMac ? mtu! - 3 : mtu);
          this.#mtus.set(id, mtu);
        },
        () =>
          isMac && !connectController.signal.aborted && this.#emitAsync('connect', id, new Error('connection failed')),
      );
    }

    disconnect(id: string): void {
      void this.#closeLink(id).then(() => this.#emitAsync('disconnect', id));
    }

    cancelConnect(id: string): void {
      void this.#closeLink(id).then(() => isMac && this.#emitAsync('disconnect', id));
    }

    updateRssi(id: string): void {
      const readRssi = async (link: Link): Promise<unknown[]> => [isMac ? await link.readRssi!() : this.#rssi.get(id)];
      this.#runRequest(['rssiUpdate', id], [0], readRssi);
    }

    discoverServices(id: string): void {
      this.#runRequest(['servicesDiscover', id], [[]], async (link) => [(await link.services()).map(formatUuid)]);
    }

    discoverCharacteristics(id: string, service: string): void {
      this.#runRequest(['characteristicsDiscover', id, service], [[]], async (link) => {
        if (!isMac && service === HID_SERVICE_UUID) throw new BleError('permission-denied', 'Access denied');
        const characteristics = await findByUuid<RemoteService>(await link.services(), service).characteristics();
        return [
          characteristics.map((attribute) => ({ uuid: formatUuid(attribute), properties: attribute.properties })),
        ];
      });
    }

    read(id: string, ...path: [string, string]): void {
      this.#isReadPending = true;
      this.#runRequest(['read', id, ...path], [isStoprocent ? null : Buffer.alloc(0), false], async (link) => {
        const characteristic = await this.#findCharacteristic(link, ...path);
        return [Buffer.from(await characteristic.read()), this.#inferIsNotification(characteristic, false)];
      });
    }

    write(id: string, service: string, uuid: string, data: Buffer, withoutResponse: boolean): void {
      const bytes = new Uint8Array(data);
      this.#runRequest(['write', id, service, uuid], [], async (link) => {
        const characteristic = await this.#findCharacteristic(link, service, uuid);
        if (isMac && withoutResponse) {
          if (this.#queuedWriteCount === WRITE_COMMAND_QUEUE_LENGTH) return [];
          this.#queuedWriteCount++;
          const delay = new Promise((resolve) => setTimeout(resolve, WRITE_COMMAND_DELAY_MS));
          this.#writeCommands = Promise.all([delay, this.#writeCommands]).then(() => {
            this.#queuedWriteCount--;
            return characteristic.writeWithoutResponse(bytes).catch(ignore);
          });
          return [];
        }
        await this.#writeCommands;
        const written = characteristic[withoutResponse ? 'writeWithoutResponse' : 'write'](bytes);
        // Both Windows bindings ignore the result of a write.
        await (isMac ? written : written.catch(ignore));
        return [];
      });
    }

    notify(id: string, service: string, uuid: string, isEnabled: boolean): void {
      this.#runRequest(['notify', id, service, uuid], [!isEnabled], async (link) => {
        const characteristic = await this.#findCharacteristic(link, service, uuid);
        const onValue = (bytes: Uint8Array): void =>
          this.#emitAsync(
            'read',
            id,
            service,
            uuid,
            Buffer.from(bytes),
            this.#inferIsNotification(characteristic, true),
          );
        const changed = isEnabled ? characteristic.subscribe(onValue) : characteristic.unsubscribe();
        // Both Windows bindings ignore the result of a subscription.
        await (isMac ? changed : changed.catch(ignore));
        this.#notifying[isEnabled ? 'add' : 'delete'](characteristic);
        return [isEnabled];
      });
    }

    discoverDescriptors(id: string, ...path: [string, string]): void {
      this.#runRequest(['descriptorsDiscover', id, ...path], [[]], async (link) => [
        (await (await this.#findCharacteristic(link, ...path)).descriptors()).map(formatUuid),
      ]);
    }

    readValue(id: string, service: string, characteristic: string, uuid: string): void {
      this.#runRequest(['valueRead', id, service, characteristic, uuid], [Buffer.alloc(0)], async (link) => {
        const descriptors = await (await this.#findCharacteristic(link, service, characteristic)).descriptors();
        return [Buffer.from(await findByUuid<RemoteAttribute>(descriptors, uuid).read())];
      });
    }

    writeValue(id: string, service: string, characteristic: string, uuid: string, data: Buffer): void {
      this.#runRequest(['valueWrite', id, service, characteristic, uuid], [], async (link) => {
        const descriptors = await (await this.#findCharacteristic(link, service, characteristic)).descriptors();
        const written = findByUuid<RemoteAttribute>(descriptors, uuid).write(new Uint8Array(data));
        await (isMac ? written : written.catch(ignore));
        return [];
      });
    }

    #emitAsync(event: string, ...args: unknown[]): void {
      setImmediate(() => this.emit(event, ...args));
    }

    #handleReport({ id, advertisement, rssi }: AdvertisingReport): void {
      this.#rssi.set(id, rssi);
      const { name = null, services, manufacturerData, serviceData } = advertisement;
      const [firstManufacturerData] = [...manufacturerData].map(([company, bytes]) =>
        Buffer.of(company, company >> 8, ...bytes),
      );
      const emptyFields = {
        localName: name,
        txPowerLevel: null,
        manufacturerData: Buffer.alloc(0),
        serviceData: [],
        serviceUuids: [],
      };
      const advertised = {
        serviceUuids: services.map((uuid) => formatUuid({ uuid })),
        ...(firstManufacturerData && { manufacturerData: firstManufacturerData }),
      };
      // Of the two Windows bindings, only @stoprocent's reads service data.
      const entries = isMac || isStoprocent ? [...serviceData] : [];
      const response = {
        serviceData: entries.map(([uuid, data]) => ({
          uuid: formatUuid({ uuid: String(uuid) }),
          data: Buffer.from(data),
        })),
      };
      const emitDiscover = (connectable: boolean, fields: object): void =>
        this.#emitAsync('discover', id, '', 'unknown', connectable, { ...emptyFields, ...fields }, rssi);
      if (isMac) return emitDiscover(true, { ...advertised, ...response });
      // Windows reports the scan response as a separate event, in which the advertisement's fields are empty.
      emitDiscover(true, advertised);
      emitDiscover(false, response);
    }

    async #closeLink(id: string): Promise<void> {
      this.#connectControllers.get(id)?.abort();
      await this.#links.get(id)?.then((link) => link.disconnect(), ignore);
    }

    async #findCharacteristic(link: Link, service: string, uuid: string): Promise<RemoteCharacteristic> {
      return findByUuid(await findByUuid(await link.services(), service).characteristics(), uuid);
    }

    #inferIsNotification(characteristic: RemoteCharacteristic, isNotification: boolean): boolean {
      const inferred = !this.#isReadPending && this.#notifying.has(characteristic);
      this.#isReadPending = false;
      return isMac ? inferred : isNotification;
    }

    /** On an error, @stoprocent's bindings add the system's message. @abandonware's emit `emptyResult` on macOS, and nothing on Windows. */
    #runRequest(
      [event, ...path]: [string, ...string[]],
      emptyResult: unknown[],
      operation: (link: Link) => Promise<unknown[]>,
    ): void {
      const handleError = ({ attCode, code }: BleError): void => {
        if (code === 'disconnected') return;
        let message = code === 'permission-denied' ? 'Access denied' : 'Device is unreachable';
        if (isMac) message = MACOS_ERROR_MESSAGES[attCode ?? 0] ?? 'Unknown ATT error.';
        else if (attCode) message = 'Protocol error';
        if (isStoprocent) this.#emitAsync(event, ...path, ...emptyResult, new Error(message));
        else if (isMac) this.#emitAsync(event, ...path, ...emptyResult);
      };
      void this.#links
        .get(path[0]!)
        // A request is transmitted after the writes that were queued before it.
        ?.then((link) => (event === 'write' ? link : this.#writeCommands.then(() => link)))
        .then(operation)
        .then((values) => this.#emitAsync(event, ...path, ...values, ...(isStoprocent ? [null] : [])), handleError);
    }
  }

  if (fork === 'abandonware') {
    const methods = Binding.prototype as unknown as Record<string, unknown>;
    methods.init = methods.start;
    delete methods.start;
    delete methods.cancelConnect;
    if (!isMac) methods.cleanUp = methods.stop;
    if (!isMac) delete methods.stop;
  }
  return Object.defineProperty(Binding, 'name', { value: isMac ? 'NobleMac' : 'NobleWinrt' });
}

/** Creates an unmodified noble instance on a fake binding for `system`. `onStop` is called when the binding is released. */
export function createNativeNoble(system: System, fork: Fork, os: Transport, onStop: () => void = ignore): object {
  const binding = createBindingClass(fork, system, os, onStop);
  return loadPackage(`@${fork}/noble`, {
    os: { platform: () => (system === 'macOS' ? 'darwin' : 'win32'), release: () => '10.0.22631' },
    'node-gyp-build': () => ({ NobleMac: binding, NobleWinrt: binding }),
  }) as object;
}
