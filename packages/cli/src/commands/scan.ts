import type { ScanResult } from 'blueproxy';
import QuickLRU from 'quick-lru';
import { CliError } from '../cli-error.ts';
import { normalizeName, trimName } from '../device.ts';
import { formatUuid } from '../gatt/names.ts';
import { resolveUuids } from '../gatt/selector.ts';
import { formatDuration } from '../input/numbers.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import type { Output } from '../terminal/output.ts';
import { MAX_DEVICE_COUNT, type ScanReport, type ScanView, createLiveTable } from './scan-table.ts';

export interface ScanOptions {
  name?: string;
  service?: string[];
  manufacturer?: number;
  minRssi?: number;
  duration?: number;
  duplicates?: boolean;
}

export const DEFAULT_SCAN_DURATION_MS = 10_000;
/** The line of a device without a name is delayed by this time, because the name often follows in a scan response. */
const NAME_TIMEOUT_MS = 500;

function toScanReport({ peripheral, advertisement, rssi, radio }: ScanResult): ScanReport {
  return {
    time: new Date(),
    id: peripheral.id,
    name: trimName(advertisement.name) ?? null,
    rssi: rssi ?? null,
    services: advertisement.services,
    manufacturerData: Object.fromEntries(advertisement.manufacturerData),
    serviceData: Object.fromEntries(advertisement.serviceData),
    txPower: advertisement.txPower ?? null,
    connectable: advertisement.connectable ?? null,
    radio,
  };
}

function printReport(output: Output, report: ScanReport): void {
  const { id, rssi, name, services, serviceData, radio } = report;
  const uuids = [...new Set([...services, ...Object.keys(serviceData)])].map(formatUuid);
  const fields = [id, rssi ?? '', escapeText(name ?? ''), uuids.join(',')];
  if (radio) fields.push(escapeText(radio));
  output.printEvent(report, [fields.join('\t')]);
}

/** Creates a view that prints one line for each combination of device and adapter. */
function createDeduplicatedView(output: Output): ScanView {
  const printedKeys = new QuickLRU<string, true>({ maxSize: MAX_DEVICE_COUNT });
  const pendingReports = new Map<string, { report: ScanReport; timer: NodeJS.Timeout }>();
  function printPendingReport(key: string): void {
    const { report, timer } = pendingReports.get(key)!;
    clearTimeout(timer);
    pendingReports.delete(key);
    printedKeys.set(key, true);
    printReport(output, report);
  }
  return {
    addReport(report) {
      const key = `${report.id} ${report.radio}`;
      // Unlike `has`, `get` marks the key as recently used.
      if (printedKeys.get(key)) return;
      const timer = pendingReports.get(key)?.timer ?? setTimeout(printPendingReport, NAME_TIMEOUT_MS, key);
      pendingReports.set(key, { report, timer });
      if (report.name !== null) printPendingReport(key);
    },
    finish: () => [...pendingReports.keys()].forEach(printPendingReport),
  };
}

function createScanView(output: Output, options: ScanOptions, durationMs: number): ScanView {
  if (options.duplicates) return { addReport: (report) => printReport(output, report), finish() {} };
  const canRedraw = output.stdout.isTerminal && !output.isJson;
  return canRedraw ? createLiveTable(output.stdout, durationMs) : createDeduplicatedView(output);
}

export async function runScan(session: Session, options: ScanOptions): Promise<void> {
  const { name, minRssi, manufacturer: manufacturerId } = options;
  const services = options.service?.flatMap((list) => list.split(',')).flatMap((text) => resolveUuids('service', text));
  const duration = options.duration ?? session.options.timeout ?? DEFAULT_SCAN_DURATION_MS;
  const central = await session.getCentral();
  const results = await central.scan({ services, manufacturerId, minRssi }, { duration, duplicates: true });

  const view = createScanView(session.output, options, duration);
  let hasFoundDevice = false;
  try {
    for await (const result of results) {
      if (!normalizeName(result.advertisement.name ?? '').includes(normalizeName(name ?? ''))) continue;
      hasFoundDevice = true;
      view.addReport(toScanReport(result));
    }
  } finally {
    view.finish();
  }
  if (hasFoundDevice) return;
  const isFiltered = [name, services, manufacturerId, minRssi].some((filter) => filter !== undefined);
  const subject = isFiltered ? 'No matching device' : 'No device';
  throw new CliError('peripheral-not-found', `${subject} was found in ${formatDuration(duration)}`);
}
