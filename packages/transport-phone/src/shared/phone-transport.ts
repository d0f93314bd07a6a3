import {
  type AdapterState,
  type AdvertisingReport,
  BleError,
  type Link,
  type LinkEvents,
  type LinkSettings,
  type ScanConstraints,
  type ScanRequest,
  type Transport,
  type TransportCapabilities,
} from 'blueproxy';
import {
  abortedBy,
  canonicalId,
  ignore,
  onAbort,
  toBleError,
  untilAborted,
  warnUnknownOptions,
} from 'blueproxy/transport';
import { listConnectedDevices } from './connected-devices.ts';
import { HINTS_BY_STATE, createIosBondsError } from './error-hints.ts';
import { isAndroidId } from './ids.ts';
import { PhoneLink } from './phone-link.ts';
import { startScan } from './scan.ts';
import type { Driver } from './types.ts';

/** Android silences a scan after 30 minutes, or 10 from Android 14, and some manufacturers' phones after 5. */
const ANDROID_MAX_SCAN_DURATION_MS = 300_000;

/** The options of all phone transports. */
export interface PhoneOptions {
  /**
   * Whether AndroidManifest.xml declares `BLUETOOTH_SCAN` with the `neverForLocation` flag, which lets Android 12 and
   * later scan without the location permission. Unless this is true, that permission is requested too.
   */
  neverForLocation?: boolean;
  /**
   * Whether a scan's service filter is passed to the operating system, which background scans require. Set it to false
   * to find a device whose service UUID appears only in its service data, which Android's filter ignores. Default: true.
   */
  scanByService?: boolean;
  /**
   * Whether Android's cache of a device's services is used, which makes connecting faster. Set it only if the devices'
   * attribute tables never change, because a stale cache sends requests to other attributes. Default: false.
   */
  cacheServices?: boolean;
}

/** The state of the transport from `open` until `close`. */
interface TransportSession {
  /** Aborted when the transport closes or fails to open. */
  readonly closeController: AbortController;
  readonly onState: (state: AdapterState, hint?: string) => void;
  readonly log?: (message: string, peripheralId?: string) => void;
  /** The pending or completed start of the driver. Reset if a precondition is unmet, so that `recheck` retries. */
  startPromise?: Promise<void>;
}

/** The base class of the transports for React Native and Capacitor. */
export abstract class PhoneTransport implements Transport {
  /** Implements `Transport.isPaired`, if the library can query bonds. On iOS it rejects with `unsupported`. */
  readonly isPaired: Transport['isPaired'];
  /** Implements `Transport.unpair`, if the library can remove bonds. On iOS it rejects with `unsupported`. */
  readonly unpair: Transport['unpair'];
  readonly #driver: Driver;
  /** Each link, from the start of its connection attempt until the library has released the device. */
  readonly #linksById = new Map<string, PhoneLink>();
  readonly #idsToRefresh = new Set<string>();
  readonly #shouldScanByService: boolean;
  readonly #shouldCacheServices: boolean;
  /** If the driver cannot detect the system, the first scanned id reveals it. Until then, Android's scan quota applies. */
  #isIos: boolean;
  #session?: TransportSession;

  /** For the subclasses in this package only. */
  protected constructor(driver: object, options: PhoneOptions);
  // Only the overload above is published, which keeps `Driver` out of the package's declarations.
  protected constructor(driver: Driver, options: PhoneOptions) {
    warnUnknownOptions('The phone transport', options, {
      neverForLocation: true,
      scanByService: true,
      cacheServices: true,
    });
    this.#driver = driver;
    this.#shouldScanByService = options.scanByService ?? true;
    this.#shouldCacheServices = options.cacheServices ?? false;
    this.#isIos = driver.system === 'ios';
    if (!driver.isBonded) return;
    const isPaired = async (id: string): Promise<boolean> => {
      if (!isAndroidId(id)) throw createIosBondsError();
      return this.#callDriver(() => driver.isBonded!(canonicalId(id)), 'unsupported');
    };
    this.isPaired = isPaired;
    if (!driver.removeBond) return;
    this.unpair = async (id, signal) => {
      // If there is no bond, the library's call never settles.
      if (await isPaired(id))
        await this.#callDriver(() => untilAborted(driver.removeBond!(canonicalId(id)), signal), 'pairing-failed');
    };
  }

  /** Implements `Transport.scanRules`. Android allows an app to start five scans in 30 s. */
  get scanRules(): ScanConstraints {
    return {
      requiresServiceFilter: this.#shouldScanByService,
      ...(!this.#isIos && { quota: { starts: 5, window: 30_000 } }),
    };
  }

  /** Implements `Transport.capabilities`. iOS limits neither scans nor concurrent connection attempts. */
  get capabilities(): TransportCapabilities {
    if (this.#isIos) return {};
    return { maxScanDuration: ANDROID_MAX_SCAN_DURATION_MS, serialConnects: this.#driver.hasSerialConnects };
  }

  /** Implements `Transport.cannotCancelConnect`. It is true only for Capacitor on iOS. */
  get cannotCancelConnect(): boolean {
    return this.#isIos && !this.#driver.ios.canCancelConnect;
  }

  /**
   * Makes Android discover a device's services again, even with `cacheServices`. That happens on the next connection,
   * so an open link is ended first. Its subscriptions are restored automatically.
   * @param peripheralId - The `id` of the peripheral.
   * @throws BleError `unsupported` on iOS.
   */
  async refreshCache(peripheralId: string): Promise<void> {
    const id = canonicalId(peripheralId);
    if (!isAndroidId(id))
      throw new BleError('unsupported', 'iOS clears its service cache only when the device sends Service Changed');
    this.#idsToRefresh.add(id);
    const link = this.#linksById.get(id);
    link?.abort(new BleError('disconnected', "The link was closed to refresh Android's cache"));
    await link?.closed;
  }

  /**
   * Implements `Transport.open`. A missing permission is reported as the state `'unauthorized'`.
   * @throws BleError `invalid-argument` if the transport is already open, or `adapter-unavailable` if the library fails
   * to start.
   */
  async open(
    onState: (state: AdapterState, hint?: string) => void,
    log?: (message: string, peripheralId?: string) => void,
  ): Promise<void> {
    if (this.#session)
      throw new BleError('invalid-argument', 'This transport is already open', {
        hint: 'Use one central for the whole app',
      });
    const session = { closeController: new AbortController(), onState, log };
    this.#session = session;
    try {
      await this.recheck();
    } catch (error) {
      session.closeController.abort();
      if (this.#session === session) this.#session = undefined;
      throw error;
    }
  }

  /** Implements `Transport.recheck`: checks the permissions and starts the library, unless that has already succeeded. */
  async recheck(): Promise<void> {
    const session = this.#session;
    if (!session) return;
    await this.#callDriver(() => {
      session.startPromise ??= this.#startDriver(session);
      return session.startPromise;
    }, 'adapter-unavailable');
  }

  /** Implements `Transport.scan`. */
  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void> {
    const handleReport = (report: AdvertisingReport): void => {
      this.#isIos ||= !isAndroidId(report.id);
      onReport(report);
    };
    await startScan(this.#driver, handleReport, [signal, this.#getCloseSignal()], request);
  }

  /** Implements `Transport.known`: lists the connected devices, including other apps' if the library exposes those. */
  known(services?: readonly string[]): Promise<AdvertisingReport[]> {
    const openLinks = [...this.#linksById.values()].filter((link) => link.isOpen);
    return this.#callDriver(() => listConnectedDevices(this.#driver, openLinks, services), 'adapter-unavailable');
  }

  /** Implements `Transport.connect`. It resolves after the MTU exchange and service discovery. */
  async connect(peripheralId: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    const id = canonicalId(peripheralId);
    const previousLink = this.#linksById.get(id);
    if (previousLink?.isOpen) throw new BleError('connect-failed', 'This transport is already connected to the device');
    if (previousLink) {
      const closedOrAborted = untilAborted(previousLink.closed, signal).catch(ignore);
      await untilAborted(closedOrAborted, this.#getCloseSignal());
    }
    if (signal.aborted) throw abortedBy(signal);
    const closeSignal = this.#getCloseSignal();
    if (closeSignal.aborted) throw closeSignal.reason;

    const link = new PhoneLink(id, this.#driver, events);
    this.#linksById.set(id, link);
    void link.closed.then(() => {
      if (this.#linksById.get(id) === link) this.#linksById.delete(id);
    });
    const removeAbortListener = onAbort(signal, () => link.abort(abortedBy(signal)));
    const log = (message: string): void => this.#session?.log?.(message, id);
    const shouldRefreshCache = isAndroidId(id) && (!this.#shouldCacheServices || this.#idsToRefresh.has(id));
    try {
      await link.establish(settings ?? {}, shouldRefreshCache, log).finally(removeAbortListener);
    } catch (error) {
      // The next attempt follows this rejection at once, and would otherwise be queued behind the cancelled one.
      if (this.capabilities.serialConnects) await link.closed;
      throw error;
    }
    this.#idsToRefresh.delete(id);
    return link;
  }

  /** Implements `Transport.close`. It ends scans and links, but does not destroy the library's object, which the app owns. */
  async close(): Promise<void> {
    const closedError = new BleError('closed', 'The transport has been closed');
    this.#session?.closeController.abort(closedError);
    this.#session = undefined;
    const disconnections = [...this.#linksById.values()].map((link) => {
      if (link.isOpen) return link.disconnect();
      link.abort(closedError);
      // An attempt that cannot be cancelled continues until its timeout, which is too long to wait for.
      const isCancellable = isAndroidId(link.id) || this.#driver.ios.canCancelConnect;
      return isCancellable ? link.closed : undefined;
    });
    await Promise.all(disconnections);
  }

  /** Returns the signal that aborts when the transport closes. Throws `closed` if the transport is not open. */
  #getCloseSignal(): AbortSignal {
    if (!this.#session) throw new BleError('closed', 'The transport is not open');
    return this.#session.closeController.signal;
  }

  /** Runs `call`, but rejects as soon as the transport closes. An error that is not a `BleError` gets `defaultCode`. */
  async #callDriver<T>(call: () => Promise<T>, defaultCode: BleError['code']): Promise<T> {
    const closeSignal = this.#getCloseSignal();
    try {
      return await untilAborted(call(), closeSignal);
    } catch (error) {
      throw toBleError(error, defaultCode);
    }
  }

  async #startDriver(session: TransportSession): Promise<void> {
    const { signal } = session.closeController;
    const handleState = (state: AdapterState, hint = HINTS_BY_STATE[state]): void => {
      if (signal.aborted) return;
      session.onState(state, hint);
      if (state === 'poweredOn') return;
      // Not every library reports link loss when the adapter becomes unavailable.
      for (const link of [...this.#linksById.values()])
        link.abort(new BleError(link.isOpen ? 'disconnected' : 'adapter-off', 'The adapter became unavailable'));
    };
    try {
      const unmetPrecondition = await this.#driver.checkPreconditions();
      if (unmetPrecondition) {
        session.startPromise = undefined;
        handleState(unmetPrecondition.state, unmetPrecondition.hint);
      } else if (!signal.aborted) {
        await this.#driver.watchState(handleState, signal);
      }
    } catch (error) {
      session.startPromise = undefined;
      throw error;
    }
  }
}
