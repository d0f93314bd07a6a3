// A real Linux Bluetooth stack without hardware. QEMU boots Debian 12's kernel, whose adapters are virtual controllers
// in this process. They can reach the devices of the noble transport's HCI harness.
//
//   describeOnLinux('the suite', { adapterCount: 1 }, (getLinux) => {
//     beforeAll(() => getLinux().startDaemon());
//     test('a case', async () => {
//       const { guest, environments } = getLinux();
//       const device = await environments[0].harness.addDevice(server, { name: 'Lock' });
//       const transport = new BluezTransport({ busAddress: guest.busAddress }); // runs on the host
//       const output = await guest.runCommand('node script.js'); // runs in the guest
//     });
//   });
//
// The controllers are Bluetooth 4.2 and LE only, with public addresses. Keys are compared, but nothing is encrypted.
// The guest is too slow for performance measurements. Its image needs x86-64 Debian 12, and is cached in build/linux.
import {
  HciHarness,
  type VirtualController,
  type VirtualControllerOptions,
} from '../../packages/transport-noble/test/harness/index.ts';
import { describeWithPrograms } from '../programs.ts';
import type { Channel } from './channel.ts';
import { Guest, QEMU } from './guest.ts';
import { KernelAdapter } from './kernel-adapter.ts';

/** Long enough to build the image and boot it on a busy machine. */
const BOOT_TIMEOUT_MS = 600_000;
const PROGRAMS = { [QEMU]: 'qemu-system-x86', setpriv: 'util-linux', 'apt-get': 'apt', 'dpkg-deb': 'dpkg' };

/** A command prefix that runs it as a user without groups or capabilities. BusyBox's built-in setpriv cannot do that. */
export const UNPRIVILEGED_PREFIX = '/bin/setpriv --reuid=1000 --regid=1000 --clear-groups';

/** One of the guest's adapters and the devices in its range. Each is isolated, so that tests can run concurrently. */
export class AdapterEnvironment {
  readonly harness = new HciHarness();
  readonly adapter: KernelAdapter;
  readonly name: string;

  constructor(index: number) {
    this.name = `hci${index}`;
    this.adapter = new KernelAdapter({ address: `02:aa:00:00:00:0${index}` });
    this.harness.medium.adapters.push(this.adapter);
  }

  /** Adds a controller for a device that is in range of this adapter. */
  addDeviceController(options?: VirtualControllerOptions): VirtualController {
    return this.harness.medium.addAdapter(options);
  }
}

/** One guest, with its bluetoothd and the environment of each adapter. */
export class LinuxSystem {
  readonly guest = new Guest();
  readonly environments: AdapterEnvironment[];
  #daemon?: Channel;

  constructor(adapterCount: number) {
    this.environments = Array.from({ length: adapterCount }, (_, index) => new AdapterEnvironment(index));
  }

  /** Starts bluetoothd unless it is running, and waits until it has powered on all adapters. */
  async startDaemon(): Promise<void> {
    this.#daemon ??= this.#launchDaemon();
    const waitCommands = this.environments.map(
      ({ name }) => `until ${this.#buildPoweredCommand('Get', name)} | grep -q true; do sleep 0.2; done`,
    );
    await this.guest.runCommand(waitCommands.join('; '));
  }

  async stopDaemon(signal?: NodeJS.Signals): Promise<void> {
    const daemon = this.#daemon;
    this.#daemon = undefined;
    await daemon?.stop(signal);
  }

  async setPowered(isPowered: boolean, adapter = 'hci0'): Promise<void> {
    await this.guest.runCommand(`${this.#buildPoweredCommand('Set', adapter)} variant:boolean:${isPowered}`);
  }

  async unplugAdapter({ name, adapter }: AdapterEnvironment): Promise<void> {
    adapter.setPowered(false);
    await this.guest.runCommand(
      `kill $(cat /run/${name}.pid); while [ -e /sys/class/bluetooth/${name} ]; do sleep 0.1; done`,
    );
  }

  /** The adapter may get a different name, because the kernel frees the previous name only when nothing uses it. */
  async plugInAdapter({ name, adapter }: AdapterEnvironment): Promise<void> {
    adapter.setPowered(true);
    await this.guest.runCommand(`plug-in ${name.slice('hci'.length)}`);
  }

  /** If the daemon crashes, logs the crash and restarts it, so that only the tests that were running fail. */
  #launchDaemon(): Channel {
    const daemon = this.guest.startCommand('exec bluetoothd --nodetach');
    void daemon.exited.then(async (exitStatus) => {
      if (daemon !== this.#daemon || !String(exitStatus).startsWith('SIG')) return;
      this.#daemon = this.#launchDaemon();
      const kernelLog = await this.guest.runCommand('dmesg | tail -n 5').catch(String);
      console.error(`bluetoothd was terminated by ${exitStatus}:\n${daemon.output.slice(-2000)}\n${kernelLog}`);
    });
    return daemon;
  }

  #buildPoweredCommand(method: 'Get' | 'Set', adapter: string): string {
    const call = `org.freedesktop.DBus.Properties.${method} string:org.bluez.Adapter1 string:Powered`;
    return `dbus-send --system --print-reply --dest=org.bluez /org/bluez/${adapter} ${call}`;
  }
}

export interface SuiteOptions {
  adapterCount: number;
  /** Called before the boot. Returns the directories that the guest mounts read-only at the same paths. */
  getSharedDirectories?(): string[];
}

/** Declares a suite whose tests share one guest. `getLinux` can be called in hooks and tests. */
export function describeOnLinux(
  name: string,
  options: SuiteOptions,
  body: (getLinux: () => LinuxSystem) => void,
): void {
  describeWithPrograms(PROGRAMS, name, () => {
    let linux: LinuxSystem;
    beforeAll(async () => {
      linux = new LinuxSystem(options.adapterCount);
      await linux.guest.boot({
        adapters: linux.environments.map((environment) => environment.adapter),
        sharedDirectories: options.getSharedDirectories?.(),
      });
    }, BOOT_TIMEOUT_MS);
    afterAll(() =>
      linux.guest.stop().finally(() => Promise.all(linux.environments.map(({ harness }) => harness.close()))),
    );
    body(() => linux);
  });
}
