// The API session with a proxy: setup, ownership, keep-alive, reconnection, and the hint for each failure.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { Worker } from 'node:worker_threads';
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE } from '../src/wire/messages.ts';
import { FIRMWARES } from './harness/index.ts';
import {
  afterTest,
  createBatteryServer,
  createCentral,
  getRejection,
  level,
  createProxyHarness,
  openTransport,
  sleep,
  useAdvancingFakeTimers,
  waitUntil,
} from './fixtures.ts';

const OTHER_KEY = Buffer.alloc(32, 1).toString('base64');

const countSubscribeRequests = (proxy) =>
  proxy.receivedRequests.filter(({ id }) => id === MESSAGE.subscribeRequest).length;

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  test.each([
    ['a wrong key', { encrypted: true }, OTHER_KEY, 'permission-denied', /key is wrong/],
    ['no key', { encrypted: true }, undefined, 'permission-denied', /key is needed/],
    ['a key for an unencrypted proxy', {}, OTHER_KEY, 'permission-denied', /does not encrypt/],
    [
      'firmware without bluetooth_proxy',
      { featureFlags: 0 },
      undefined,
      'adapter-unavailable',
      /Add `bluetooth_proxy:`/,
    ],
  ])(
    'reports a specific hint for %s, and sends no Bluetooth request',
    async (_, options, encryptionKey, code, hint) => {
      const proxy = await createProxyHarness().addProxy({ firmware, ...options });
      const log = [];
      const central = createCentral(new EspHomeTransport({ ...proxy.options, encryptionKey }), {
        log: (line) => log.push(line),
      });
      const error = await getRejection(central.scan());
      expect(error).toMatchObject({ code, message: expect.stringMatching(hint) });
      expect(proxy.receivedRequests).toEqual([]);
      expect(inspect([error, log, central], { depth: 9, showHidden: true })).not.toContain(OTHER_KEY.slice(0, 12));
    },
  );

  test('a scan-only proxy reports advertisements, and a connect fails with a hint', async () => {
    const harness = createProxyHarness();
    harness.addDevice(createBatteryServer(1), { name: 'Cell' });
    const transport = new EspHomeTransport((await harness.addProxy({ firmware, active: false })).options);
    const peripheral = await createCentral(transport).find({ name: 'Cell' });
    const hint = expect.stringContaining('`active: true`');
    expect(await getRejection(peripheral.connect())).toMatchObject({ code: 'unsupported', message: hint });
    expect([transport.remedy, transport.slots]).toEqual([hint, { free: 0, limit: 0 }]);
  });

  test("reports that another client owns the proxy, keeps that client's links, and claims the proxy once it is free", async () => {
    useAdvancingFakeTimers();
    const harness = createProxyHarness();
    const device = harness.addDevice(createBatteryServer(1));
    const proxy = await harness.addProxy({ firmware, allowsTakeover: false });
    const ownerCentral = createCentral(new EspHomeTransport({ ...proxy.options, silenceTimeout: 1e6 }));
    await ownerCentral.peripheral(device.id).connect();
    const secondClient = await openTransport({ ...proxy.options, silenceTimeout: 1e6, takeOver: true });
    await waitUntil(() => secondClient.state === 'unauthorized');
    expect([secondClient.transport.remedy, device.connected]).toEqual([
      expect.stringContaining('Home Assistant, owns'),
      true,
    ]);
    await ownerCentral.close();
    expect(countSubscribeRequests(proxy)).toBe(2);
    jest.advanceTimersByTime(10_000);
    await waitUntil(() => secondClient.state === 'poweredOn');
    expect(countSubscribeRequests(proxy)).toBe(3);
  });

  test.each([
    ['restarts', (proxy) => proxy.kill()],
    ['loses power without closing its socket', (proxy) => proxy.kill({ silently: true })],
    ['freezes', (proxy) => proxy.freeze()],
  ])('when a proxy %s, calls fail, and subscriptions are restored after it restarts', async (_, injectFault) => {
    const harness = createProxyHarness();
    const server = createBatteryServer(1);
    const device = harness.addDevice(server);
    const proxy = await harness.addProxy({ firmware, encrypted: true });
    const central = createCentral(new EspHomeTransport({ ...proxy.options, silenceTimeout: 700 }));
    const characteristic = central.peripheral(device.id).characteristic(level);
    const values: number[] = [];
    await characteristic.subscribe((value) => values.push(value));
    injectFault(proxy);
    expect(await getRejection(characteristic.read())).toMatchObject({ code: 'disconnected' });
    proxy.restart();
    await waitUntil(() => {
      void server.update('level', 2);
      return values.includes(2);
    });
    expect(proxy.usedSlotCount).toBe(1);
  });
});

test('does not reclaim a proxy that a newer client has taken over', async () => {
  const harness = createProxyHarness();
  const device = harness.addDevice(createBatteryServer(1));
  const proxy = await harness.addProxy();
  const firstTransport = new EspHomeTransport({ ...proxy.options, silenceTimeout: 700 });
  const peripheral = createCentral(firstTransport).peripheral(device.id);
  await peripheral.connect();
  const disconnected = new Promise((resolve) => peripheral.on('disconnect', resolve));
  useAdvancingFakeTimers();
  const secondClient = await openTransport({ ...proxy.options, silenceTimeout: 1e6, takeOver: true });
  await disconnected;
  await waitUntil(() => firstTransport.remedy);
  expect(firstTransport.remedy).toContain('has taken');
  // The link has outlived its owner, and the new owner closes it.
  await waitUntil(() => secondClient.transport.slots?.free === 3 && !device.connected);
  for (let index = 0; index < 120; index++) {
    jest.advanceTimersByTime(100);
    await sleep(1);
  }
  expect(countSubscribeRequests(proxy)).toBe(2);
});

test.each([
  ['old', MESSAGE.gattError],
  ['new', MESSAGE.scannerState],
] as const)(
  'does not report another owner when %s firmware drops message %i and receives no advertisements',
  async (firmware, droppedId) => {
    const proxy = await createProxyHarness().addProxy({ firmware });
    proxy.shouldDropMessage = (id) => id === droppedId;
    const observed = await openTransport(proxy.options);
    await waitUntil(() => observed.state !== 'unknown');
    expect(observed.state).toBe('poweredOn');
  },
);

test('does not report a takeover, and keeps the links, when an idle proxy drops the response to the read probe', async () => {
  const harness = createProxyHarness();
  const device = harness.addDevice(createBatteryServer(1));
  const proxy = await harness.addProxy();
  const transport = new EspHomeTransport({ ...proxy.options, silenceTimeout: 700 });
  const peripheral = createCentral(transport).peripheral(device.id);
  await peripheral.connect();
  proxy.shouldDropMessage = (id) => id === MESSAGE.gattError;
  const countReads = () => proxy.receivedRequests.filter(({ id }) => id === MESSAGE.readRequest).length;
  const initialReadCount = countReads();
  await waitUntil(() => countReads() >= initialReadCount + 2 || transport.remedy);
  expect([transport.remedy, peripheral.state]).toEqual([undefined, 'connected']);
});

test('requests the slot counts again if they were dropped during setup', async () => {
  const proxy = await createProxyHarness().addProxy();
  let slotResponseCount = 0;
  proxy.shouldDropMessage = (id) => id === MESSAGE.slotsResponse && slotResponseCount++ === 0;
  const observed = await openTransport({ ...proxy.options, silenceTimeout: 700 });
  await waitUntil(() => observed.state === 'poweredOn');
  expect(proxy.acceptedSocketCount).toBe(1);
});

test('reports that a key is needed even if the proxy closes the socket during setup', async () => {
  // The server runs in a worker thread, so that it can act between two writes of the client, as a real proxy does.
  const serverWorker = new Worker(
    `const server = require('node:net').createServer((socket) =>
       socket.on('error', () => {}).write(Buffer.of(1, 0, 0), () => socket.destroy()));
     server.listen(0, '127.0.0.1', () => require('node:worker_threads').parentPort.postMessage(server.address().port));`,
    { eval: true },
  );
  afterTest(() => serverWorker.terminate());
  const [port] = await once(serverWorker, 'message');
  for (let round = 0; round < 30; round++) {
    const { transport } = await openTransport({ host: '127.0.0.1', port });
    await waitUntil(() => transport.remedy);
    expect(transport.remedy).toMatch(/key is needed/);
    expect(transport.reason).toBe('key-required');
    await transport.close();
  }
});

test('reports a hint for a proxy that requires a password', async () => {
  const observed = await openTransport(
    (await createProxyHarness().addProxy({ firmware: 'old', password: 'x' })).options,
  );
  await waitUntil(() => observed.state === 'unauthorized');
  expect(observed.transport.remedy).toContain('`api: password`');
});

test('reconnects to an unreachable proxy with growing delays, and stops on close', async () => {
  const proxy = await createProxyHarness().addProxy();
  proxy.kill();
  useAdvancingFakeTimers();
  const { transport, log } = await openTransport(proxy.options);
  const getDelays = () => log.flatMap((line) => /again in (\d+)/.exec(line)?.[1] ?? []).map(Number);
  await waitUntil(() => getDelays().length === 3);
  expect(getDelays()[2]).toBeGreaterThan(2 * getDelays()[0]);
  await transport.close();
  expect([getDelays().length, jest.getTimerCount()]).toEqual([3, 0]);
});

test("responds to the proxy's pings", async () => {
  const proxy = await createProxyHarness({ advertisingIntervalMs: Infinity }).addProxy({ keepAliveMs: 100 });
  await openTransport(proxy.options);
  const hasRespondedTwice = () => [...proxy.clients].some(({ pingResponseCount }) => pingResponseCount >= 2);
  await expect(waitUntil(hasRespondedTwice)).resolves.toBeUndefined();
});

test.each([
  ['another protocol', 'HTTP/1.1 400 Bad Request\r\n'],
  ['an oversized frame header', '\0\xff\xff\xff\x7f\x01'],
  ['a truncated message', '\0\x02\x0a\x12\x7f'],
])('disconnects from a server that sends %s', async (_, text) => {
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .resume()
      .write(text, 'latin1'),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => new Promise((resolve) => server.close(resolve)));
  const observed = await openTransport({ host: '127.0.0.1', port: server.address().port });
  await waitUntil(() => observed.transport.remedy);
  expect([observed.state, observed.transport.remedy]).toEqual([
    'unknown',
    expect.stringContaining("not ESPHome's API"),
  ]);
});

test('a scanner failure ends the scan with a hint', async () => {
  const proxy = await createProxyHarness().addProxy();
  const central = createCentral(new EspHomeTransport(proxy.options));
  await central.waitUntilReady();
  const failure = getRejection(central.find({ name: 'Nobody' }));
  proxy.failScanner();
  expect(await failure).toMatchObject({ code: 'scan-failed', message: expect.stringContaining('Restart the proxy') });
});

test('the first scan receives an advertisement that arrived during setup', async () => {
  const harness = createProxyHarness({ advertisingIntervalMs: Infinity });
  const device = harness.addDevice(createBatteryServer(1), { name: 'Once' });
  const proxy = await harness.addProxy();
  const handleRequest = proxy.handleRequest.bind(proxy);
  proxy.handleRequest = (client, id, fields) => {
    handleRequest(client, id, fields);
    if (id === MESSAGE.subscribeRequest) harness.advertise();
  };
  expect((await createCentral(new EspHomeTransport(proxy.options)).find({ name: 'Once' })).id).toBe(device.id);
});

test.each([
  undefined,
  {},
  { host: 'hall.local:6053' },
  { host: `${OTHER_KEY}@hall.local` },
  { host: 'hall.local', port: '6053' },
  { host: 'hall.local', port: 70_000 },
  { host: 'hall.local', encryptionKey: '' },
  { host: 'hall.local', encryptionKey: OTHER_KEY.slice(4) },
  { host: 'hall.local', key: OTHER_KEY },
  { host: 'hall.local', takeOver: 'false' },
])('rejects the options %j without quoting a key', (options) => {
  const message = expect.not.stringContaining(OTHER_KEY.slice(4, 20));
  expect(() => new EspHomeTransport(options)).toThrow(expect.objectContaining({ code: 'invalid-argument', message }));
});
