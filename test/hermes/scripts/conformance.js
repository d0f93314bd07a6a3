import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';

const capabilities = {
  scan: true,
  choose: false,
  known: true,
  mtu: true,
  rssi: true,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: false,
  powerState: true,
  twoDevices: true,
  includedServices: true,
  tableChanges: ['between-links', 'service-changed', 'out-of-sync'],
};

function createHarness() {
  const transport = new MockTransport();
  const addDevice = () => transport.add(conformanceServer(capabilities), conformanceAdvertisement);
  const device = addDevice();
  const setPowered = (isPowered) => transport.setState(isPowered ? 'poweredOn' : 'poweredOff');
  const changeTable = (layout, change) =>
    device.replace(conformanceServer({ layout }), { announce: change === 'between-links' ? 'none' : change });
  return { transport, addDevice, setPowered, changeTable, dropLink: () => device.dropLink() };
}

export const cases = Object.fromEntries(
  conformanceCases(capabilities).map(({ name, run }) => [name, () => run(createHarness())]),
);
