import QuickLRU from 'quick-lru';
import { SERVICE_NAMES, formatUuid } from '../gatt/names.ts';
import { escapeText } from '../terminal/escape.ts';
import { formatCount, getMaxWidth, padToWidth, truncateToWidth } from '../terminal/layout.ts';
import type { Screen } from '../terminal/screen.ts';

/** One advertising report, with the fields that `scan --json` prints. */
export interface ScanReport {
  time: Date;
  id: string;
  name: string | null;
  rssi: number | null;
  services: string[];
  manufacturerData: Record<number, Uint8Array>;
  serviceData: Record<string, Uint8Array>;
  txPower: number | null;
  connectable: boolean | null;
  /** The name of the pool's adapter that received the report. Present only with proxies. */
  radio?: string;
}

export interface ScanView {
  addReport(report: ScanReport): void;
  finish(): void;
}

interface DeviceRow {
  id: string;
  name: string | undefined;
  rssi: number | null;
  lastSeenAt: number;
  /** The sort key. Sorting by the latest RSSI would reorder the rows constantly. */
  maxRssi: number;
  services: string[];
  /** The latest report from each adapter of a pool, by the adapter's name. */
  adapters: Map<string, { rssi: number; lastSeenAt: number }>;
}

/** Bounds memory use, because the number of devices that come into range is unlimited. */
export const MAX_DEVICE_COUNT = 4096;
const REDRAW_INTERVAL_MS = 250;
/** Longer than the maximum advertising interval. */
const INACTIVITY_TIMEOUT_MS = 15_000;
const MAX_SERVICE_COUNT = 16;
/** Sorts a report without an RSSI after all others. */
const MIN_RSSI_DBM = -128;
const SIGNAL_WIDTH = '-100 dBm'.length;
const COLUMN_GAP = '  ';
const MIN_FLEXIBLE_WIDTH = 12;

function isInactive({ lastSeenAt }: { lastSeenAt: number }): boolean {
  return performance.now() - lastSeenAt > INACTIVITY_TIMEOUT_MS;
}

/** Returns the adapters that still receive the device, strongest signal first. */
function getActiveAdapters({ adapters }: DeviceRow): { name: string; rssi: number }[] {
  return [...adapters]
    .filter(([, report]) => !isInactive(report))
    .map(([name, { rssi }]) => ({ name, rssi }))
    .sort((a, b) => b.rssi - a.rssi);
}

const HEADER_CELLS = { name: 'NAME', id: 'ID', signal: 'SIGNAL', adapters: 'RADIO', services: 'SERVICES' };

type Cells = typeof HEADER_CELLS;

function formatCells(row: DeviceRow): Cells {
  const adapters = getActiveAdapters(row);
  const rssi = row.rssi === null ? '' : `${adapters[0]?.rssi ?? row.rssi} dBm`;
  return {
    name: escapeText(row.name ?? '(no name)'),
    id: row.id,
    signal: isInactive(row) ? 'silent' : rssi,
    adapters: escapeText(adapters.map(({ name }) => name).join(', ')),
    services: row.services.map((uuid) => SERVICE_NAMES.get(uuid) ?? formatUuid(uuid)).join(', '),
  };
}

function renderTable(rows: DeviceRow[], { colors, columns }: Screen): string[] {
  const rowCells = rows.map(formatCells);
  const measureColumn = (key: keyof Cells): number =>
    getMaxWidth([HEADER_CELLS, ...rowCells].map((cells) => cells[key]));
  const idWidth = measureColumn('id');
  const hasAdapters = rows.some((row) => row.adapters.size > 0);
  const adapterWidth = hasAdapters ? Math.floor(Math.min(measureColumn('adapters'), columns / 4)) : 0;
  const gapCount = adapterWidth > 0 ? 4 : 3;
  const fixedWidth = idWidth + SIGNAL_WIDTH + adapterWidth + gapCount * COLUMN_GAP.length;
  // Ids are never truncated, and the terminal's last column stays empty. Names and services each get half of the remaining
  // width, plus whatever the other does not need.
  const flexibleWidth = Math.max(columns - 1 - fixedWidth, MIN_FLEXIBLE_WIDTH);
  const maxNameWidth = Math.max(flexibleWidth >> 1, flexibleWidth - measureColumn('services'));
  const nameWidth = Math.min(measureColumn('name'), maxNameWidth);
  const fitCell = (text: string, width: number): string => padToWidth(truncateToWidth(text, width), width);

  function renderLine(cells: Cells, isNameDimmed = false): string {
    const name = fitCell(cells.name, nameWidth);
    return [
      isNameDimmed ? colors.dim(name) : name,
      padToWidth(cells.id, idWidth),
      cells.signal.padStart(SIGNAL_WIDTH),
      ...(adapterWidth > 0 ? [fitCell(cells.adapters, adapterWidth)] : []),
      truncateToWidth(cells.services, flexibleWidth - nameWidth),
    ]
      .join(COLUMN_GAP)
      .trimEnd();
  }
  return [colors.bold(renderLine(HEADER_CELLS)), ...rows.map((row, index) => renderLine(rowCells[index]!, !row.name))];
}

/** Creates a view that redraws the rows that fit the terminal, strongest signal first. `finish` prints all rows. */
export function createLiveTable(screen: Screen, durationMs: number): ScanView {
  const rowsById = new QuickLRU<string, DeviceRow>({ maxSize: MAX_DEVICE_COUNT });
  const endTime = performance.now() + durationMs;

  function getSortedRows(): DeviceRow[] {
    // QuickLRU holds up to twice its `maxSize`, so the exact limit is applied here.
    const recentRows = [...rowsById.entriesAscending()].slice(-MAX_DEVICE_COUNT).map(([, row]) => row);
    return recentRows.sort((a, b) => b.maxRssi - a.maxRssi || a.id.localeCompare(b.id));
  }

  function redrawTable(): void {
    const rows = getSortedRows();
    const visibleRows = rows.slice(0, Math.max(screen.rows - 3, 1));
    const visiblePrefix = visibleRows.length < rows.length ? `${visibleRows.length} of ` : '';
    const remainingSeconds = Math.max(Math.ceil((endTime - performance.now()) / 1000), 0);
    const timeSuffix = durationMs < Infinity ? `, ${remainingSeconds} s left` : '';
    const footer = `Scanning: ${visiblePrefix}${formatCount(rows.length, 'device')}${timeSuffix}; Ctrl-C stops`;
    const tableLines = visibleRows.length > 0 ? renderTable(visibleRows, screen) : [];
    screen.drawLiveLines([...tableLines, screen.colors.dim(footer)]);
  }
  const timer = setInterval(redrawTable, REDRAW_INTERVAL_MS);
  redrawTable();

  return {
    addReport({ id, name, rssi, services, serviceData, radio }) {
      const previous = rowsById.peek(id);
      const lastSeenAt = performance.now();
      const allServices = new Set([...(previous?.services ?? []), ...services, ...Object.keys(serviceData)]);
      const adapters: DeviceRow['adapters'] = previous?.adapters ?? new Map();
      if (radio) adapters.set(radio, { rssi: rssi ?? MIN_RSSI_DBM, lastSeenAt });
      // `set` alone does not always move an existing key to the end of the iteration order.
      rowsById.delete(id);
      rowsById.set(id, {
        id,
        name: name ?? previous?.name,
        rssi,
        lastSeenAt,
        maxRssi: Math.max(rssi ?? MIN_RSSI_DBM, previous?.maxRssi ?? MIN_RSSI_DBM),
        services: [...allServices].slice(0, MAX_SERVICE_COUNT),
        adapters,
      });
    },
    finish() {
      clearInterval(timer);
      const rows = getSortedRows();
      screen.print(rows.length > 0 ? renderTable(rows, screen) : []);
    },
  };
}
