// The policies that follow from `Transport.capabilities`: serial attempts, scan renewal and waiting for a slot.
import { BleError } from 'blueproxy';
import { advanceTime, collectStream, createFixture, sleep, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

/**
 * Creates devices on an adapter that runs attempts and scan starts through one queue, as RxAndroidBle does. With
 * `connectBlocksScan`, it also receives no advertisements during an attempt, as an HCI controller does.
 */
function createSerialFixture(deviceCount, { connectBlocksScan = false, cannotCancelConnect = false } = {}) {
  const { transport, central, addDevice } = createFixture();
  const fixtures = Array.from({ length: deviceCount }, () => addDevice());
  const connect = transport.connect.bind(transport);
  const scan = transport.scan.bind(transport);
  const adapter = { attemptedIds: [], isConnecting: false, setupDurationMs: 0 };
  let lastCommand = Promise.resolve();
  const enqueueCommand = (command) => {
    const result = lastCommand.then(command);
    lastCommand = result.catch(() => {});
    return result;
  };
  Object.assign(transport, {
    capabilities: { serialConnects: true, connectBlocksScan },
    cannotCancelConnect,
    async connect(id, events, signal) {
      const link = await enqueueCommand(() => {
        adapter.attemptedIds.push(id);
        adapter.isConnecting = true;
        return connect(id, events, signal).finally(() => (adapter.isConnecting = false));
      });
      events.connected?.();
      if (adapter.setupDurationMs > 0) await sleep(adapter.setupDurationMs);
      if (signal.aborted) throw await link.disconnect().then(() => signal.reason);
      const disconnect = link.disconnect.bind(link);
      return Object.assign(link, { disconnect: () => enqueueCommand(disconnect) });
    },
    scan(onReport, signal, request) {
      const handleReport = (report) => (connectBlocksScan && adapter.isConnecting) || onReport(report);
      return enqueueCommand(() => scan(handleReport, signal, request));
    },
  });
  return { transport, central, fixtures, adapter, addDevice };
}

/** Subscribes to each device and takes it out of range, so that it is reconnected in the background. */
async function startReconnects(fixtures) {
  for (const { level } of fixtures) await level.subscribe(() => {});
  for (const { device } of fixtures) {
    device.inRange = false;
    device.dropLink();
  }
  await advanceTime(1000);
}

describe('an adapter that runs one connection attempt at a time', () => {
  test.each([1, 3, 6])('%d absent devices delay a present one by at most 5 s, and connect later', async (count) => {
    const { fixtures } = createSerialFixture(count + 1);
    const absentFixtures = fixtures.slice(1);
    for (const { device } of absentFixtures) device.inRange = false;
    const connects = absentFixtures.map(({ peripheral }) => trackPromise(peripheral.connect()));
    await advanceTime(1);
    const read = trackPromise(fixtures[0].level.read());
    await advanceTime(5000);
    expect([read.status, ...new Set(connects.map(({ status }) => status))]).toEqual(['ok', 'pending']);
    for (const { device } of absentFixtures) device.inRange = true;
    await advanceTime(1000);
    expect(new Set(connects.map(({ status }) => status))).toEqual(new Set(['ok']));
  });

  test('an absent device delays one that must be scanned for by only one time slice', async () => {
    const { transport, fixtures } = createSerialFixture(2, { connectBlocksScan: true });
    fixtures[0].device.inRange = false;
    trackPromise(fixtures[0].peripheral.connect());
    await advanceTime(1);
    jest.spyOn(transport, 'connect').mockRejectedValueOnce(new BleError('peripheral-not-found', 'Scan first'));
    const read = trackPromise(fixtures[1].level.read());
    await advanceTime(2500);
    expect(read.status).toBe('ok');
  });

  test('background reconnects yield at once to a call, a scan and a disconnect', async () => {
    const { central, fixtures } = createSerialFixture(4);
    const [{ level, peripheral, device }, ...absentFixtures] = fixtures;
    await startReconnects(absentFixtures);
    for (const startCall of [
      () => level.read(),
      () => peripheral.disconnect(),
      () => central.find({ id: device.id }),
    ]) {
      const call = trackPromise(startCall());
      await advanceTime(200);
      expect(call.status).toBe('ok');
    }
  });

  test('a steady stream of calls to absent devices does not starve a reconnect', async () => {
    const { fixtures } = createSerialFixture(3);
    await startReconnects(fixtures.slice(0, 1));
    for (const { device, peripheral } of fixtures.slice(1)) {
      device.inRange = false;
      trackPromise(peripheral.connect());
    }
    await advanceTime(100);
    fixtures[0].device.inRange = true;
    await advanceTime(6000);
    expect(fixtures[0].peripheral.state).toBe('connected');
  });

  test('an attempt is not interrupted while nothing else needs the adapter', async () => {
    const { fixtures, adapter } = createSerialFixture(1);
    fixtures[0].device.delay('connect', 20_000);
    const read = trackPromise(fixtures[0].level.read());
    await advanceTime(20_000);
    expect([read.status, adapter.attemptedIds.length]).toEqual(['ok', 1]);
  });

  test('a link that is still being set up is not preempted, and does not delay the next attempt', async () => {
    const { fixtures, adapter } = createSerialFixture(2);
    adapter.setupDurationMs = 8000;
    const reads = fixtures.map(({ level }) => trackPromise(level.read()));
    await advanceTime(8100);
    expect([...reads.map(({ status }) => status), adapter.attemptedIds.length]).toEqual(['ok', 'ok', 2]);
  });

  test('a scan that attempts block still receives reports', async () => {
    const { central, fixtures, addDevice } = createSerialFixture(2, { connectBlocksScan: true });
    await startReconnects(fixtures);
    const found = trackPromise(central.find({ name: 'Late' }));
    await advanceTime(5500);
    addDevice({}, { name: 'Late' });
    await advanceTime(3500);
    expect(found.status).toBe('ok');
  });

  test('an attempt that cannot be cancelled is not preempted, and the next goes to a caller', async () => {
    const { fixtures, adapter } = createSerialFixture(3, { cannotCancelConnect: true });
    await startReconnects(fixtures.slice(1));
    const runningId = adapter.attemptedIds.at(-1);
    adapter.attemptedIds.length = 0;
    const read = trackPromise(fixtures[0].level.read());
    await advanceTime(10_000);
    expect(adapter.attemptedIds).toEqual([]);
    fixtures.find(({ device }) => device.id === runningId).device.inRange = true;
    await advanceTime(200);
    expect([read.status, adapter.attemptedIds[0]]).toEqual(['ok', fixtures[0].device.id]);
  });

  test('a request that times out in the queue never reaches the adapter', async () => {
    const { fixtures, adapter } = createSerialFixture(2);
    fixtures[0].device.delay('connect', 1000);
    const reads = fixtures.map(({ level }, index) => trackPromise(level.read({ timeout: index ? 500 : 5000 })));
    await advanceTime(5000);
    expect([reads[0].status, adapter.attemptedIds]).toEqual(['ok', [fixtures[0].device.id]]);
    expect(reads[1].error.message).toContain('one connection attempt at a time');
  });
});

describe('a platform that silences a long scan', () => {
  const MAX_SCAN_DURATION_MS = 300_000;

  function createExpiringScanFixture({ maxScanDuration = MAX_SCAN_DURATION_MS, scanRules = undefined } = {}) {
    const fixture = createFixture();
    const { transport } = fixture;
    const scan = transport.scan.bind(transport);
    const scans = [];
    Object.assign(transport, { capabilities: { maxScanDuration }, scanRules });
    transport.scan = (onReport, signal, request) => {
      const startedAt = performance.now();
      scans.push({ startedAt, signal });
      return scan((report) => performance.now() - startedAt < maxScanDuration && onReport(report), signal, request);
    };
    return { ...fixture, scans };
  }

  test('gets a new scan in time, one at a time, until the scan is stopped', async () => {
    const { central, addDevice, scans } = createExpiringScanFixture();
    const stream = await central.scan({ name: 'Late' }, { duration: Infinity });
    const results = collectStream(stream);
    await advanceTime(2 * MAX_SCAN_DURATION_MS);
    addDevice({}, { name: 'Late' });
    await advanceTime(1000);
    expect([results.values.length, scans.map(({ signal }) => signal.aborted)]).toEqual([1, [true, true, false]]);
    await stream.unsubscribe();
    await advanceTime(MAX_SCAN_DURATION_MS);
    expect(scans.map(({ signal }) => signal.aborted)).toEqual([true, true, true]);
  });

  test('gets no more starts than its quota allows', async () => {
    const scanRules = { quota: { starts: 2, window: 30_000 } };
    const { central, scans } = createExpiringScanFixture({ maxScanDuration: 10_000, scanRules });
    await central.scan({}, { duration: Infinity });
    await advanceTime(100_000);
    const intervals = scans.slice(2).map(({ startedAt }, index) => startedAt - scans[index].startedAt);
    expect(intervals.length).toBeGreaterThan(3);
    expect(Math.min(...intervals)).toBeGreaterThan(30_000);
  });

  test('reports a failed restart to the listeners', async () => {
    const { central, transport } = createExpiringScanFixture();
    const found = trackPromise(central.find({ name: 'Nobody' }, { timeout: Infinity }));
    await advanceTime(1000);
    transport.scan = () => Promise.reject(new Error('Injected failure'));
    await advanceTime(MAX_SCAN_DURATION_MS);
    expect(found.status).toBe('scan-failed');
  });
});

describe('an adapter that declares its slots', () => {
  function createSlotFixture(deviceCount, limit, capabilities = {}) {
    const { transport, addDevice } = createFixture();
    const fixtures = Array.from({ length: deviceCount }, () => addDevice());
    const connect = transport.connect.bind(transport);
    const occupants = new Map();
    const adapter = { foreignCount: 0, releaseDelayMs: 0, examinationCount: 0, overflowCount: 0 };
    const slots = {
      limit,
      get free() {
        adapter.examinationCount++;
        return limit - adapter.foreignCount - occupants.size;
      },
      listOccupants: () => [...occupants.values()],
    };
    transport.capabilities = { ...capabilities, slots };
    transport.connect = async (id, events, signal) => {
      if (slots.free === 0 || occupants.has(id)) adapter.overflowCount++;
      const releaseSlot = () => {
        const released = sleep(adapter.releaseDelayMs).then(() => void occupants.delete(id));
        occupants.set(id, { id, released });
        return released;
      };
      const lost = (error) => {
        void releaseSlot();
        events.lost(error);
      };
      occupants.set(id, { id });
      const link = await connect(id, { ...events, lost }, signal).catch((error) => {
        occupants.delete(id);
        throw error;
      });
      const disconnect = link.disconnect.bind(link);
      return Object.assign(link, { disconnect: () => disconnect().then(releaseSlot) });
    };
    return { fixtures, adapter };
  }

  test.each([{}, { serialConnects: true }])('serves 200 callers in order through 3 slots: %j', async (capabilities) => {
    const { fixtures, adapter } = createSlotFixture(200, 3, capabilities);
    const completedIndexes = [];
    for (const [index, { device, level }] of fixtures.entries()) {
      device.delay('read', 100);
      void level.read().then(() => completedIndexes.push(index));
    }
    await advanceTime(7500);
    expect([completedIndexes, adapter.overflowCount]).toEqual([[...fixtures.keys()], 0]);
    // Waking every waiting request for each release would take more than 200 * 200 / 2.
    expect(adapter.examinationCount).toBeLessThan(5000);
  });

  test('the next caller gets the slot when the attempt of the first fails', async () => {
    const { fixtures } = createSlotFixture(3, 1);
    await fixtures[0].level.read();
    fixtures[1].device.fail('connect', new BleError('connect-failed', 'Injected failure'));
    const reads = fixtures.slice(1).map(({ level }) => trackPromise(level.read()));
    await advanceTime(10);
    expect(reads.map(({ status }) => status)).toEqual(['connect-failed', 'ok']);
  });

  test('rejects with connection-limit at once if subscriptions hold every slot', async () => {
    const { fixtures, adapter } = createSlotFixture(3, 2);
    for (const { level } of fixtures.slice(1)) await level.subscribe(() => {});
    await expect(fixtures[0].level.read()).rejects.toMatchObject({ code: 'connection-limit' });
    expect(adapter.overflowCount).toBe(0);
  });

  test.each([0, 1])('device %d waits for the slot that a lost link still occupies', async (index) => {
    const { fixtures, adapter } = createSlotFixture(3, 2);
    await fixtures[2].level.subscribe(() => {});
    await fixtures[0].level.read();
    adapter.releaseDelayMs = 5100;
    fixtures[0].device.dropLink();
    await advanceTime();
    const read = trackPromise(fixtures[index].level.read());
    adapter.releaseDelayMs = 0;
    await advanceTime(5101);
    expect([read.status, adapter.overflowCount]).toEqual(['ok', 0]);
    await Promise.all([...fixtures.map(({ peripheral }) => peripheral.disconnect()), advanceTime(10)]);
  });

  test.each([
    [1000, 'ok'],
    [3000, 'connection-limit'],
  ])("if another program's slots are released after %d ms, the status of a read is %s", async (delayMs, status) => {
    const { fixtures, adapter } = createSlotFixture(1, 1);
    adapter.foreignCount = 1;
    setTimeout(() => (adapter.foreignCount = 0), delayMs);
    const read = trackPromise(fixtures[0].level.read());
    await advanceTime(3000);
    expect(read.status).toBe(status);
  });

  test('a timeout names the wait for a slot', async () => {
    const { fixtures } = createSlotFixture(2, 1);
    fixtures[0].device.delay('read', 5000);
    const reads = fixtures.map(({ level }, index) => trackPromise(level.read({ timeout: index ? 1000 : 10_000 })));
    await advanceTime(5000);
    expect(reads[1].error).toMatchObject({ code: 'timeout', phase: 'slot' });
  });
});
