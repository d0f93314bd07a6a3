// A proxy on which another client, such as Home Assistant, has links.
import { EspHomeTransport } from 'blueproxy/esphome';
import { MESSAGE } from '../src/wire/messages.ts';
import { FIRMWARES, type ProxyOptions } from './harness/index.ts';
import {
  createBatteryServer,
  createCentral,
  createProxyHarness,
  getRejection,
  level,
  openTransport,
  useAdvancingFakeTimers,
  waitUntil,
} from './fixtures.ts';

/** Keeps the inactivity timeouts of both sides from expiring when the fake timers advance. */
const LONG_TIMEOUT_MS = 1e7;

const countRequests = (proxy, requestId: number) => proxy.receivedRequests.filter(({ id }) => id === requestId).length;

/** Creates a proxy whose owner has subscribed to a device. */
async function createFixture(proxyOptions: ProxyOptions, silenceTimeout = LONG_TIMEOUT_MS) {
  const harness = createProxyHarness({ advertisingIntervalMs: 100 });
  const server = createBatteryServer(1);
  const device = harness.addDevice(server);
  const proxy = await harness.addProxy({ messageDelayMs: 0, keepAliveMs: LONG_TIMEOUT_MS, ...proxyOptions });
  const options = { ...proxy.options, silenceTimeout };
  const ownerCentral = createCentral(new EspHomeTransport(options));
  const peripheral = ownerCentral.peripheral(device.id);
  const values: number[] = [];
  await peripheral.characteristic(level).subscribe((value) => values.push(value));
  const waitForNotification = (value: number) =>
    waitUntil(() => {
      void server.update('level', value);
      return values.includes(value);
    });
  /** Advances the fake timers, and waits until a client has received the slot counts afterwards. */
  async function advanceAndPoll(durationMs: number) {
    jest.advanceTimersByTime(durationMs);
    for (let round = 0; round < 3; round++) {
      const pollCount = countRequests(proxy, MESSAGE.slotsRequest);
      jest.advanceTimersByTime(1000);
      await waitUntil(() => countRequests(proxy, MESSAGE.slotsRequest) > pollCount);
    }
  }
  return { device, proxy, options, ownerCentral, peripheral, waitForNotification, advanceAndPoll };
}

describe.each(FIRMWARES)('%s firmware', (firmware) => {
  test("rejects with permission-denied without claiming the proxy, and the owner's subscription continues", async () => {
    const { proxy, options, waitForNotification } = await createFixture({ firmware });
    const transport = new EspHomeTransport(options);
    expect(await getRejection(createCentral(transport).scan())).toMatchObject({
      code: 'permission-denied',
      message: expect.stringContaining('takeOver'),
    });
    await waitForNotification(2);
    expect([transport.reason, countRequests(proxy, MESSAGE.subscribeRequest)]).toEqual(['proxy-in-use', 1]);
  });

  test('claims the proxy only after its slots have been free for 150 s without interruption', async () => {
    useAdvancingFakeTimers();
    const { proxy, options, ownerCentral, peripheral, advanceAndPoll } = await createFixture({ firmware });
    const client = await openTransport(options);
    await waitUntil(() => client.state === 'unauthorized');
    await peripheral.disconnect();
    await advanceAndPoll(0);
    await advanceAndPoll(100_000);
    await peripheral.connect();
    await advanceAndPoll(0);
    await ownerCentral.close();
    await advanceAndPoll(0);
    await advanceAndPoll(125_000);
    expect([client.state, countRequests(proxy, MESSAGE.subscribeRequest)]).toEqual(['unauthorized', 1]);
    jest.advanceTimersByTime(25_000);
    await waitUntil(() => client.state === 'poweredOn');
  });

  test('does not claim a proxy whose slots are free because it has restarted', async () => {
    const { proxy, options, ownerCentral } = await createFixture({ firmware });
    const client = await openTransport(options);
    await waitUntil(() => client.state === 'unauthorized');
    await ownerCentral.close();
    proxy.restart();
    await waitUntil(() => proxy.acceptedSocketCount === 3 && client.state !== 'unknown');
    expect([client.state, proxy.hasOwner]).toEqual(['unauthorized', false]);
  });

  test('reconnects although its own earlier link still occupies a slot', async () => {
    const { proxy, waitForNotification } = await createFixture({ firmware, linkDelayMs: 600 });
    for (const client of proxy.clients) client.close();
    await waitUntil(() => countRequests(proxy, MESSAGE.subscribeRequest) === 2);
    await expect(waitForNotification(2)).resolves.toBeUndefined();
  });
});

test('with takeOver, claims a proxy on which another client has links', async () => {
  const { device, options } = await createFixture({}, 1400);
  const central = createCentral(new EspHomeTransport({ ...options, takeOver: true }));
  expect(await central.peripheral(device.id).characteristic(level).read()).toBe(1);
});

test('reclaims a proxy that has not noticed the end of the previous connection', async () => {
  const { proxy, waitForNotification } = await createFixture({});
  const [client] = proxy.clients;
  client.socket.removeAllListeners('close').destroy();
  await waitUntil(() => countRequests(proxy, MESSAGE.subscribeRequest) === 2);
  await expect(waitForNotification(2)).resolves.toBeUndefined();
});
