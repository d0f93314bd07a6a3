// The steps that can run both on a peripheral and on the `gatt` of a task.
import assert from 'node:assert/strict';
import { framings } from 'blueproxy';
import { formatMessage, profile } from './oracle.ts';
import { TASK_ERROR } from './run.ts';

const UART = { write: profile.rx, notify: profile.tx, framing: framings.lines };

function getRegister(gatt, step) {
  return gatt.characteristic(profile[`register${step.registerIndex}`]);
}

function isOutsideTask(run, gatt, step) {
  return gatt === run.fixtures[step.deviceIndex].peripheral;
}

/** Marks `call` as one that sends data. Outside a task, it must arrive in call order unless it is `latestOnly`. */
function markAsWrite(run, gatt, call) {
  call.isWrite = true;
  call.isOrdered = isOutsideTask(run, gatt, call.step) && !call.step.latestOnly;
}

function readRegister(run, gatt, step) {
  const history = run.fixtures[step.deviceIndex].oracle.registerHistories[step.registerIndex];
  const startIndex = history.length - 1;
  const earlierWrites = isOutsideTask(run, gatt, step) ? run.calls.filter((call) => call.isOrdered) : [];
  const earlierTokens = earlierWrites.map((call) => call.token);
  return run.trackCall(
    step,
    (options) => getRegister(gatt, step).read({ ...step, ...options }),
    (value) => {
      assert.ok(
        history.slice(startIndex).includes(value),
        `read ${value}, which the register did not have during the call`,
      );
      run.finalChecks.push(() => {
        const missedTokens = history.slice(history.indexOf(value) + 1).filter((token) => earlierTokens.includes(token));
        assert.deepEqual(missedTokens, [], 'a read missed a write that was called before it');
      });
    },
  );
}

function writeRegister(run, gatt, step) {
  // A register that requires a bond silently discards a write without response.
  const requiresBond = step.registerIndex === 1 && run.fixtures[step.deviceIndex].oracle.security !== undefined;
  const withResponse = step.withResponse || requiresBond;
  return run.trackCall(step, (options, call) => {
    markAsWrite(run, gatt, call);
    call.isAcknowledged = withResponse;
    return getRegister(gatt, step).write(call.token, { ...step, ...options, withResponse });
  });
}

function sendMessage(run, gatt, step) {
  return run.trackCall(step, (options, call) => {
    markAsWrite(run, gatt, call);
    return gatt.channel(UART).send(formatMessage(call.token, step), options);
  });
}

function sendRequest(run, gatt, step) {
  return run.trackCall(
    step,
    (options, call) => {
      markAsWrite(run, gatt, call);
      const isReplyToCall = (reply) => reply === `re ${call.token}`;
      // A late reply to a tagged request may arrive at any time. An untagged request skips those, and only those.
      const isUntaggedReply = (reply) => !run.calls[run.getCallIndex(reply.slice('re '.length))]?.step.tagged;
      const match = step.tagged ? isReplyToCall : isUntaggedReply;
      return gatt.channel(UART).request(formatMessage(call.token, step), { ...options, tagged: step.tagged, match });
    },
    (reply, call) => assert.equal(reply, `re ${call.token}`),
  );
}

/** Creates the `onSubscribed` task of a step. */
function createStartTask({ startFailures }) {
  let runCount = 0;
  return async (gatt) => {
    runCount++;
    if (startFailures === 'all but the first' && runCount > 1) throw TASK_ERROR;
    if (startFailures === 'second' && runCount === 2) throw TASK_ERROR;
    await gatt.maxWriteLength();
  };
}

/** Creates the `onUnsubscribing` task of a step, and checks that it runs at most once. */
function createStopTask(run, { deviceIndex, stopCommand }) {
  let runCount = 0;
  return async (gatt) => {
    run.countOutcome('a stop command');
    if (++runCount > 1) run.reportViolation('a stop task ran twice');
    if (!run.fixtures[deviceIndex].device.connected) run.reportViolation('a stop task ran without a link');
    const fields = { deviceIndex, registerIndex: 0, withResponse: true, timeout: 20_000, isStopCommand: true };
    if (stopCommand === 'after a read') await readRegister(run, gatt, { ...fields, kind: 'read' });
    await writeRegister(run, gatt, { ...fields, kind: 'write' });
  };
}

function subscribeToCounter(run, gatt, step) {
  const subscriber = {
    fixture: run.fixtures[step.deviceIndex],
    receivedValues: [],
    expectedValues: [],
    hasEnded: false,
    mayBeEndedByTask: step.startFailures === 'all but the first',
  };
  const onValue = (value) => subscriber.receivedValues.push(value);
  const markEnded = () => {
    subscriber.hasEnded = true;
  };
  const onError = (error) => {
    markEnded();
    if (!error.message.includes('onSubscribed threw')) return;
    run.countOutcome('a subscription ended by its task');
    if (step.startFailures !== 'all but the first') {
      run.reportViolation("a subscription was ended by a single failure, or by another subscription's task");
    }
  };
  const tasks = {
    onSubscribed: step.startFailures && createStartTask(step),
    onUnsubscribing: step.stopCommand ? createStopTask(run, step) : undefined,
  };
  const counter = gatt.characteristic(profile.counter);
  run.subscribers.push(subscriber);
  return run.trackCall(
    step,
    (options) => {
      subscriber.signal = options.signal;
      if (step.isStream) return counter.notifications({ ...options, ...tasks });
      return counter.subscribe(onValue, { ...options, ...tasks, onError });
    },
    (subscription) => {
      subscriber.subscription = subscription;
      if (step.isStream) void run.consumeStream(subscription, onValue).then(markEnded);
    },
  );
}

function discoverTable(run, gatt, step) {
  return run.trackCall(
    step,
    (options) => gatt.discover(options),
    (table) => assert.equal(table.find(({ uuid }) => uuid === profile.rx.service).characteristics.length, 5),
  );
}

const GATT_CALLS = {
  read: readRegister,
  write: writeRegister,
  send: sendMessage,
  request: sendRequest,
  subscribe: subscribeToCounter,
  discover: discoverTable,
};

/** Makes the call that `step` describes. The result never rejects: a failed check is added to `run.violations`. */
export function startGattCall(run, gatt, step) {
  return GATT_CALLS[step.kind](run, gatt, step);
}
