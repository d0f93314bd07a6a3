import { CentralManagerProxy, type Property, type Transport, defineCharacteristic, fromHex, toHex } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { type Recording, type ReplayOptions, replay } from 'blueproxy/recording';

const centrals: CentralManagerProxy[] = [];
afterEach(() => Promise.all(centrals.splice(0).map((central) => central.close())));

/** Creates a central that is closed after the current test. */
export function createCentral(transport: Transport): CentralManagerProxy {
  const central = new CentralManagerProxy(transport);
  centrals.push(central);
  return central;
}

/** Replays `recording` on a new mock. `device` and `peripheral` are those of its first device. */
export function createReplayFixture(recording: Recording, options?: ReplayOptions) {
  const mock = new MockTransport();
  const [device] = replay(mock, recording, options);
  const central = createCentral(mock);
  return { device: device!, central, peripheral: central.peripheral(device!.id) };
}

/** Defines a characteristic whose values are hex strings, by default in service ffe0. */
export function defineHexCharacteristic<P extends Property>(uuid: string, properties: P[], overrides = {}) {
  const codec = { decode: toHex, encode: fromHex };
  return defineCharacteristic({ service: 'ffe0', uuid, properties, codec, ...overrides });
}
