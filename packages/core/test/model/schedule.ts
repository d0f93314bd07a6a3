// Generates random schedules: a configuration, and a list of calls and injected faults. steps.ts executes them.
import * as fc from 'fast-check';
import { LAYOUTS } from './oracle.ts';

export const DEVICE_COUNT = 3;
export const DISCONNECT_TASK_TIMEOUT_MS = 1000;
export const OPERATIONS = [
  'connect',
  'disconnect',
  'discover',
  'read',
  'write',
  'subscribe',
  'unsubscribe',
  'readRssi',
  'pair',
];

const deviceIndex = fc.nat(DEVICE_COUNT - 1);
const timeout = fc.constantFrom(0, 5, 40, 200, 1000, 20_000, 45_000);
const operation = fc.constantFrom(...OPERATIONS);
const step = (kind, fields = {}) =>
  fc.record({ kind: fc.constant(kind), deviceIndex, ...fields }, { noNullPrototype: true });
/** A step that calls the library. One call in ten has `connect: false`. */
const call = (kind, fields = {}) =>
  step(kind, { timeout, connect: fc.constantFrom(...Array(9).fill(undefined), false), ...fields });

const gattCall = fc.oneof(
  call('read', { registerIndex: fc.nat(1), cachePolicy: fc.constantFrom('never', 'never', 'always') }),
  call('write', { registerIndex: fc.nat(1), withResponse: fc.boolean(), latestOnly: fc.boolean() }),
  call('send', { paddingLength: fc.constantFrom(0, 30, 300) }),
  call('request', {
    paddingLength: fc.constantFrom(0, 0, 30),
    tagged: fc.boolean(),
    replyDelayMs: fc.constantFrom(0, 10, 100, 2000),
  }),
  call('subscribe', {
    isStream: fc.boolean(),
    /** The runs on which `onSubscribed` fails. If `undefined`, there is no `onSubscribed`. */
    startFailures: fc.constantFrom(undefined, undefined, 'never', 'second', 'all but the first', 'all but the first'),
    /** When `onUnsubscribing` writes its stop command. If `false`, there is no `onUnsubscribing`. */
    stopCommand: fc.constantFrom(false, false, 'immediately', 'after a read'),
  }),
  call('discover'),
);

const task = {
  calls: fc.array(gattCall, { maxLength: 3 }),
  /** With 'detach', the task returns without awaiting its calls. */
  outcome: fc.constantFrom('return', 'return', 'throw', 'hang', 'detach'),
};

const weighted = (weight, arbitrary) => ({ weight, arbitrary });

const anyStep = fc.oneof(
  weighted(14, gattCall),
  weighted(2, call('exclusive', task)),
  weighted(1, step('onConnect', task)),
  weighted(1, step('onDisconnecting', { withResponse: fc.boolean(), outcome: task.outcome })),
  weighted(1, call('connect', { keep: fc.boolean() })),
  weighted(1, call('disconnect')),
  weighted(1, fc.oneof(call('scan'), call('find'), call('watchRssi'), call('watchPresence'))),
  weighted(2, step('abort', { indexFromEnd: fc.nat(4) })),
  weighted(1, step('unsubscribe', { indexFromEnd: fc.nat(2) })),
  weighted(5, step('notify')),
  weighted(3, step('delay', { operation, delayMs: fc.constantFrom(0, 3, 30, 30, 500, Infinity) })),
  weighted(2, step('fail', { operation, applied: fc.boolean(), isAttError: fc.boolean() })),
  weighted(2, step('loseLink')),
  weighted(1, step('setRange', { inRange: fc.boolean() })),
  weighted(
    1,
    step('restartAdapter', { state: fc.constantFrom('poweredOff', 'unknown'), delayMs: fc.constantFrom(0, 20, 3000) }),
  ),
  weighted(
    2,
    step('changeServices', {
      layout: fc.constantFrom(...Object.keys(LAYOUTS)),
      /** What reveals the change to a connected client. Without a link, nothing does. */
      evidence: fc.constantFrom('Service Changed', 'Service Changed from the platform', 'ATT error 0x12', 'a reboot'),
    }),
  ),
  // The device's next `linkCount` links are each lost after `delayMs`.
  weighted(1, step('flap', { delayMs: fc.constantFrom(0, 0, 5, 100), linkCount: fc.constantFrom(1, 3, 8) })),
  weighted(1, step('enableEarlyValues')),
  weighted(1, step('failTransiently', { times: fc.constantFrom(1, 5) })),
  weighted(1, fc.oneof(call('pair'), call('unpair'), step('removeBond'))),
  weighted(6, step('wait', { delayMs: fc.constantFrom(0, 1, 10, 30, 300, 11_000) })),
  // Runs only a few microtasks, so that the next step interrupts an operation of the library.
  weighted(6, step('yield', { microtaskCount: fc.integer({ min: 1, max: 60 }) })),
);

const OMITTABLE_KINDS = [
  'read', 'write', 'send', 'subscribe', 'discover', 'exclusive', 'onConnect', 'disconnect', 'abort', 'delay', 'fail',
  'loseLink', 'setRange', 'restartAdapter', 'changeServices', 'flap', 'enableEarlyValues', 'failTransiently', 'pair',
  'unpair', 'removeBond', 'onDisconnecting',
]; // prettier-ignore

export const schedule = fc.record({
  centralOptions: fc.record(
    {
      maxConnections: fc.constantFrom(undefined, undefined, 1, 2),
      idleTimeout: fc.constantFrom(undefined, undefined, 0, 50),
      reconnect: fc.constantFrom(undefined, undefined, undefined, false),
    },
    { noNullPrototype: true },
  ),
  /** Most schedules use only one or two devices, on which steps are more likely to interact. */
  usedDeviceCount: fc.integer({ min: 1, max: DEVICE_COUNT }),
  /** Each schedule omits some kinds of step, so that the remaining kinds interact more often. */
  omittedKinds: fc.subarray(OMITTABLE_KINDS),
  /** The initial latency of reads and writes. */
  latencyMs: fc.constantFrom(0, 3, 30),
  steps: fc.array(anyStep, { minLength: 1, maxLength: 80, size: 'max' }),
  /** The number of devices that are initially out of range. */
  absentCount: fc.constantFrom(0, 0, 0, 1, 2),
  /** If set, `register1` requires a bond, which is created on demand. The user takes this long to enter the passkey. */
  passkeyDelayMs: fc.constantFrom(undefined, undefined, 0, 30, 600),
  /** If set, links declare flow control, and a flush takes this long. */
  flushDelayMs: fc.constantFrom(undefined, 0, 20, 300),
  /** The initial bonds. With 'lost', all devices are bonded, but the first has lost its keys. */
  bonds: fc.constantFrom('none', 'none', 'none', 'none', 'none', 'intact', 'intact', 'lost'),
  /** Whether the central is closed with the faults still in place. */
  shouldSkipRecovery: fc.boolean(),
});
