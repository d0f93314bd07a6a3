// Hand-written test doubles, with only the members that the release required.
import assert from 'node:assert/strict';
import {
  CentralManagerProxy,
  type Codec,
  type Framing,
  type Gatt,
  GattServer,
  type Handler,
  type LocalCharacteristic,
  type NotifyProxy,
  type ReadProxy,
  type Session,
  type Stream,
  type WriteProxy,
  codecs,
  defineCharacteristic,
  uuid,
} from 'blueproxy';
import { type iBeacon, standard } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';

const unsubscribe = async (): Promise<void> => {};
const subscription = { unsubscribe, [Symbol.asyncDispose]: unsubscribe };

class FakeLevel implements ReadProxy<number>, WriteProxy<number>, NotifyProxy<number> {
  readonly isNotifying = false;
  value = 1;
  read = async (): Promise<number> => this.value;
  write = async (value: number): Promise<void> => void (this.value = value);
  subscribe = async (listener: (value: number) => void) => (listener(this.value), subscription);
  notifications = async (): Promise<Stream<number>> => {
    const stream: Stream<number> = {
      ...subscription,
      next: async () => ({ done: false, value: this.value }),
      [Symbol.asyncIterator]: () => stream,
    };
    return stream;
  };
}

const doubleLevel = async (level: ReadProxy<number> & WriteProxy<number>): Promise<number> => {
  await level.write(2 * (await level.read({ cachePolicy: 'never' })), { withResponse: true });
  return level.read();
};
assert.equal(await doubleLevel(new FakeLevel()), 2);

const hasBattery = (gatt: Pick<Gatt, 'has'>): Promise<boolean> => gatt.has(standard.batteryLevel);
assert.equal(await hasBattery({ has: async () => true }), true);

const percent: Codec<number> = {
  decode: (bytes) => bytes[0]! / 100,
  encode: (fraction) => Buffer.from([fraction * 100]),
  size: 1,
};
const format: Pick<typeof iBeacon, 'from'> = { from: () => undefined };
assert.equal(format.from({ services: [], manufacturerData: new Map(), serviceData: new Map() }), undefined);
const createReversingFraming = (): Framing<string> => ({
  encode: (text) => [new TextEncoder().encode(text).reverse()],
  decode: (packet) => [new TextDecoder().decode(packet)],
});

const profile = {
  pair: defineCharacteristic({
    service: 'fff0',
    uuid: 'fff1',
    properties: ['read'],
    codec: codecs.struct({ a: percent, b: percent }),
  }),
  echo: defineCharacteristic({ service: 'fff0', uuid: 'fff2', properties: ['write', 'notify'] }),
  level: defineCharacteristic({ service: 'fff0', uuid: 'fff3', properties: ['read', 'write'], codec: codecs.uint8 }),
};
const pair: Handler<typeof profile.pair> = { read: ({ mtu }) => ({ a: mtu / 100, b: 0.5 }) };
const session: Session = { id: 'test', mtu: 25, signal: new AbortController().signal };
assert.deepEqual(await pair.read!(session), { a: 0.25, b: 0.5 });

class Echo extends GattServer<typeof profile> {
  constructor() {
    super(profile, {
      pair,
      level: { value: 4 },
      echo: { write: (bytes): Promise<void> => this.update('echo', bytes) },
    });
  }
}

const transport = new MockTransport();
const central = new CentralManagerProxy(transport);
const peripheral = central.peripheral(transport.add(new Echo(), { mtu: 25 }).id);
assert.deepEqual(await peripheral.characteristic(profile.pair).read(), { a: 0.25, b: 0.5 });
assert.equal(
  await peripheral
    .channel({ write: profile.echo, notify: profile.echo, framing: createReversingFraming })
    .request('abc'),
  'cba',
);
assert.equal(await doubleLevel(peripheral.characteristic(profile.level)), 8);

// A hand-written characteristic, as the author of a peripheral transport uses in tests.
const senders = new Map<Session, (bytes: Uint8Array<ArrayBuffer>) => Promise<void>>();
const local: LocalCharacteristic = {
  uuid: uuid('fff2'),
  properties: ['write', 'notify'],
  descriptors: [],
  read: async () => new Uint8Array(),
  write: (bytes, from) => senders.get(from)!(bytes),
  subscribe: (from, send) => senders.set(from, send),
  unsubscribe: (from) => senders.delete(from),
};
const peripheralTransport = transport.peripheralTransport();
await peripheralTransport.serve([{ uuid: uuid('fff0'), characteristics: [local] }]);
await peripheralTransport.startAdvertising({
  name: 'Bare',
  services: [],
  manufacturerData: new Map(),
  serviceData: new Map(),
});
const bare = await central.find({ name: 'Bare' });
assert.equal(
  await bare.channel({ write: profile.echo, notify: profile.echo, framing: createReversingFraming }).request('xy'),
  'yx',
);

await central.close();
console.log('done');
