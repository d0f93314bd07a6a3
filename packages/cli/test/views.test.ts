import { uuid } from 'blueproxy';
import { renderTree } from '../src/commands/inspect-tree.ts';
import { renderTypeScript } from '../src/commands/inspect-typescript.ts';
import { createLiveTable } from '../src/commands/scan-table.ts';
import { inspectDevice } from '../src/gatt/inspect-device.ts';
import { createColors } from '../src/terminal/screen.ts';

// Jest cannot load these ESM-only packages. terminal.integration.test.ts covers real character widths.
jest.mock('commander', () => ({}));
jest.mock('string-width', () => (text: string) => text.length);
jest.mock('wrap-ansi', () => (text: string) => text);

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

function createFakeScreen(): any {
  return { columns: 80, rows: 24, colors: createColors(false), drawLiveLines() {}, print: jest.fn() };
}

/** Returns the rows of the final table, without its header. */
function getFinalRows(runScan: (addReport: (id: string, name: string | null, rssi: number) => void) => void): string[] {
  const screen = createFakeScreen();
  const view = createLiveTable(screen, Infinity);
  runScan((id, name, rssi) => view.addReport({ id, name, rssi, services: [], serviceData: {} } as never));
  view.finish();
  return screen.print.mock.calls[0][0].slice(1);
}

test('a row keeps its name and position, and is marked as silent after the inactivity timeout', () => {
  const rows = getFinalRows((addReport) => {
    addReport('a', 'Near', -40);
    addReport('b', 'Gone', -60);
    jest.advanceTimersByTime(16_000);
    addReport('a', null, -90);
  });
  expect(rows).toEqual(['Near  a    -90 dBm', 'Gone  b     silent']);
});

test('above 4096 devices, the table evicts those that were seen least recently', () => {
  const rows = getFinalRows((addReport) => {
    for (let index = 0; index < 5000; index++) {
      addReport('steady', 'Steady', -40);
      addReport(`transient-${index}`, null, -80);
    }
  });
  expect(rows).toHaveLength(4096);
  expect(rows[0]).toMatch(/^Steady/);
  expect(rows.join('\n')).not.toContain('transient-0 ');
});

test('inspect marks a service that the platform could not list completely', async () => {
  const service = { uuid: uuid(0x181a), characteristics: [] };
  const peripheral = { discover: async () => [service, { ...service, incomplete: true }] };
  const { services } = await inspectDevice({} as never, peripheral as never, 'none');
  expect(renderTree('Sensor', services, createFakeScreen()).slice(2)).toEqual([
    '181a@0  Environmental Sensing',
    '',
    '181a@1  Environmental Sensing',
    '! This platform cannot distinguish duplicate UUIDs, so attributes are missing',
  ]);
  expect(renderTypeScript('Sensor', services)).toContain('attributes are missing from service 181a@1.');
});

test('inspect shows decoded bytes as hex, and an empty array as none', () => {
  const readResult = { hex: Uint8Array.of(1), value: { code: Uint8Array.of(1, 0xab), intervals: [] } };
  const characteristics = [{ label: '2a52', properties: ['read'], descriptors: [], readResult }];
  const tree = renderTree('Meter', [{ label: '1808', characteristics }] as never, createFakeScreen());
  expect(tree.at(-1)).toBe('     = { code: 01 ab, intervals: none }');
});

test('the table lists the adapters that receive a device, strongest signal first', () => {
  const screen = createFakeScreen();
  const view = createLiveTable(screen, Infinity);
  const report = { id: 'aabbcc000004', name: 'Same', services: [], serviceData: {} };
  view.addReport({ ...report, radio: 'hall', rssi: -50 } as never);
  view.addReport({ ...report, radio: 'attic', rssi: -80 } as never);
  view.finish();
  expect(screen.print).toHaveBeenCalledWith([
    'NAME  ID              SIGNAL  RADIO        SERVICES',
    'Same  aabbcc000004   -50 dBm  hall, attic',
  ]);
});
