// Attribute tables that change, between links and during one. conformance.test.ts has further layouts.
import { GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE } from '../src/wire/messages.ts';
import { FIRMWARES, type ProxyOptions } from './harness/index.ts';
import { createCentral, createProxyHarness, getRejection } from './fixtures.ts';

const defineControl = (service: number, uuid: number) =>
  defineCharacteristic({
    service,
    uuid,
    properties: ['read', 'write', 'writeWithoutResponse', 'notify'],
    codec: codecs.uint8,
  });
const DEFINITIONS = {
  setpoint: defineControl(0xfff0, 0xfff1),
  factoryReset: defineControl(0xfff0, 0xfff2),
  otherServiceSetpoint: defineControl(0xffe0, 0xfff1),
};

afterEach(() => jest.restoreAllMocks());

function advanceMonotonicClock(durationMs: number) {
  const getRealTime = performance.now.bind(performance);
  jest.spyOn(performance, 'now').mockImplementation(() => getRealTime() + durationMs);
}

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  /** Opens a link to a device with the characteristics `names`, and reads its setpoint. */
  async function createFixture(names: string[], options: ProxyOptions = {}) {
    /** The name of the characteristic that each request has reached. */
    const accessedNames: string[] = [];
    function createServer(orderedNames: string[]) {
      const mapNames = (createValue) => Object.fromEntries(orderedNames.map((name) => [name, createValue(name)]));
      return new GattServer(
        mapNames((name) => DEFINITIONS[name]),
        mapNames((name) => {
          const recordAccess = () => accessedNames.push(name);
          return { read: recordAccess, write: () => void recordAccess(), subscribed: (on) => on && recordAccess() };
        }),
      );
    }
    const harness = createProxyHarness({ advertisingIntervalMs: 20 });
    const device = harness.addDevice(createServer(names));
    const proxy = await harness.addProxy({ firmware, messageDelayMs: 0, ...options });
    const peripheral = createCentral(new EspHomeTransport(proxy.options)).peripheral(device.id);
    const setpoint = peripheral.characteristic(DEFINITIONS.setpoint);
    await setpoint.read();
    accessedNames.length = 0;
    const reverseTable = () => device.setServer(createServer(names.toReversed()));
    return { proxy, peripheral, setpoint, accessedNames, reverseTable };
  }

  test.each([true, false])(
    'a write reaches its characteristic after two handles were swapped between links (cache_services: %s)',
    async (cachesServices) => {
      const fixture = await createFixture(['setpoint', 'factoryReset'], { cachesServices });
      await fixture.peripheral.disconnect();
      fixture.reverseTable();
      await fixture.setpoint.write(21);
      expect(fixture.accessedNames).toEqual(['setpoint']);
    },
  );

  test('a write is not sent with a stale handle if the proxy fails to clear its cache', async () => {
    const fixture = await createFixture(['setpoint', 'factoryReset'], { canClearCache: false });
    await fixture.peripheral.disconnect();
    fixture.reverseTable();
    expect(await getRejection(fixture.setpoint.write(21))).toMatchObject({ code: 'disconnected' });
    expect(fixture.accessedNames).toEqual([]);
  });

  describe.each(['factoryReset', 'otherServiceSetpoint'])('after an unreported swap with %s during a link', (name) => {
    test.each([
      ['read', (setpoint) => setpoint.read()],
      ['write', (setpoint) => setpoint.write(21)],
      ['write without response', (setpoint) => setpoint.write(21, { withResponse: false })],
      ['subscription', (setpoint) => setpoint.subscribe(() => {})],
    ])('a %s reaches only its own characteristic, on a new link', async (_, startCall) => {
      const { peripheral, setpoint, accessedNames, reverseTable } = await createFixture(['setpoint', name]);
      reverseTable();
      advanceMonotonicClock(1000);
      await startCall(setpoint).catch(() => startCall(setpoint));
      await peripheral.disconnect();
      expect(accessedNames).toEqual(['setpoint']);
    });
  });

  test('consecutive requests share one verification of the declaration', async () => {
    const { proxy, setpoint } = await createFixture(['setpoint', 'factoryReset']);
    jest.spyOn(performance, 'now').mockReturnValue(performance.now() + 1000);
    proxy.receivedRequests.length = 0;
    for (const value of [1, 2, 3]) await setpoint.write(value);
    const { readRequest, writeRequest } = MESSAGE;
    expect(proxy.receivedRequests.map(({ id }) => id)).toEqual([readRequest, writeRequest, writeRequest, writeRequest]);
  });
});
