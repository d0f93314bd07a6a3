import {
  type CentralOptions,
  CentralManagerProxy,
  GattServer,
  type Transport,
  codecs,
  defineCharacteristic,
} from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { ProxyHarness } from './harness/index.ts';

const WAIT_TIMEOUT_MS = 25_000;
const cleanups: (() => unknown)[] = [];

afterEach(async () => {
  jest.useRealTimers();
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** Registers a cleanup. Cleanups run after the current test, in reverse order. */
export function afterTest(cleanup: () => unknown) {
  cleanups.push(cleanup);
}

export function createProxyHarness(options?: ConstructorParameters<typeof ProxyHarness>[0]) {
  const harness = new ProxyHarness(options);
  afterTest(() => harness.close());
  return harness;
}

export function createCentral(transport: Transport, options: CentralOptions = {}) {
  const central = new CentralManagerProxy(transport, { reconnect: { initialDelay: 10, maxDelay: 200 }, ...options });
  afterTest(() => central.close());
  return central;
}

export async function openTransport(options) {
  const transport = new EspHomeTransport(options);
  const observed = { transport, state: 'unknown', log: [] as string[] };
  afterTest(() => transport.close());
  await transport.open(
    (state) => {
      observed.state = state;
    },
    (line) => observed.log.push(line),
  );
  return observed;
}

/** Fake timers that also advance in real time, so that a test can skip long delays while sockets keep working. */
export const useAdvancingFakeTimers = () =>
  jest.useFakeTimers({ advanceTimers: 5, doNotFake: ['setImmediate', 'nextTick', 'performance'] });

export const level = defineCharacteristic({
  service: 0x180f,
  uuid: 0x2a19,
  properties: ['read', 'write', 'writeWithoutResponse', 'notify'],
  codec: codecs.uint8,
});

export const createBatteryServer = (value: number) => new GattServer({ level }, { level: { value } });

export const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

export async function waitUntil(condition: () => unknown) {
  const deadline = performance.now() + WAIT_TIMEOUT_MS;
  while (!condition()) {
    if (performance.now() > deadline) throw new Error(`Timed out waiting for the condition: ${condition}`);
    await sleep(5);
  }
}

/** Resolves with the reason for which `promise` rejects. It never rejects, so it can be awaited later. */
export function getRejection(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    (value) => ({ code: 'none: it resolved', value }),
    (error: unknown) => error,
  );
}
