// Tests BluezTransport against the real bluetoothd and kernel. The transport runs on the host, bridged to the guest's bus.
import { describeOnLinux } from '../../test-support/linux/index.ts';
import { defineAttributeTests, defineCacheTests } from './bluez/attributes.ts';
import { defineConformanceTests } from './bluez/conformance.ts';
import { defineLateWriteTests } from './bluez/late-writes.ts';
import { defineLinkTests, defineRecoveryTests } from './bluez/links.ts';
import { defineExplicitPairingTests, defineImplicitPairingTests } from './bluez/pairing.ts';
import { defineScanTests } from './bluez/scanning.ts';
import { defineSharingTests } from './bluez/sharing.ts';
import { TEST_TIMEOUT_MS, createTestFunctions } from './bluez/fixtures.ts';
import { defineTimeoutTests } from './bluez/timeouts.ts';

jest.setTimeout(TEST_TIMEOUT_MS);

describeOnLinux('BluezTransport on bluetoothd', { adapterCount: 5 }, (getLinux) => {
  const { testConcurrently, testSerially } = createTestFunctions(getLinux);
  beforeAll(() => getLinux().startDaemon());

  describe('concurrent tests', () => {
    defineTimeoutTests(testConcurrently);
    defineConformanceTests(testConcurrently, { isSerial: false });
    defineScanTests(testConcurrently);
    defineLinkTests(testConcurrently);
    defineSharingTests(testConcurrently);
    defineAttributeTests(testConcurrently);
    defineExplicitPairingTests(testConcurrently);
    defineRecoveryTests(testConcurrently, ['a link loss', 'the removal of its device', 'an adapter restart', 'rfkill']);
  });

  describe('serial tests', () => {
    defineConformanceTests(testSerially, { isSerial: true });
    defineImplicitPairingTests(testSerially);
    defineLateWriteTests(testSerially);
    defineCacheTests(testSerially);
    defineRecoveryTests(testSerially, ['a killed daemon', 'a stopped daemon', 'an unplugged adapter']);
  });
});
