import { abortedBy, canonicalId, ignore } from 'blueproxy/transport';
import {
  type AdapterState,
  type AdvertisingReport,
  BleError,
  type Link,
  type LinkEvents,
  type LinkSettings,
  type ScanRequest,
  type Transport,
  type TransportCapabilities,
} from 'blueproxy';
import { AddressTypeCache } from './address-types.ts';
import { connect } from './connect.ts';
import { type EspHomeOptions, type ProxyConfig, parseOptions } from './options.ts';
import { type ProxyError, createScanOnlyError, createScannerError, getPassiveScanHint } from './proxy-errors.ts';
import type { ProxyHistory } from './proxy-history.ts';
import { Reconnector } from './reconnector.ts';
import { ScanDispatcher } from './scan-dispatcher.ts';
import type { EspHomeInfo, Session } from './session.ts';
import { unpair } from './unpair.ts';
import { parseAddress } from './wire/messages.ts';

/**
 * A transport for one ESPHome Bluetooth proxy on the network. A proxy serves one client at a time, so use one that Home
 * Assistant does not use. While the proxy is unreachable, the state is `'unknown'` and the transport reconnects with
 * backoff. An application reads `info`, `slots`, `remedy` and `reason`; the methods are called by the central.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { EspHomeTransport } from 'blueproxy/esphome';
 *
 * const transport = new EspHomeTransport({ host: 'hall.local', encryptionKey: process.env.HALL_KEY });
 * await using central = new CentralManagerProxy(transport);
 * ```
 */
export class EspHomeTransport implements Transport {
  /** Always true: a proxy runs each connection attempt to its end, even after a disconnect request. */
  readonly cannotCancelConnect = true;
  readonly #config: ProxyConfig;
  readonly #history: ProxyHistory = {};
  readonly #addressTypes = new AddressTypeCache();
  readonly #scans = new ScanDispatcher();
  /** Set while the transport is open. */
  #reconnector?: Reconnector;
  /** Why the state is not `'poweredOn'`. */
  #stateError?: ProxyError;

  /**
   * Validates the options. No connection is made before `open`.
   * @param options - The proxy's address, its encryption key, the inactivity timeout and `takeOver`.
   * @throws BleError `invalid-argument` if an option is unknown or invalid.
   */
  constructor(options: EspHomeOptions) {
    this.#config = parseOptions(options);
  }

  /** Implements `Transport.capabilities`: a proxy runs one attempt at a time, and scans except during one. */
  get capabilities(): TransportCapabilities {
    const { slots, remedy } = this;
    const isPassive = this.#reconnector?.session.scanMode.isPassive;
    const listOccupants = () => this.#reconnector?.session.slots.listOccupants() ?? [];
    return {
      serialConnects: true,
      connectBlocksScan: true,
      isAlwaysScanning: true,
      slots: slots && { ...slots, listOccupants },
      hint: remedy,
      scanHint: slots && isPassive !== false ? getPassiveScanHint(this.#config, isPassive === true) : undefined,
    };
  }

  /** The proxy's name and version, and whether it can connect. Undefined while there is no connection to it. */
  get info(): EspHomeInfo | undefined {
    const session = this.#reconnector?.session;
    return session?.api.signal.aborted ? undefined : session?.info;
  }

  /** The number of free connection slots and their total, while the state is `'poweredOn'`. Both are 0 if the proxy only scans. */
  get slots(): { free: number; limit: number } | undefined {
    const session = this.#reconnector?.session;
    if (!session?.isReady) return undefined;
    if (!session.info!.canConnect) return { free: 0, limit: 0 };
    return { free: session.slots.freeCount, limit: session.slots.limit! };
  }

  /** The current problem and how to fix it. A `'poweredOn'` proxy has one if it only scans or its scanner has failed. */
  get remedy(): string | undefined {
    const session = this.#reconnector?.session;
    if (!session?.isReady) return this.#stateError?.message;
    if (session.hasScannerFailed) return createScannerError(this.#config).message;
    return session.info!.canConnect ? undefined : createScanOnlyError(this.#config).message;
  }

  /**
   * Identifies the problem that `remedy` describes, if an option solves it: `encryptionKey` for `'key-required'`, and
   * `takeOver` for `'proxy-in-use'`. Later releases may add values.
   */
  get reason(): string | undefined {
    return this.#stateError?.reason;
  }

  /**
   * Starts to connect to the proxy, and resolves without waiting for the connection.
   * @param onState - Receives `'unknown'` at once, and then each change of state with a hint if the proxy is unusable.
   * @param log - Receives diagnostic messages.
   * @throws BleError `adapter-unavailable` if the transport is already open.
   */
  async open(
    onState: (state: AdapterState, hint?: string) => void,
    log?: (message: string, peripheralId?: string) => void,
  ): Promise<void> {
    const { label } = this.#config;
    if (this.#reconnector) {
      throw new BleError('adapter-unavailable', `The transport for ${label} is in use by another central`);
    }
    this.#reconnector = new Reconnector(this.#config, this.#history, {
      log,
      onAvailabilityChange: (error) => {
        if (error) this.#scans.reset();
        else this.#scans.handleProxyReady();
        this.#stateError = error;
        log?.(error?.message ?? `Connected to ${label} (${this.info?.name}, ESPHome ${this.info?.version})`);
        onState(error?.state ?? 'poweredOn', error?.message);
      },
      onReport: (rawReport) => {
        const isValid = this.#addressTypes.recordReport(rawReport);
        if (isValid) this.#scans.handleReport(rawReport);
      },
      onScannerFailure: () => this.#scans.failScans(createScannerError(this.#config)),
    });
    onState('unknown');
  }

  /**
   * Delivers the proxy's advertising reports. The proxy itself scans regardless.
   * @param onReport - Receives each report.
   * @param signal - Stops the delivery.
   * @param request - Its `failed` is called if the proxy's scanner fails later.
   * @throws BleError `adapter-unavailable` if the state is not `'poweredOn'`; `scan-failed` if the scanner has failed.
   */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void> {
    if (this.#getReadySession().hasScannerFailed) throw createScannerError(this.#config);
    this.#scans.subscribe(onReport, signal, request);
  }

  /**
   * Connects to a device.
   * @param id - The device's Bluetooth address.
   * @param events - The central's callbacks for the attempt and the link.
   * @param signal - Rejects the call. The slot stays occupied until the proxy has finished the attempt.
   * @param settings - `connectionPriority` is requested if the firmware supports it. `mtu` is ignored.
   * @returns The link.
   * @throws BleError `adapter-unavailable` if the state is not `'poweredOn'`; `unsupported` if the proxy only scans;
   *   `peripheral-not-found` if the proxy has not received the device; `connection-limit`; `connect-failed`; `aborted`.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    const session = this.#getReadySession();
    if (!session.info!.canConnect) throw createScanOnlyError(this.#config);
    const address = parseAddress(canonicalId(id));
    const addressType = address === undefined ? undefined : this.#addressTypes.get(address);
    if (address === undefined || addressType === undefined) {
      throw new BleError(
        'peripheral-not-found',
        `No advertisement of ${id} has been received by ${this.#config.label}`,
      );
    }
    const link = await connect(session, { address, addressType }, events, signal);
    // The priority is only a preference, so the request is not awaited and its failure is ignored.
    if (settings?.connectionPriority) link.setPriority?.(settings.connectionPriority).catch(ignore);
    return link;
  }

  /**
   * Removes the proxy's bond with a device. It needs no link.
   * @param id - The device's Bluetooth address. For any other id, nothing is sent.
   * @param signal - Stops waiting for the response.
   * @throws BleError `adapter-unavailable` if the state is not `'poweredOn'`; `unsupported` if the firmware cannot pair;
   *   `refused` if the proxy reports a failure; `aborted`.
   */
  async unpair(id: string, signal: AbortSignal): Promise<void> {
    if (signal.aborted) throw abortedBy(signal);
    const session = this.#getReadySession();
    const address = parseAddress(canonicalId(id));
    if (address !== undefined) await unpair(session, address, signal);
  }

  /** Restores the proxy's scan mode and closes the connection, which ends all links. It waits at most 500 ms for the proxy. */
  async close(): Promise<void> {
    const reconnector = this.#reconnector;
    this.#reconnector = undefined;
    this.#stateError = undefined;
    this.#scans.reset();
    for (const slot of reconnector?.session.slots.localSlots ?? []) slot.owner?.onTransportClose?.();
    await reconnector?.close();
  }

  #getReadySession(): Session {
    const session = this.#reconnector?.session;
    if (session?.isReady) return session;
    throw new BleError('adapter-unavailable', `There is no connection to ${this.#config.label}`, {
      hint: this.#stateError?.message,
    });
  }
}
