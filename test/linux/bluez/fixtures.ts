import { CentralManagerProxy, PeripheralManagerProxy } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { conformanceAdvertisement, conformanceServer } from 'blueproxy/conformance';
import { Bus } from '../../../packages/transport-bluez/src/bus.ts';
import { Daemon } from '../../../packages/transport-bluez/src/daemon.ts';
import { BondingDevice } from '../../../test-support/linux/bonding-device.ts';

/** The timeout of any single step. The guest is slow, and the host may be busy. */
export const STEP_TIMEOUT_MS = 60_000;
export const TEST_TIMEOUT_MS = 5 * STEP_TIMEOUT_MS;
/** bluetoothd caches devices by address, so every device of a suite gets a unique one. */
let deviceCount = 0;

export const sleep = (delayMs) => new Promise((resolve) => setTimeout(resolve, delayMs));

export async function waitUntil(condition) {
  const deadline = performance.now() + STEP_TIMEOUT_MS;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Still false after ${STEP_TIMEOUT_MS} ms: ${condition}`);
    await sleep(20);
  }
}

function createAddress() {
  deviceCount++;
  const digits = deviceCount.toString(16).padStart(4, '0');
  return `02:00:00:00:${digits.slice(0, 2)}:${digits.slice(2)}`;
}

/** Creates one test's transports and devices in an adapter's environment, and closes them afterwards. */
export class Fixture {
  #cleanUps = [];

  constructor(linux, environment) {
    Object.assign(this, { linux, environment });
  }

  addCleanUp(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  createTransport(options = {}) {
    return new BluezTransport({ busAddress: this.linux.guest.busAddress, adapter: this.environment.name, ...options });
  }

  createCentral(options = {}, transport = this.createTransport()) {
    const timeouts = { connect: STEP_TIMEOUT_MS, operation: STEP_TIMEOUT_MS, find: STEP_TIMEOUT_MS };
    const central = new CentralManagerProxy(transport, { timeouts, reconnect: { maxDelay: 500 }, ...options });
    this.addCleanUp(() => central.close());
    return central;
  }

  /** Opens a bus connection of its own, which bluetoothd treats as another program. */
  async connectToDaemon(onMethodCall) {
    const bus = new Bus(this.linux.guest.busAddress, { onMethodCall });
    this.addCleanUp(() => bus.close());
    await bus.ready;
    return new Daemon(bus, 'org.bluez');
  }

  async addDevice(servers, advertisement = {}, options = {}) {
    const details = [servers, advertisement, { address: createAddress(), ...options }];
    const device = await (options.stack
      ? this.environment.harness.attDevice(...details)
      : this.environment.harness.addDevice(...details));
    this.addCleanUp(() => device.manager.close());
    return device;
  }

  async addBondingDevice(pairingMode, server = conformanceServer()) {
    const device = new BondingDevice(this.environment.addDeviceController({ address: createAddress() }), pairingMode);
    const manager = new PeripheralManagerProxy(device);
    this.addCleanUp(() => manager.close());
    await manager.serve([server]);
    await manager.startAdvertising(conformanceAdvertisement);
    return device;
  }

  /** Returns the path of bluetoothd's object for a device. */
  getDevicePath({ adapter }) {
    return `/org/bluez/${this.environment.name}/dev_${adapter.options.address.toUpperCase().replaceAll(':', '_')}`;
  }

  /** Removes a device from bluetoothd, as `bluetoothctl remove` does. */
  removeDevice(device) {
    const call = `/org/bluez/${this.environment.name} org.bluez.Adapter1.RemoveDevice objpath:${this.getDevicePath(device)}`;
    return this.linux.guest.runCommand(`dbus-send --system --print-reply --dest=org.bluez ${call}`);
  }

  /** Runs all cleanups concurrently: once the devices are closed, bluetoothd skips its 2 s delay to close each link. */
  async close() {
    const outcomes = await Promise.allSettled(this.#cleanUps.toReversed().map(async (cleanUp) => cleanUp()));
    for (const { status, reason } of outcomes) if (status === 'rejected') throw reason;
  }
}

/**
 * Tests spend most of their time waiting for bluetoothd, so those that use only their own adapter are declared with
 * `testConcurrently`. One that needs exclusive use of the daemon or the default agent is declared with `testSerially`.
 */
export function createTestFunctions(getLinux) {
  const busyEnvironments = new Set();
  const findFreeEnvironment = () => getLinux().environments.find((candidate) => !busyEnvironments.has(candidate));
  const wrapWithFixture = (body) => async () => {
    while (!findFreeEnvironment()) await sleep(20);
    const environment = findFreeEnvironment();
    busyEnvironments.add(environment);
    const fixture = new Fixture(getLinux(), environment);
    try {
      await body(fixture);
    } finally {
      await fixture.close().finally(() => busyEnvironments.delete(environment));
    }
  };
  /** Runs `body` with a new fixture until it passes, at most `maxAttemptCount` times. Each failure is printed. */
  const wrapWithRetries = (name, body, maxAttemptCount) => async () => {
    for (let attemptCount = 1; ; attemptCount++) {
      try {
        return await wrapWithFixture(body)();
      } catch (error) {
        if (attemptCount >= maxAttemptCount) throw error;
        process.stderr.write(`Retrying "${name}" after attempt ${attemptCount} failed: ${error}\n`);
      }
    }
  };
  return {
    // oxlint-disable-next-line jest/expect-expect -- The assertions are in `body`.
    testConcurrently: (name, body) => test.concurrent(name, wrapWithFixture(body)),
    testSerially: (name, body, maxAttemptCount = 1) =>
      // oxlint-disable-next-line jest/expect-expect -- The assertions are in `body`.
      test(name, wrapWithRetries(name, body, maxAttemptCount), maxAttemptCount * TEST_TIMEOUT_MS),
  };
}
