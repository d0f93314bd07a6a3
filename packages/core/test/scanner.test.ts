import { BleError } from 'blueproxy';
import { advanceTime, collectStream, createCentral, getStatuses, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('the scanner', () => {
  function createFakeScanner(overrides = {}) {
    const scans = [];
    const transport = {
      open: async (onState) => onState('poweredOn'),
      scan: async (onReport, signal, request) => {
        scans.push({ onReport, signal, ...request, at: performance.now() });
      },
      connect: () => Promise.reject(new BleError('connect-failed', 'no')),
      close: async () => {},
      ...overrides,
    };
    const emitReport = (id, fields = {}) =>
      scans.at(-1).onReport({
        id,
        advertisement: { services: [], manufacturerData: new Map(), serviceData: new Map() },
        ...fields,
      });
    return { central: createCentral(transport), transport, scans, emitReport };
  }

  test('reports each of 2,000 devices although the consumer starts late', async () => {
    const { central, emitReport } = createFakeScanner();
    const results = await central.scan();
    const emitAllReports = () => Array.from({ length: 2000 }, (_, n) => emitReport(`device ${n}`));
    emitAllReports();
    const loop = collectStream(results);
    await advanceTime();
    emitAllReports();
    await advanceTime();
    const ids = loop.values.map((result) => result.peripheral.id);
    expect([ids.length, new Set(ids).size]).toEqual([2000, 2000]);
  });

  test('does not match an advertising report against the presence watchers of other devices', async () => {
    const { central, emitReport } = createFakeScanner();
    const loops = [];
    for (let n = 0; n < 500; n++) loops.push(collectStream(await central.peripheral(`device ${n}`).watchPresence()));
    // Matching a report against a filter calls `startsWith` on the name.
    const compare = jest.spyOn(String.prototype, 'startsWith');
    const keys = jest.spyOn(Map.prototype, 'keys');
    emitReport('device 7');
    const callCounts = [compare.mock.calls.length, keys.mock.calls.length];
    jest.restoreAllMocks();
    await advanceTime();
    expect([callCounts, loops.flatMap((loop) => loop.values)]).toEqual([[1, 0], ['present']]);
  });

  test('yields 100,000 buffered results in order', async () => {
    const { central, emitReport } = createFakeScanner();
    const results = await central.scan({}, { duplicates: true, bufferSize: 100_000 });
    for (let rssi = 0; rssi < 100_005; rssi++) emitReport('a', { rssi });
    let expectedRssi = 5;
    while (expectedRssi < 100_005 && (await results.next()).value.rssi === expectedRssi) expectedRssi++;
    expect(expectedRssi).toBe(100_005);
  });

  test('includes the name of the receiving adapter in a result', async () => {
    const { central, emitReport } = createFakeScanner();
    const results = await central.scan();
    emitReport('a', { radio: 'attic' });
    expect((await results.next()).value.radio).toBe('attic');
  });

  test("ends a scan with the transport's error if it fails after starting, and restarts an unlimited scan", async () => {
    const { central, scans } = createFakeScanner();
    const loops = [collectStream(await central.scan()), collectStream(await central.scan({}, { duration: Infinity }))];
    scans[0].failed(new BleError('scan-failed', 'status 2'));
    await advanceTime();
    expect([getStatuses(loops), central.isScanning]).toEqual([['scan-failed', 'pending'], false]);
    await advanceTime(1000);
    expect([scans.length, central.isScanning]).toEqual([2, true]);
  });

  test('passes the union of the requested services if a filter is required, and none if any scan is unfiltered', async () => {
    const { central, scans } = createFakeScanner({ scanRules: { requiresServiceFilter: true } });
    await central.scan({ services: ['180d'] });
    await central.scan({ services: ['180d'], name: 'Strap' });
    await central.scan({ services: ['180f'] });
    await (await central.scan()).unsubscribe();
    await advanceTime();
    expect(
      scans.map(({ services, signal }) => [services?.map((service) => service.slice(4, 8)).join(), signal.aborted]),
    ).toEqual([
      ['180d', true],
      ['180d,180f', true],
      [undefined, true],
      ['180d,180f', false],
    ]);
  });

  describe('with a quota', () => {
    const quota = { starts: 5, window: 30_000 };

    test('delays stopping, so that 100 consecutive finds start one scan', async () => {
      const { central, scans, emitReport } = createFakeScanner({ scanRules: { quota } });
      for (let n = 0; n < 100; n++) {
        const find = trackPromise(central.find({}));
        await advanceTime(1000);
        emitReport('a');
        await advanceTime(1000);
        expect([find.status, central.isScanning]).toEqual(['ok', false]);
      }
      await advanceTime(6000);
      expect(scans.map(({ signal }) => signal.aborted)).toEqual([true]);
    });

    test('delays the sixth start until the window has passed, and stops the scan on close', async () => {
      const { central, scans } = createFakeScanner({ scanRules: { quota, requiresServiceFilter: true } });
      for (let n = 0; n < 5; n++) await (await central.scan({ services: [0xfff0 + n] })).unsubscribe();
      const sixth = trackPromise(central.scan({ services: ['180d'] }, { timeout: 40_000 }));
      await advanceTime(31_000);
      expect([sixth.status, scans.length, scans[5].at - scans[0].at > 30_000]).toEqual(['ok', 6, true]);
      central.stopScan();
      await central.close();
      expect(scans[5].signal.aborted).toBe(true);
    });
  });

  test("calls recheck for the next call after the state 'unauthorized'", async () => {
    let onState;
    let isGranted = false;
    const recheck = jest.fn(async () => isGranted && onState('poweredOn'));
    const known = jest.fn(async () => []);
    const { central } = createFakeScanner({
      open: async (listener) => {
        onState = listener;
        onState('unauthorized', 'Request the permission');
      },
      recheck,
      known,
    });
    await expect(central.scan()).rejects.toMatchObject({ code: 'permission-denied' });
    expect(recheck).not.toHaveBeenCalled();
    isGranted = true;
    await central.knownPeripherals({ services: ['180d'] });
    expect(known.mock.calls).toEqual([[['0000180d-0000-1000-8000-00805f9b34fb']]]);
  });
});
