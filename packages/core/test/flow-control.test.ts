import { BleError } from 'blueproxy';
import {
  advanceTime,
  createFixture,
  interceptLinks,
  sleep,
  testProfile,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

/** Creates a fixture whose link allows 3 unflushed writes. `flushPositions` has the write count at each flush. */
function createBufferedFixture(flush: () => Promise<unknown> = () => sleep(100)) {
  const fixture = createFixture();
  const flushPositions = [];
  interceptLinks(fixture.transport, Infinity, (link) => {
    const recordAndFlush = async () => {
      flushPositions.push(fixture.getRequests('write').length);
      await flush();
    };
    Object.defineProperties(link, { maxUnflushedWrites: { value: 3 }, flush: { value: recordAndFlush } });
  });
  const sendCommands = (count, options = {}) =>
    Array.from({ length: count }, (_, index) =>
      trackPromise(fixture.level.write(index, { withResponse: false, ...options })),
    );
  return { ...fixture, flushPositions, sendCommands };
}

describe('writes without response', () => {
  test('wait for a flush at maxUnflushedWrites', async () => {
    const { mode, sendCommands, getRequests, flushPositions } = createBufferedFixture();
    sendCommands(7);
    await advanceTime(99);
    expect(getRequests('write')).toHaveLength(3);
    await advanceTime(101);
    expect([getRequests('write').length, flushPositions]).toEqual([7, [3, 6]]);
    await mode.read();
  });

  test('are counted across the packets of a message', async () => {
    const { lines, flushPositions } = createBufferedFixture();
    const send = trackPromise(lines.send('a'.repeat(110), { withResponse: false }));
    await advanceTime(200);
    expect([send.status, flushPositions]).toEqual(['ok', [3, 6]]);
  });

  test.each([
    ['a read', ({ mode }) => mode.read(), []],
    ['a write with response', ({ mode }) => mode.write(1), []],
    ['a discovery, which the platform may serve from its cache', ({ peripheral }) => peripheral.discover(), [3]],
    ['an RSSI reading, which is no ATT request', ({ peripheral }) => peripheral.readRssi(), [3]],
  ])('restart their count only at a response: %s', async (_, call, expectedPositions) => {
    const fixture = createBufferedFixture();
    fixture.sendCommands(2);
    await call(fixture);
    fixture.sendCommands(2);
    await advanceTime(100);
    expect(fixture.flushPositions).toEqual(expectedPositions);
    await fixture.mode.read();
  });

  test('are never sent after their caller has timed out behind a flush', async () => {
    const { sendCommands, getRequests } = createBufferedFixture();
    const calls = sendCommands(4, { timeout: 50 });
    await advanceTime(1000);
    expect([calls[3].error, getRequests('write').length]).toMatchObject([{ code: 'timeout', maybeSent: false }, 3]);
  });

  test('are neither failed nor repeated by a failed flush, which the next write repeats', async () => {
    const flush = () => Promise.reject(new BleError('pairing-required', 'The read needs encryption'));
    const { sendCommands, flushPositions } = createBufferedFixture(flush);
    const calls = sendCommands(4);
    await advanceTime();
    expect([calls.map(({ status }) => status), flushPositions]).toEqual([Array(4).fill('ok'), [3, 4]]);
  });
});

describe('closing a link', () => {
  test.each([
    ['disconnect()', ({ peripheral }) => peripheral.disconnect()],
    ['close()', ({ central }) => central.close()],
    ['an unfinished request', ({ lines }) => lines.request('a', { timeout: 0, withResponse: false })],
  ])('flushes first on %s', async (_, closeLink) => {
    const fixture = createBufferedFixture();
    fixture.sendCommands(1);
    await advanceTime();
    trackPromise(closeLink(fixture));
    await advanceTime(99);
    expect([fixture.flushPositions.length, fixture.device.connected]).toEqual([1, true]);
    await advanceTime(10);
    expect(fixture.device.connected).toBe(false);
  });

  test('does not flush if the request in flight gets its response', async () => {
    const { peripheral, device, mode, sendCommands, flushPositions } = createBufferedFixture();
    device.delay('read', 100);
    sendCommands(1);
    trackPromise(mode.read());
    await advanceTime();
    trackPromise(peripheral.disconnect());
    await advanceTime(99);
    expect(device.connected).toBe(true);
    await advanceTime(1);
    expect([flushPositions, device.connected]).toEqual([[], false]);
  });

  test('disconnects within the timeout, and reports it, if the flush never settles', async () => {
    const { peripheral, device, errors, sendCommands } = createBufferedFixture(() => new Promise(() => {}));
    sendCommands(1);
    await advanceTime();
    const call = trackPromise(peripheral.disconnect());
    await advanceTime(9999);
    expect([call.status, device.connected, errors]).toMatchObject(['ok', false, [{ code: 'timeout' }]]);
  });

  test('flushes after the closing tasks', async () => {
    const { peripheral, flushPositions } = createBufferedFixture(async () => {});
    peripheral.onDisconnecting((gatt) => gatt.characteristic(testProfile.level).write(0, { withResponse: false }));
    await peripheral.connect();
    await peripheral.disconnect();
    expect(flushPositions).toEqual([1]);
  });
});
