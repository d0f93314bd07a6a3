import { AttError, GattServer, uuid } from 'blueproxy';
import { conformanceCases } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';
import { RecordingTransport, formatRecording, parseRecording, replay } from 'blueproxy/recording';
import { mockCapabilities, createMockHarness } from '../../mocks/test/conformance-harness.ts';
import { createCentral, defineHexCharacteristic, createReplayFixture } from './harness/fixtures.ts';

describe('RecordingTransport over the mock', () => {
  test.each(conformanceCases(mockCapabilities))('$name', async ({ run }) => {
    const inner = createMockHarness(247);
    const recorder = new RecordingTransport(inner.transport);
    await run({ ...inner, transport: recorder });
    expect(parseRecording(formatRecording(recorder.recording()))).toEqual(recorder.recording());
  });
});

afterEach(() => jest.useRealTimers());

const profile = {
  control: defineHexCharacteristic('ffe1', ['read', 'write']),
  duplicate: defineHexCharacteristic('ffe1', ['read'], { index: 1 }),
  status: defineHexCharacteristic('ffe2', ['notify']),
  battery: defineHexCharacteristic('2a19', ['read'], { service: '180f' }),
};

function createRecorderFixture(options?) {
  const mock = new MockTransport();
  const server = new GattServer(profile, {
    control: {
      value: '01',
      write: (value) => (value === 'ff' ? Promise.reject(new AttError(0x80)) : server.update('status', `${value}00`)),
    },
    duplicate: { value: '02' },
  });
  const device = mock.add(server, { name: 'Thing', mtu: 50, manufacturerData: new Map([[89, Uint8Array.of(1)]]) });
  const recorder = new RecordingTransport(mock, options);
  const central = createCentral(recorder);
  return { mock, device, recorder, central, peripheral: central.peripheral(device.id) };
}

async function runClient(central) {
  const peripheral = await central.find({ name: 'Thing', manufacturerId: 89 });
  const { control, duplicate, status } = peripheral.profile(profile);
  const received = [await control.read(), await duplicate.read()];
  await status.subscribe((value) => received.push(value));
  await control.write('aa');
  received.push(await control.write('ff').catch((error) => error.attCode));
  await peripheral.disconnect();
  received.push(await control.read(), await peripheral.discover());
  return received;
}

test('a program gets the same results from the replay as from the device', async () => {
  // Fake timers give a write and its notification the same timestamp.
  jest.useFakeTimers();
  const { central, recorder } = createRecorderFixture();
  const liveResults = await runClient(central);
  expect(liveResults.slice(0, 5)).toEqual(['01', '02', 'aa00', 0x80, 'aa']);
  const recorded = recorder.recording();
  expect(recorded.devices[0].mtu).toBe(50);
  expect(recorded.devices[0].events.map(({ kind, handle }) => kind + (handle ?? '')).join(' ')).toBe(
    'connect read1 read2 subscribe3 write1 notification3 write1 disconnect connect read1',
  );
  expect(await runClient(createReplayFixture(parseRecording(formatRecording(recorded))).central)).toEqual(liveResults);
});

test('a write is recorded when it is sent, and a snapshot does not change afterwards', async () => {
  const { device, peripheral, recorder } = createRecorderFixture();
  device.delay('write', Infinity);
  const errorCode = peripheral
    .characteristic(profile.control)
    .write('aa')
    .catch((error) => error.code);
  while (!device.calls.some(({ operation }) => operation === 'write')) await new Promise(setImmediate);
  const snapshot = recorder.recording();
  device.dropLink();
  expect(await errorCode).toBe('disconnected');
  expect(snapshot.devices[0].events.at(-1)).toEqual({ at: expect.any(Number), kind: 'write', handle: 1, hex: 'aa' });
  expect(recorder.recording().devices[0].events.at(-1).kind).toBe('disconnect');
});

test('values are recorded only while the core marks them as not secret', async () => {
  const { peripheral, recorder } = createRecorderFixture();
  const getSecretProxy = (definition) => peripheral.characteristic({ ...definition, secret: true });
  await peripheral.characteristic(profile.status).subscribe(() => {});
  await peripheral.characteristic(profile.control).write('aa');
  await getSecretProxy(profile.status).subscribe(() => {});
  await getSecretProxy(profile.control).write('5ec2e7');
  await getSecretProxy(profile.control).read();
  const values = recorder.recording().devices[0].events.filter(({ kind }) => /read|write|notif/.test(kind));
  expect(values.map(({ hex }) => hex)).toEqual(['aa', 'aa00', undefined, undefined, undefined]);
});

test('no value is recorded if the caller omits the access options', async () => {
  const { recorder, device } = createRecorderFixture();
  await recorder.open(() => {});
  const link = await recorder.connect(device.id, { lost() {}, servicesChanged() {} }, new AbortController().signal);
  const [control, , status] = await (await link.services(uuid('ffe0')))[0].characteristics();
  await status.subscribe(() => {});
  await control.write(Uint8Array.of(1));
  await control.read({});
  await recorder.close();
  expect(recorder.recording().devices[0].events.map((event) => 'hex' in event)).toEqual(Array(5).fill(false));
});

test('recording stops at maxEvents and sets `truncated`, and operations still work', async () => {
  const { peripheral, recorder } = createRecorderFixture({ maxEvents: 3 });
  const read = () => peripheral.characteristic(profile.control).read();
  await read().then(read);
  expect(recorder.recording().truncated).toBeUndefined();
  expect(await read()).toBe('01');
  expect(recorder.recording()).toMatchObject({ truncated: true, devices: [{ events: { length: 3 } }] });
});

test('discovered devices are limited to 256, and are omitted once a device has been connected', async () => {
  const { mock, central, recorder, peripheral } = createRecorderFixture();
  for (let index = 0; index < 300; index++) mock.add(new GattServer({}), { name: `Tag ${index}` });
  await central.find({ name: 'Tag 299' });
  const { devices, warnings } = recorder.recording();
  expect([devices.length, devices.at(-1).name]).toEqual([256, 'Tag 299']);
  expect(warnings).toEqual([expect.stringContaining('never connected')]);
  await peripheral.connect();
  expect(recorder.recording()).toEqual({ version: 1, devices: [expect.objectContaining({ id: peripheral.id })] });
});

test('maxEvents also limits the number of devices', async () => {
  const { mock, central, recorder } = createRecorderFixture({ maxEvents: 4 });
  const tags = Array.from({ length: 20 }, (_, index) => mock.add(new GattServer({}), { name: `Tag ${index}` }));
  await central.find({ name: 'Tag 19' });
  expect(recorder.recording().devices).toHaveLength(4);
  for (const { id } of tags) {
    await central.peripheral(id).connect();
    await central.peripheral(id).disconnect();
  }
  expect(recorder.recording()).toMatchObject({ truncated: true, devices: [{ id: tags[0].id }, { id: tags[1].id }] });
});

test('a misspelt option gets one warning that names the nearest option', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  createRecorderFixture({ maxEvent: 3 });
  replay(new MockTransport(), { version: 1, devices: [] }, { handle: {} });
  expect(warn.mock.calls.flat()).toEqual([
    expect.stringContaining('"maxEvents"'),
    expect.stringContaining('"handles"'),
  ]);
  warn.mockRestore();
});

test('the recorder has exactly the optional members of the wrapped transport, including those that `open` adds', async () => {
  const calls = [];
  const link = { services: async () => [], disconnect: async () => {} };
  const inner = {
    async open() {
      Object.assign(inner, { scanRules: { requiresServiceFilter: true }, recheck: async () => calls.push('recheck') });
    },
    async connect(...args) {
      calls.push(...args);
      return link;
    },
    close: async () => {},
  };
  const recorder = new RecordingTransport(inner);
  expect(Object.keys(recorder)).toEqual([]);
  await recorder.open(() => {});
  expect([Object.keys(recorder), recorder.scanRules]).toEqual([
    ['recheck', 'scanRules'],
    { requiresServiceFilter: true },
  ]);
  await recorder.recheck();

  const events = { lost() {}, servicesChanged() {}, makeRoom: async (ids) => ids.length === 1 };
  const { signal } = new AbortController();
  const minimalLink = await recorder.connect('id', events, signal, { mtu: 50 });
  expect(calls).toEqual(['recheck', 'id', expect.anything(), signal, { mtu: 50 }]);
  expect([Object.keys(calls[2]), await calls[2].makeRoom(['a'])]).toEqual([Object.keys(events), true]);
  expect(Object.keys(minimalLink)).toEqual(['mtu', 'services', 'disconnect']);

  Object.assign(link, {
    pairsByItself: true,
    mtu: 99,
    readRssi() {
      return this.mtu;
    },
  });
  const extendedLink = await recorder.connect('id', events, signal);
  expect([minimalLink.mtu, extendedLink.pairsByItself, extendedLink.readRssi()]).toEqual([99, true, 99]);
});
