import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { toHex, uuid } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { formatRecording, parseRecording, replay } from 'blueproxy/recording';
import { defineHexCharacteristic, createReplayFixture } from './harness/fixtures.ts';

const sample = readFileSync(join(__dirname, 'version-1.recording'), 'utf8');

test('the sample of version 1 is serialized to the same text', () => {
  expect(formatRecording(parseRecording(`\ufeff${sample}`))).toBe(sample);
});

test('the sample of version 1 can be replayed', async () => {
  const unnamed = defineHexCharacteristic('ff16', ['read']);
  const { central, peripheral } = createReplayFixture(parseRecording(sample), { handles: { 22: unnamed } });
  const { advertisement, rssi } = await (await central.scan({ name: 'Kettle' })).next().then(({ value }) => value);
  expect([rssi, advertisement.txPower, toHex(advertisement.manufacturerData.get(89))]).toEqual([-60, -4, '0102']);
  expect(toHex(advertisement.serviceData.get('180f'))).toBe('57');
  expect((await peripheral.discover()).map((service) => service.uuid)).toEqual([uuid('1801'), uuid('ffe0')]);

  const control = peripheral.characteristic(defineHexCharacteristic('ffe1', ['read', 'write', 'writeWithoutResponse']));
  const received = [];
  await peripheral
    .characteristic(defineHexCharacteristic('ffe2', ['notify']))
    .subscribe((value) => received.push(value));
  expect(
    await peripheral
      .characteristic(defineHexCharacteristic('2a19', ['read'], { service: '180f', includedIn: 'ffe0' }))
      .read(),
  ).toBe('57');
  expect(await peripheral.characteristic(unnamed).read()).toBe('16');
  expect(toHex(await control.descriptor('2901').read())).toBe('4869');
  await expect(control.read()).rejects.toMatchObject({ code: 'not-permitted' });
  await expect(control.write('ff')).rejects.toMatchObject({ attCode: 0x80 });
  await peripheral.characteristic(defineHexCharacteristic('ffe3', ['write'], { secret: true })).write('1234');
  await expect(control.write('00'.repeat(98), { withResponse: false })).rejects.toThrow('the limit is 97');
  await control.write('0164');
  expect(received).toEqual(['8114']);
});

test.each([
  ['"version": 1', '"version": 2', 'has version 2, and this release reads version 1'],
  ['"version": 1,', '', 'version is missing'],
  ['"mtu": 100', '"mtu": 5', 'devices[0].mtu must be an integer from 23 to 517'],
  ['"89"', '"__proto__"', 'devices[0].advertisement.manufacturerData must be'],
  ['"0000ffe2', '"ffe2', 'devices[0].services[1].characteristics[1].uuid must be a UUID'],
  ['["notify"]', '["shout"]', 'characteristics[1].properties[0] must be one of read'],
  ['"handle":12,"p', '"handle":9,"p', 'devices[0].services has the handle 9 twice'],
  ['"hex":"4869"', '"hex":"486"', 'devices[0].events[2].hex must be pairs of hex digits'],
  ['"kind":"connect"', '"kind":"dance"', 'devices[0].events[0].kind must be one of'],
  ['"handle":7,"hex"', '"handle":99,"hex"', 'devices[0].events[2].handle is 99, which the device does not have'],
  ['"handle":7,"hex"', '"hex"', 'devices[0].events[2].handle is missing'],
  ['"at":10,', '"at":-1,', 'devices[0].events[1].at must be 0 or more'],
  [
    '"devices": [',
    '"devices": [{ "id": "A4:C1:38:00:11:22", "services": [], "events": [] },',
    'devices[1].id duplicates the id of an earlier',
  ],
  ['"rssi": -60,', '"rssi": -60', 'not JSON, or is truncated, at line 27'],
])('with %s changed to %s, the error has the location', (original, replacement, expectedMessage) => {
  expect(() => parseRecording(sample.replace(original, replacement))).toThrow(
    expect.objectContaining({ code: 'invalid-argument', message: expect.stringContaining(expectedMessage) }),
  );
});

test('the error for text that is not JSON does not quote it', () => {
  expect(() => parseRecording('hunter2')).toThrow(/^(?!.*hunter2).*not JSON/);
});

test('replay validates its arguments before it adds any device', async () => {
  const mock = new MockTransport();
  const recording = parseRecording(sample);
  expect(() => replay(mock, { ...recording, devices: [...recording.devices, {}] })).toThrow('devices[1].id is missing');
  expect(() => replay(mock, null)).toThrow('the top-level value must be an object');
  expect(() => replay(mock, recording, { handles: { 6: defineHexCharacteristic('ffe9', []) } })).toThrow(
    'no unnamed handle 0x0006; it has 0x0016',
  );
  expect(replay(mock, recording)).toHaveLength(1);
});

test('control and invisible characters are escaped in the text, and survive a round trip', () => {
  const unsafePattern = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;
  const allCharacters = Array.from({ length: 0xe0080 }, (_, code) => String.fromCodePoint(code)).join('');
  const name = `Küche 温度 ${allCharacters.match(unsafePattern).join('')}`;
  const recording = { version: 1, devices: [{ id: 'a', name, [name]: 1, services: [], events: [] }] };
  const text = formatRecording(recording);
  expect(text).toContain('Küche 温度');
  expect(text.replaceAll('\n', '').match(unsafePattern)).toBeNull();
  expect(parseRecording(text)).toEqual(recording);
});

test('deeply nested JSON is rejected, also under an unknown key', () => {
  const text = `{"version":1,"devices":[],"notes":${'['.repeat(50_000)}${']'.repeat(50_000)}}`;
  const error = expect.objectContaining({ code: 'invalid-argument', message: expect.stringContaining('is nested') });
  expect(() => parseRecording(text)).toThrow(error);
  expect(() => formatRecording(JSON.parse(text))).toThrow(error);
});
