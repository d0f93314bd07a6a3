import { GattServer, defineCharacteristic } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { assertRejects, assertEqual, sleep, waitUntil } from '../assertions.js';
import { SERVICE, profile } from './fixtures.js';

const newCharacteristic = defineCharacteristic({ service: 'aaa0', uuid: 'aaa1', properties: ['read'] });

const createLockCase = (link, secret) => [
  true,
  `opens the lock over ${link} with a ${Object.keys(secret)}`,
  async ({ central, phone }) => {
    const server = new LockServer({ ...secret, link, openFor: 1000 });
    phone.mockTransport.add(server);
    const { closed } = await new LockProxy(await central.find({ services: LockProxy.services }), secret).open();
    assertEqual(server.isOpen, true);
    await closed;
  },
];

export const getLinkCases = (target) => [
  createLockCase('bean', { password: 'sésame' }),
  createLockCase('uart', { key: new Uint8Array(32).fill(7) }),
  [
    target.android,
    'retries after status 133, and closes each failed attempt',
    async ({ phone, count }) => {
      phone.connectFailures.push(133, 133);
      assertEqual(await count.read(), 1);
      assertEqual(phone.clients.size, 1);
    },
  ],
  [
    target.android,
    'reports the status when connecting keeps failing, and does not retry a permanent failure',
    async ({ phone, count }) => {
      phone.connectFailures.push(...Array(100).fill(133));
      assertEqual((await assertRejects(count.read(), 'connect-failed', /133/)).transient, true);
      phone.connectFailures.splice(0, 100, 19, 19);
      await assertRejects(count.read(), 'connect-failed', /19/);
      await sleep(1000);
      assertEqual([phone.connectFailures.length, phone.clients.size], [1, 0]);
    },
  ],
  [
    true,
    'times out on an absent device, keeps no link when it returns, and connects on the next call',
    async ({ central, phone, device, count }) => {
      await central.find({ name: 'Counter' });
      phone.ignoresCancel = phone.isAndroid;
      device.inRange = false;
      await assertRejects(count.read({ timeout: 3000 }), 'timeout');
      await sleep(1000);
      device.inRange = true;
      await sleep(1000);
      assertEqual(device.connected, false);
      assertEqual(await count.read(), 1);
    },
  ],
  [
    true,
    'leaves no link, at whichever stage a connection attempt times out',
    async ({ central, device, peripheral, count }) => {
      await central.find({ name: 'Counter' });
      for (const timeout of [0, 1, 29, 30, 31, 36, 42, 55]) {
        await peripheral.connect({ timeout }).catch(() => {});
        await peripheral.disconnect();
        await sleep(3000);
        assertEqual([timeout, device.connected], [timeout, false]);
      }
      assertEqual(await count.read(), 1);
    },
  ],
  [
    true,
    "reconnects immediately after a disconnect, and does not mistake the old link's end for link loss",
    async ({ peripheral, count, getCalls }) => {
      for (let cycle = 0; cycle < 3; cycle++) {
        await count.read();
        await peripheral.disconnect();
      }
      await count.read();
      await sleep(3000);
      assertEqual([peripheral.state, getCalls('connect').length], ['connected', 4]);
    },
  ],
  [
    true,
    "resubscribes when a device returns after longer than the library's timeouts",
    async ({ device, server, count }) => {
      const values = [];
      await count.subscribe((value) => values.push(value));
      device.inRange = false;
      await sleep(150_000);
      device.inRange = true;
      await waitUntil(() => device.connected);
      await sleep(2000);
      await server.update('count', 5);
      await sleep(100);
      assertEqual(values, [5]);
    },
  ],
  [
    true,
    'retries when the link is lost during discovery',
    async ({ central, device, count }) => {
      await central.find({ name: 'Counter' });
      device.delay('discover', 20);
      const pendingRead = count.read();
      await waitUntil(() => device.connected);
      await sleep(100);
      device.dropLink();
      assertEqual(await pendingRead, 1);
    },
  ],
  [
    true,
    'connects to two devices with the same services concurrently',
    async ({ central, phone, count }) => {
      const secondDevice = phone.mockTransport.add(new GattServer(profile, { count: { value: 2 } }), {
        name: 'Second',
      });
      await central.find({ name: 'Second' });
      const secondCount = central.peripheral(phone.toNativeId(secondDevice.id)).characteristic(profile.count);
      assertEqual(await Promise.all([count.read(), secondCount.read()]), [1, 2]);
    },
  ],
  [
    true,
    'scans and connects without delay while a subscribed device is switched off',
    async ({ central, phone, device, count }) => {
      await count.subscribe(() => {});
      device.inRange = false;
      await sleep(5000);
      phone.mockTransport.add(new GattServer(profile, { count: { value: 2 } }), { name: 'Second' });
      const second = await central.find({ name: 'Second' }, { timeout: 2000 });
      assertEqual(await second.characteristic(profile.count).read({ timeout: 3000 }), 2);
    },
  ],
  [
    target.android,
    'connects each of eight devices once, although the cache refresh outlasts a time slice',
    async ({ central, phone }) => {
      const devices = Array.from({ length: 8 }, () =>
        phone.mockTransport.add(new GattServer(profile, { count: { value: 2 } })),
      );
      const readCount = ({ id }) => central.peripheral(phone.toNativeId(id)).characteristic(profile.count).read();
      await Promise.all(devices.map(readCount));
      const connectCounts = devices.map(({ calls }) => calls.filter(({ operation }) => operation === 'connect').length);
      assertEqual(connectCounts, Array(8).fill(1));
    },
  ],
  [
    target.manager && target.ios,
    'closes the link if the read that flushes writes gets ATT error 0x12',
    async ({ device, bulk, count }) => {
      await count.read();
      const swappedProfile = { bulk: profile.bulk, count: profile.count };
      device.replace(new GattServer(swappedProfile, { count: { value: 5 } }), { announce: 'out-of-sync' });
      for (let index = 0; index < 9; index++)
        await bulk.write(Uint8Array.of(1), { withResponse: false }).catch(() => {});
      assertEqual(await count.read().catch(() => count.read()), 5);
    },
  ],
  [
    true,
    'sets the connection priority on Android, and ignores it on iOS',
    async ({ phone, peripheral, count }) => {
      const getPriorities = () => [...phone.clients].map((client) => client.priority);
      peripheral.configure({ connectionPriority: 'high' });
      await count.read();
      assertEqual(getPriorities(), [target.android ? 1 : 0]);
      peripheral.configure({ connectionPriority: 'low-power' });
      await count.read();
      assertEqual(getPriorities(), [target.android ? 2 : 0]);
    },
  ],
  [
    target.android,
    'with cacheServices, discovers new services after refreshCache(), and resubscribes',
    async ({ createCentral, device }) => {
      const { transport, peripheral, count } = createCentral({ cacheServices: true });
      const values = [];
      await count.subscribe((value) => values.push(value));
      const updatedServer = new GattServer(
        { ...profile, newCharacteristic },
        { newCharacteristic: { value: Uint8Array.of(3) } },
      );
      device.replace(updatedServer, { announce: 'none' });
      device.reboot();
      await sleep(3000);
      await assertRejects(peripheral.characteristic(newCharacteristic).read(), 'service-not-found');
      await transport.refreshCache(peripheral.id);
      assertEqual(await peripheral.characteristic(newCharacteristic).read(), [3]);
      await updatedServer.update('count', 4);
      await sleep(100);
      assertEqual(values, [4]);
    },
  ],
  [
    target.android && target.manager,
    'connects even if the cache refresh fails',
    async ({ phone, count }) => {
      phone.rejectsCacheRefresh = true;
      assertEqual(await count.read(), 1);
    },
  ],
  [
    target.ios,
    'reports refreshCache() as unsupported',
    ({ transport, peripheral }) =>
      assertRejects(transport.refreshCache(peripheral.id), 'unsupported', /Service Changed/),
  ],
  [
    target.ios && !target.capacitor,
    'uses a link that iOS has restored, without a scan or a new connection',
    async ({ central, phone, native, device, getCalls }) => {
      native.restore(phone.toNativeId(device.id));
      await waitUntil(() => phone.getConnectedClients().length > 0);
      assertEqual((await central.knownPeripherals({ services: ['180d'] })).length, 0);
      const [restored] = await central.knownPeripherals({ services: [SERVICE] });
      assertEqual(await restored.characteristic(profile.count).read(), 1);
      assertEqual([getCalls('connect').length, phone.scanStarts.length], [1, 0]);
    },
  ],
  [
    !(target.plx && target.android),
    'lists a device that another app is connected to',
    async ({ central, phone, device, peripheral }) => {
      const otherAppClient = phone.connect(phone.toNativeId(device.id));
      await waitUntil(() => otherAppClient.isConnected);
      const known = await central.knownPeripherals({ services: [SERVICE] });
      otherAppClient.close();
      assertEqual(
        known.map(({ id }) => id),
        [peripheral.id],
      );
    },
  ],
];
