import { conformanceAdvertisement, conformanceServer } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';

/** The required members of `Capabilities`, as the mock supports them. */
export const basicCapabilities = {
  scan: true,
  choose: false,
  known: true,
  mtu: true,
  rssi: true,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: true,
  powerState: true,
};

export const mockCapabilities = {
  ...basicCapabilities,
  twoDevices: true,
  includedServices: true,
  pairing: true,
  tableChanges: ['between-links', 'service-changed', 'out-of-sync'] as const,
};

const PASSKEY = '042137';
const PAIRING_BY_IO_CAPABILITY = {
  display: { passkey: PASSKEY },
  keypad: { passkey: PASSKEY },
  compare: { compare: PASSKEY },
};

export function createMockHarness(mtu = 23) {
  const transport = new MockTransport();
  const server = conformanceServer(mockCapabilities);
  let device = transport.add(server, { ...conformanceAdvertisement, mtu });
  return {
    transport,
    device,
    dropLink: () => device.dropLink(),
    setPowered: (isPowered) => transport.setState(isPowered ? 'poweredOn' : 'poweredOff'),
    signalServicesChanged: () => device.replace(server),
    changeTable: (layout, change) =>
      device.replace(conformanceServer({ layout }), { announce: change === 'between-links' ? 'none' : change }),
    addDevice: () => transport.add(conformanceServer(), conformanceAdvertisement),
    pairing: {
      setIoCapability(ioCapability) {
        device.inRange = false;
        device = transport.add(server, {
          ...conformanceAdvertisement,
          mtu,
          pairing: PAIRING_BY_IO_CAPABILITY[ioCapability],
        });
      },
      getDisplayedPasskey: () => PASSKEY,
      enterPasskey: (passkey) => expect(passkey).toBe(PASSKEY),
      removeBond() {
        device.paired = false;
      },
      restartPlatform() {
        transport.setState('poweredOff');
        transport.setState('poweredOn');
      },
    },
  };
}
