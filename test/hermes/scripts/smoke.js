// Smoke tests of common operations. Each depends on a language feature or web API that React Native may lack.
import { BleError, CentralManagerProxy, GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';
import { LockProxy, LockServer, lockSecretFile } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { assertEqual, assertRejects, sleep, wrapCases } from './assertions.js';

const service = 'fff0';
const properties = ['read', 'write', 'writeWithoutResponse', 'notify'];
const profile = {
  count: defineCharacteristic({ service, uuid: 'fff1', properties, codec: codecs.uint8 }),
  label: defineCharacteristic({ service, uuid: 'fff2', properties, codec: codecs.utf8 }),
};
const key = new Uint8Array(32).map((_, index) => index);

const smokeTests = {
  async 'reads and writes'({ count }) {
    await count.write(7);
    assertEqual(await count.read(), 7);
  },
  async 'reads and writes text'({ label }) {
    await label.write('21 °C');
    assertEqual(await label.read(), '21 °C');
  },
  'splits lines'() {
    assertEqual([...framings.lines().decode(Uint8Array.of(111, 107, 13, 10))], ['ok']);
  },
  async 'finds a device'({ central, device }) {
    assertEqual((await central.find({ name: 'Counter' })).id, device.id);
  },
  'rejects a search that times out'({ central }) {
    return assertRejects(central.find({ name: 'Absent' }, { timeout: 100 }), 'peripheral-not-found');
  },
  'times out'({ count, device }) {
    device.delay('read', 500);
    return assertRejects(count.read({ timeout: 100 }), 'timeout');
  },
  "rejects a call that the app's AbortController aborts"({ count, device }) {
    const controller = new AbortController();
    device.delay('read', 500);
    setTimeout(() => controller.abort(), 100);
    return assertRejects(count.read({ signal: controller.signal }), 'aborted');
  },
  'reports a lost link'({ count, device }) {
    device.delay('write', 500);
    setTimeout(() => device.dropLink(), 100);
    return assertRejects(count.write(1), 'disconnected');
  },
  'rejects pending calls on close'({ central, count, device }) {
    device.delay('read', 500);
    setTimeout(() => central.close(), 100);
    return assertRejects(count.read(), 'closed');
  },
  async 'resubscribes after link loss'({ count, device, server }) {
    let lastValue;
    await count.subscribe((value) => {
      lastValue = value;
    });
    device.dropLink();
    await sleep(5000);
    await server.update('count', 9);
    await sleep(100);
    assertEqual(lastValue, 9);
  },
  async 'iterates with for await'({ count, server }) {
    const values = await count.notifications();
    await server.update('count', 3);
    for await (const value of values) return assertEqual(value, 3);
    throw new Error('The stream ended without a value');
  },
  async 'defines no member named "undefined" when Symbol.asyncDispose is missing'({ central, count }) {
    const objects = [central, await count.subscribe(() => {}), await count.notifications()];
    assertEqual(objects.filter((object) => 'undefined' in object).length, 0);
  },
  'reads a secret file'() {
    assertEqual(lockSecretFile.parse(lockSecretFile.format({ password: 'sésame' })).password, 'sésame');
  },
  async 'opens a lock with a key'({ central, transport }) {
    const lock = new LockServer({ key, openFor: 100 });
    const { closed } = await new LockProxy(central.peripheral(transport.add(lock).id), { key }).open();
    assertEqual(lock.isOpen, true);
    await closed;
  },
  async 'names the polyfill package when a key is used without getRandomValues'({ central, transport }) {
    const { crypto } = globalThis;
    const lock = new LockProxy(central.peripheral(transport.add(new LockServer({ key })).id), { key });
    globalThis.crypto = undefined;
    await assertRejects(lock.open(), 'unsupported', /react-native-get-random-values/).finally(() => {
      globalThis.crypto = crypto;
    });
  },
  async 'has one BleError class for both import and require'({ central }) {
    const error = await assertRejects(central.find({ name: 'Absent' }, { timeout: 100 }), 'peripheral-not-found');
    assertEqual([error instanceof BleError, error instanceof require('blueproxy').BleError], [true, true]);
  },
};

export const cases = wrapCases(smokeTests, async (run) => {
  const transport = new MockTransport();
  const server = new GattServer(profile, { count: { value: 0 }, label: { value: '' } });
  const device = transport.add(server, { name: 'Counter' });
  const central = new CentralManagerProxy(transport);
  try {
    await run({ transport, server, device, central, ...central.peripheral(device.id).profile(profile) });
  } finally {
    await central.close();
  }
});
