import { getAttributeRequirements } from './attribute-cases.ts';
import type { CentralTestContext } from './central-context.ts';
import { getDiscoveryRequirements } from './discovery-cases.ts';
import { getLinkRequirements } from './link-cases.ts';
import { getNotificationRequirements } from './notification-cases.ts';
import { PairingTestContext, getPairingRequirements } from './pairing-cases.ts';
import { PeripheralTestContext, getPeripheralRequirements } from './peripheral-cases.ts';
import { getPlatformRequirements } from './platform-cases.ts';
import { getScanRequirements } from './scan-cases.ts';
import { TableChangeTestContext, getTableChangeRequirements } from './table-change-cases.ts';
import { type Requirement, TestContext } from './test-context.ts';
import type { Capabilities, ConformanceCase, PeripheralConformanceCase } from './types.ts';

export { conformanceServer } from './device.ts';
export { conformanceAdvertisement, conformanceProfile } from './profile.ts';
export type * from './types.ts';

/** The timeout of a whole case, as a multiple of the step timeout. Closing the transport gets one more step. */
const CASE_TIMEOUT_MULTIPLIER = 4;

async function runCase<Context extends TestContext | CentralTestContext>(
  context: Context,
  runTest: (context: Context) => Promise<void>,
  harness: { close?(): unknown },
): Promise<void> {
  try {
    const result = context.open().then(() => runTest(context));
    await context.withTimeout('The case', result, CASE_TIMEOUT_MULTIPLIER * context.stepTimeoutMs);
  } finally {
    context.cancelPolling();
    await context.withTimeout('Closing the transport', context.close()).finally(() => harness.close?.());
  }
}

function createCases<Harness extends { close?(): unknown }, Context extends TestContext | CentralTestContext>(
  requirements: Requirement<Context>[],
  ContextClass: new (harness: Harness) => Context,
): { name: string; run(harness: Harness): Promise<void> }[] {
  return requirements.map(([name, runTest]) => ({
    name,
    run: (harness) => runCase(new ContextClass(harness), runTest, harness),
  }));
}

/**
 * Lists the conformance cases of a `Transport`, for any test runner. Each case needs a new harness and real timers, and
 * ends within 75 s unless the harness sets a longer `patience`.
 * @param capabilities - The features that the transport declares, which select the cases.
 */
export function conformanceCases(capabilities: Capabilities): ConformanceCase[] {
  const requirements = [
    ...getLinkRequirements(capabilities),
    ...getScanRequirements(capabilities),
    ...getPlatformRequirements(capabilities),
    ...getDiscoveryRequirements(capabilities),
    ...getAttributeRequirements(capabilities),
    ...getNotificationRequirements(),
  ];
  return [
    ...createCases(requirements, TestContext),
    ...createCases(getTableChangeRequirements(capabilities), TableChangeTestContext),
    ...createCases(capabilities.pairing ? getPairingRequirements() : [], PairingTestContext),
  ];
}

/**
 * Lists the conformance cases of a `PeripheralTransport`. Each case serves the conformance device on that transport,
 * and tests it through the harness's central.
 */
export function peripheralConformanceCases(): PeripheralConformanceCase[] {
  return createCases(getPeripheralRequirements(), PeripheralTestContext);
}
