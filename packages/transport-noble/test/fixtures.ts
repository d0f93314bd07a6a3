import { CentralManagerProxy, GattServer, type Property, defineCharacteristic } from 'blueproxy';
import { NobleTransport, type NobleTransportOptions } from 'blueproxy/noble';
import {
  type AttDeviceOptions,
  type Fork,
  type HostPeripheralOptions,
  type LinkTiming,
  HciHarness,
  type StackOptions,
} from './harness/index.ts';

export { OPCODE } from '../src/att/pdu.ts';

const cleanupCallbacks: (() => unknown)[] = [];

afterEach(async () => {
  jest.useRealTimers();
  for (const cleanup of cleanupCallbacks.splice(0).reverse()) await cleanup();
  jest.restoreAllMocks();
});

export function afterTest(cleanup: () => unknown) {
  cleanupCallbacks.push(cleanup);
}

/** Installs fake timers that follow real time, but can also be advanced, and are discarded when the test ends. */
export function useAdvancingFakeTimers() {
  jest.useFakeTimers({ advanceTimers: 5, doNotFake: ['setImmediate', 'nextTick', 'queueMicrotask'] });
}

export function createHciHarness(linkTiming?: Partial<LinkTiming>) {
  const harness = new HciHarness(linkTiming);
  afterTest(() => harness.close());
  return harness;
}

export function createCentralWithNoble(noble: object, options?: NobleTransportOptions) {
  const central = new CentralManagerProxy(new NobleTransport({ noble, ...options }), {
    reconnect: { initialDelay: 10, maxDelay: 20 },
  });
  afterTest(() => central.close());
  return central;
}

export function createCentral(harness: HciHarness, fork: Fork, options?: StackOptions) {
  const { noble, adapter } = harness.noble(fork, options);
  return { central: createCentralWithNoble(noble), noble: noble as any, adapter };
}

/** Defines a characteristic in service 0xfff0. */
export const defineTestCharacteristic = <P extends Property>(uuid: number, ...properties: P[]) =>
  defineCharacteristic({ service: 0xfff0, uuid, properties });

export const testProfile = {
  value: defineTestCharacteristic(0xfff1, 'read', 'write', 'writeWithoutResponse', 'notify'),
  setting: defineTestCharacteristic(0xfff2, 'read', 'write'),
  alert: defineTestCharacteristic(0xfff3, 'write', 'indicate'),
};

export const SAMPLE_BYTES = Uint8Array.of(0x07);

export function createTestServer() {
  /** The values written to the `value` characteristic, in order. */
  const written: number[][] = [];
  const server = new GattServer(testProfile, {
    value: { value: Uint8Array.of(1), write: (bytes) => void written.push([...bytes]) },
    setting: { value: SAMPLE_BYTES, descriptors: { 2901: { value: Uint8Array.of(0x41) } } },
  });
  return { server, written };
}

/** Creates a central, and a device on ble-host that the central has not yet discovered. */
export async function createFixture(
  fork: Fork,
  options: { linkTiming?: Partial<LinkTiming>; adapter?: StackOptions; device?: HostPeripheralOptions } = {},
) {
  const harness = createHciHarness(options.linkTiming);
  const { server, written } = createTestServer();
  const device = await harness.addDevice(server, { name: 'Gadget', services: [0xfff0] }, options.device);
  const centralFixture = createCentral(harness, fork, options.adapter);
  const peripheral = centralFixture.central.peripheral(device.id);
  return { harness, server, written, device, peripheral, ...centralFixture, ...peripheral.profile(testProfile) };
}

/** Like `createFixture`, but resolves when the link is connected and idle. */
export async function createConnectedFixture(...args: Parameters<typeof createFixture>) {
  const fixture = await createFixture(...args);
  await fixture.setting.read();
  await fixture.setting.read(); // This read is queued after the subscription to Service Changed.
  return fixture;
}

/** Creates a central, and a device on the harness's own ATT server. */
export async function createAttFixture(
  fork: Fork,
  servers: GattServer<any> | GattServer<any>[] = createTestServer().server,
  options?: AttDeviceOptions,
  adapter?: StackOptions,
) {
  const harness = createHciHarness();
  const device = await harness.attDevice(servers, { name: 'Gadget' }, options);
  const centralFixture = createCentral(harness, fork, adapter);
  const peripheral = centralFixture.central.peripheral(device.id);
  return { harness, device, peripheral, ...centralFixture, ...peripheral.profile(testProfile) };
}

export const createByteSequence = (length: number) => Uint8Array.from({ length }, (_, index) => index % 251);

export async function waitUntil(condition: () => unknown) {
  const deadline = performance.now() + 20_000;
  while (!condition()) {
    if (performance.now() > deadline) throw new Error(`The condition was not met within 20 s: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 2));
  }
}

/** Resolves with the error with which `promise` rejects, so that it can be awaited later without an unhandled rejection. */
export function captureError(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    (value) => ({ code: 'none: it resolved', value }),
    (error: unknown) => error,
  );
}
