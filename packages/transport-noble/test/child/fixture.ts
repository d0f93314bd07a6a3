import { GattServer, defineCharacteristic } from 'blueproxy';
import { LockServer } from 'blueproxy/devices';
import type { VirtualControllerOptions, ChildFixture } from '../harness/index.ts';

const level = defineCharacteristic({ service: 0x180f, uuid: 0x2a19, properties: ['read', 'notify'] });

/** Creates a battery and a lock. The FAULT environment variable injects an adapter fault, and SIGUSR2 removes it. */
const fixture: ChildFixture = (harness, adapter) => {
  adapter.options.fault = process.env.FAULT as VirtualControllerOptions['fault'];
  process.on('SIGUSR2', () => {
    adapter.options.fault = undefined;
  });
  const lock = harness.addDevice(
    new LockServer({ password: 'sesame', openFor: 500 }),
    {},
    { address: 'c0:ff:ee:00:00:01' },
  );
  const battery = harness.addDevice(new GattServer({ level }, { level: { value: Uint8Array.of(87) } }), {
    services: [0x180f],
  });
  Object.assign(globalThis, { ready: Promise.all([lock, battery]) });
};

export default fixture;
