import { CentralManagerProxy, GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { Phone } from '../../../../test-support/hermes/fakes/phone.ts';
import { assertEqual, sleep } from '../assertions.js';

export const SERVICE = 'fff0';
const defineTestCharacteristic = (uuid, properties, options) =>
  defineCharacteristic({ service: SERVICE, uuid, properties, ...options });

export const profile = {
  count: defineTestCharacteristic('fff1', ['read', 'write', 'notify'], { codec: codecs.uint8 }),
  bulk: defineTestCharacteristic('fff2', ['read', 'write', 'writeWithoutResponse']),
  dualMode: defineTestCharacteristic('fff3', ['notify', 'indicate']),
  encrypted: defineTestCharacteristic('fff4', ['read', 'write'], { codec: codecs.uint8 }),
};

/** Asserts that a closed transport made no call that would crash an app, and left no link, scan or listener. */
export async function assertCleanShutdown(library, phone, devices) {
  // On iOS, a connection attempt of the Capacitor plug-in ends only when it times out.
  await sleep(library.name === 'capacitor' && !phone.isAndroid ? 21_000 : 1000);
  const remaining = {
    crashes: phone.crashes,
    links: devices.filter((device) => device.connected).length,
    scans: phone.activeScanCount,
    listeners: library.countListeners(),
  };
  assertEqual(remaining, { crashes: [], links: 0, scans: 0, listeners: 0 });
}

/** Calls `run` with a phone that has one device in range. `run` may configure the phone before its first call. */
export async function runWithFixture(library, system, run) {
  const phone = new Phone(system);
  const native = library.installFake(phone);
  const server = new GattServer(profile, {
    count: { value: 1 },
    bulk: { value: new Uint8Array() },
    encrypted: { value: 9, security: 'encrypted' },
  });
  const device = phone.mockTransport.add(server, { name: 'Counter', mtu: 247 });
  const centrals = [];
  const createCentral = (options) => {
    const transport = library.createTransport(options);
    const central = new CentralManagerProxy(transport);
    centrals.push(central);
    const peripheral = central.peripheral(phone.toNativeId(device.id));
    return { transport, central, peripheral, ...peripheral.profile(profile) };
  };
  const getCalls = (operation) => device.calls.filter((call) => call.operation === operation);
  try {
    await run({ phone, native, server, device, getCalls, createCentral, ...createCentral() });
  } finally {
    for (const central of centrals) await central.close();
  }
  await assertCleanShutdown(library, phone, [device]);
}
