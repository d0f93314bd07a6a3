import { CentralManagerProxy, GattServer, fromHex } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { runListen } from '../src/commands/listen.ts';

// Jest cannot load commander or string-width, which are ESM-only.
jest.mock('commander', () => ({ InvalidArgumentError: Error }));
jest.mock('../src/terminal/layout.ts', () => ({}));

afterEach(() => jest.useRealTimers());

test('listen prints each BTHome event once, and nothing for the late repeats of its packet', async () => {
  jest.useFakeTimers();
  const mock = new MockTransport();
  const sensor = mock.add(new GattServer({}));
  await using central = new CentralManagerProxy(mock);
  const values = [];
  const output = { stdout: {}, showStatus() {}, printEvent: ({ value }) => values.push(value) };
  const result = runListen({ output, getCentral: async () => central }, undefined, { duration: 19_000 });
  // A press with a battery level, then another battery level, and then the first packet's content again.
  for (const hex of ['4001613a01', '400160', '4001613a01']) {
    sensor.advertise({ serviceData: new Map([[0xfcd2, fromHex(hex)]]) });
    await jest.advanceTimersByTimeAsync(6500);
  }
  await result;
  const press = { batteryPercent: 97, button: 'press' };
  expect(values).toEqual([press, { batteryPercent: 96 }, press]);
});
