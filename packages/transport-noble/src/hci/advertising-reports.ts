import { normalizeDbm } from '../util/conversions.ts';
import type { Hci, HciBindings } from './private-api.ts';

/** One HCI advertising report, legacy or extended. */
export interface HciReport {
  data: Buffer;
  isScanResponse: boolean;
  isConnectable: boolean;
  isScannable: boolean;
  /** Whether the next report continues `data`. */
  isIncomplete?: boolean;
  txPower?: number;
}

// The event types of the two report formats (Core Specification, Vol 4, Part E, 7.7.65.2 and 7.7.65.13).
const LEGACY_TYPE = { undirected: 0, directed: 1, scannable: 2, scanResponse: 4 };
const EXTENDED_FLAG = { connectable: 0x01, scannable: 0x02, scanResponse: 0x08, incomplete: 0x20 };
const EMPTY_DATA = Buffer.alloc(0);

function parseLegacyReport(type: number, data: Buffer): HciReport {
  return {
    data,
    isScanResponse: type === LEGACY_TYPE.scanResponse,
    isConnectable: type === LEGACY_TYPE.undirected || type === LEGACY_TYPE.directed,
    isScannable: type === LEGACY_TYPE.undirected || type === LEGACY_TYPE.scannable,
  };
}

function parseExtendedReport(type: number, data: Buffer, txPower: number): HciReport {
  return {
    data,
    isScanResponse: !!(type & EXTENDED_FLAG.scanResponse),
    isConnectable: !!(type & EXTENDED_FLAG.connectable),
    isScannable: !!(type & EXTENDED_FLAG.scannable),
    isIncomplete: !!(type & EXTENDED_FLAG.incomplete),
    txPower: normalizeDbm(txPower),
  };
}

/**
 * Passes each report to `onReport`, and then to noble with its data removed. noble's parser drops a device that sends
 * an empty field, keeps the data of only one manufacturer, prefers a shortened name, and retains stale fields.
 */
export function interceptReports(
  hci: Hci,
  bindings: HciBindings,
  onReport: (id: string, report: HciReport) => void,
): void {
  const originalEmit = hci.emit.bind(hci);
  hci.emit = (event, ...args) => {
    const isLegacy = event === 'leAdvertisingReport';
    if (!isLegacy && event !== 'leExtendedAdvertisingReport') return originalEmit(event, ...args);
    const [, type, address, , txPower] = args;
    const [data] = args.splice(isLegacy ? 4 : 6, 1, EMPTY_DATA);
    const report = isLegacy ? parseLegacyReport(type, data) : parseExtendedReport(type, data, txPower);
    onReport(address.replaceAll(':', ''), report);
    const hadListeners = originalEmit(event, ...args);
    // After a device's first scan response, noble would emit 'discover' for its scan responses only.
    const discovery = bindings._gap?._discoveries?.[address];
    if (discovery && !report.isScanResponse && !report.isIncomplete) discovery.hasScanResponse = false;
    return hadListeners;
  };
}
