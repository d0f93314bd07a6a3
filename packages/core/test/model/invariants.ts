// The checks that run after the steps of a schedule.
import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { codecs } from 'blueproxy';
import { startGattCall } from './gatt-calls.ts';
import { DISCONNECT_TASK_TIMEOUT_MS, OPERATIONS } from './schedule.ts';

/** Returns the status of the call once no more microtasks are pending, or an evicted link has had time to close. */
async function readFirstRegister(run, deviceIndex) {
  const callIndex = run.calls.length;
  const step = { kind: 'read', registerIndex: 0, deviceIndex, timeout: 5000 };
  void startGattCall(run, run.fixtures[deviceIndex].peripheral, step);
  await jest.advanceTimersByTimeAsync(0);
  const isEvicting = run.calls[callIndex].status === 'pending' && run.centralOptions.maxConnections !== undefined;
  if (isEvicting) await jest.advanceTimersByTimeAsync(4000);
  return run.calls[callIndex].status;
}

/** Removes every fault, and asserts that each device is readable and each subscription is restored. */
export async function assertRecovery(run) {
  for (const cleanup of run.cleanups.splice(0)) cleanup();
  run.transport.setState('poweredOn');
  for (const fixture of run.fixtures) {
    const { device } = fixture;
    fixture.flap = undefined;
    device.inRange = true;
    if (await run.transport.isPaired(device.id)) device.paired = true;
    for (const operation of OPERATIONS) device.delay(operation, 0);
  }
  await jest.advanceTimersByTimeAsync(400_000);
  // If subscriptions and `keep` may hold every slot, another device is not required to be reachable.
  const slotHolders = run.fixtures.filter(
    (fixture) => fixture.isKeptOpen || run.getSubscribers(fixture).some(({ subscription }) => subscription),
  );
  if (slotHolders.length >= (run.centralOptions.maxConnections ?? Infinity)) return;
  for (const [deviceIndex, fixture] of run.fixtures.entries()) {
    // Only a request reveals the table change to a change-unaware client.
    if (fixture.isChangeUnaware) {
      await readFirstRegister(run, deviceIndex);
      // The `onSubscribed` tasks run again, and one that fails causes reconnects.
      await jest.advanceTimersByTimeAsync(400_000);
    }
    await run.notifyCounter(fixture);
    await jest.advanceTimersByTimeAsync(0);
    for (const { receivedValues } of fixture.mayBeUnpaired ? [] : run.getActiveSubscribers(fixture)) {
      assert.equal(receivedValues.at(-1), fixture.oracle.counter, 'a subscription was never restored');
    }
    assert.equal(await readFirstRegister(run, deviceIndex), 'ok', 'a healthy device cannot be read');
  }
}

/** Closes the central, and asserts that calls and loops end immediately and that `close` settles within its timeout. */
export async function assertClose(run) {
  const closed = run.central.close().catch((error) => assert.equal(error.code, 'timeout'));
  await jest.advanceTimersByTimeAsync(0);
  for (const { step, status } of [...run.calls, ...run.loops]) {
    const isPartOfTeardown =
      ['disconnect', 'unsubscribe'].includes(step.kind) || step.isStopCommand || step.isLogoutCommand;
    assert.ok(status !== 'pending' || isPartOfTeardown, `${step.kind} outlived close()`);
  }
  let isClosed = false;
  void closed.then(() => {
    isClosed = true;
  });
  await jest.advanceTimersByTimeAsync(0);
  if (!isClosed) await jest.advanceTimersByTimeAsync(10_000 + DISCONNECT_TASK_TIMEOUT_MS);
  assert.ok(isClosed, 'close() did not settle');
  for (const cleanup of run.cleanups) cleanup();
  for (const { oracle } of run.fixtures) oracle.cancelReplies();
  run.cancelSleeps();
  await jest.advanceTimersByTimeAsync(0);
}

function assertWriteDelivery(run, call) {
  const { oracle, device } = run.fixtures[call.step.deviceIndex];
  const deliveryCount = oracle.receivedTokens.filter((token) => token === call.token).length;
  assert.ok(deliveryCount <= 1, 'a write was sent twice');
  const hasToken = ({ bytes }) => bytes && codecs.utf8.decode(bytes) === call.token;
  if (deliveryCount === 1 && device.calls.filter(hasToken).length === 2) run.countOutcome('sent again after pairing');
  if (call.status === 'ok') {
    const mayBeLost = call.step.latestOnly || (call.mayBeDiscarded && !call.isAcknowledged);
    assert.ok(deliveryCount === 1 || mayBeLost, 'a write that resolved never arrived');
    return;
  }
  assert.equal(typeof call.error.maybeSent, 'boolean', 'the error of a failed write has no maybeSent');
  assert.ok(call.error.maybeSent || !run.hasArrived(call), 'a write arrived despite maybeSent: false');
  assert.equal(run.hasArrived(call), call.hadArrivedAtFailure, 'a write was sent after it had failed');
}

/** Asserts that no request reached an attribute other than the one that its definition names. */
function assertAddressing(run, { oracle }) {
  assert.deepEqual(oracle.accessedDecoys, [], 'a request reached a characteristic of another service');
  for (const [registerIndex, [_initialValue, ...tokens]] of oracle.registerHistories.entries()) {
    const isAddressedHere = (token) => run.calls[run.getCallIndex(token)]?.step.registerIndex === registerIndex;
    assert.ok(tokens.every(isAddressedHere), 'a write reached another characteristic');
  }
}

function assertDeviceState(run, { oracle, device, peripheral, isConnected }) {
  const callIndexes = oracle.receivedTokens.map((token) => run.getCallIndex(token));
  const arrivalOrder = callIndexes.filter((index) => run.calls[index].isOrdered);
  const callOrder = arrivalOrder.toSorted((a, b) => a - b);
  assert.deepEqual(arrivalOrder, callOrder, 'writes arrived out of call order');
  assert.deepEqual(oracle.corruptMessages, [], 'two messages were interleaved');
  assert.deepEqual([device.connected, isConnected, peripheral.state], [false, false, 'disconnected']);
}

function assertNotificationDelivery({ receivedValues, expectedValues, wasUnsubscribed, mayBeEndedByTask, signal }) {
  const isIncreasing = receivedValues.every((value, index) => index === 0 || value > receivedValues[index - 1]);
  assert.ok(isIncreasing, 'notifications were repeated or out of order');
  // A stream that is unsubscribed or aborted discards its buffer.
  if (wasUnsubscribed || signal.aborted) return;
  // The harness learns only later that a failing `onSubscribed` has ended the subscription.
  const isAfterEnd = (value) => mayBeEndedByTask && value > (receivedValues.at(-1) ?? 0);
  const lostValues = expectedValues.filter((value) => !receivedValues.includes(value) && !isAfterEnd(value));
  assert.deepEqual(lostValues, [], 'a notification was lost');
}

/** Asserts the invariants that must hold after the central is closed. */
export function assertFinalState(run) {
  for (const fixture of run.fixtures) assertAddressing(run, fixture);
  if (run.violations.length > 0) throw run.violations[0];
  for (const check of run.finalChecks) check();
  assert.equal(jest.getTimerCount(), 0, 'a timer outlived close()');
  for (const call of run.calls) {
    assert.notEqual(call.status, 'pending', `${call.step.kind} never settled`);
    assert.equal(getEventListeners(call.controller.signal, 'abort').length, 0, 'a listener outlived close()');
    if (call.isWrite) assertWriteDelivery(run, call);
  }
  for (const fixture of run.fixtures) assertDeviceState(run, fixture);
  for (const subscriber of run.subscribers) assertNotificationDelivery(subscriber);
}
