import { BleError } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { PoolTransport } from 'blueproxy/pool';
import { logAdapterStates } from '../adapter-log.ts';

afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

test("logs the cause of an adapter's failure once, even if the adapter was polled while it was starting", async () => {
  jest.useFakeTimers();
  const log = jest.spyOn(console, 'log').mockImplementation(() => {});
  const transport = new MockTransport();
  const firstOpen = Promise.withResolvers<void>();
  const open = jest
    .spyOn(transport, 'open')
    .mockReturnValueOnce(firstOpen.promise)
    // The pool's retry puts the adapter back into the state 'unknown', without a cause.
    .mockImplementationOnce(async (onState) => onState('unknown'));
  const pool = new PoolTransport({ bluez: transport });
  await pool.open(() => {});
  logAdapterStates(pool);

  firstOpen.reject(new BleError('adapter-unavailable', 'There is no system bus'));
  await jest.advanceTimersByTimeAsync(0);
  logAdapterStates(pool);

  await jest.advanceTimersByTimeAsync(1000);
  logAdapterStates(pool);
  await pool.close();

  expect(open).toHaveBeenCalledTimes(2);
  expect(log.mock.calls.flat()).toEqual([
    'The adapter bluez is starting',
    'The adapter bluez is unavailable: There is no system bus',
  ]);
});

test.each([
  ['key-required', 'PROXY_KEY'],
  ['proxy-in-use', 'TAKE_OVER=true'],
])("the hint for %s names the gateway's setting", (reason, setting) => {
  const log = jest.spyOn(console, 'log').mockImplementation(() => {});
  const pool = { radios: [{ name: reason, state: 'unauthorized', remedy: "The library's hint" }] };
  logAdapterStates(pool, { [reason]: { reason } });
  expect(log.mock.calls.flat()).toEqual([expect.stringContaining(setting)]);
});
