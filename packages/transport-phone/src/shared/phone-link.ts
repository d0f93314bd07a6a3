import { BleError, type Link, type LinkEvents, type LinkSettings, type RemoteService } from 'blueproxy';
import { DEFAULT_MTU, LinkGuard, ignore, messageOf, untilAborted } from 'blueproxy/transport';
import { type AttributeContext, wrapService } from './attributes.ts';
import { createMissingMethodError, isMissingMethodError } from './errors.ts';
import { isAndroidId } from './ids.ts';
import { RequestRunner } from './request-runner.ts';
import type { Connection, Driver } from './types.ts';
import { Latch } from './waits.ts';

/** Android rejects a request for a larger MTU. */
const MAX_MTU_BYTES = 517;
/** iOS discards packets when its transmit buffer is full, which has space for at least this many. */
const IOS_MAX_UNFLUSHED_WRITE_COUNT = 8;
/** `BluetoothGatt.CONNECTION_PRIORITY_*`. */
const ANDROID_PRIORITIES = { balanced: 0, high: 1, 'low-power': 2 };

type Logger = (message: string) => void;

/** One connection attempt and the resulting link, independent of the library. */
export class PhoneLink implements Link {
  mtu: number = DEFAULT_MTU;
  readonly hasSystemDialog = true;
  readonly pairsByItself = true;
  readonly maxUnflushedWrites: Link['maxUnflushedWrites'];
  readonly setPriority: Link['setPriority'];
  readonly pair: Link['pair'];
  #isEstablished = false;
  readonly #isAndroid: boolean;
  readonly #guard: LinkGuard;
  readonly #connection: Connection;
  readonly #runner: RequestRunner;
  readonly #attributeContext: AttributeContext;
  readonly #services: RemoteService[] = [];
  /** Services that were requested but not found. Requesting one of them again repeats discovery. */
  readonly #missingServiceUuids = new Set<string>();
  readonly #closedLatch = new Latch();
  readonly id: string;

  constructor(id: string, driver: Driver, events: LinkEvents) {
    const isAndroid = isAndroidId(id);
    const guard = new LinkGuard({
      lost: (error) => {
        this.#closeConnection();
        if (this.#isEstablished) events.lost(error);
      },
    });
    this.id = id;
    this.#isAndroid = isAndroid;
    this.#guard = guard;
    const { signal } = guard;
    const connection = driver.createConnection({
      id,
      isAndroid,
      signal,
      reportLinkLoss: (error) => guard.lose(error),
      reportConnected: () => events.connected?.(),
    });
    const runner = new RequestRunner(connection, guard);
    this.#connection = connection;
    this.#runner = runner;
    this.#attributeContext = { runner, signal, isAndroid, echoesReads: driver.ios.echoesReads, getMtu: () => this.mtu };
    if (!isAndroid && !driver.ios.hasFlowControl) this.maxUnflushedWrites = IOS_MAX_UNFLUSHED_WRITE_COUNT;
    if (!isAndroid) return;
    this.setPriority = (priority) =>
      runner.run(() => connection.setPriority(ANDROID_PRIORITIES[priority])).then(ignore);
    if (connection.createBond) this.pair = (_agent, pairingSignal) => this.#createBond(pairingSignal);
  }

  get isOpen(): boolean {
    return this.#isEstablished && !this.#guard.signal.aborted;
  }

  /** Resolves when the library has released the device. Until then, its events could be attributed to the next link. */
  get closed(): Promise<void> {
    return this.#closedLatch.released;
  }

  get serviceUuids(): string[] {
    return this.#services.map((service) => service.uuid);
  }

  /**
   * Connects, negotiates the MTU and discovers services. A failed attempt is closed, because it would otherwise keep one
   * of Android's limited GATT clients.
   */
  async establish(settings: LinkSettings, shouldRefreshCache: boolean, log: Logger): Promise<void> {
    try {
      await this.#guard.run(() => this.#connection.open(shouldRefreshCache));
      await this.#initialize(settings, shouldRefreshCache, log);
      if (this.#guard.signal.aborted) throw this.#guard.signal.reason;
      this.#isEstablished = true;
    } catch (cause) {
      const error = mapEstablishError(cause);
      this.#guard.lose(error);
      throw error;
    }
  }

  /** Ends the link or the attempt with `error`. An established link emits `lost`. */
  abort(error: BleError): void {
    this.#guard.lose(error);
  }

  async services(uuid?: string): Promise<RemoteService[]> {
    if (uuid && this.#missingServiceUuids.has(uuid)) {
      await this.#discoverNewServices().catch((error: BleError) => {
        if (error.code !== 'unsupported') throw error;
      });
    }
    const matches = await this.#guard.run(async () =>
      this.#services.filter((service) => service.uuid === (uuid ?? service.uuid)),
    );
    if (uuid && matches.length === 0) this.#missingServiceUuids.add(uuid);
    else if (uuid) this.#missingServiceUuids.delete(uuid);
    return matches;
  }

  readRssi(): Promise<number> {
    return this.#runner.run(() => this.#connection.readRssi());
  }

  flush(): Promise<void> {
    return this.#guard.run(() => this.#runner.waitForRoundTrip());
  }

  async disconnect(): Promise<void> {
    if (!this.#guard.signal.aborted) {
      this.#guard.end();
      this.#closeConnection();
    }
    await this.closed;
  }

  /** Prepares a connected link. Only a failed discovery is an error; a failure of any other step is logged. */
  async #initialize(settings: LinkSettings, shouldRefreshCache: boolean, log: Logger): Promise<void> {
    const { mtu: requestedMtu = MAX_MTU_BYTES, connectionPriority } = settings;
    const connection = this.#connection;
    const logFailure = <T>(stepName: string, step: Promise<T>): Promise<T | void> =>
      step.catch((error: unknown) => log(`${stepName} failed: ${messageOf(error)}`));

    // `BluetoothGatt.refresh` is a hidden API that fails on some phones, which must still be able to connect.
    if (shouldRefreshCache && connection.refreshCache) {
      const refresh = this.#runner.run(() => connection.refreshCache!());
      await logFailure("Refreshing Android's cache", refresh);
    }
    // The priority is set first, so that it also speeds up discovery.
    if (connectionPriority && this.setPriority)
      await logFailure('Setting the connection priority', this.setPriority(connectionPriority));
    let negotiatedMtu: number | void = undefined;
    if (this.#isAndroid && connection.requestMtu && requestedMtu > DEFAULT_MTU) {
      const requestMtu = (): Promise<number> => connection.requestMtu!(Math.min(requestedMtu, MAX_MTU_BYTES));
      negotiatedMtu = await logFailure('Requesting a larger MTU', this.#runner.run(requestMtu));
    }
    await this.#discoverNewServices();
    // iOS negotiates the MTU automatically shortly after connecting, so it is read after discovery.
    const readMtu = (): Promise<number | undefined> => connection.readMtu();
    negotiatedMtu ??= await logFailure('Reading the MTU', this.#runner.run(readMtu));
    if (negotiatedMtu && negotiatedMtu > DEFAULT_MTU) this.mtu = Math.min(negotiatedMtu, MAX_MTU_BYTES);
  }

  /** Runs discovery and adds only the new services, because the core still references the existing objects. */
  async #discoverNewServices(): Promise<void> {
    const existingUuids = this.serviceUuids;
    const discoveredServices = await this.#runner.run(() => this.#connection.discoverServices());
    const newServices = discoveredServices.filter((service) => !existingUuids.includes(service.uuid));
    this.#runner.nativeServices = [...this.#runner.nativeServices, ...newServices];
    this.#services.push(...newServices.map((service) => wrapService(service, this.#attributeContext)));
  }

  #createBond(signal: AbortSignal): Promise<void> {
    const createBond = (): Promise<void> =>
      this.#connection.createBond!(signal).catch((cause: unknown) => {
        if (isMissingMethodError(cause)) throw createMissingMethodError(cause);
        throw new BleError('pairing-failed', `Android could not create the bond: ${messageOf(cause)}`, { cause });
      });
    return untilAborted(this.#guard.run(createBond), signal);
  }

  #closeConnection(): void {
    void this.#connection
      .close()
      .catch(ignore)
      .then(() => this.#closedLatch.release());
  }
}

/** Link loss or a failed discovery directly after connecting seldom recurs, so it is a transient `connect-failed`. */
function mapEstablishError(cause: unknown): BleError {
  if (!(cause instanceof BleError)) return new BleError('connect-failed', messageOf(cause), { cause });
  if (cause.code !== 'disconnected' && cause.code !== 'refused') return cause;
  return new BleError('connect-failed', `Setting up the link failed. ${cause.message}`, { transient: true, cause });
}
