import type { ScanRequest, AdvertisingReport } from 'blueproxy';
import { getBackoffDelay, ignore, onAbort, pause, startTimer, untilAborted } from 'blueproxy/transport';
import { Bus, isBusError, createVariant } from './bus.ts';
import { Daemon, type Target } from './daemon.ts';
import { toBleError } from './errors.ts';
import { createAdvertisingReport } from './advertising-report.ts';

/** The kernel enables the controller's duplicate filter, so a device is reported again only after a scan restart. */
const RESTART_INTERVAL_MS = 2000;
/** bluetoothd rejects `StartDiscovery` while the kernel is still stopping a scan, or is connecting. */
const MAX_START_ATTEMPT_COUNT = 5;
const START_RETRY_DELAY_MS = 200;
const MAX_START_RETRY_DELAY_MS = 800;
/** Maximum wait for bluetoothd to confirm that a scan has stopped. Closing the bus connection also stops it. */
const STOP_TIMEOUT_MS = 5000;

/** Maximum wait for the next advertisement of a device that has just been removed. A later scan waits for its end. */
const REDISCOVERY_TIMEOUT_MS = 2 * RESTART_INTERVAL_MS;

/** Without a filter, BlueZ hides devices that are not discoverable, and all small changes of RSSI. */
const DISCOVERY_FILTER = { Transport: createVariant('s', 'le'), DuplicateData: createVariant('b', true) };

/** Scans on one adapter. */
export class Discovery {
  /** Settles when the latest scan has stopped. */
  stopped: Promise<void> = Promise.resolve();
  readonly #adapter: Target;

  constructor(adapter: Target) {
    this.#adapter = adapter;
  }

  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void> {
    const { objects } = this.#adapter.daemon;
    // A device object keeps its RSSI after the device stops advertising, so only a signal with an RSSI is a report.
    const stopWatching = objects.watch(({ kind, path, values }) => {
      if (kind !== 'Device1' || values.RSSI === undefined || !path.startsWith(`${this.#adapter.path}/`)) return;
      onReport(createAdvertisingReport(objects.get(kind, path)!));
    });
    onAbort(signal, stopWatching);
    const toScanError = (error: unknown) => toBleError('scan-failed', 'The scan could not start', error);
    const started = new Promise<void>((resolve, reject) => {
      let reportFailure = reject;
      const onStarted = (): void => {
        reportFailure = (error) => request?.failed(toScanError(error));
        resolve();
      };
      this.stopped = this.stopped
        .then(() => this.#runWithRetries(signal, onStarted))
        .catch((error) => {
          if (!signal.aborted) reportFailure(error);
        })
        .finally(stopWatching);
    });
    await untilAborted(started, signal).catch((error) => Promise.reject(toScanError(error)));
  }

  /** Scans until the device `id` is reported, `signal` aborts or `REDISCOVERY_TIMEOUT_MS` has passed. Never rejects. */
  async waitForDevice(id: string, signal: AbortSignal): Promise<void> {
    const controller = new AbortController();
    const stopScan = (): void => controller.abort();
    const removeAbortListener = onAbort(signal, stopScan);
    this.scan((report) => report.id === id && stopScan(), controller.signal).catch(stopScan);
    await pause(REDISCOVERY_TIMEOUT_MS, controller.signal).catch(ignore);
    removeAbortListener();
    stopScan();
  }

  async #runWithRetries(signal: AbortSignal, onStarted: () => void): Promise<void> {
    for (let attempt = 1; !signal.aborted; attempt++) {
      try {
        return await this.#runDiscovery(signal, () => {
          attempt = 1;
          onStarted();
        });
      } catch (error) {
        if (!isBusError(error, 'InProgress') || attempt === MAX_START_ATTEMPT_COUNT) throw error;
      }
      await pause(getBackoffDelay(attempt - 1, START_RETRY_DELAY_MS, MAX_START_RETRY_DELAY_MS), signal);
    }
  }

  /**
   * Scans on a dedicated bus connection. When two clients start discovery at once, bluetoothd replies only to the second.
   * It then rejects every call of the first with `InProgress`, and scans for it until its connection closes.
   */
  async #runDiscovery(signal: AbortSignal, onStarted: () => void): Promise<void> {
    const { busAddress, daemon, path } = this.#adapter;
    const bus = new Bus(busAddress, {});
    const client = new Daemon(bus, daemon.name);
    const setFilter = (filter: object): Promise<void> =>
      client.call(path, 'Adapter1.SetDiscoveryFilter', { signature: 'a{sv}', body: [filter] });
    let stopTimer = ignore;
    const removeAbortListener = onAbort(signal, () => {
      stopTimer = startTimer(STOP_TIMEOUT_MS, () => bus.close());
    });
    try {
      await bus.ready;
      while (!signal.aborted) {
        await setFilter(DISCOVERY_FILTER);
        await this.#setDiscovering(client, true);
        onStarted();
        await pause(RESTART_INTERVAL_MS, signal).catch(ignore);
        await this.#setDiscovering(client, false).catch(
          (error) => isBusError(error, 'InProgress') && Promise.reject(error),
        );
      }
    } finally {
      // If a client disconnects with its filter still set, bluetoothd stops another program's scan.
      await setFilter({}).catch(ignore);
      removeAbortListener();
      stopTimer();
      bus.close();
    }
  }

  /** Starts or stops discovery. The reply may never arrive, so a change of the `Discovering` property also resolves. */
  #setDiscovering(client: Daemon, shouldDiscover: boolean): Promise<void> {
    const { daemon, path } = this.#adapter;
    let stopWatching = ignore;
    return new Promise<void>((resolve, reject) => {
      stopWatching = daemon.objects.watch((change) => {
        if (change.kind === 'Adapter1' && change.path === path && change.values.Discovering === shouldDiscover)
          resolve();
      });
      client.call(path, shouldDiscover ? 'Adapter1.StartDiscovery' : 'Adapter1.StopDiscovery').then(resolve, reject);
    }).finally(() => stopWatching());
  }
}
