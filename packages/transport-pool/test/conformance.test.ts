import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { EspHomeTransport } from 'blueproxy/esphome';
import { NobleTransport } from 'blueproxy/noble';
import { PoolTransport } from 'blueproxy/pool';
import { PROXY_CAPABILITIES } from '../../transport-esphome/test/harness/index.ts';
import { afterTest, createCentral, createProxyHarness, waitUntil } from '../../transport-esphome/test/fixtures.ts';
import { HciHarness } from '../../transport-noble/test/harness/index.ts';

/** Creates a pool of a proxy and noble. Each device exists in both harnesses with one address, and has a much higher RSSI at `nearer`. */
async function createMixedPool(nearer: 'proxy' | 'noble') {
  const proxyHarness = createProxyHarness({ advertisingIntervalMs: 10 });
  const hciHarness = new HciHarness();
  afterTest(() => hciHarness.close());
  const proxy = await proxyHarness.addProxy({ encrypted: true, rssi: nearer === 'proxy' ? -20 : -95 });
  const pool = new PoolTransport({
    proxy: new EspHomeTransport(proxy.options),
    noble: new NobleTransport({ noble: hciHarness.noble('stoprocent').noble }),
  });
  const addSharedDevice = async (server, advertisement) => {
    const hciDevice = await hciHarness.addDevice(server, advertisement);
    const proxyDevice = proxyHarness.addDevice(server, advertisement, { id: hciDevice.id });
    return {
      id: proxyDevice.id,
      dropLink: () => (proxyDevice.connected ? proxyDevice.dropLink() : hciDevice.dropLink()),
    };
  };
  return { pool, addSharedDevice };
}

describe.each(['proxy', 'noble'] as const)('a pool of a proxy and noble, with %s nearer', (nearer) => {
  const isNobleNearer = nearer === 'noble';

  test.each(conformanceCases({ ...PROXY_CAPABILITIES, rssi: isNobleNearer }))(
    '$name',
    async ({ name, run: assertConformance }) => {
      const { pool, addSharedDevice } = await createMixedPool(nearer);
      const addDevice = () => addSharedDevice(conformanceServer(), conformanceAdvertisement);
      const { id, dropLink } = await addDevice();
      // Only noble's links have an RSSI, and on a busy machine the other adapter may start first.
      if (/claims|signal strength/.test(name)) pool.pin(id, nearer);
      await assertConformance({ transport: pool, dropLink, addDevice });
    },
  );

  test('opens a lock', async () => {
    const { pool, addSharedDevice } = await createMixedPool(nearer);
    const changes: boolean[] = [];
    const server = new LockServer({ password: 'sesame', openFor: 50, onChange: (open) => changes.push(open) });
    const { id } = await addSharedDevice(server, { name: 'Door' });
    const central = createCentral(pool);
    await central.scan();
    await waitUntil(() => pool.radios.every(({ state }) => state === 'poweredOn'));
    const { closed } = await new LockProxy(central.peripheral(id), { password: 'sesame' }).open();
    await closed;
    expect(changes).toEqual([true, false]);
    expect(pool.radios.find(({ name }) => name === nearer)!.links).toEqual([id]);
  });
});
