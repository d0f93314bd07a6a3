import { AttError, GattServer, defineCharacteristic } from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR } from 'blueproxy/transport';
import { assertRejects, assertEqual, sleep } from '../assertions.js';
import { SERVICE, profile } from './fixtures.js';

const getMtu = async (peripheral) => (await peripheral.maxWriteLength({ withResponse: false })) + 3;
const createSequence = (length) => Uint8Array.from({ length }, (_, index) => index);

export const getRequestCases = (target) => [
  [
    true,
    'has a large MTU from the first call, and sends a long value as one write',
    async ({ peripheral, bulk, getCalls }) => {
      await bulk.write(createSequence(180), { withResponse: false });
      await bulk.write(createSequence(300));
      assertEqual(await getMtu(peripheral), target.android ? 247 : 185);
      assertEqual(
        getCalls('write').map((call) => call.bytes.length),
        [180, 300],
      );
    },
  ],
  [
    target.android,
    'uses an MTU of 23 when the exchange fails, and truncates no value',
    async ({ phone, peripheral, bulk }) => {
      phone.rejectsMtuRequest = true;
      await assertRejects(bulk.write(createSequence(21), { withResponse: false }), 'too-long');
      await bulk.write(createSequence(20), { withResponse: false });
      assertEqual([await getMtu(peripheral), await bulk.read()], [23, createSequence(20)]);
    },
  ],
  [
    target.android && !target.capacitor,
    'requests the configured MTU, and skips the exchange for 23',
    async ({ peripheral }) => {
      for (const mtu of [100, 23]) {
        peripheral.configure({ mtu });
        await peripheral.connect();
        assertEqual(await getMtu(peripheral), mtu);
        await peripheral.disconnect();
      }
    },
  ],
  [
    true,
    'rejects all pending calls immediately on link loss',
    async ({ device, count, bulk }) => {
      await count.read();
      device.delay('write', Infinity);
      const pending = [count.write(2), bulk.read()].map((call) => assertRejects(call, 'disconnected'));
      await sleep(100);
      const lossTimeMs = performance.now();
      device.dropLink();
      await Promise.all(pending);
      assertEqual(performance.now() - lossTimeMs < 100, true);
    },
  ],
  [
    true,
    'delivers a slow response to its own request, and never to a later one',
    async ({ device, server, count }) => {
      await count.read();
      device.delay('read', 8000);
      assertEqual(await count.read(), 1);
      await assertRejects(count.read({ timeout: 1000 }), 'timeout');
      device.delay('read', 0);
      await server.update('count', 2);
      assertEqual(await count.read(), 2);
    },
  ],
  [
    true,
    'resolves a subscription only after the device accepts it, and rejects on an error response',
    async ({ device, count }) => {
      await count.read();
      device.fail('subscribe', new AttError(0x80));
      await assertRejects(
        count.subscribe(() => {}),
        'refused',
      );
      device.delay('subscribe', 3000);
      const startTimeMs = performance.now();
      await count.subscribe(() => {});
      assertEqual(performance.now() - startTimeMs >= 3000, true);
    },
  ],
  [
    target.android && target.plx,
    'rejects a subscription whose error response the phone reports late',
    async ({ phone, device, count }) => {
      phone.subscribeErrorDelayMs = 700;
      device.fail('subscribe', new AttError(0x80));
      await assertRejects(
        count.subscribe(() => {}),
        'refused',
      );
    },
  ],
  [
    target.android,
    'enables indications for a definition that has only the indicate property',
    async ({ peripheral, server }) => {
      const definition = defineCharacteristic({ service: SERVICE, uuid: 'fff3', properties: ['indicate'] });
      const dualMode = peripheral.characteristic(definition);
      const values = [];
      await dualMode.subscribe((value) => values.push(value));
      await server.update('dualMode', Uint8Array.of(4));
      assertEqual([await dualMode.descriptor(CONFIGURATION_DESCRIPTOR).read(), values], [[2, 0], [[4]]]);
    },
  ],
  [
    true,
    'reads the configuration descriptor as two bytes, and rejects writes to it',
    async ({ count }) => {
      await count.subscribe(() => {});
      assertEqual(await count.descriptor(CONFIGURATION_DESCRIPTOR).read(), [1, 0]);
      const error = await count
        .descriptor(CONFIGURATION_DESCRIPTOR)
        .write(Uint8Array.of(0, 0))
        .catch((reason) => reason);
      assertEqual(['not-permitted', 'invalid-argument'].includes(error?.code), true);
    },
  ],
  [
    true,
    'loses no notification that arrives during a read',
    async ({ device, server, count }) => {
      const values = [];
      await count.subscribe((value) => values.push(value));
      device.delay('read', 200, { uuid: 'fff1' });
      const pendingRead = count.read();
      await sleep(100);
      await server.update('count', 7);
      await pendingRead;
      await sleep(100);
      // On iOS the notification cannot be distinguished from the read response.
      assertEqual(values, target.android ? [7] : [7, 1]);
    },
  ],
  [
    true,
    'delivers every write without response to a device with no descriptor to read',
    async ({ central, phone }) => {
      const receivedValues = [];
      const server = new GattServer(
        { bulk: profile.bulk },
        { bulk: { write: ([firstByte]) => receivedValues.push(firstByte) } },
      );
      phone.mockTransport.add(server, { name: 'Plain' });
      const peripheral = await central.find({ name: 'Plain' });
      const bulk = peripheral.characteristic(profile.bulk);
      for (const byte of createSequence(50)) await bulk.write(Uint8Array.of(byte), { withResponse: false });
      await peripheral.disconnect();
      assertEqual(receivedValues, createSequence(50));
    },
  ],
  [
    true,
    'flushes writes without response on a slow link before disconnecting',
    async ({ device, peripheral, bulk }) => {
      await bulk.read();
      device.delay('write', 1500);
      for (const byte of [1, 2, 3]) await bulk.write(Uint8Array.of(byte), { withResponse: false });
      await peripheral.disconnect();
      assertEqual(await bulk.read(), [3]);
    },
  ],
  [
    target.android && !target.capacitor,
    "does not report Android's status 133 as an attCode",
    async ({ device, count }) => {
      device.fail('read', new AttError(133));
      assertEqual((await assertRejects(count.read(), 'refused', /133/)).attCode, undefined);
    },
  ],
  [
    target.android,
    'receives notifications from a characteristic without a configuration descriptor',
    async ({ phone, server, count }) => {
      phone.lacksCccd = true;
      const values = [];
      const subscription = await count.subscribe((value) => values.push(value));
      await server.update('count', 4);
      await sleep(100);
      await subscription.unsubscribe();
      assertEqual(values, [4]);
    },
  ],
  [
    true,
    'selects among characteristics with a duplicate UUID by their properties, or reports unsupported',
    async ({ central, phone }) => {
      const defineDuplicate = (properties, index) =>
        defineCharacteristic({ service: SERVICE, uuid: 'ffe1', properties, index });
      const duplicates = { first: defineDuplicate(['notify'], 0), second: defineDuplicate(['write'], 1) };
      const receivedValues = [];
      phone.mockTransport.add(
        new GattServer(duplicates, { second: { write: (value) => receivedValues.push(value) } }),
        { name: 'Module' },
      );
      const { first, second } = (await central.find({ name: 'Module' })).profile(duplicates);
      await first.subscribe(() => {});
      const pendingWrite = second.write(Uint8Array.of(1));
      await (target.capacitor ? assertRejects(pendingWrite, 'unsupported') : pendingWrite);
      assertEqual(receivedValues, target.capacitor ? [] : [[1]]);
    },
  ],
];
