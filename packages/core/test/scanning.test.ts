import { BleError, uuid } from 'blueproxy';
import {
  advanceTime,
  collectStream,
  createCentral,
  createFixture,
  getStatuses,
  sleep,
  trackPromise,
  useFakeTimers,
} from './fixtures.ts';

useFakeTimers();

const getNames = (loop) => loop.values.map((result) => result.advertisement.name);

describe('scan', () => {
  test('reports each device once, and ends normally after its duration', async () => {
    const { central, peripheral, addDevice } = createFixture({ device: { rssi: -70 } });
    const loop = collectStream(await central.scan({}, { duration: 1000 }));
    await advanceTime(500);
    addDevice({}, { name: 'Late' });
    await advanceTime(500);
    expect([getNames(loop), loop.status, central.isScanning]).toEqual([['Gadget', 'Late'], 'ok', false]);
    expect([loop.values[0].peripheral === peripheral, loop.values[0].rssi, peripheral.name]).toEqual([
      true,
      -70,
      'Gadget',
    ]);
  });

  test('with duplicates reports every advertisement, and a slow consumer loses the oldest', async () => {
    const { central, device } = createFixture();
    const stream = await central.scan({}, { duplicates: true, bufferSize: 2, duration: 1050 });
    await advanceTime(900);
    device.rssi = -90;
    await advanceTime(150);
    const loop = collectStream(stream);
    await advanceTime();
    expect([loop.values.map((result) => result.rssi), loop.status]).toEqual([[-50, -90], 'ok']);
  });

  test.each([
    [{ name: 'Beacon' }, ['Beacon']],
    [{ namePrefix: 'Gad' }, ['Gadget']],
    [{ id: 'AA-BB-CC-DD-EE-FF' }, ['Beacon']],
    [{ services: [0xfeaa, 'abcd'] }, ['Beacon']],
    [{ services: [] }, ['Gadget', 'Beacon']],
    [{ manufacturerId: 76 }, ['Beacon']],
    [{ minRssi: -60 }, ['Gadget']],
    [{ name: 'Beacon', minRssi: -60 }, []],
  ])('filters by %j', async (filter, expected) => {
    const { central, addDevice } = createFixture();
    const bytes = Uint8Array.of(1);
    addDevice(
      {},
      {
        name: 'Beacon',
        id: 'aa:bb:cc:dd:ee:ff',
        rssi: -80,
        services: [],
        serviceData: new Map([['FEAA', bytes]]),
        manufacturerData: new Map([[76, bytes]]),
      },
    );
    const loop = collectStream(await central.scan(filter));
    await advanceTime(200);
    expect(getNames(loop)).toEqual(expected);
  });

  test.each([{ service: ['180f'] }, { services: '180f' }, { name: 5 }, 'Gadget'])(
    'rejects the filter %j',
    async (filter) => {
      await expect(createFixture().central.scan(filter)).rejects.toMatchObject({ code: 'invalid-argument' });
    },
  );

  test('returns service data for a UUID in any form, and a separate copy to each scan', async () => {
    const { central } = createFixture({ device: { serviceData: new Map([[0xfeaa, Uint8Array.of(1)]]) } });
    const [first, second] = await Promise.all([central.scan(), central.scan()]);
    (await first.next()).value.advertisement.serviceData.get('FEAA').fill(9);
    expect([...(await second.next()).value.advertisement.serviceData]).toEqual([[uuid('feaa'), Uint8Array.of(1)]]);
  });

  test('shares one platform scan with other scans and finds, which stops with the last of them', async () => {
    const { central, transport } = createFixture();
    const scanSpy = jest.spyOn(transport, 'scan');
    const [first, second] = [await central.scan(), collectStream(await central.scan())];
    await central.find({ name: 'Gadget' });
    await first.unsubscribe();
    expect([scanSpy.mock.calls.length, central.isScanning]).toEqual([1, true]);
    central.stopScan();
    await advanceTime();
    expect([second.status, getNames(second), central.isScanning]).toEqual(['ok', ['Gadget'], false]);
  });

  test('ends on an adapter restart, unless its duration is unlimited', async () => {
    const { central, transport, addDevice } = createFixture();
    const [finite, endless] = [
      collectStream(await central.scan()),
      collectStream(await central.scan({}, { duration: Infinity })),
    ];
    transport.setState('poweredOff');
    addDevice({}, { name: 'Late' });
    jest.spyOn(transport, 'scan').mockRejectedValueOnce(new BleError('scan-failed', 'not yet'));
    transport.setState('poweredOn');
    await advanceTime(1000);
    expect([getStatuses(finite, endless), getNames(endless)]).toEqual([
      ['adapter-off', 'pending'],
      ['Gadget', 'Late'],
    ]);
  });

  test('rejects if the transport fails to start it', async () => {
    const { central, transport } = createFixture();
    jest.spyOn(transport, 'scan').mockRejectedValueOnce(new Error('busy'));
    await expect(central.scan()).rejects.toMatchObject({ code: 'scan-failed', message: 'busy' });
  });

  test('is ended by its signal', async () => {
    const { central } = createFixture();
    const controller = new AbortController();
    const loop = collectStream(await central.scan({}, { signal: controller.signal }));
    controller.abort();
    await advanceTime();
    expect([loop.status, central.isScanning]).toEqual(['aborted', false]);
  });

  test('ignores malformed reports, truncates names, and evicts the oldest of too many devices', async () => {
    let report;
    const central = createCentral({
      open: async (onState) => onState('poweredOn'),
      scan: async (onReport) => {
        report = onReport;
      },
      close: async () => {},
    });
    const loop = collectStream(await central.scan({}, { bufferSize: Infinity }));
    report({ id: 'bad', advertisement: { services: ['zz'] } });
    report({ id: 'first', advertisement: { name: 'x'.repeat(5000) } });
    for (let n = 0; n < 8192; n++) report({ id: `device ${n}`, advertisement: {} });
    for (const id of ['device 8000', 'first']) report({ id, advertisement: {} });
    await advanceTime();
    expect([loop.values.length, getNames(loop)[0].length]).toEqual([8194, 248]);
    expect(loop.values.at(-1).peripheral).toBe(loop.values[0].peripheral);
  });
});

describe('find and known devices', () => {
  test('find resolves with the first match, including a connected device, or rejects with peripheral-not-found', async () => {
    const { central, peripheral } = createFixture();
    await (await central.find({ services: ['fff0'] })).connect();
    expect(await central.find({ name: 'Gadget' })).toBe(peripheral);
    const absent = trackPromise(central.find({ name: 'Other' }));
    await advanceTime(30_000);
    expect(absent.error).toMatchObject({ code: 'peripheral-not-found', message: expect.stringContaining('"Other"') });
  });

  test('a chooser has no default timeout', async () => {
    const { promise: selection, resolve: selectDevice } = Promise.withResolvers();
    const central = createCentral({
      open: async (onState) => onState('poweredOn'),
      choose: () => selection,
      close: async () => {},
    });
    const found = trackPromise(central.find({ services: ['180f'] }));
    await advanceTime(3_600_000);
    selectDevice({ id: 'Zm9v==', advertisement: { name: 'Chosen' } });
    await advanceTime();
    expect([found.value.id, found.value.name]).toEqual(['Zm9v==', 'Chosen']);
  });

  test('knownPeripherals lists the connected devices, filtered by service', async () => {
    const { central, peripheral, addDevice } = createFixture();
    addDevice();
    await peripheral.connect();
    const getKnownIds = async (filter?) => (await central.knownPeripherals(filter)).map((known) => known.id);
    expect([
      await getKnownIds(),
      await getKnownIds({ services: ['180F'] }),
      await getKnownIds({ services: ['aaaa'] }),
    ]).toEqual([[peripheral.id], [peripheral.id], []]);
  });

  test('a change of name emits the name event', async () => {
    const { central, peripheral, device } = createFixture();
    const names = [];
    peripheral.on('name', (name) => names.push(name));
    await central.scan();
    await advanceTime(300);
    device.advertise({ name: 'Renamed' });
    await advanceTime(300);
    expect(names).toEqual(['Gadget', 'Renamed']);
  });
});

describe('signal strength', () => {
  test('is polled at an interval, across a reconnection', async () => {
    const { peripheral, device } = createFixture();
    expect(await peripheral.readRssi()).toBe(-50);
    const stream = await peripheral.watchRssi({ interval: 1000 });
    const loop = collectStream(stream);
    await advanceTime(1000);
    device.rssi = -80;
    device.dropLink();
    await advanceTime(250);
    await stream.unsubscribe();
    await advanceTime(5000);
    expect([loop.values, loop.status]).toEqual([[-50, -50, -80], 'ok']);
  });

  test('is unsupported if the link has no readRssi', async () => {
    const { peripheral, transport } = createFixture();
    const connect = transport.connect.bind(transport);
    transport.connect = async (...args) => Object.assign(await connect(...args), { readRssi: undefined });
    for (const call of ['readRssi', 'watchRssi'])
      await expect(peripheral[call]()).rejects.toMatchObject({ code: 'unsupported' });
  });
});

describe('presence', () => {
  const options = { awayAfter: 5000, minRssi: -70 };

  test('reports present, left and arrived', async () => {
    const { peripheral, device } = createFixture();
    const loop = collectStream(await peripheral.watchPresence(options));
    await advanceTime(20_000);
    device.rssi = -80;
    await advanceTime(4999);
    expect(loop.values).toEqual(['present']);
    await advanceTime(1);
    device.rssi = -60;
    await advanceTime(100);
    expect([loop.values, device.calls]).toEqual([['present', 'left', 'arrived'], []]);
  });

  test.each([
    [4000, 'present'],
    [5000, 'arrived'],
  ])('a first advertising report after %d ms is reported as %s', async (ms, expected) => {
    const { peripheral, device } = createFixture();
    device.inRange = false;
    const loop = collectStream(await peripheral.watchPresence(options));
    await advanceTime(ms);
    device.inRange = true;
    await advanceTime();
    expect(loop.values).toEqual([expected]);
  });

  test('time while connected or unable to scan does not count toward awayAfter', async () => {
    const { peripheral, transport } = createFixture();
    const loop = collectStream(await peripheral.watchPresence(options));
    await peripheral.connect();
    await advanceTime(60_000);
    await peripheral.disconnect();
    transport.setState('poweredOff');
    await advanceTime(60_000);
    transport.setState('poweredOn');
    await advanceTime(60_000);
    expect([loop.values, loop.status]).toEqual([['present'], 'pending']);
  });
});

test('time spent initializing a link does not count toward awayAfter', async () => {
  const { peripheral } = createFixture();
  const loop = collectStream(await peripheral.watchPresence({ awayAfter: 1000 }));
  peripheral.onConnect(() => sleep(5000));
  trackPromise(peripheral.connect());
  await advanceTime(10_000);
  expect([loop.values, peripheral.state]).toEqual([['present'], 'connected']);
});

test('find returns a device that was connected by id and never discovered in a scan', async () => {
  const { central, peripheral } = createFixture();
  await peripheral.connect();
  expect(await central.find({ services: ['180f'] })).toBe(peripheral);
});

test('a peripheral keeps its identity after thousands of others are created, and is closed with the central', async () => {
  const { central, peripheral, level, device } = createFixture();
  for (let n = 0; n < 5000; n++) central.peripheral(`device ${n}`).profile({});
  await level.read();
  expect(central.peripheral(device.id)).toBe(peripheral);
  await central.close();
  expect(peripheral.state).toBe('disconnected');
});

test("reading a stale scan result does not restore the peripheral's previous advertisement", async () => {
  const { central, device, peripheral } = createFixture();
  const scan = collectStream(await central.scan({}, { duplicates: true, duration: 5000 }));
  await advanceTime(1000);
  device.advertise({ name: 'New' });
  await advanceTime(5000);
  expect(scan.values[0].peripheral).toBe(peripheral);
  expect([peripheral.name, peripheral.advertisement.name]).toEqual(['New', 'New']);
});

test('a scan continues with its filter across a connection', async () => {
  const { central, peripheral, addDevice } = createFixture();
  const loop = collectStream(await central.scan({ namePrefix: 'Ga' }));
  await peripheral.connect();
  await advanceTime(1000);
  for (const name of ['Other', 'Garage']) addDevice({}, { name });
  await advanceTime(100);
  expect(loop.values.map((result) => result.advertisement.name)).toEqual(['Gadget', 'Garage']);
});

describe('a filter that would select an arbitrary device', () => {
  test.each([
    { id: undefined },
    { id: '' },
    { name: undefined },
    { name: '' },
    { namePrefix: undefined },
    { namePrefix: '' },
    { services: undefined },
    { services: [] },
    { services: [undefined] },
    { manufacturerId: undefined },
    { minRssi: undefined },
    { address: undefined },
    { services: ['fff0'], id: undefined },
    Object.create({ id: undefined }),
    Promise.resolve({ name: 'Lock' }),
    new Map([['name', 'Lock']]),
  ])('is rejected by find, even if a device is connected: %p', async (filter) => {
    const { central, peripheral } = createFixture();
    await peripheral.connect();
    await expect(central.find(filter)).rejects.toMatchObject({ code: 'invalid-argument' });
  });

  test('does not result from an inherited field', async () => {
    const { central } = createFixture();
    const find = trackPromise(central.find(Object.create({ name: 'Lock' }), { timeout: 1000 }));
    await advanceTime(1000);
    expect(find.status).toBe('peripheral-not-found');
  });

  test('does not include an unset minRssi beside another field, or the unset fields of a scan', async () => {
    const { central, peripheral } = createFixture();
    const find = trackPromise(central.find({ name: 'Gadget', minRssi: undefined }));
    const loop = collectStream(await central.scan({ name: undefined, services: [] }, { duration: 1000 }));
    await advanceTime(1000);
    expect([find.value, loop.values[0].peripheral]).toEqual([peripheral, peripheral]);
  });
});
