import { AttError } from 'blueproxy';
import { readCapture } from 'blueproxy/recording';
import { buildBtsnoop, createAclPackets } from './harness/captures.ts';
import { defineHexCharacteristic, createReplayFixture } from './harness/fixtures.ts';

const control = defineHexCharacteristic('ffe1', ['read', 'write']);
const controlWithoutResponse = defineHexCharacteristic('ffe1', ['writeWithoutResponse']);
const first = defineHexCharacteristic('ffe2', ['notify']);
const second = defineHexCharacteristic('ffe3', ['notify']);
const HANDLES = { control: 1, first: 2, second: 3 };

/** Each line is `at kind characteristic hex !attCode`, where a `hex` of `-` means no value. */
function createRecording(lines, overrides = {}) {
  const events = lines.map((line) => {
    const [at, kind, name, hex, rejection] = line.split(' ');
    const attCode = rejection && Number(rejection.slice(1));
    return { at: Number(at), kind, handle: HANDLES[name], hex: hex === '-' ? undefined : hex, attCode };
  });
  const characteristics = [
    { uuid: 'ffe1', handle: 1, properties: ['read', 'write', 'writeWithoutResponse'] },
    { uuid: 'ffe2', handle: 2, properties: ['notify'] },
    { uuid: 'ffe3', handle: 3, properties: ['notify'] },
  ];
  return {
    version: 1,
    devices: [{ id: 'thing', services: [{ uuid: 'ffe0', characteristics }], events }],
    ...overrides,
  };
}

/** `received` collects the notifications of `subscribe`, each as `elapsedMs value`. */
function replayEvents(lines, options?, overrides?) {
  const fixture = createReplayFixture(createRecording(lines, overrides), options);
  const startTime = Date.now();
  const received = [];
  const subscribe = (definition) =>
    fixture.peripheral
      .characteristic(definition)
      .subscribe((value) => received.push(`${Date.now() - startTime} ${value}`));
  return { ...fixture, received, subscribe, proxy: fixture.peripheral.characteristic(control) };
}

const advanceTime = (ms) => jest.advanceTimersByTimeAsync(ms);
beforeEach(() => jest.useFakeTimers());

test('reads return the recorded values and errors in order, and then repeat the last', async () => {
  const { proxy } = replayEvents(['0 read control 01', '1 read control - !128', '2 read control 02']);
  const outcomes = [];
  for (let index = 0; index < 4; index++) outcomes.push(await proxy.read().catch((error) => error.attCode));
  expect(outcomes).toEqual(['01', 128, '02', '02']);
});

test.each([
  [[], 'no read of this attribute'],
  [['0 read control -'], 'was secret'],
])('a read with the events %j fails with the reason', async (lines, expectedMessage) => {
  await expect(replayEvents(lines).proxy.read()).rejects.toThrow(expectedMessage);
});

test('a subscription triggers its own notifications at their recorded delays, until it ends', async () => {
  const { subscribe, received } = replayEvents([
    '100 subscribe first',
    '110 subscribe second',
    '600 notification first 01',
    '700 notification second 02',
    '1100 notification first 03',
    '9000 notification first 04',
  ]);
  const subscription = await subscribe(first);
  await advanceTime(2000);
  await subscription.unsubscribe();
  await subscribe(first);
  await advanceTime(8000);
  expect(received).toEqual(['500 01', '1000 03', '2500 01', '3000 03']);
});

test('writes trigger their notifications in any order, and a repeated write plays its occurrences in order', async () => {
  const { subscribe, received, proxy } = replayEvents([
    '0 subscribe first',
    '10 write control aa',
    '10 notification first a1',
    '50 notification first a2',
    '100 write control bb',
    '120 notification first b1',
    '200 write control aa',
    '230 notification first a3',
  ]);
  await subscribe(first);
  for (const value of ['bb', 'aa', 'aa', 'aa']) {
    await proxy.write(value);
    await advanceTime(1000);
  }
  expect(received).toEqual(['20 b1', '1000 a1', '1040 a2', '2030 a3', '3030 a3']);
});

test('notifications with no preceding request in their connection are triggered by the subscription', async () => {
  const { subscribe, received } = replayEvents([
    '0 write control aa',
    '5 disconnect',
    '10 connect',
    '500 notification first 01',
    '700 notification first 02',
  ]);
  await subscribe(first);
  await advanceTime(1000);
  expect(received).toEqual(['0 01', '200 02']);
});

test.each([control, controlWithoutResponse])(
  'an unrecorded write with $properties is rejected, and the error has the nearest recorded write',
  async (definition) => {
    const { peripheral } = replayEvents([
      '0 write control 01020304',
      '1 write control aa55010203ff',
      '2 write control aa',
    ]);
    await expect(peripheral.characteristic(definition).write('aa5500010203ff')).rejects.toMatchObject({
      code: 'refused',
      message: expect.stringMatching(/aa5500010203ff was never recorded. The nearest that was is aa55010203ff$/),
    });
    await peripheral.characteristic(definition).write('aa');
  },
);

test('the error for an unrecorded write has no bytes if the definition is secret', async () => {
  const { peripheral } = replayEvents(['0 write control 5ec2e701']);
  const error = await peripheral
    .characteristic(defineHexCharacteristic('ffe1', ['write'], { secret: true }))
    .write('5ec2e702')
    .catch((thrown) => thrown);
  expect(error.code).toBe('refused');
  expect(error.message + error.stack + error.cause).not.toContain('5ec2e7');
});

test('`match` accepts writes that differ, and plays their occurrences in order', async () => {
  const { subscribe, received, proxy } = replayEvents(
    ['0 write control aa01', '0 notification first 01', '1 write control aa02', '1 notification first 02'],
    { match: (written, recorded) => written[0] === recorded[0] },
  );
  await subscribe(first);
  for (const value of ['aa77', 'aa78', 'aa79']) await proxy.write(value);
  expect(received).toEqual(['0 01', '0 02', '0 02']);
  await expect(proxy.write('bb01')).rejects.toThrow('never recorded');
});

test.each([
  [3, '5 01'],
  [2, '255 01'],
])('a secret message of three packets gets its response after %i writes', async (packetCount, expected) => {
  const { subscribe, received, proxy } = replayEvents([
    '0 write control',
    '1 write control',
    '2 write control',
    '7 notification first 01',
  ]);
  await subscribe(first);
  for (let index = 0; index < packetCount; index++) await proxy.write('00');
  await advanceTime(1000);
  expect(received).toEqual([expected]);
});

test('a security error is replayed, except in a capture where the phone paired and retried', async () => {
  const lines = ['0 read control - !5', '900 read control 01'];
  await expect(replayEvents(lines).proxy.read()).rejects.toMatchObject({ code: 'pairing-required' });
  expect(await replayEvents(lines, {}, { capture: 'btsnoop' }).proxy.read()).toBe('01');
});

test('a subscription that was rejected is rejected again', async () => {
  await expect(replayEvents(['0 subscribe first - !253']).subscribe(first)).rejects.toMatchObject({ attCode: 253 });
});

test('faults, delays and link loss work as on any mock, and consume no recorded exchange', async () => {
  const { device, proxy, subscribe, received, central } = replayEvents([
    '0 read control 01',
    '1 read control 02',
    '2 subscribe second',
    '1002 notification second 03',
    '99000 notification second 04',
  ]);
  device.fail('read', new AttError(0x81));
  await expect(proxy.read()).rejects.toMatchObject({ attCode: 0x81 });
  device.delay('read', 300);
  const [value] = await Promise.all([proxy.read(), advanceTime(300)]);
  expect(value).toBe('01');
  await subscribe(second);
  await advanceTime(500);
  device.dropLink();
  await advanceTime(10_000);
  expect(received).toEqual([expect.stringMatching(/ 03$/)]);
  await central.close();
  expect(jest.getTimerCount()).toBe(0);
});

test('a capture without discovery or an MTU exchange is replayed with the `handles` option', async () => {
  const longValue = 'ab'.repeat(100);
  const file = buildBtsnoop(createAclPackets(1, ['> 12 0900 0100', '< 13', '> 52 0600 aa', `< 1b 0800 ${longValue}`]));
  const { peripheral } = createReplayFixture(readCapture(file), { handles: { 6: control, 8: first } });
  const received = [];
  await peripheral.characteristic(first).subscribe((value) => received.push(value));
  await peripheral.characteristic(control).write('aa');
  await advanceTime(10);
  expect(received).toEqual([longValue]);
});
