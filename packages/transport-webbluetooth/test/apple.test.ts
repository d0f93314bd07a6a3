import { AttError, defineCharacteristic, framings, uuid } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { WebBluetoothTransport } from 'blueproxy/webbluetooth';
import {
  createCentral,
  collectStream,
  testProfile,
  createTestServer,
  advanceTime,
  useFakeTimers,
  trackPromise,
} from '../../core/test/fixtures.ts';
import { createAppleBluetooth } from './harness/apple-browser.ts';

useFakeTimers();
afterEach(() => {
  jest.restoreAllMocks();
  delete globalThis.navigator;
});

async function createFixture(system, handlers = {}, options = {}) {
  Object.defineProperty(globalThis, 'navigator', {
    value: { userAgent: `Mozilla/5.0 (${system})` },
    configurable: true,
  });
  const mockTransport = new MockTransport();
  const server = createTestServer(handlers);
  const device = mockTransport.add(server);
  const central = createCentral(
    new WebBluetoothTransport({ bluetooth: createAppleBluetooth(mockTransport, device.id, options) }),
  );
  const peripheral = await central.find({ services: ['fff0'] });
  return { central, server, device, peripheral, ...peripheral.profile(testProfile) };
}

describe('in a browser like Bluefy', () => {
  test.each([false, true])('finds short upper-case UUIDs (old version: %s)', async (isOld) => {
    jest.spyOn(AbortSignal, 'any').mockImplementation(() => {
      throw new TypeError('AbortSignal.any is not a function');
    });
    const { level, battery, server, peripheral, central } = await createFixture('iPhone', {}, { isOld });
    await level.write(5);
    const { values } = collectStream(await level.notifications());
    await server.update('level', 6);
    expect([await level.read(), await battery.read(), values]).toEqual([6, 87, [6]]);
    const [first] = await peripheral.discover();
    expect([first.uuid, first.characteristics[0]]).toEqual([
      uuid('fff0'),
      expect.objectContaining({ uuid: uuid('fff1'), descriptors: isOld ? [] : [uuid('2902')] }),
    ]);
    expect(await central.find({ id: '8D5C1A60-3B7E-4F21-9C44-0E6A7B2D91F3' })).toBe(peripheral);
  });

  test.each([
    [{ service: 'aaa0' }, 'service-not-found'],
    [{ uuid: 'aaa1' }, 'characteristic-not-found'],
  ])('%j fails with %s, although the browser throws a plain number', async (change, code) => {
    const { peripheral } = await createFixture('iPhone');
    const missing = peripheral.characteristic(defineCharacteristic({ ...testProfile.level, ...change }));
    await expect(missing.read()).rejects.toMatchObject({ code });
  });
});

describe('in Chrome on macOS', () => {
  test.each([
    ['Macintosh', 300],
    // Writes are not rate-limited on Windows, which shows that the fake does drop packets.
    ['Windows NT', 0],
  ])('when a page on %s sends 300 packets and disconnects, %i arrive', async (system, count) => {
    const arrived = [];
    const { peripheral } = await createFixture(system, { rx: { write: (bytes) => arrived.push(...bytes) } });
    const bytes = Uint8Array.from({ length: 6000 }, (_, index) => index % 251);
    const channel = peripheral.channel({ write: testProfile.rx, framing: framings.raw, withResponse: false });
    const sent = trackPromise(channel.send(bytes).then(() => peripheral.disconnect()));
    await advanceTime(3200);
    expect([sent.status, arrived]).toEqual(['ok', [...bytes.subarray(0, count * 20)]]);
  });

  test('an error response without a reason suggests that pairing may be required', async () => {
    const { level } = await createFixture('Macintosh', { level: { read: () => Promise.reject(new AttError(0x05)) } });
    const read = trackPromise(level.read());
    await advanceTime(500);
    expect(read.error).toMatchObject({ code: 'refused', message: expect.stringContaining('may require pairing') });
  });
});
