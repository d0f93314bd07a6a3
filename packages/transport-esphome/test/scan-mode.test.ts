// Proxies that scan passively, and so receive no scan responses.
import { EspHomeTransport } from 'blueproxy/esphome';
import { PoolTransport } from 'blueproxy/pool';
import { MESSAGE } from '../src/wire/messages.ts';
import type { ProxyOptions } from './harness/index.ts';
import { createBatteryServer, createCentral, createProxyHarness, getRejection, waitUntil } from './fixtures.ts';

/** Too long for the advertisement, so it is in the scan response. */
const NAME = 'A thermometer in the attic 01';

async function createFixture(options: ProxyOptions, wrapTransport = (transport) => transport) {
  const harness = createProxyHarness({ advertisingIntervalMs: 20 });
  const device = harness.addDevice(createBatteryServer(1), { name: NAME });
  const proxy = await harness.addProxy(options);
  const transport = new EspHomeTransport(proxy.options);
  const central = createCentral(wrapTransport(transport));
  await central.waitUntilReady();
  return { device, proxy, transport, central };
}

test('switches a passive proxy to active scanning, and restores the mode at close', async () => {
  const { device, proxy, central } = await createFixture({ scanMode: 'passive' });
  expect((await central.find({ name: NAME })).id).toBe(device.id);
  expect((await getRejection(central.find({ name: 'Nobody' }, { timeout: 50 }))).hint).toBeUndefined();
  await central.close();
  expect(proxy.scanMode).toBe('passive');
});

test('restores the mode that an earlier connection to the proxy has changed', async () => {
  const { proxy, transport, central } = await createFixture({ scanMode: 'passive' });
  await central.find({ name: NAME });
  for (const client of proxy.clients) client.close();
  await waitUntil(() => proxy.acceptedSocketCount === 2 && transport.slots);
  await central.close();
  expect(proxy.scanMode).toBe('passive');
});

test('does not set the mode of an active proxy', async () => {
  const { proxy, central } = await createFixture({});
  await central.find({ name: NAME });
  await central.close();
  expect(proxy.receivedRequests.map(({ id }) => id)).not.toContain(MESSAGE.scanModeRequest);
});

describe.each([
  ['alone', undefined],
  ['in a pool', (hall) => new PoolTransport({ hall })],
])('a proxy that cannot change its mode, %s', (_, wrapTransport) => {
  test.each([
    ['old', 'may be scanning passively'],
    ['new', 'is scanning passively'],
  ] as const)("is named in find's error on %s firmware", async (firmware, hint) => {
    const { central } = await createFixture({ firmware, scanMode: 'passive', canSetScanMode: false }, wrapTransport);
    expect(await getRejection(central.find({ name: NAME }, { timeout: 200 }))).toMatchObject({
      code: 'peripheral-not-found',
      hint: expect.stringContaining(hint),
    });
  });
});
