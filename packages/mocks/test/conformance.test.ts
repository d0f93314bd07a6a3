import { conformanceCases, peripheralConformanceCases } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';
import { mockCapabilities, createMockHarness } from './conformance-harness.ts';

describe.each([23, 247])('MockTransport at MTU %i', (mtu) => {
  test.each(conformanceCases(mockCapabilities))('$name', ({ run: assertConforms }) =>
    assertConforms(createMockHarness(mtu)),
  );
});

describe("MockTransport's peripheral role", () => {
  test.each(peripheralConformanceCases())('$name', ({ run: assertConforms }) => {
    const central = new MockTransport();
    return assertConforms({ transport: central.peripheralTransport(), central });
  });
});
