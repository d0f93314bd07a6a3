// Runs the transport cases on the real JavaScript of the plug-in and of Capacitor, with fake native code. A web view does
// not use Hermes, so this runs on Node.
import { join } from 'node:path';
import { CapacitorTransport } from 'blueproxy/capacitor';
import { installPhoneDependencies } from '../../test-support/hermes/project.ts';
import { CapacitorNative, createCapacitorGlobals } from '../../test-support/hermes/fakes/capacitor.ts';
import { getTransportCases } from './scripts/transports/index.js';

let dependencyDirectory;
beforeAll(() => {
  dependencyDirectory = installPhoneDependencies();
}, 600_000);
// `crypto.subtle` is removed, because it takes real time, during which the virtual clock would skip ahead.
const getRandomValues = crypto.getRandomValues.bind(crypto);
Object.defineProperty(globalThis, 'crypto', { value: { getRandomValues } });
beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

function loadPlugin(globals) {
  for (const name of ['Capacitor', 'androidBridge', 'webkit']) delete globalThis[name];
  Object.assign(globalThis, globals);
  let plugin;
  jest.isolateModules(() => {
    plugin = require(join(dependencyDirectory, 'node_modules/@capacitor-community/bluetooth-le'));
  });
  return plugin;
}

/** Advances the clock from timer to timer until `promise` settles, as host.js does on Hermes. */
async function runInVirtualTime(promise) {
  const state = { isSettled: false };
  promise
    .finally(() => {
      state.isSettled = true;
    })
    .catch(() => {});
  const deadlineMs = performance.now() + 3_600_000;
  while (!state.isSettled && performance.now() < deadlineMs) {
    await new Promise(jest.requireActual('node:timers').setImmediate);
    if (jest.getTimerCount() === 0 && !state.isSettled) throw new Error('The case is pending, but no timer is left');
    jest.advanceTimersToNextTimer();
  }
  if (!state.isSettled) throw new Error('The case did not settle within one hour of virtual time');
  return promise;
}

describe.each(['android', 'ios'])('CapacitorTransport on %s', (system) => {
  let native;
  let plugin;
  beforeAll(() => {
    plugin = loadPlugin(createCapacitorGlobals(system, () => native));
  });

  const library = {
    name: 'capacitor',
    installFake(phone) {
      native = new CapacitorNative(phone);
      return native;
    },
    createTransport: (options) => new CapacitorTransport(plugin.BluetoothLe, options),
    countListeners: () => native.listeners.size,
  };
  test.each(Object.entries(getTransportCases(library, system)))(
    '%s',
    (_, assertCase) => runInVirtualTime(assertCase()),
    120_000,
  );

  test('rejects BleClient, which has one queue for all devices', () => {
    expect(() => new CapacitorTransport(plugin.BleClient)).toThrow(/not its `BleClient`/);
  });
});

test('in a browser, the state is unsupported with a hint to use WebBluetoothTransport', async () => {
  const onState = jest.fn();
  await new CapacitorTransport(loadPlugin({}).BluetoothLe).open(onState);
  expect(onState.mock.calls).toEqual([['unsupported', expect.stringContaining('WebBluetoothTransport')]]);
});
