// Simulated ESPHome Bluetooth proxies on loopback, and simulated devices in their range.
//
//   const harness = new ProxyHarness();
//   const device = harness.addDevice(new LockServer({ password }), { name: 'Door' });
//   const hall = await harness.addProxy({ firmware: 'old', encrypted: true });
//   const central = new CentralManagerProxy(new EspHomeTransport(hall.options));
//   hall.setRssi(device, -80);   // by default, every proxy receives every device at -60 dBm
//   await central.close();
//   await harness.close();
//
// 'old' is the firmware of October 2024 (API 1.10), and 'new' that of August 2026 (API 1.15).
// The simulation uses literal field numbers instead of the transport's `FIELD` table, so that it checks that table.
export type { SimulatedDevice } from './device.ts';
export type { ProxyOptions } from './options.ts';
export type { SimulatedProxy } from './proxy.ts';
export { ProxyHarness } from './proxy-harness.ts';

export const FIRMWARES = ['old', 'new'] as const;

/** The capabilities that a proxy declares to the conformance suite. */
export const PROXY_CAPABILITIES = {
  scan: true,
  choose: false,
  known: false,
  mtu: true,
  rssi: false,
  attCodes: true,
  repeatedCharacteristics: true,
  repeatedServices: true,
  servicesChanged: false,
  powerState: false,
  twoDevices: true,
};
