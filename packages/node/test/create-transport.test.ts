// Tests the selection on a scripted bus. test/linux runs it with the real bluetoothd and noble.
import { BleError, CentralManagerProxy } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { NobleTransport } from 'blueproxy/noble';
import { createTransport } from 'blueproxy/node';
import { PoolTransport } from 'blueproxy/pool';
import { ADAPTER, ScriptedBluez } from '../../transport-bluez/test/scripted-bus.ts';

jest.mock('../../transport-bluez/src/bus.ts', () => ({
  ...jest.requireActual('../../transport-bluez/src/bus.ts'),
  get Bus() {
    return jest.requireActual('../../transport-bluez/test/scripted-bus.ts').Bus;
  },
}));
jest.mock('blueproxy/noble', () => ({ NobleTransport: jest.fn() }));
jest.mock('blueproxy/esphome', () => {
  const actual = jest.requireActual('blueproxy/esphome');
  return { EspHomeTransport: jest.fn((options) => new actual.EspHomeTransport(options)) };
});

const actualPlatform = process.platform;
const setPlatform = (value) => Object.defineProperty(process, 'platform', { value });
let bluez, noble, states, transport;

beforeEach(() => {
  setPlatform('linux');
  bluez = new ScriptedBluez();
  noble = { open: jest.fn(async (onState) => onState('poweredOn')), close: jest.fn(async () => {}), scan() {} };
  NobleTransport.mockImplementation(() => noble);
  states = [];
  transport = undefined;
});

afterEach(async () => {
  setPlatform(actualPlatform);
  await transport?.close();
  expect(bluez.buses.filter((bus) => bus.isOpen)).toEqual([]);
});

function openTransport(options) {
  transport = createTransport(options);
  return transport.open((state) => states.push([state, transport.selected]));
}

const stopDaemon = () => (bluez.handlers.GetNameOwner = ({ fail }) => fail('NameHasNoOwner'));

test.each([
  ['poweredOn', () => {}],
  ['poweredOff', () => (bluez.objects[ADAPTER][1].Powered = false)],
  ['unsupported', () => (bluez.objects = {})],
  ['unauthorized', () => (bluez.handlers.GetManagedObjects = ({ fail }) => fail('AccessDenied'))],
])('selects BlueZ if bluetoothd is running and its state is %s', async (state, setUp) => {
  setUp();
  await openTransport();
  expect([states, noble.open.mock.calls]).toEqual([[[state, 'bluez']], []]);
  expect(transport.unpair).toBeInstanceOf(Function);
});

test.each([
  ['bluetoothd is not running', stopDaemon],
  ['the bus fails', () => (bluez.handlers.AddMatch = ({ fail }) => fail('Disconnected'))],
  ['the platform is not Linux', () => setPlatform('darwin')],
])("selects noble, with only noble's states and members, if %s", async (_, setUp) => {
  setUp();
  noble.capabilities = { serialConnects: true };
  await openTransport({ allowUnconfirmedWrites: true });
  expect(states).toEqual([['poweredOn', 'noble']]);
  expect([transport.capabilities, transport.unpair]).toEqual([noble.capabilities, undefined]);
  expect(NobleTransport).toHaveBeenLastCalledWith({ allowUnconfirmedWrites: true });
  expect(bluez.buses.filter((bus) => bus.isOpen)).toEqual([]);
});

test('gives both causes if neither works, and selects BlueZ at the next call once bluetoothd has started', async () => {
  const { GetNameOwner } = bluez.handlers;
  stopDaemon();
  noble.open.mockRejectedValue(new BleError('permission-denied', 'No socket', { hint: 'Run setcap' }));
  transport = createTransport();
  await using central = new CentralManagerProxy(transport);
  await expect(central.knownPeripherals()).rejects.toMatchObject({
    code: 'permission-denied',
    message: expect.stringMatching(/No socket\. Run setcap\. BlueZ.*bluetoothd is not running/),
    hint: expect.stringMatching(/^Run setcap\. BlueZ/),
  });
  bluez.handlers.GetNameOwner = GetNameOwner;
  expect(await central.knownPeripherals()).toHaveLength(1);
});

test('does not open noble if it is closed during the selection', async () => {
  bluez.handlers.GetNameOwner = () => {};
  const opening = openTransport().catch((error) => error);
  await transport.close();
  expect([(await opening).code, noble.open.mock.calls]).toEqual(['closed', []]);
});

test('creates a pool of the proxies, whose own takeOver has precedence', () => {
  const proxies = { hall: { host: 'hall.invalid' }, attic: { host: 'attic.invalid', takeOver: false } };
  const pool = createTransport({ proxies, takeOver: true });
  expect([pool instanceof PoolTransport, pool.radios.map(({ name }) => name)]).toEqual([true, ['hall', 'attic']]);
  expect(EspHomeTransport.mock.calls.slice(-2).map(([{ takeOver }]) => takeOver)).toEqual([true, false]);
});

test.each([
  null,
  { proxies: {} },
  { proxies: null },
  { proxies: [{ host: 'hall.invalid' }] },
  { proxies: { hall: 'hall.invalid' } },
  { takeOver: 'false' },
  { allowUnconfirmedWrites: 1 },
])('rejects the options %j', (options) => {
  expect(() => createTransport(options)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
});

test('warns about an unknown option', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  createTransport({ takeover: true });
  expect(warn.mock.calls).toEqual([[expect.stringContaining('"takeOver"')]]);
  warn.mockRestore();
});
