// Runs the README's boil() against a simulated kettle, for each way in which its wait can end.
import * as blueproxy from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { transformSync } from 'esbuild';
import { findCodeBlocks, readRepositoryFile } from './project.ts';

const { code } = findCodeBlocks(readRepositoryFile('README.md'), 'ts').find((block) =>
  block.code.startsWith('// kettle.ts'),
);
const readmeModule = { exports: {} };
const compiled = transformSync(code, { loader: 'ts', format: 'cjs' }).code;
new Function('module', 'require', compiled)(readmeModule, () => blueproxy);
const readme = readmeModule.exports;

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test.each([
  ['the water boils', ({ server }) => server.update('celsius', 99), 'boiled'],
  ['the water never boils', ({ server }) => server.update('celsius', 98), 'timeout'],
  ['the app aborts', ({ controller }) => controller.abort(), 'aborted'],
  ['the app disconnects', ({ peripheral }) => peripheral.disconnect(), 'disconnected'],
  ['the link is lost', ({ device }) => device.reboot({ downFor: 5000 }), 'disconnected'],
  ['a value is malformed', ({ device }) => device.notifyRaw(readme.kettle.celsius, Uint8Array.of(1)), 'decode-failed'],
])('when %s, the heater is heatingWrites off and boil() reports the outcome', async (_, triggerEvent, expected) => {
  const heatingWrites = [];
  const server = new blueproxy.GattServer(readme.kettle, { heating: { write: (on) => heatingWrites.push(on) } });
  const transport = new MockTransport();
  const device = transport.add(server);
  const peripheral = new blueproxy.CentralManagerProxy(transport).peripheral(device.id);
  const controller = new AbortController();
  const outcome = readme.boil(peripheral, controller.signal).then(
    () => 'boiled',
    (error) => error.code,
  );
  await jest.advanceTimersByTimeAsync(1000);
  await triggerEvent({ server, device, peripheral, controller });
  await jest.advanceTimersByTimeAsync(600_000);
  expect([await outcome, heatingWrites]).toEqual([expected, [true, false]]);
});
