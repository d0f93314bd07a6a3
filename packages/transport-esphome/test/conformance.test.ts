import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { EspHomeTransport } from 'blueproxy/esphome';
import { PROXY_CAPABILITIES } from './harness/index.ts';
import { createCentral, createProxyHarness } from './fixtures.ts';

describe.each([
  ['old', false],
  ['new', true],
] as const)('one proxy with %s firmware (encrypted: %s)', (firmware, encrypted) => {
  const capabilities = { ...PROXY_CAPABILITIES, tableChanges: ['between-links', 'out-of-sync'] as const };

  test.each(conformanceCases(capabilities))('$name', async ({ run: assertConformance }) => {
    const harness = createProxyHarness({ advertisingIntervalMs: 20 });
    const addDevice = () => harness.addDevice(conformanceServer(), conformanceAdvertisement);
    const device = addDevice();
    const proxy = await harness.addProxy({ firmware, encrypted, messageDelayMs: firmware === 'old' ? 1 : 0 });
    await assertConformance({
      transport: new EspHomeTransport(proxy.options),
      dropLink: () => device.dropLink(),
      addDevice,
      changeTable: (layout, change) =>
        device.setServer(conformanceServer({ layout }), { reportsOutOfSync: change === 'out-of-sync' }),
    });
  });

  test.each(['bean', 'uart'] as const)('opens a lock over %s', async (link) => {
    const harness = createProxyHarness();
    const changes: boolean[] = [];
    const server = new LockServer({ password: 'sesame', link, openFor: 50, onChange: (open) => changes.push(open) });
    const device = harness.addDevice(server, { name: 'Door' }, { mtu: 23 });
    const central = createCentral(new EspHomeTransport((await harness.addProxy({ firmware, encrypted })).options));
    const { closed } = await new LockProxy(central.peripheral(device.id), { password: 'sesame' }).open();
    await closed;
    expect(changes).toEqual([true, false]);
  });
});
