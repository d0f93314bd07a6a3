import { ignore, onAbort, parseAdvertisement, startTimer } from 'blueproxy/transport';
import type { Advertisement, AdvertisingReport, BleError, ScanRequest } from 'blueproxy';
import { FIELD, formatAddress } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/** The limit for an extended advertisement. A legacy advertisement and its scan response have at most 62 bytes. */
const MAX_DATA_BYTES = 255;
const MIN_RSSI_DBM = -128;
const MAX_BUFFERED_REPORT_COUNT = 64;
/** How long the first reports stay buffered after the proxy has become ready. */
const BUFFER_TIMEOUT_MS = 250;

interface ScanSubscriber {
  onReport(report: AdvertisingReport): void;
  readonly request?: ScanRequest;
}

/** The advertisement is parsed lazily, because a pool scans permanently and mostly needs only the RSSI. */
function createAdvertisingReport(rawReport: Fields): AdvertisingReport {
  const rssi = rawReport.getSint32(FIELD.report.rssi);
  let advertisement: Advertisement | undefined;
  return {
    id: formatAddress(rawReport.getNumber(FIELD.address)),
    rssi: rssi < 0 && rssi >= MIN_RSSI_DBM ? rssi : undefined,
    get advertisement() {
      advertisement ??= parseAdvertisement(rawReport.getBytes(FIELD.report.data).subarray(0, MAX_DATA_BYTES));
      return advertisement;
    },
  };
}

/**
 * Delivers a proxy's advertising reports to the running scans. The proxy sends reports even if no scan is running,
 * because unsubscribing from them would end every link.
 */
export class ScanDispatcher {
  readonly #subscribers = new Set<ScanSubscriber>();
  /**
   * A proxy's first reports arrive together with the message that makes it ready, before a scan can have started, so they
   * are buffered. Undefined once the buffer has been flushed.
   */
  #bufferedReports?: Fields[] = [];
  #cancelFlush = ignore;

  /** Calls `onReport` for each report until `signal` aborts. */
  subscribe(onReport: ScanSubscriber['onReport'], signal: AbortSignal, request?: ScanRequest): void {
    const subscriber = { onReport, request };
    this.#subscribers.add(subscriber);
    onAbort(signal, () => this.#subscribers.delete(subscriber));
    this.#scheduleFlush(0);
  }

  handleReport(rawReport: Fields): void {
    if (this.#bufferedReports && this.#subscribers.size === 0) {
      this.#bufferedReports.push(rawReport);
      if (this.#bufferedReports.length > MAX_BUFFERED_REPORT_COUNT) this.#bufferedReports.shift();
      return;
    }
    if (this.#bufferedReports) this.#flushBuffer();
    for (const subscriber of this.#subscribers) subscriber.onReport(createAdvertisingReport(rawReport));
  }

  handleProxyReady(): void {
    this.#scheduleFlush(BUFFER_TIMEOUT_MS);
  }

  /** Removes the scans without an error, and starts to buffer again. */
  reset(): void {
    this.#cancelFlush();
    this.#subscribers.clear();
    this.#bufferedReports = [];
  }

  failScans(error: BleError): void {
    for (const subscriber of [...this.#subscribers]) {
      if (this.#subscribers.delete(subscriber)) subscriber.request?.failed(error);
    }
  }

  #scheduleFlush(delayMs: number): void {
    this.#cancelFlush();
    if (this.#bufferedReports) this.#cancelFlush = startTimer(delayMs, () => this.#flushBuffer());
  }

  /** Delivers the buffered reports, which discards them if no scan is running. */
  #flushBuffer(): void {
    const reports = this.#bufferedReports ?? [];
    this.#bufferedReports = undefined;
    for (const report of reports) this.handleReport(report);
  }
}
