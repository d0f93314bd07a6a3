import { BleError, CentralManagerProxy } from 'blueproxy';
import { NobleTransport } from 'blueproxy/noble';
import { ScriptedBluez } from '../../transport-bluez/test/scripted-bus.ts';
import { toCliError } from '../src/cli-error.ts';
import { checkTransports } from '../src/commands/doctor-transports.ts';
import { selectTransport } from '../src/transports/select-transport.ts';

jest.mock('../../transport-bluez/src/bus.ts', () => ({
  ...jest.requireActual('../../transport-bluez/src/bus.ts'),
  get Bus() {
    return jest.requireActual('../../transport-bluez/test/scripted-bus.ts').Bus;
  },
}));
jest.mock('blueproxy/noble', () => ({ NobleTransport: jest.fn() }));
// Jest cannot load commander or string-width, which are ESM-only.
jest.mock('commander', () => ({ InvalidArgumentError: Error }));
jest.mock('../src/terminal/layout.ts', () => ({ formatCount: String }));

const { platform, env } = process;
const centrals = [];
let bluez, openNoble;

function createSession(options) {
  function createCentral(transport) {
    centrals.push(new CentralManagerProxy(transport));
    return centrals.at(-1);
  }
  return { options, createCentral, timeoutMs: 10, output: { showStatus() {} }, signal: new AbortController().signal };
}

beforeEach(() => {
  Object.defineProperty(process, 'platform', { value: 'linux' });
  process.env = {};
  bluez = new ScriptedBluez();
  openNoble = jest.fn(async (onState) => onState('poweredOn'));
  NobleTransport.mockImplementation(() => ({ open: openNoble, close: async () => {} }));
});
afterEach(async () => {
  Object.defineProperty(process, 'platform', { value: platform });
  process.env = env;
  await Promise.all(centrals.splice(0).map((central) => central.close()));
});

test.each([
  [undefined, 0],
  ['noble', 1],
])('while bluetoothd is running, --transport %s opens noble %i times', async (transport, openCount) => {
  const session = createSession({ transport, allowUnconfirmedWrites: true });
  await session.createCentral(await selectTransport(session)).waitUntilReady();
  expect(openNoble).toHaveBeenCalledTimes(openCount);
  expect(NobleTransport).toHaveBeenLastCalledWith({ allowUnconfirmedWrites: true });
});

test('doctor does not open noble while bluetoothd is running', async () => {
  const { noble } = await checkTransports(createSession({}));
  expect([noble.status, openNoble.mock.calls]).toEqual(['skipped', []]);
  expect(bluez.calls).toContain('StartDiscovery');
});

test("the hint for an unconfirmed write names the CLI's flag", () => {
  const error = new BleError('unsupported', 'The write was not sent', {
    reason: 'unconfirmed-write',
    hint: 'An option',
  });
  expect(toCliError(error).message).toBe(
    'The write was not sent. To send it regardless, use --allow-unconfirmed-writes',
  );
});
