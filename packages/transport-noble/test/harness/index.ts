// Runs unmodified noble and bleno on a virtual HCI controller. The remote devices run on ble-host (`harness.device`), or
// on the harness's own ATT server, whose responses a test can override (`harness.attDevice`). No native code is loaded.
//
// In this process:
//
//   const harness = new HciHarness();
//   const device = await harness.addDevice(new LockServer({ password }), { name: 'Lock' });
//   const central = new CentralManagerProxy(new NobleTransport({ noble: harness.noble('stoprocent').noble }));
//   device.onAtt = (pdu) => (pdu[0] === 0x0a ? { attError: 0x80 } : undefined);
//   await central.close();
//   await harness.close();
//
// In a child process that imports `@stoprocent/noble` or `@abandonware/noble` itself:
//
//   // fixture.ts runs in the child, with its own copy of blueproxy, so it reports through a file or stderr.
//   const fixture: ChildFixture = (harness) => harness.addDevice(server, { name: 'Lock' }, { address: 'aa:bb:cc:00:00:01' });
//   export default fixture;
//
//   // The test:
//   import { bundlePreload } from './harness/bundle.ts';
//   const preload = bundlePreload(join(__dirname, 'fixture.ts'), temporaryDirectory);
//   spawn(process.execPath, ['--require', preload, script]);
//
// The child must be able to resolve noble, for example through a symlink in its node_modules. A fixture may set
// `adapter.options.fault` or call `adapter.setPowered(false)` before its first await. The harness keeps no process alive.
export type { VirtualController, VirtualControllerOptions } from './virtual-controller.ts';
export type { AttDevice, AttDeviceOptions } from './att-device.ts';
export { FORKS, type Fork } from './hci-socket.ts';
export type { HostPeripheralOptions, AttOverride } from './host-peripheral.ts';
export { COMMAND, STATUS } from './packets.ts';
export type { LinkTiming } from './virtual-link.ts';
export type { ChildFixture } from './preload.ts';
export { type Device, HciHarness, type StackOptions } from './harness.ts';
