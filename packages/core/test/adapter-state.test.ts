import { BleError } from 'blueproxy';
import { advanceTime, createCentral, createFixture, getStatuses, trackPromise, useFakeTimers } from './fixtures.ts';

useFakeTimers();

describe('the adapter', () => {
  test('is awaited while it starts', async () => {
    const { transport, level } = createFixture({ adapter: { state: 'unknown' } });
    const [defaultTimeoutCall, shortTimeoutCall] = [
      trackPromise(level.read()),
      trackPromise(level.read({ timeout: 100 })),
    ];
    await advanceTime(500);
    expect(shortTimeoutCall.error).toMatchObject({ code: 'timeout', phase: 'adapter' });
    transport.setState('poweredOn');
    await advanceTime();
    expect(defaultTimeoutCall.value).toBe(1);
  });

  test.each([
    ['poweredOff', 'adapter-off'],
    ['unsupported', 'adapter-unavailable'],
    ['unauthorized', 'permission-denied'],
  ])('rejects calls immediately in the state %s, with a hint', async (state, code) => {
    const { central, level } = createFixture({ adapter: { state } });
    const calls = [level.read(), central.scan(), central.find({}), central.knownPeripherals()];
    for (const result of calls.map((call) => call.catch((error) => error))) {
      expect(await result).toMatchObject({ code, phase: 'adapter', message: expect.stringContaining('setState') });
    }
  });

  test('is awaited in the state poweredOff only by waitUntilReady', async () => {
    const { central, transport } = createFixture({ adapter: { state: 'poweredOff' } });
    const [defaultTimeoutCall, shortTimeoutCall] = [
      trackPromise(central.waitUntilReady()),
      trackPromise(central.waitUntilReady({ timeout: 50 })),
    ];
    await advanceTime(1000);
    expect(shortTimeoutCall.error).toMatchObject({ code: 'timeout', message: expect.stringContaining('turned off') });
    transport.setState('poweredOn');
    await advanceTime();
    expect([defaultTimeoutCall.status, central.state]).toEqual(['ok', 'poweredOn']);
  });

  test('is opened again by the next call after a failure', async () => {
    const { transport } = createFixture();
    jest.spyOn(transport, 'open').mockRejectedValueOnce(new BleError('adapter-unavailable', 'Plug one in'));
    const central = createCentral(transport);
    await expect(central.waitUntilReady()).rejects.toThrow('Plug one in');
    expect(central.state).toBe('unsupported');
    await central.waitUntilReady();
    expect(central.state).toBe('poweredOn');
  });

  test('is opened by a listener for the state event', async () => {
    const { central } = createFixture();
    const states = [];
    central.on('state', (state) => states.push(state));
    await advanceTime();
    expect(states).toEqual(['poweredOn']);
  });

  test('fails a pending connection attempt when it is powered off, but not when it only resets', async () => {
    const { transport, device, level } = createFixture();
    device.delay('connect', 100);
    const restarted = trackPromise(level.read());
    await advanceTime(50);
    transport.setState('unknown');
    await advanceTime(50);
    transport.setState('poweredOn');
    await advanceTime(100);
    expect(restarted.value).toBe(1);
    device.dropLink();
    const interrupted = trackPromise(level.read());
    await advanceTime(50);
    transport.setState('poweredOff');
    await advanceTime();
    expect(interrupted.status).toBe('adapter-off');
  });
});

test('an unauthorized adapter rejects calls immediately with permission-denied', async () => {
  const { central } = createFixture({ adapter: { state: 'unauthorized' } });
  const calls = [central.waitUntilReady(), central.scan()].map(trackPromise);
  await advanceTime();
  expect(getStatuses(calls)).toEqual(['permission-denied', 'permission-denied']);
});

test("an adapter error has the transport's hint in `hint`, and so does a timeout that the adapter causes", async () => {
  const { transport, central, level } = createFixture();
  transport.open = async (onState) => onState('poweredOff', 'Flip the switch');
  const calls = [level.read(), central.scan(), central.waitUntilReady({ timeout: 100 })].map(trackPromise);
  await advanceTime(100);
  expect(calls.map(({ error }) => [error.code, error.hint, error.message.match(/Flip the switch/g).length])).toEqual([
    ['adapter-off', 'Flip the switch', 1],
    ['adapter-off', 'Flip the switch', 1],
    ['timeout', 'Flip the switch', 1],
  ]);
});
