// Runs random schedules of calls and faults against mock devices, and checks the library's invariants.
// For a long run: BLUEPROXY_SCHEDULES=100000 BLUEPROXY_SEED=7 npm test -- model
import * as fc from 'fast-check';
import { assertClose, assertFinalState, assertRecovery } from './invariants.ts';
import { Run } from './run.ts';
import { schedule } from './schedule.ts';
import { executeStep } from './steps.ts';

const numRuns = Number(process.env.BLUEPROXY_SCHEDULES ?? 1000);
const seed = Number(process.env.BLUEPROXY_SEED ?? 1);

/** The schedules must produce each of these, or their coverage is insufficient. */
const EXPECTED_OUTCOMES = [
  'ok',
  'timeout',
  'aborted',
  'disconnected',
  'refused',
  'closed',
  'connect-failed',
  'connection-limit',
  'adapter-off',
  'pairing-required',
  'sent again after pairing',
  'an early value',
  'a subscription ended by its task',
  'a stop command',
  'a logout command',
  'a flush',
  'a flush after onDisconnecting',
  'a table change between links',
  'a table change with Service Changed',
  'a table change with Service Changed from the platform',
  'a table change with ATT error 0x12',
  'a table change with a reboot',
];

const originalRandom = Math.random;

afterEach(() => {
  Math.random = originalRandom;
  jest.useRealTimers();
});

function initializeDevices(devices, { bonds, absentCount, latencyMs }) {
  for (const [index, device] of devices.entries()) {
    if (bonds !== 'none') device.paired = true;
    if (bonds === 'lost' && index === 0) device.paired = false;
    if (index < absentCount) device.inRange = false;
    for (const operation of ['read', 'write']) device.delay(operation, latencyMs);
  }
}

async function executeSchedule(parameters, outcomeCounts) {
  const { steps, omittedKinds, usedDeviceCount, shouldSkipRecovery } = parameters;
  jest.useFakeTimers();
  const run = new Run(parameters, outcomeCounts);
  const devices = run.fixtures.map(({ device }) => device);
  initializeDevices(devices, parameters);
  for (const step of steps.filter(({ kind }) => !omittedKinds.includes(kind))) {
    const result = executeStep(run, { ...step, deviceIndex: step.deviceIndex % usedDeviceCount });
    if (step.kind === 'wait' || step.kind === 'yield') await result;
    else result.catch((error) => run.violations.push(error));
  }
  if (!shouldSkipRecovery) await assertRecovery(run);
  await assertClose(run);
  assertFinalState(run);
}

test(
  `every invariant holds over ${numRuns} random schedules`,
  async () => {
    const outcomeCounts = {};
    // Backoff jitter would make a failing schedule irreproducible.
    Math.random = () => 0.5;
    const property = fc.property(schedule, (parameters) => executeSchedule(parameters, outcomeCounts));
    await fc.assert(property, { numRuns, seed, includeErrorInReport: true });
    expect(EXPECTED_OUTCOMES.filter((outcome) => !outcomeCounts[outcome])).toEqual([]);
  },
  Math.max(120_000, numRuns * 200),
);
