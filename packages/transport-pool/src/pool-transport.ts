// The pool's public class. It validates arguments, combines the adapters' states, and delegates the rest:
// - scanning to scan-aggregator.ts, which removes duplicate reports with tracked-device.ts;
// - connecting to connect-operation.ts, which uses ranking.ts and connect-attempt.ts;
// - pins and bonds to pins.ts.
import { abortedBy, canonicalId, ignore, invalid, onAbort } from 'blueproxy/transport';
import {
  type AdapterState,
  type AdvertisingReport,
  BleError,
  type Link,
  type LinkEvents,
  type LinkSettings,
  type Transport,
  type TransportCapabilities,
} from 'blueproxy';
import { Adapter, type AdapterListener } from './adapter.ts';
import { ConnectOperation } from './connect-operation.ts';
import { PoolContext } from './pool-context.ts';
import { SCANNER_STALL_TIMEOUT_MS } from './scan-aggregator.ts';
import type { RadioStatus } from './types.ts';
import { resolveWithinTimeout } from './with-timeout.ts';

/** The pool's state is the first of these that any adapter has. 'unknown' is second, so calls wait while one is starting. */
const STATE_PRECEDENCE: readonly AdapterState[] = ['poweredOn', 'unknown', 'poweredOff', 'unauthorized', 'unsupported'];

function createAdapters(transports: Record<string, Transport>, listener: AdapterListener): Adapter[] {
  const isRecord = transports && typeof transports === 'object' && !Array.isArray(transports);
  const entries = isRecord ? Object.entries(transports) : [];
  if (entries.length === 0) {
    throw invalid('radios must be an object with at least one named transport, such as { hall: transport }');
  }
  return entries.map(([name, transport]) => {
    if (typeof transport?.connect !== 'function') throw invalid(`The adapter "${name}" is not a transport`);
    const [firstName] = entries.find(([, candidate]) => candidate === transport)!;
    if (firstName !== name) throw invalid(`The adapters "${firstName}" and "${name}" are the same transport`);
    return new Adapter(name, transport, listener);
  });
}

/**
 * Combines several adapters into one transport. It merges their advertising reports, connects through the adapter that has
 * the best signal and a free slot, and fails over to the next if that one fails, is full or becomes unavailable. It never
 * moves an established link. An application uses `radios` and `pin`; the other members are called by the central.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { EspHomeTransport } from 'blueproxy/esphome';
 * import { PoolTransport } from 'blueproxy/pool';
 *
 * const pool = new PoolTransport({
 *   hall: new EspHomeTransport({ host: 'hall.local', encryptionKey: process.env.HALL_KEY }),
 *   attic: new EspHomeTransport({ host: 'attic.local', encryptionKey: process.env.ATTIC_KEY }),
 * });
 * await using central = new CentralManagerProxy(pool);
 * ```
 */
export class PoolTransport implements Transport {
  /** Scans on all adapters, and omits reports that duplicate another adapter's. Present if any adapter can scan. */
  readonly scan?: Transport['scan'];
  /** Merges the adapters' known devices, waiting at most 2 s for each adapter. Present if any adapter has `known`. */
  readonly known?: Transport['known'];
  /**
   * Resolves with true if an adapter has a bond, and pins the device to it. Otherwise it rejects if an adapter that may
   * have one cannot be queried. Present if any adapter has `isPaired`.
   */
  readonly isPaired?: Transport['isPaired'];
  /**
   * Removes a bond, and the pin that it caused. It rejects if an adapter that may have the bond is not powered on.
   * Present if any adapter has `unpair`.
   */
  readonly unpair?: Transport['unpair'];
  /** True if any adapter cannot cancel a connection attempt. */
  readonly cannotCancelConnect: boolean;
  readonly #context: PoolContext;
  /** Aborted by `close`, and replaced by `open`. */
  #closeController = new AbortController();
  /** Set while the pool is open. */
  #onState?: (state: AdapterState, hint?: string) => void;

  /**
   * @param radios - The adapters' transports, which the pool opens and closes. Each key is the adapter's name in scan
   *   results, in errors and for `pin`.
   * @throws BleError `invalid-argument` if `radios` is empty, or has a value that is not a transport or occurs twice.
   */
  constructor(radios: Record<string, Transport>) {
    const adapters = createAdapters(radios, {
      onStateChange: () => this.#reportState(),
      onReport: (adapter, report) => this.#context.scans.handleReport(adapter, report),
      onScanFailure: () => this.#context.scans.failScansIfNoScannerRemains(),
    });
    this.#context = new PoolContext(adapters);
    const { scans, pins } = this.#context;
    const hasMember = (name: keyof Transport): boolean => adapters.some(({ transport }) => transport[name]);
    this.cannotCancelConnect = hasMember('cannotCancelConnect');
    if (hasMember('scan')) this.scan = (onReport, signal, request) => scans.scan(onReport, signal, request);
    if (hasMember('known')) this.known = (services) => this.#listKnownDevices(services);
    if (hasMember('isPaired')) this.isPaired = (id) => pins.isPaired(canonicalId(id));
    if (hasMember('unpair')) this.unpair = (id, signal) => pins.unpair(canonicalId(id), signal);
  }

  /** Has only the adapters' `scanHint`s, because the pool applies their other capabilities itself. */
  get capabilities(): TransportCapabilities {
    const hints = this.#context.adapters.flatMap(({ transport }) => transport.capabilities?.scanHint ?? []);
    return { scanHint: hints.join('. ') || undefined };
  }

  /** A snapshot of each adapter's status, in the order of the constructor's argument. */
  get radios(): RadioStatus[] {
    return this.#context.adapters.map((adapter) => {
      const { name, state } = adapter;
      const capacity = adapter.scheduler.slots;
      const slots = capacity && { free: capacity.free, limit: capacity.limit };
      const hint = this.#getHint(adapter);
      return { name, state, links: [...adapter.links.keys()], ...(hint && { remedy: hint }), ...(slots && { slots }) };
    });
  }

  /**
   * Restricts a device to one adapter from its next connection on, even while that adapter is full or unavailable.
   * @param id - The device's id, in any accepted spelling.
   * @param radio - The adapter's name, or `undefined` to remove the pin.
   * @throws BleError `invalid-argument` if the pool has no adapter named `radio`.
   */
  pin(id: string, radio: string | undefined): void {
    const { adapters, pins } = this.#context;
    const deviceId = canonicalId(id);
    const adapter = adapters.find(({ name }) => name === radio);
    if (adapter) {
      pins.explicitPins.set(deviceId, adapter);
    } else if (radio === undefined) {
      pins.explicitPins.delete(deviceId);
      pins.bondPins.delete(deviceId);
    } else {
      const names = adapters.map(({ name }) => name).join(', ');
      throw invalid(`radio must be one of ${names}, received "${String(radio)}"`);
    }
    this.#context.notifyChange();
  }

  /**
   * Opens all adapters. It resolves without waiting for them, so that a slow adapter does not delay the others.
   * @param onState - Receives the pool's state, which is `'poweredOn'` while any adapter's is, and otherwise their hints.
   * @param log - Receives diagnostic messages.
   * @throws BleError `adapter-unavailable` if the pool is already open.
   */
  async open(
    onState: (state: AdapterState, hint?: string) => void,
    log?: (message: string, peripheralId?: string) => void,
  ): Promise<void> {
    if (this.#onState) throw new BleError('adapter-unavailable', 'The pool is in use by another central');
    this.#closeController = new AbortController();
    this.#onState = onState;
    this.#context.log = log;
    for (const adapter of this.#context.adapters) void adapter.open(log);
    this.#reportState();
  }

  /** Makes each `'unauthorized'` adapter check its permissions again. Errors are ignored. */
  async recheck(): Promise<void> {
    const unauthorizedAdapters = this.#context.adapters.filter(({ state }) => state === 'unauthorized');
    await Promise.all(unauthorizedAdapters.map(({ transport }) => transport.recheck?.().catch(ignore)));
  }

  /** Resets duplicate filtering, so that a listener that has joined the scan gets each device's next report. */
  rescan(): void {
    this.#context.scans.rescan();
  }

  /**
   * Connects through the best adapter in range, and fails over to the others.
   * @param id - The device's id.
   * @param events - The central's callbacks for the attempt and the link.
   * @param signal - Aborts the request.
   * @param settings - Passed on to the adapter.
   * @returns The link, whose errors name the adapter in `radio`.
   * @throws BleError `peripheral-not-found` if no adapter is in range; `connection-limit` if no slot can be freed on those
   *   that are; `connect-failed`, or the adapter's own code, if the attempts fail; `aborted`; `closed`.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    const controller = new AbortController();
    const closeSignal = this.#closeController.signal;
    const cleanups = [signal, closeSignal].map((source) => onAbort(source, () => controller.abort(source.reason)));
    try {
      if (controller.signal.aborted) throw abortedBy(controller.signal);
      const request = { id: canonicalId(id), events, signal: controller.signal, settings };
      return await new ConnectOperation(this.#context, request).connect();
    } catch (error) {
      throw closeSignal.aborted ? closeSignal.reason : error;
    } finally {
      for (const cleanup of cleanups) cleanup();
    }
  }

  /**
   * Closes all adapters, and rejects pending connect requests with `closed`.
   * @throws BleError The first error of an adapter's `close`, after all adapters have finished closing.
   */
  async close(): Promise<void> {
    const { adapters, scans } = this.#context;
    this.#onState = undefined;
    const closeResults = adapters.map((adapter) =>
      adapter.close().then(ignore, (error) => adapter.annotateError(error, 'adapter-unavailable')),
    );
    this.#closeController.abort(new BleError('closed', 'The pool has been closed'));
    scans.close();
    const firstError = (await Promise.all(closeResults)).find(Boolean);
    if (firstError) throw firstError;
  }

  #getHint(adapter: Adapter): string | undefined {
    const reportedHint = adapter.stateHint ?? adapter.transport.capabilities?.hint ?? adapter.scanError?.message;
    if (reportedHint !== undefined || !this.#context.scans.isScannerStalled(adapter)) return reportedHint;
    const seconds = SCANNER_STALL_TIMEOUT_MS / 1000;
    return `The adapter has received no advertisement for ${seconds} s, although other adapters have. Restart it`;
  }

  /** A device that several adapters know is listed once, for the first of them. */
  async #listKnownDevices(services?: readonly string[]): Promise<AdvertisingReport[]> {
    const { signal } = this.#closeController;
    const queries = this.#context.adapters.map(async ({ name, isPoweredOn, transport }) => {
      const reports = isPoweredOn ? await resolveWithinTimeout(transport.known?.(services), signal) : [];
      return (reports ?? []).map((report) => ({ ...report, id: canonicalId(report.id), radio: name }));
    });
    const allReports = (await Promise.all(queries)).flat();
    return allReports.filter((report, index) => allReports.findIndex(({ id }) => id === report.id) === index);
  }

  #reportState(): void {
    const { adapters, scans } = this.#context;
    const state = STATE_PRECEDENCE.find((candidate) => adapters.some((adapter) => adapter.state === candidate))!;
    const hints = adapters.flatMap(({ name, stateHint }) => (stateHint ? `${name}: ${stateHint}` : []));
    const hasHint = state !== 'poweredOn' && hints.length > 0;
    this.#onState?.(state, hasHint ? hints.join('. ') : undefined);
    scans.failScansIfNoScannerRemains();
    this.#context.notifyChange();
  }
}
