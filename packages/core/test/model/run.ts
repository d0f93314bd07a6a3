import assert from 'node:assert/strict';
import { BleError, CentralManagerProxy, codecs } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { ATT } from 'blueproxy/transport';
import { LinkMonitor } from './link-monitor.ts';
import { Oracle, profile } from './oracle.ts';
import { DEVICE_COUNT } from './schedule.ts';

const PASSKEY = '123456';
/** The exception that a failing task throws. */
export const TASK_ERROR = new Error('the task threw');
/** Fragments of messages that reveal a bug if they reach a caller. */
const INTERNAL_ERROR_PATTERN = /Another request is running|no remaining callers|undefined|not a function/;

/** Waits for the microtasks that run before the core receives a link that the transport has just created. */
async function waitForLinkHandover() {
  for (let count = 0; count < 6; count++) await Promise.resolve();
}

/** Whether the device has a link that occupies a slot. After a failed or hanging disconnect, it has a stale link. */
function occupiesSlot({ device }) {
  return device.connected && !device.calls.some(({ operation }) => operation === 'disconnect');
}

/** The state of one execution of a schedule: the central, the devices, and the record of every call. */
export class Run {
  /** The errors for the invariants that were violated so far. */
  violations = [];
  calls = [];
  subscribers = [];
  /** The `for await` loops that consume streams. */
  loops = [];
  /** Functions that remove the injected faults and the harness's own timers. */
  cleanups = [];
  /** Assertions that can run only after the schedule has ended. */
  finalChecks = [];
  transport = new MockTransport();
  #mayInterruptClose;
  #sleepTimers = [];

  /** @param outcomeCounts - Shared by all runs, to verify that the schedules cover every outcome. */
  constructor({ centralOptions, passkeyDelayMs, flushDelayMs }, outcomeCounts) {
    this.#mayInterruptClose = passkeyDelayMs !== undefined;
    this.centralOptions = centralOptions;
    this.outcomeCounts = outcomeCounts;
    this.central = new CentralManagerProxy(this.transport, centralOptions);
    this.central.on('error', (error) => {
      // Closing tasks and the last flush have no caller to reject.
      const isClosingTimeout = /^(A task on|Closing the link to) .* timed out/.test(error.message);
      if (isClosingTimeout) this.#mayInterruptClose = true;
      else if (error !== TASK_ERROR) this.violations.push(error);
    });
    for (const event of ['disconnect', 'connectFailed']) {
      this.central.on(event, (_, error) => {
        this.#mayInterruptClose ||= /no response in 30 s/.test(error?.message);
      });
    }
    this.central.on('state', (state) => {
      this.#mayInterruptClose ||= state !== 'poweredOn';
    });
    this.fixtures = Array.from({ length: DEVICE_COUNT }, (_, index) => this.#createFixture(index, passkeyDelayMs));
    const connect = this.transport.connect.bind(this.transport);
    this.transport.connect = async (id, events, ...rest) => {
      const fixture = this.fixtures.find(({ device }) => device.id === id);
      fixture.linkEvents = events;
      if (!fixture.device.connected) fixture.isChangeUnaware = false;
      const monitor = new LinkMonitor(this, events);
      const link = await connect(id, monitor.events, ...rest);
      monitor.attachLink(link, flushDelayMs);
      fixture.linkMonitor = monitor;
      const linkCount = this.fixtures.filter(occupiesSlot).length;
      if (linkCount > centralOptions.maxConnections) this.reportViolation('more links than slots');
      this.#handleNewLink(fixture);
      return link;
    };
  }

  countOutcome(outcome) {
    this.outcomeCounts[outcome] = (this.outcomeCounts[outcome] ?? 0) + 1;
  }

  reportViolation(message) {
    this.violations.push(new Error(message));
  }

  /** Whether a timeout, an adapter restart or a cancelled pairing may have closed a link without its last steps. */
  mayHaveForcedClose() {
    return (
      this.#mayInterruptClose || this.calls.some(({ step, status }) => step.kind === 'disconnect' && status !== 'ok')
    );
  }

  /** Resolves after `delayMs`, unless `cancelSleeps` is called first. */
  sleepUntilClose(delayMs) {
    return new Promise<void>((resolve) =>
      delayMs === 0 ? resolve() : this.#sleepTimers.push(setTimeout(resolve, delayMs)),
    );
  }

  cancelSleeps() {
    for (const timer of this.#sleepTimers) clearTimeout(timer);
  }

  getSubscribers(fixture) {
    return this.subscribers.filter((subscriber) => subscriber.fixture === fixture);
  }

  /** The subscribers whose subscription was set up and has not ended. */
  getActiveSubscribers(fixture) {
    return this.getSubscribers(fixture).filter(
      ({ subscription, hasEnded, signal }) => subscription && !hasEnded && !signal.aborted,
    );
  }

  /** The token of the next call. It encodes the call's index in `calls`. */
  getNextToken() {
    return `t${this.calls.length}`;
  }

  getCallIndex(token) {
    return Number(token.slice(1));
  }

  /** Whether any part of the call's data has reached the device. */
  hasArrived({ step, token }) {
    return this.fixtures[step.deviceIndex].oracle.hasReceived(token);
  }

  /** Records that the device discards writes without response and sends no notifications, until it can report 0x12. */
  markChangeUnaware(fixture) {
    fixture.isChangeUnaware = true;
    fixture.oracle.resetFramings();
    for (const call of this.calls) {
      if (call.status === 'pending' && this.fixtures[call.step.deviceIndex] === fixture) call.mayBeDiscarded = true;
    }
  }

  /** Makes a call, and checks that it settles by its deadline: with a `BleError`, or a value that `checkValue` accepts. */
  trackCall(step, startCall, checkValue = (_value, _call) => {}) {
    const controller = new AbortController();
    const mayBeDiscarded = this.fixtures[step.deviceIndex].isChangeUnaware;
    const call = { step, token: this.getNextToken(), controller, status: 'pending', mayBeDiscarded };
    const deadline = performance.now() + Math.max(step.timeout, 1);
    this.calls.push(call);
    const recordStatus = (status) => {
      call.status = status;
      this.countOutcome(status);
      assert.ok(performance.now() <= deadline, `${step.kind} settled after its deadline`);
    };
    return startCall({ timeout: step.timeout, signal: controller.signal, connect: step.connect }, call)
      .then(
        (value) => {
          recordStatus('ok');
          checkValue(value, call);
        },
        (error) => {
          call.error = error;
          call.hadArrivedAtFailure = this.hasArrived(call);
          recordStatus(error.code ?? 'threw');
          assert.ok(error instanceof BleError || error === TASK_ERROR, error);
          assert.notEqual(error.attCode, ATT.invalidHandle, 'a request used a handle from before a table change');
          assert.doesNotMatch(error.message, INTERNAL_ERROR_PATTERN);
        },
      )
      .catch((violation) => this.violations.push(violation));
  }

  async consumeStream(stream, onValue = (_value) => {}) {
    const loop = { step: { kind: 'a loop' }, status: 'pending' };
    this.loops.push(loop);
    try {
      for await (const value of stream) onValue(value);
    } catch (error) {
      if (!(error instanceof BleError)) this.violations.push(error);
    }
    loop.status = 'ended';
  }

  /** Notifies the next counter value, and records which subscribers must receive it. */
  notifyCounter(fixture) {
    const value = ++fixture.oracle.counter;
    const { isNotifying } = fixture.peripheral.characteristic(profile.counter);
    if (isNotifying && !fixture.mayBeUnpaired && !fixture.isChangeUnaware) {
      for (const subscriber of this.getActiveSubscribers(fixture)) subscriber.expectedValues.push(value);
    }
    return fixture.oracle.server.update('counter', value);
  }

  #createFixture(index, passkeyDelayMs) {
    const oracle = new Oracle(index, passkeyDelayMs === undefined ? undefined : 'authenticated');
    // The device handles a read or a write only if the client is change-aware.
    const check = () => {
      fixture.isChangeUnaware = false;
    };
    const device = this.transport.add(oracle.server, { pairing: { passkey: PASSKEY }, check });
    const peripheral = this.central.peripheral(device.id);
    const fixture = { oracle, device, peripheral, isConnected: false, isKeptOpen: false, isChangeUnaware: false };
    const passkey = ({ signal }) =>
      new Promise((resolve) => {
        const timer = setTimeout(resolve, passkeyDelayMs, PASSKEY);
        signal.addEventListener('abort', () => clearTimeout(timer));
      });
    peripheral.configure({ pairing: { passkey } });
    for (const event of ['connect', 'disconnect']) {
      const isConnected = event === 'connect';
      peripheral.on(event, () => {
        assert.notEqual(fixture.isConnected, isConnected, `two consecutive ${event} events`);
        fixture.isConnected = isConnected;
      });
    }
    return fixture;
  }

  /** Simulates what the device does as soon as it is connected. */
  #handleNewLink(fixture) {
    const { device, flap } = fixture;
    if (fixture.sendsEarlyValues) this.#sendEarlyValues(fixture);
    if (!flap || flap.linkCount <= 0) return;
    flap.linkCount--;
    if (flap.delayMs === 0) return device.dropLink();
    const timer = setTimeout(() => device.dropLink(), flap.delayMs);
    this.cleanups.push(() => clearTimeout(timer));
  }

  #sendEarlyValues(fixture) {
    const value = ++fixture.oracle.counter;
    let waitingSubscribers;
    void waitForLinkHandover().then(() => {
      waitingSubscribers = this.getSubscribers(fixture);
    });
    this.finalChecks.push(() => {
      const recipients = this.getSubscribers(fixture).filter(({ receivedValues }) => receivedValues.includes(value));
      assert.ok(
        recipients.every((subscriber) => waitingSubscribers.includes(subscriber)),
        'an early value reached a later subscription',
      );
      if (recipients.length > 0) this.countOutcome('an early value');
    });
    fixture.device.notifyRaw(profile.counter, codecs.uint32.encode(value));
    fixture.device.notifyRaw(profile.tx, codecs.utf8.encode('early\n'));
  }
}
