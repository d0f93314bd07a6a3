import { CentralManagerProxy, GattServer, fromHex } from 'blueproxy';
import { atcThermometer, bthome } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import {
  createEncryptedAtc,
  createEncryptedBthome,
  decodeAdvertisement,
  keys,
  matchDecodeError,
} from './sensor-packets.ts';

const PRESS = { button: 'press' };
const BATTERY = { batteryPercent: 100 };
const REPLAY = matchDecodeError('a replay');

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

/** Decodes the packets in order. A number is a delay in milliseconds. */
function decodeSequence(format, ...steps) {
  return steps.flatMap((step) => {
    if (typeof step !== 'number') return [decodeAdvertisement(format, step)];
    jest.advanceTimersByTime(step);
    return [];
  });
}

const createPress = (packetId) => Uint8Array.of(0x44, 0x00, packetId, 0x3a, 0x01);

describe('a BTHome event', () => {
  test('reaches listen once, however long it is advertised', async () => {
    const transport = new MockTransport();
    const format = bthome();
    transport.add(new GattServer({}), { serviceData: new Map([[format.service, fromHex('44 0007 0164 3a01')]]) });
    const central = new CentralManagerProxy(transport);
    const stream = await central.listen(format, { duration: 10_000 });
    await jest.advanceTimersByTimeAsync(10_000);
    const values = (await Array.fromAsync(stream)).map(({ value }) => value);
    const state = { packetId: 7, ...BATTERY };
    expect(values).toEqual([{ ...state, ...PRESS }, state, state]);
    await central.close();
  });

  test('is returned for each new packet id, also when the id wraps around', () => {
    const packetIds = Array.from({ length: 600 }, (_, index) => index % 256);
    const values = decodeSequence(bthome(), ...packetIds.map(createPress));
    expect(values).toEqual(packetIds.map((packetId) => ({ packetId, ...PRESS })));
  });

  test('is not repeated by older packets, whether they arrive at once or much later', () => {
    const [first, second] = [createPress(5), createPress(6)];
    const values = decodeSequence(bthome(), first, second, first, 60_000, first, 60_000, second);
    expect(values.slice(2)).toEqual([undefined, { packetId: 5 }, { packetId: 6 }]);
  });

  test('is accepted with any new packet id after 4 s, and up to 63 ahead before that', () => {
    const values = decodeSequence(bthome(), ...[0, 63, 127].map(createPress), 4000, createPress(127));
    expect(values.map((value) => value?.button)).toEqual(['press', 'press', undefined, 'press']);
  });

  test('with no packet id is new only after a different packet', () => {
    const values = decodeSequence(bthome(), '44 3a01', '44 3a01', 60_000, '44 3a01', '44 3a00', '44 3a01');
    expect(values).toEqual([PRESS, undefined, {}, { button: null }, PRESS]);
  });

  test('is tracked separately for each device', () => {
    const format = bthome();
    const values = ['a', 'b', 'a'].map((id) => decodeAdvertisement(format, createPress(1), id)?.button);
    expect(values).toEqual(['press', 'press', undefined]);
  });

  test('that is encrypted is returned once for each counter value', () => {
    const [first, second, third] = [1, 2, 3].map((counter) => createEncryptedBthome(counter, '3a01'));
    const values = decodeSequence(bthome({ keys }), first, first, second, third, third, 60_000, third);
    expect(values).toEqual([PRESS, undefined, PRESS, PRESS, undefined, {}]);
  });

  test('that is encrypted again with the same packet id is a retransmission', () => {
    const packets = [1, 2].map((counter) => createEncryptedBthome(counter, '0009 3a01'));
    expect(decodeSequence(bthome({ keys }), ...packets)).toEqual([{ packetId: 9, ...PRESS }, undefined]);
  });
});

test('BTHome measurements with no packet id are returned every time', () => {
  expect(decodeSequence(bthome(), '40 0164', '40 0164')).toEqual([BATTERY, BATTERY]);
});

test('BTHome decodes a hold release, a frequency and a progress', () => {
  expect(decodeAdvertisement(bthome(), '40 3a81 668813 672a')).toEqual({
    button: 'holdRelease',
    frequencyHertz: 50,
    progressPercent: 42,
  });
});

describe('an encrypted BTHome sensor that restarts its counter', () => {
  const packet = (counter) => createEncryptedBthome(counter);

  test('is accepted after 10 s without a valid packet', () => {
    const values = decodeSequence(bthome({ keys }), packet(5000), 9999, packet(0), 1, packet(1), packet(2));
    expect(values).toEqual([BATTERY, REPLAY, BATTERY, BATTERY]);
  });

  test('is not accepted with a counter of 100, with a packet that was accepted before, or with acceptRestart off', () => {
    expect(decodeSequence(bthome({ keys }), packet(5000), 60_000, packet(100))).toEqual([BATTERY, REPLAY]);
    expect(decodeSequence(bthome({ keys }), packet(3), packet(5000), 60_000, packet(3)).at(-1)).toEqual(REPLAY);
    const format = bthome({ keys, acceptRestart: false });
    expect(decodeSequence(format, packet(5000), 60_000, packet(0))).toEqual([BATTERY, REPLAY]);
  });

  test('is not assumed while it still retransmits its latest packet', () => {
    const values = decodeSequence(bthome({ keys }), packet(5000), 8000, packet(5000), 8000, packet(0));
    expect(values.at(-1)).toEqual(REPLAY);
  });

  test('may then rise only as fast as a sensor sends, or past its earlier maximum', () => {
    const format = bthome({ keys });
    decodeSequence(format, packet(5000), 10_000, packet(0));
    expect(decodeSequence(format, packet(4000), packet(8), packet(16))).toEqual([REPLAY, BATTERY, REPLAY]);
    expect(decodeSequence(format, 60_000, packet(500), packet(4999))).toEqual([BATTERY, REPLAY]);
    expect(decodeSequence(format, packet(5001), packet(501))).toEqual([BATTERY, REPLAY]);
  });
});

test('an encrypted ATC thermometer that restarts its counter is accepted after 10 s, but its old packets are not', () => {
  const [early, latest, restarted] = [3, 90, 0].map((counter) => createEncryptedAtc(counter));
  const steps = [early, latest, restarted, 10_000, early, restarted];
  const values = decodeSequence(atcThermometer({ keys }), ...steps).map((value) => value.packetId ?? value);
  expect(values).toEqual([3, 90, REPLAY, REPLAY, 0]);
  expect(decodeSequence(atcThermometer({ keys, acceptRestart: false }), ...steps).at(-1)).toEqual(REPLAY);
});
