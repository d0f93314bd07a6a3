// The cases that each of the three transports must pass, on Android and on iOS.
import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { Phone } from '../../../../test-support/hermes/fakes/phone.ts';
import { wrapCases } from '../assertions.js';
import { assertCleanShutdown, runWithFixture } from './fixtures.js';
import { getLinkCases } from './links.js';
import { getPairingCases } from './pairing.js';
import { getPermissionCases } from './permissions.js';
import { getRequestCases } from './requests.js';
import { getScanCases } from './scans.js';

function getConformanceCases(library, system) {
  const hasAttCodes = library.name !== 'capacitor';
  const capabilities = {
    scan: true,
    choose: false,
    known: true,
    mtu: true,
    rssi: true,
    attCodes: hasAttCodes,
    repeatedCharacteristics: library.name === 'plx',
    repeatedServices: library.name === 'plx',
    servicesChanged: false,
    powerState: true,
    twoDevices: true,
    // iOS cannot refresh its cache, and no library reports Service Changed.
    tableChanges: [...(system === 'android' ? ['between-links'] : []), ...(hasAttCodes ? ['out-of-sync'] : [])],
  };
  const runWithHarness = async (run) => {
    const phone = new Phone(system);
    library.installFake(phone);
    const addDevice = () => phone.mockTransport.add(conformanceServer(), { ...conformanceAdvertisement, mtu: 247 });
    const device = addDevice();
    await run({
      addDevice,
      changeTable: (layout, change) =>
        device.replace(conformanceServer({ layout }), { announce: change === 'between-links' ? 'none' : change }),
      dropLink: () => device.dropLink(),
      setPowered: (isPowered) => phone.setPowered(isPowered),
      transport: library.createTransport(),
    });
    await assertCleanShutdown(library, phone, [device]);
  };
  const entries = conformanceCases(capabilities).map(({ name, run }) => [`conformance: ${name}`, run]);
  return wrapCases(Object.fromEntries(entries), runWithHarness);
}

/**
 * Returns the cases for one library on one system, by name. `library` has a `name`, `installFake(phone)`,
 * `createTransport(options)` and `countListeners()`.
 */
export function getTransportCases(library, system) {
  // Each group lists [isApplicable, name, run], and tests `target` for its library and system, as in `target.android`.
  const target = { [library.name]: true, [system]: true };
  const groups = [getScanCases, getPermissionCases, getLinkCases, getRequestCases, getPairingCases];
  const applicableCases = groups.flatMap((getCases) => getCases(target)).filter(([isApplicable]) => isApplicable);
  const phoneCases = Object.fromEntries(applicableCases.map(([, name, run]) => [name, run]));
  return {
    ...getConformanceCases(library, system),
    ...wrapCases(phoneCases, (run) => runWithFixture(library, system, run)),
  };
}
