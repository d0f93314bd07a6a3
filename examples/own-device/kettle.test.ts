import { CentralManagerProxy, GattServer } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { KettleProxy } from './kettle.ts';

function createFixture(finalCelsius: number) {
  const heatingWrites: boolean[] = [];
  const server = new GattServer(KettleProxy.profile, {
    celsius: { value: 20 },
    heating: { write: (on) => heatingWrites.push(on) && server.update('celsius', finalCelsius) },
  });
  const transport = new MockTransport();
  const { id } = transport.add(server);
  return { switched: heatingWrites, kettle: new KettleProxy(new CentralManagerProxy(transport).peripheral(id)) };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('heats, then turns the heater off', async () => {
  const { kettle, switched: heatingWrites } = createFixture(99.5);
  await kettle.heatTo(99);
  expect(heatingWrites).toEqual([true, false]);
});

test('turns the heater off when the water never gets hot', async () => {
  const { kettle, switched: heatingWrites } = createFixture(60);
  const outcome = kettle.heatTo(99, { timeout: 60_000 }).catch((error) => error.code);
  await jest.advanceTimersByTimeAsync(60_000);
  expect([await outcome, heatingWrites]).toEqual(['timeout', [true, false]]);
});
