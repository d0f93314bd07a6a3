import { abortedBy, canonicalId, ignore, onAbort, untilAborted } from 'blueproxy/transport';
import {
  type AdapterState,
  type AdvertisingReport,
  BleError,
  type Link,
  type LinkEvents,
  type LinkSettings,
} from 'blueproxy';
import { GattCacheStore } from '../att/gatt-cache.ts';
import { AdapterMonitor, createClosedError, createNotReadyError } from '../binding/adapter-state.ts';
import type { Noble, NoblePeripheral } from '../binding/noble-api.ts';
import { stopNoble } from '../binding/noble-internals.ts';
import { UnsupportedVersionError, detectBindingType } from '../binding/private-api-check.ts';
import { ProcessListeners } from '../binding/process-listeners.ts';
import type { BindingType, StateListener } from '../binding/types.ts';
import { NobleHci, type NobleHciEvents } from '../hci/noble-hci.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { normalizeDbm } from '../util/conversions.ts';
import { ConnectAttempt } from './connect-attempt.ts';
import { DiscoveredDevices } from './discovered-devices.ts';
import type { NobleLink } from './noble-link.ts';
import { ScanReconciler } from './scan-reconciler.ts';
import type { NobleContext } from './types.ts';

/** Drives one noble instance, from its start to its stop. */
export class NobleDriver implements NobleContext {
  readonly noble: Noble;
  readonly bindingType: BindingType;
  readonly allowUnconfirmedWrites: boolean;
  hci: NobleHci | undefined;
  readonly gattCaches = new GattCacheStore();
  readonly devices: DiscoveredDevices;
  readonly #adapter: AdapterMonitor;
  readonly #scans: ScanReconciler;
  readonly #processListeners = new ProcessListeners();
  /** One for each attempt in progress. Aborting it with a `BleError` fails the attempt. */
  readonly #attemptControllers = new Set<AbortController>();
  readonly #links = new Set<NobleLink>();
  /** The devices that have a connection attempt or a link which the binding has not yet released. */
  readonly #busyDeviceIds = new Set<string>();
  readonly #waiter = new ConditionWaiter();
  #onReport?: (report: AdvertisingReport) => void;
  #isStopped = false;

  /** Starts `noble`. Throws if there is no adapter, or if its version is not supported. */
  constructor(noble: Noble, onState: StateListener, allowUnconfirmedWrites: boolean) {
    this.noble = noble;
    this.allowUnconfirmedWrites = allowUnconfirmedWrites;
    this.bindingType = detectBindingType(noble);
    if (this.bindingType === 'mac' && !noble.stop) {
      throw new UnsupportedVersionError(
        'noble',
        '@abandonware/noble is not supported on macOS, where it reports a rejected read or write as a success',
      );
    }
    this.#adapter = new AdapterMonitor(this.bindingType, onState, (state) => this.#handleAdapterLost(state));
    this.#scans = new ScanReconciler(this);
    this.devices = new DiscoveredDevices(noble, (id) => this.#busyDeviceIds.has(id));
    if (this.bindingType === 'hci') this.#attachHci();
    noble.on('discover', this.#handleDiscover);
    // Reading `state` starts noble synchronously, so a failure can be caught. A 'stateChange' listener would start it
    // on the next tick.
    const startNoble = (): void => this.#processListeners.captureDuring(() => void noble.state);
    this.#adapter.start(noble, startNoble, () => this.stop());
  }

  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal): Promise<void> {
    this.#throwIfNotReady(signal);
    this.#onReport = (report) => {
      if (!signal.aborted) onReport(report);
    };
    await this.#scans.scan(signal);
  }

  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings: LinkSettings = {}): Promise<Link> {
    // Wait until the binding has released the device's previous attempt or link.
    while (this.#busyDeviceIds.has(id)) await this.#waitUntil(() => !this.#busyDeviceIds.has(id), signal);
    this.#throwIfNotReady(signal);
    const peripheral = this.devices.getPeripheral(id);
    if (!peripheral) throw new BleError('peripheral-not-found', 'The device must be discovered in a scan first');

    const attempt = new ConnectAttempt(this, peripheral, settings);
    this.#busyDeviceIds.add(id);
    const linkPromise = this.#runAttempt(attempt, peripheral, signal);
    void linkPromise
      .then((link) => this.#trackLink(link), ignore)
      .then(() => {
        if (attempt.hasStarted) this.devices.clearLastSeen(id);
        this.#busyDeviceIds.delete(id);
        this.#waiter.notifyAll();
      });
    const link = await linkPromise;
    events.connected?.();
    return this.#openLink(link, events, signal);
  }

  stop(): void {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#adapter.stop();
    this.noble.off('discover', this.#handleDiscover);
    this.#processListeners.removeAll();
    const steps = [
      () => this.#scans.reset(createClosedError()),
      () => this.#failAttempts(createClosedError()),
      () => {
        // The HCI binding ends its scan as it stops.
        if (!this.hci) this.noble.stopScanning();
      },
      ...[...this.#links].map((link) => () => link.close(createClosedError())),
      () => stopNoble(this.noble),
      () => this.hci?.stop(),
    ];
    for (const step of steps) {
      try {
        step();
      } catch {
        // noble throws if it never started or has lost its adapter. The remaining steps must still run.
      }
    }
  }

  #attachHci(): void {
    const events: NobleHciEvents = {
      onSocketError: (error) => this.#adapter.handleSocketError(error),
      onReport: (id, report) => {
        this.devices.recordHciReport(id, report);
        this.#scans.scanner.recordActivity();
        if (this.#busyDeviceIds.has(id)) this.#waiter.notifyAll();
      },
      onScanStatus: (status) => this.#scans.scanner.handleCommandStatus(status),
      onControllerReset: () => {
        this.#scans.handleControllerReset();
        this.#failAttempts(new BleError('connect-failed', 'The adapter was reset', { transient: true }));
      },
    };
    NobleHci.attach(this.noble, events, (hci) => {
      this.hci = hci;
    });
  }

  async #runAttempt(attempt: ConnectAttempt, peripheral: NoblePeripheral, signal: AbortSignal): Promise<NobleLink> {
    const controller = new AbortController();
    this.#attemptControllers.add(controller);
    const removeAbortListener = onAbort(signal, () => controller.abort(abortedBy(signal)));
    onAbort(controller.signal, () => attempt.cancel(controller.signal.reason as BleError));
    try {
      if (!this.hci) return await attempt.run();
      if (this.#couldConnectBlock(peripheral)) await this.#scanUntilSeen(peripheral, controller.signal);
      // Many controllers reject LE Create Connection while they are scanning.
      return await this.#scans.runWithoutScan(() => attempt.run());
    } catch (error) {
      throw controller.signal.reason ?? error;
    } finally {
      removeAbortListener();
      this.#attemptControllers.delete(controller);
    }
  }

  async #scanUntilSeen(peripheral: NoblePeripheral, signal: AbortSignal): Promise<void> {
    const scanController = new AbortController();
    try {
      await untilAborted(this.#scans.scan(scanController.signal), signal);
      await this.#waitUntil(() => !this.#couldConnectBlock(peripheral), signal);
    } finally {
      scanController.abort();
    }
  }

  /** @throws BleError if `signal` aborts first. */
  async #waitUntil(condition: () => boolean, signal: AbortSignal): Promise<void> {
    const removeAbortListener = onAbort(signal, this.#waiter.notifyAll);
    await this.#waiter.waitUntil(() => signal.aborted || condition());
    removeAbortListener();
    if (signal.aborted) throw abortedBy(signal);
  }

  #failAttempts(error: BleError): void {
    for (const controller of this.#attemptControllers) controller.abort(error);
  }

  /** Resolves when `link` has ended. */
  async #trackLink(link: NobleLink): Promise<void> {
    this.#links.add(link);
    if (this.#isStopped) link.end(createClosedError());
    await link.waitUntilEnded();
    this.#links.delete(link);
  }

  /** Opens `link`, and disconnects it if that fails or if `signal` aborts. */
  async #openLink(link: NobleLink, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    const disconnect = (): void => void link.disconnect().catch(ignore);
    signal.addEventListener('abort', disconnect);
    try {
      if (!signal.aborted) await link.open(events);
      if (!signal.aborted) return link;
    } catch (error) {
      if (!signal.aborted) disconnect();
      if (this.#isStopped || !signal.aborted) throw error;
    } finally {
      signal.removeEventListener('abort', disconnect);
    }
    disconnect();
    throw abortedBy(signal);
  }

  /** On the kernel's raw socket, connecting to a device that is out of range blocks the event loop. */
  #couldConnectBlock({ id, state }: NoblePeripheral): boolean {
    return !!this.hci?.isRawSocket && state !== 'connected' && !this.devices.wasSeenRecently(id);
  }

  #throwIfNotReady(signal: AbortSignal): void {
    if (signal.aborted) throw abortedBy(signal);
    this.#adapter.throwIfNotReady();
  }

  readonly #handleDiscover = (peripheral: NoblePeripheral): void => {
    const advertisement = this.devices.recordDiscoverEvent(peripheral, this.bindingType === 'win');
    this.#onReport?.({ id: canonicalId(peripheral.id), advertisement, rssi: normalizeDbm(peripheral.rssi) });
  };

  #handleAdapterLost(state: AdapterState): void {
    const error = createNotReadyError(state, this.bindingType);
    this.#scans.reset(error);
    this.#failAttempts(error);
    for (const link of this.#links) {
      link.end(new BleError('disconnected', 'The link was lost because the adapter became unavailable'));
    }
    this.hci?.clearControllerState();
    this.devices.invalidateAll();
  }
}
