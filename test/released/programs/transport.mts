// A third-party transport passes the conformance suite, and the core works over it.
import assert from 'node:assert/strict';
import { CentralManagerProxy, type GattServer, PeripheralManagerProxy } from 'blueproxy';
import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { WireDevice, WireTransport } from './wire.mjs';

const capabilities = {
  scan: true,
  choose: false,
  known: false,
  mtu: false,
  rssi: false,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: false,
  powerState: false,
};

async function createHarness(server: GattServer) {
  const device = new WireDevice();
  const manager = new PeripheralManagerProxy(device);
  await manager.serve([server]);
  await manager.startAdvertising(conformanceAdvertisement);
  return { transport: new WireTransport(device), dropLink: () => device.dropLink(), close: () => manager.close() };
}

await Promise.all(conformanceCases(capabilities).map(async ({ run }) => run(await createHarness(conformanceServer()))));

const lock = new LockServer({ key: new Uint8Array(32).fill(7) });
const harness = await createHarness(lock);
const central = new CentralManagerProxy(harness.transport);
await new LockProxy(await central.find({ name: 'Conformance' }), { key: new Uint8Array(32).fill(7) }).open();
assert.equal(lock.isOpen, true);
await central.close();
await harness.close();
console.log('done');
