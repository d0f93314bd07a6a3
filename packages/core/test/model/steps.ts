import assert from 'node:assert/strict';
import { AttError, BleError } from 'blueproxy';
import { startGattCall } from './gatt-calls.ts';
import { TASK_ERROR } from './run.ts';
import { DISCONNECT_TASK_TIMEOUT_MS } from './schedule.ts';

/** An `onConnect` task runs only this often. Otherwise one that closes the link would run indefinitely. */
const MAX_ON_CONNECT_RUN_COUNT = 3;

function createTask(run, { calls, deviceIndex, outcome }) {
  return async (gatt) => {
    for (const call of calls) {
      const result = startGattCall(run, gatt, { ...call, deviceIndex });
      if (outcome !== 'detach') await result;
    }
    if (outcome === 'throw') throw TASK_ERROR;
    if (outcome === 'hang') await new Promise(() => {});
  };
}

/** Registers at most one `onDisconnecting` task for each device, which writes a logout command. */
function registerDisconnectTask(run, fixture, { deviceIndex, withResponse, outcome }) {
  if (fixture.hasDisconnectTask) return;
  fixture.hasDisconnectTask = true;
  const write = { kind: 'write', registerIndex: 0, withResponse, timeout: 20_000, isLogoutCommand: true };
  const task = async (gatt) => {
    const { linkMonitor } = fixture;
    run.countOutcome('a logout command');
    if (!linkMonitor.isOpen) run.reportViolation('onDisconnecting ran without a link');
    if (linkMonitor.hasRunDisconnectTask) run.reportViolation('onDisconnecting ran twice on one link');
    linkMonitor.hasRunDisconnectTask = true;
    await createTask(run, { calls: [write], deviceIndex, outcome })(gatt);
  };
  fixture.peripheral.onDisconnecting(task, { timeout: DISCONNECT_TASK_TIMEOUT_MS });
}

/** Calls `disconnect`, and checks that the `onDisconnecting` task runs if the link was ready and is not lost. */
function disconnectDevice(run, fixture, step) {
  const { peripheral, linkMonitor } = fixture;
  if (fixture.hasDisconnectTask && peripheral.state === 'connected') {
    run.finalChecks.push(() => {
      const isExcused = linkMonitor.isLost || run.mayHaveForcedClose();
      assert.ok(linkMonitor.hasRunDisconnectTask || isExcused, 'onDisconnecting did not run');
    });
  }
  for (const subscriber of run.getSubscribers(fixture)) subscriber.hasEnded = true;
  void run.trackCall(step, (options) => peripheral.disconnect(options));
}

/** Moves the device's handles. No client can detect an unannounced change during a link, so a reboot follows that. */
function changeServices(run, fixture, { layout, evidence }) {
  const { device, oracle } = fixture;
  const server = oracle.recreateServer(layout);
  run.countOutcome(device.connected ? `a table change with ${evidence}` : 'a table change between links');
  switch (evidence) {
    case 'Service Changed':
      // The mock rejects the old handles from now on.
      fixture.isChangeUnaware = false;
      return device.replace(server);
    case 'Service Changed from the platform':
      // The old handles stay usable, and address other attributes.
      device.replace(server, { announce: 'none' });
      if (device.connected) fixture.linkEvents.servicesChanged();
      return;
    case 'ATT error 0x12':
      if (device.connected) run.markChangeUnaware(fixture);
      return device.replace(server, { announce: 'out-of-sync' });
    default:
      device.replace(server, { announce: 'none' });
      return device.reboot();
  }
}

/** Executes one step of a schedule. Only 'wait' and 'yield' take time; a call is started and left pending. */
export async function executeStep(run, step) {
  const fixture = run.fixtures[step.deviceIndex];
  const { device, peripheral } = fixture;
  const { central, transport } = run;
  const startCall = (start, checkValue?) => {
    void run.trackCall(step, start, checkValue);
  };
  const startStream = (openStream) => startCall(openStream, (stream) => void run.consumeStream(stream));

  switch (step.kind) {
    case 'exclusive':
      return startCall((options) => peripheral.exclusive(createTask(run, step), options));
    case 'onConnect': {
      let runCount = 0;
      const task = async (gatt) => runCount++ < MAX_ON_CONNECT_RUN_COUNT && createTask(run, step)(gatt);
      run.cleanups.push(peripheral.onConnect(task));
      return;
    }
    case 'onDisconnecting':
      return registerDisconnectTask(run, fixture, step);
    case 'connect':
      return startCall(
        (options) => peripheral.connect({ ...options, keep: step.keep }),
        () => {
          fixture.isKeptOpen ||= step.keep;
        },
      );
    case 'pair':
      return startCall((options) => peripheral.pair(options));
    case 'unpair':
      // `unpair` disconnects as soon as the adapter is ready, unless it times out or is aborted first.
      fixture.mayBeUnpaired = true;
      return startCall((options) => peripheral.unpair(options));
    case 'removeBond':
      device.paired &&= false;
      return;
    case 'flap':
      fixture.flap = { ...step };
      return;
    case 'enableEarlyValues':
      fixture.sendsEarlyValues = true;
      return;
    case 'failTransiently':
      run.cleanups.push(device.fail('connect', new BleError('connect-failed', '133', { transient: true }), step));
      return;
    case 'disconnect':
      return disconnectDevice(run, fixture, step);
    case 'scan':
      return startStream((options) => central.scan({}, { ...options, duration: 500 }));
    case 'find':
      return startCall(
        (options) => central.find({ id: device.id }, options),
        (found) => assert.equal(found, peripheral),
      );
    case 'watchRssi':
      fixture.isKeptOpen = true;
      return startStream((options) => peripheral.watchRssi({ ...options, interval: 9000 }));
    case 'watchPresence': {
      const callIndex = run.calls.length;
      run.cleanups.push(() => run.calls[callIndex].controller.abort());
      return startStream((options) => peripheral.watchPresence(options));
    }
    case 'abort':
      return run.calls.at(-1 - step.indexFromEnd)?.controller.abort();
    case 'unsubscribe': {
      const subscriber = run.subscribers.at(-1 - step.indexFromEnd);
      if (!subscriber?.subscription) return;
      subscriber.hasEnded = true;
      subscriber.wasUnsubscribed = true;
      void run.trackCall({ ...step, timeout: 10_000 }, () => subscriber.subscription.unsubscribe());
      return;
    }
    case 'notify':
      void run.notifyCounter(fixture);
      return;
    case 'delay':
      return device.delay(step.operation, step.delayMs);
    case 'fail': {
      // A device that sends an error response has not applied the request.
      const error = step.isAttError && !step.applied ? new AttError(0x80) : new Error('fault');
      run.cleanups.push(device.fail(step.operation, error, step));
      return;
    }
    case 'loseLink':
      return device.dropLink();
    case 'setRange':
      device.inRange = step.inRange;
      return;
    case 'restartAdapter': {
      transport.setState(step.state);
      const timer = setTimeout(() => transport.setState('poweredOn'), step.delayMs);
      run.cleanups.push(() => clearTimeout(timer));
      return;
    }
    case 'changeServices':
      return changeServices(run, fixture, step);
    case 'wait':
      return jest.advanceTimersByTimeAsync(step.delayMs);
    case 'yield':
      for (let count = 0; count < step.microtaskCount; count++) await Promise.resolve();
      return;
    default:
      void startGattCall(run, peripheral, step);
  }
}
