import { PeripheralManagerProxy } from 'blueproxy';
import {
  type Capabilities,
  conformanceAdvertisement,
  conformanceCases,
  conformanceServer,
  peripheralConformanceCases,
} from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';
import { BlenoTransport, NobleTransport } from 'blueproxy/noble';
import { FORKS } from './harness/index.ts';
import { createNativeNoble } from './harness/fake-native-binding.ts';
import { afterTest, createHciHarness } from './fixtures.ts';

const HCI_CAPABILITIES: Capabilities = {
  scan: true,
  choose: false,
  known: false,
  mtu: true,
  rssi: true,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: true,
  powerState: true,
  twoDevices: true,
};

const forkAndSocketCases = FORKS.flatMap((fork) => [false, true].map((kernelSocket) => [fork, kernelSocket] as const));

describe.each(forkAndSocketCases)('@%s/noble, to a device on ble-host (kernelSocket: %s)', (fork, kernelSocket) => {
  test.each(conformanceCases({ ...HCI_CAPABILITIES, includedServices: true }))(
    '$name',
    async ({ run: assertConformance }) => {
      const harness = createHciHarness();
      const device = await harness.addDevice(conformanceServer({ includedServices: true }), conformanceAdvertisement);
      const { noble, adapter } = harness.noble(fork, { kernelSocket });
      await assertConformance({
        transport: new NobleTransport({ noble }),
        dropLink: () => device.dropLink(),
        setPowered: (isPowered) => adapter.setPowered(isPowered),
        signalServicesChanged: () => device.signalServicesChanged(),
        addDevice: () => harness.addDevice(conformanceServer(), conformanceAdvertisement),
      });
    },
  );
});

const forkAndMtuCases = FORKS.flatMap((fork) => [23, 247].map((mtu) => [fork, mtu] as const));

describe.each(forkAndMtuCases)('@%s/noble, to a device whose table changes (MTU %d)', (fork, mtu) => {
  const otherNames = conformanceCases(HCI_CAPABILITIES).map(({ name }) => name);
  const cases = conformanceCases({
    ...HCI_CAPABILITIES,
    tableChanges: ['between-links', 'service-changed', 'out-of-sync'],
  }).filter(({ name }) => !otherNames.includes(name));

  test.each(cases)('$name', async ({ run: assertConformance }) => {
    const harness = createHciHarness();
    const device = await harness.attDevice(conformanceServer(), conformanceAdvertisement, { mtu });
    await assertConformance({
      transport: new NobleTransport({ noble: harness.noble(fork).noble }),
      dropLink: () => device.dropLink(),
      async changeTable(layout, change) {
        await device.manager.serve([conformanceServer({ layout })]);
        if (change === 'service-changed') device.signalServicesChanged();
        if (change === 'out-of-sync') device.markOutOfSync();
      },
    });
  });
});

describe('@stoprocent/noble, to a device on BlenoTransport', () => {
  test.each(conformanceCases({ ...HCI_CAPABILITIES, servicesChanged: false }))(
    '$name',
    async ({ run: assertConformance }) => {
      const harness = createHciHarness();
      const remote = harness.bleno();
      const manager = new PeripheralManagerProxy(new BlenoTransport({ bleno: remote.bleno }));
      afterTest(() => manager.close());
      await manager.serve([conformanceServer()]);
      await manager.startAdvertising(conformanceAdvertisement);
      const { noble, adapter } = harness.noble('stoprocent');
      await assertConformance({
        transport: new NobleTransport({ noble }),
        dropLink: () => remote.adapter.dropLinks(),
        setPowered: (isPowered) => adapter.setPowered(isPowered),
        addDevice: () => harness.addDevice(conformanceServer(), conformanceAdvertisement),
      });
    },
  );
});

describe('BlenoTransport, to @stoprocent/noble', () => {
  test.each(peripheralConformanceCases())('$name', async ({ run: assertConformance }) => {
    const harness = createHciHarness();
    await assertConformance({
      transport: new BlenoTransport({ bleno: harness.bleno().bleno }),
      central: new NobleTransport({ noble: harness.noble('stoprocent').noble }),
    });
  });
});

// Each skipped case is a limitation of the native binding, and is listed in docs/noble.md.
const ERROR_RESPONSE_CASE = 'rejects reads and writes that get an error response';
const SUBSCRIPTION_ERROR_CASE = 'rejects a subscription that gets an error response';
const SERVICE_DATA_CASE = 'reports manufacturer data and service data';

describe.each([
  ['macOS', 'stoprocent', []],
  ['Windows', 'stoprocent', [ERROR_RESPONSE_CASE, SUBSCRIPTION_ERROR_CASE]],
  ['Windows', 'abandonware', [ERROR_RESPONSE_CASE, SUBSCRIPTION_ERROR_CASE, SERVICE_DATA_CASE]],
] as const)('a fake %s binding of @%s/noble', (system, fork, skippedCases) => {
  const cases = conformanceCases({
    ...HCI_CAPABILITIES,
    mtu: fork === 'stoprocent',
    rssi: system === 'macOS',
    attCodes: false,
    repeatedCharacteristics: false,
    repeatedServices: false,
    servicesChanged: false,
  });

  const supportedCases = cases.filter(({ name }) => !skippedCases.some((prefix) => name.startsWith(prefix)));

  test.each(supportedCases)('$name', async ({ run: assertConformance }) => {
    jest.spyOn(console, 'warn').mockImplementation(); // @stoprocent/noble warns about devices that it removes in a restart.
    const os = new MockTransport();
    const device = os.add(conformanceServer(), { ...conformanceAdvertisement, id: 'c0ffee000001', mtu: 185 });
    await assertConformance({
      transport: new NobleTransport({ noble: createNativeNoble(system, fork, os), allowUnconfirmedWrites: true }),
      dropLink: () => device.dropLink(),
      setPowered: (isPowered) => os.setState(isPowered ? 'poweredOn' : 'poweredOff'),
      addDevice: () => os.add(conformanceServer(), { ...conformanceAdvertisement, id: 'c0ffee000002', mtu: 185 }),
    });
  });
});
