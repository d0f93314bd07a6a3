import { AttError, GattServer, codecs, fromHex, toHex } from 'blueproxy';
import { readRecords, standard } from 'blueproxy/devices';
import { serveOnMock } from './fixtures.ts';

const { glucoseMeasurement: measurement, glucoseMeasurementContext: context } = standard;
const control = standard.recordAccessControlPoint;
const toHexByte = (number) => toHex(Uint8Array.of(number));
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const getSequenceNumbers = (records) => records.map(({ sequenceNumber }) => sequenceNumber);

/**
 * Serves a glucose meter that sends a record every `intervalMs`, and rejects a request during a report. Only record 2
 * has a context.
 */
function serveMeter({
  stored = [1, 2, 3],
  intervalMs = 10,
  result = '01',
  hasContext = true,
  corruptRecord = -1,
  disconnectsAfterReport = false,
} = {}) {
  const written: string[] = [];
  let activeReport: object | undefined;
  const withRawCodec = (definition) => ({ ...definition, codec: codecs.bytes });
  const profile = {
    measurement: withRawCodec(measurement),
    control,
    ...(hasContext && { context: withRawCodec(context) }),
  };

  async function sendReport(from, session) {
    const currentReport = {};
    activeReport = currentReport;
    const requested = stored.filter((number) => number >= from);
    for (const number of requested) {
      await sleep(intervalMs);
      if (activeReport !== currentReport) return;
      await server.update(
        'measurement',
        fromHex(number === corruptRecord ? '00' : `00 ${toHexByte(number)}00 e807 01 01 00 00 00`),
      );
      if (number === 2 && hasContext) await server.update('context', fromHex('02 0200 03'));
    }
    activeReport = undefined;
    await server.update('control', fromHex(`06 00 01 ${requested.length > 0 ? result : '06'}`));
    if (disconnectsAfterReport) session.disconnect();
  }

  const server: GattServer<any> = new GattServer<any>(profile, {
    control: {
      write(request, session) {
        written.push(toHex(request));
        if (request[0] === 3) {
          activeReport = undefined;
          setTimeout(() => server.update('control', fromHex('06 00 03 01')), 5);
        } else if (activeReport) throw new AttError(0x80);
        else void sendReport(request[3] ?? 0, session).catch(() => {});
      },
    },
  });
  return { ...serveOnMock(server), written, startForeignReport: () => (activeReport = {}) };
}

/** Advances the fake timers by `ms`, and returns the value or error of `call`, or 'pending'. */
async function getOutcomeAfter(ms, call) {
  let outcome = 'pending';
  call.then((value) => (outcome = value)).catch((error) => (outcome = error));
  await jest.advanceTimersByTimeAsync(ms);
  return outcome as any;
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('reads all, some or no records, and disables notifications afterwards', async () => {
  const { peripheral, written } = serveMeter();
  const readFrom = async (fromSequence?) =>
    getSequenceNumbers(await getOutcomeAfter(1000, readRecords(peripheral, { measurement, fromSequence })));
  expect([await readFrom(), await readFrom(2), await readFrom(4)]).toEqual([[1, 2, 3], [2, 3], []]);
  expect(written).toEqual(['0101', '0103010200', '0103010400']);
  expect([measurement, control].map((definition) => peripheral.characteristic(definition).isNotifying)).toEqual([
    false,
    false,
  ]);
});

test.each([true, false])(
  'joins each record with its context (context characteristic present: %s)',
  async (hasContext) => {
    const records = await getOutcomeAfter(
      1000,
      readRecords(serveMeter({ hasContext }).peripheral, { measurement, context }),
    );
    expect(records.map((record) => record.context && record.context.mealCode)).toEqual([
      null,
      hasContext ? 3 : null,
      null,
    ]);
  },
);

test('has no overall timeout by default, and queues a second call', async () => {
  const { peripheral } = serveMeter({ stored: Array.from({ length: 30 }, (_, index) => index), intervalMs: 15_000 });
  const first = readRecords(peripheral, { measurement });
  await jest.advanceTimersByTimeAsync(1000);
  const [all, some] = await getOutcomeAfter(
    600_000,
    Promise.all([first, readRecords(peripheral, { measurement, fromSequence: 28 })]),
  );
  expect([all.length, getSequenceNumbers(some)]).toEqual([30, [28, 29]]);
});

test('serializes concurrent calls, and none of them reconnects after disconnect()', async () => {
  const { peripheral, device } = serveMeter({ intervalMs: 100 });
  const readTwice = () => Promise.allSettled([1, 2].map(() => readRecords(peripheral, { measurement })));
  expect((await getOutcomeAfter(1000, readTwice())).map(({ value }) => value.length)).toEqual([3, 3]);
  setTimeout(() => peripheral.disconnect(), 150);
  const failed = { reason: { code: 'disconnected' } };
  expect([await getOutcomeAfter(5000, readTwice()), device.connected]).toMatchObject([[failed, failed], false]);
});

test.each([
  ['timeout', () => ({ timeout: 250 })],
  ['timeout', () => ({ silenceTimeout: 50 })],
  ['aborted', (controller) => ({ signal: controller.signal })],
])('sends the abort opcode on failure (%s), and the next report is complete', async (code, createOptions) => {
  const { peripheral, written } = serveMeter({ intervalMs: 100 });
  const controller = new AbortController();
  setTimeout(() => controller.abort(), 250);
  expect(await getOutcomeAfter(251, readRecords(peripheral, { measurement }, createOptions(controller)))).toMatchObject(
    { code },
  );
  expect(getSequenceNumbers(await getOutcomeAfter(1000, readRecords(peripheral, { measurement })))).toEqual([1, 2, 3]);
  expect(written).toEqual(['0101', '0300', '0101']);
});

test('fails without an explicit timeout if the meter stops sending or is out of range', async () => {
  const { peripheral, device } = serveMeter({ intervalMs: 100_000 });
  expect(await getOutcomeAfter(25_000, readRecords(peripheral, { measurement }))).toMatchObject({ code: 'timeout' });
  device.inRange = false;
  expect((await getOutcomeAfter(120_000, readRecords(peripheral, { measurement }))).code).toMatch(
    /timeout|not-found|disconnected/,
  );
});

test('rejects on link loss during the report, but not after it', async () => {
  const { peripheral, device } = serveMeter({ intervalMs: 100 });
  setTimeout(() => device.dropLink(), 150);
  expect(await getOutcomeAfter(200, readRecords(peripheral, { measurement }))).toMatchObject({ code: 'disconnected' });
  expect(
    getSequenceNumbers(
      await getOutcomeAfter(
        1000,
        readRecords(serveMeter({ disconnectsAfterReport: true }).peripheral, { measurement }),
      ),
    ),
  ).toEqual([1, 2, 3]);
});

test.each([2, 3])('rejects instead of skipping the malformed record %d', async (corruptRecord) => {
  const { peripheral } = serveMeter({ corruptRecord, disconnectsAfterReport: true });
  expect(await getOutcomeAfter(5000, readRecords(peripheral, { measurement }))).toMatchObject({ name: 'BleError' });
});

test("reports the meter's errors, and does not abort a report that it did not start", async () => {
  const error = await getOutcomeAfter(1000, readRecords(serveMeter({ result: '08' }).peripheral, { measurement }));
  expect(error).toMatchObject({ code: 'refused', message: expect.stringContaining('procedure not completed') });
  const { peripheral, written, startForeignReport } = serveMeter();
  startForeignReport();
  expect([await getOutcomeAfter(1000, readRecords(peripheral, { measurement })), written]).toMatchObject([
    { attCode: 0x80 },
    ['0101'],
  ]);
});

test.each([
  { measurement, fromSequence: 65_536 },
  { measurement, fromSequence: 1.5 },
  {},
  { measurement, context: true },
])('rejects invalid arguments without sending anything: %#', async (records: any) => {
  const { peripheral, written } = serveMeter();
  expect([await getOutcomeAfter(0, readRecords(peripheral, records)), written]).toMatchObject([
    { code: 'invalid-argument' },
    [],
  ]);
});
