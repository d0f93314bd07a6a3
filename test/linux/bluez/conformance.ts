import { GattServer, defineCharacteristic } from 'blueproxy';
import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { STEP_TIMEOUT_MS } from './fixtures.ts';

const BLUEZ_CAPABILITIES = {
  scan: true,
  choose: false,
  known: true,
  mtu: true,
  rssi: false,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: true,
  powerState: true,
  twoDevices: true,
  includedServices: true,
  pairing: true,
  tableChanges: ['between-links', 'service-changed', 'out-of-sync'],
};

const extra = defineCharacteristic({ service: 'ffa0', uuid: 'ffa1', properties: ['read'] });

/** A device that assigns handles in table order, and announces a change only as the case requests. */
async function createTableChangeHarness(fixture) {
  const device = await fixture.addDevice(conformanceServer({ layout: 'initial' }), conformanceAdvertisement, {
    stack: 'plain',
  });
  async function changeTable(layout, change) {
    await device.manager.serve([conformanceServer({ layout })]);
    if (change === 'service-changed') device.signalServicesChanged();
    if (change === 'out-of-sync') device.markOutOfSync();
  }
  return { transport: fixture.createTransport(), patience: STEP_TIMEOUT_MS, changeTable };
}

async function createHarness(fixture, name) {
  if (name.includes('after a table change')) return createTableChangeHarness(fixture);
  const { linux, environment } = fixture;
  const server = conformanceServer({ includedServices: true });
  // Only BondingDevice has include declarations in its attribute table, where bluetoothd looks for them.
  const device = name.includes('included service')
    ? await fixture.addBondingDevice('refuse', server)
    : await fixture.addDevice(server, conformanceAdvertisement);
  let bonding;
  return {
    transport: fixture.createTransport(),
    patience: STEP_TIMEOUT_MS,
    dropLink: () => device.dropLink(),
    setPowered: (on) => linux.setPowered(on, environment.name),
    // bluetoothd emits no signal for an indication that changes nothing.
    signalServicesChanged: () => device.manager.serve([server, new GattServer({ extra }, {})]),
    addDevice: () => fixture.addDevice(conformanceServer({ includedServices: true }), conformanceAdvertisement),
    pairing: {
      async setIoCapability(pairingMode) {
        await device.manager.close();
        bonding = await fixture.addBondingDevice(pairingMode);
      },
      getDisplayedPasskey: () => bonding.getDisplayedPasskey(),
      enterPasskey: (passkey) => bonding.enterPasskey(passkey),
      removeBond: () => bonding.removeBond(),
      restartPlatform: () => linux.stopDaemon().then(() => linux.startDaemon()),
    },
  };
}

const needsExclusiveDaemon = ({ name }) => /^pairs.*(restart|needs it)/.test(name);
/**
 * This case fails intermittently, so it runs alone and is retried. After its repeated link losses the device is sometimes
 * not discovered again. A race with the kernel's own reconnection is suspected, but not confirmed.
 */
const isIntermittent = ({ name }) => name.startsWith('reports a stale bond');
const mustRunSerially = (testCase) => needsExclusiveDaemon(testCase) || isIntermittent(testCase);
const cases = conformanceCases(BLUEZ_CAPABILITIES);

export function defineConformanceTests(defineTest, { isSerial }) {
  for (const { name, run } of cases.filter((testCase) => mustRunSerially(testCase) === isSerial)) {
    defineTest(
      `conformance: ${name}`,
      async (fixture) => run(await createHarness(fixture, name)),
      isIntermittent({ name }) ? 4 : 1,
    );
  }
}
