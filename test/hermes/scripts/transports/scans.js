import { GattServer, uuid } from 'blueproxy';
import { assertRejects, assertEqual, sleep } from '../assertions.js';
import { SERVICE, profile } from './fixtures.js';

const addDevice = (phone, options) => phone.mockTransport.add(new GattServer({ count: profile.count }), options);

export const getScanCases = (target) => [
  [
    true,
    'finds a device within a second, with an id that a new central can connect to without scanning',
    async ({ central, phone, device, createCentral }) => {
      const { id } = await central.find({ name: 'Counter' }, { timeout: 1000 });
      assertEqual(id, phone.toNativeId(device.id).replace(/[:-]/g, '').toLowerCase());
      await central.close();
      const scanCount = phone.scanStarts.length;
      assertEqual(await createCentral().central.peripheral(id).characteristic(profile.count).read(), 1);
      assertEqual(phone.scanStarts.length, scanCount);
    },
  ],
  [
    true,
    "reports the advertising data, on Android with every manufacturer's entry",
    async ({ central, phone }) => {
      const manufacturerData = new Map([[0x0499, Uint8Array.of(5, 0xfe)]]);
      if (target.android) manufacturerData.set(0x004c, Uint8Array.of(2));
      addDevice(phone, { name: 'Tag', manufacturerData, serviceData: new Map([['fcd2', Uint8Array.of(0x40)]]) });
      const { advertisement } = await central.find({ name: 'Tag' });
      assertEqual([...advertisement.manufacturerData], [...manufacturerData]);
      assertEqual(advertisement.serviceData.get('fcd2'), [0x40]);
      assertEqual([advertisement.services, advertisement.txPower], [[uuid(SERVICE)], undefined]);
    },
  ],
  [
    true,
    'finds a device in each of 12 quick searches, and on Android starts at most five scans in 30 s',
    async ({ central, phone }) => {
      for (let index = 0; index < 12; index++) {
        await central.find(index % 2 ? { services: [SERVICE] } : { name: 'Counter' }, { timeout: 35_000 });
        await sleep(200);
      }
      const startTimesMs = phone.scanStarts.map(({ timeMs }) => timeMs);
      assertEqual(
        startTimesMs.some((timeMs, index) => timeMs - startTimesMs[index - 5] < 30_000),
        !target.android,
      );
    },
  ],
  [
    true,
    'finds a device by its service with the screen off, when an unfiltered scan reports nothing',
    async ({ central, phone }) => {
      phone.isScreenOn = false;
      await assertRejects(central.find({ name: 'Counter' }, { timeout: 2000 }), 'peripheral-not-found');
      await central.find({ services: [SERVICE] });
    },
  ],
  [
    true,
    'finds a service that appears only in service data, with scanByService: false on React Native for Android',
    async ({ phone, createCentral }) => {
      addDevice(phone, { name: 'Tag', services: [], serviceData: new Map([['fcd2', Uint8Array.of(0x40)]]) });
      const { central } = createCentral({ scanByService: !!(target.ios || target.capacitor) });
      assertEqual((await central.find({ services: ['fcd2'] })).advertisement.name, 'Tag');
    },
  ],
  [
    target.android,
    'renews a scan before Android silences it',
    async ({ central, phone }) => {
      const scan = await central.scan({ name: 'Late' }, { duration: 312_000 });
      await sleep(310_000);
      addDevice(phone, { name: 'Late' });
      const foundNames = [];
      for await (const { advertisement } of scan) foundNames.push(advertisement.name);
      assertEqual(foundNames.slice(0, 1), ['Late']);
    },
  ],
  [
    target.android && !target.capacitor,
    'reports a scan that fails after it has started',
    async ({ central, phone }) => {
      phone.scanFailures.push(2);
      await assertRejects(central.find({ name: 'Counter' }), 'scan-failed', /2/);
      await central.find({ name: 'Counter' });
    },
  ],
  [
    true,
    'reports adapter-off, and recovers after power-on',
    async ({ central, phone, count }) => {
      phone.isPowered = false;
      await assertRejects(count.read(), 'adapter-off', /settings/);
      phone.setPowered(true);
      await central.waitUntilReady();
      assertEqual(await count.read(), 1);
    },
  ],
];
