// Runs the packed package inside the guest, installed as a Linux user would install it.
import { chmodSync, cpSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { CentralManagerProxy, PeripheralManagerProxy } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { NobleTransport } from 'blueproxy/noble';
import { installPackage, REPOSITORY_ROOT } from '../../test-support/installed-package.ts';
import { UNPRIVILEGED_PREFIX, describeOnLinux } from '../../test-support/linux/index.ts';
import { BondingDevice } from '../../test-support/linux/bonding-device.ts';
import { waitUntil } from './bluez/fixtures.ts';

jest.setTimeout(240_000);
const password = 'open sesame';
let project;
/** A project without noble. */
let minimalProject;

function createProjects() {
  project = installPackage(['@stoprocent/noble', '@stoprocent/bleno']);
  cpSync(join(import.meta.dirname, 'scripts'), project.directory, { recursive: true });
  minimalProject = installPackage();
  for (const { directory } of [project, minimalProject]) chmodSync(directory, 0o755);
  return [project.directory, minimalProject.directory, realpathSync(join(REPOSITORY_ROOT, 'node_modules'))];
}

const suiteOptions = { adapterCount: 1, getSharedDirectories: createProjects };

describeOnLinux('the packed package on a real kernel', suiteOptions, (getLinux) => {
  const getEnvironment = () => getLinux().environments[0];
  const cleanUps = [];
  afterEach(async () => {
    for (const cleanUp of cleanUps.splice(0).toReversed()) await cleanUp();
  });

  function startCommand(command) {
    const channel = getLinux().guest.startCommand(`cd '${project.directory}' && exec ${command}`);
    cleanUps.push(() => channel.stop('SIGKILL'));
    return channel;
  }

  async function runCommand(command) {
    const channel = startCommand(command);
    return { code: await channel.exited, output: channel.output };
  }

  /** Adds a lock. With `link` set to 'uart', it responds as ArduinoBLE does on the Nano. */
  async function addLock(link = 'uart') {
    const changes = [];
    const server = new LockServer({ password, link, onChange: (isOpen) => changes.push(isOpen) });
    const advertisement = { name: 'Door' };
    const device = await (link === 'uart'
      ? getEnvironment().harness.attDevice(server, advertisement, { stack: 'arduino' })
      : getEnvironment().harness.addDevice(server, advertisement));
    cleanUps.push(() => device.manager.close());
    return { device, changes };
  }

  describe('with the native addon of noble and bleno', () => {
    const opened = { code: 0, output: expect.stringMatching(/^opened\naddons: .*bluetooth-hci-socket.*\.node/) };
    beforeEach(() => getLinux().guest.runCommand('hciconfig hci0 up'));

    test.each(['uart', 'bean'])('a script opens the lock over %s, and exits by itself', async (link) => {
      const { device, changes } = await addLock(link);
      expect(await runCommand(`node open-lock.mjs noble ${device.id}`)).toEqual(opened);
      expect([changes[0], device.adapter.links.length]).toEqual([true, 0]);
    });

    test('createTransport selects noble while bluetoothd is not running', async () => {
      const { device } = await addLock();
      expect(await runCommand(`node open-lock.mjs auto ${device.id}`)).toEqual(opened);
    });

    test('a script serves a lock, and exits by itself while a central is connected', async () => {
      const script = startCommand('node serve-lock.mjs');
      await script.waitForOutput('advertising');
      const central = new CentralManagerProxy(
        new NobleTransport({ noble: getEnvironment().harness.noble('stoprocent').noble }),
      );
      cleanUps.push(() => central.close());
      await new LockProxy(central.peripheral(getEnvironment().adapter.id), { password }).open({ timeout: 120_000 });
      await script.waitForOutput('open');
      script.write('stop\n');
      expect([await script.exited, script.output]).toEqual([0, expect.stringMatching(/closed\n$/)]);
      expect([getEnvironment().adapter.links.length, getEnvironment().adapter.advertising]).toEqual([0, false]);
    });

    test('an unprivileged user gets a hint about cap_net_raw, and can open the lock with it', async () => {
      const { device } = await addLock();
      const command = `${UNPRIVILEGED_PREFIX} node open-lock.mjs noble ${device.id}`;
      const denied = expect.stringMatching(/^permission-denied: .*setcap cap_net_raw/m);
      expect(await runCommand(command)).toEqual({ code: 1, output: denied });
      await getLinux().guest.runCommand('setcap cap_net_raw+eip /bin/node');
      cleanUps.push(() => getLinux().guest.runCommand('setcap -r /bin/node'));
      expect(await runCommand(command)).toEqual(opened);
    });
  });

  describe('with BlueZ, as a user without root or groups', () => {
    const openLock = (id) => runCommand(`${UNPRIVILEGED_PREFIX} node open-lock.mjs bluez ${id}`);
    const buildCliCommand = (args, directory = minimalProject.directory) =>
      `${UNPRIVILEGED_PREFIX} node ${directory}/node_modules/blueproxy/dist/cli.js ${args}`;
    const matchFailure = (pattern) => ({ code: 1, output: expect.stringMatching(pattern) });
    beforeAll(async () => {
      // The kernel cannot pair on an adapter that `hciconfig` brought up before bluetoothd started.
      await getLinux().guest.runCommand('hciconfig hci0 down');
      await getLinux().startDaemon();
    });

    test('a script opens the lock without an addon, exits by itself and leaves no link', async () => {
      const { device, changes } = await addLock();
      expect(await openLock(device.id)).toEqual({ code: 0, output: 'opened\naddons: none\n' });
      expect(changes[0]).toBe(true);
      await waitUntil(() => device.adapter.links.length === 0);
    });

    test.each([
      ['createTransport', 'auto', /^opened\naddons: none/],
      ['noble', 'noble', /^opened\naddons: .*bluetooth-hci-socket/],
    ])("a script that runs as root with %s leaves another program's link open", async (_, kind, expectedOutput) => {
      const mouseOptions = { address: `02:00:00:00:01:0${kind.length}` };
      const mouse = await getEnvironment().harness.addDevice([], { name: 'Mouse' }, mouseOptions);
      cleanUps.push(() => mouse.manager.close());
      await startCommand(`${UNPRIVILEGED_PREFIX} node hold-link.cjs ${mouse.id} stay`).waitForOutput('connected');
      const { lastLink } = mouse.adapter;
      const { device } = await addLock();
      expect(await runCommand(`node open-lock.mjs ${kind} ${device.id}`)).toEqual({
        code: 0,
        output: expect.stringMatching(expectedOutput),
      });
      await waitUntil(() => device.adapter.links.length === 0);
      expect(mouse.connected).toBe(true);
      expect(mouse.adapter.lastLink).toBe(lastLink);
    });

    test('a script reuses the link of a killed script, and closes it on process.exit', async () => {
      const { device } = await addLock();
      const killed = startCommand(`${UNPRIVILEGED_PREFIX} node hold-link.cjs ${device.id} stay`);
      await killed.waitForOutput('connected');
      await killed.stop('SIGKILL');
      const { lastLink } = device.adapter;
      expect(await runCommand(`${UNPRIVILEGED_PREFIX} node hold-link.cjs ${device.id} exit`)).toEqual({
        code: 0,
        output: 'connected\n',
      });
      await waitUntil(() => device.adapter.links.length === 0);
      expect(device.adapter.lastLink).toBe(lastLink);
    });

    test.each([
      ['no noble', () => minimalProject.directory],
      ['a noble that lacks its capability', () => project.directory],
    ])('the CLI scans without options, given %s', async (_, getDirectory) => {
      const { device } = await addLock();
      const scan = startCommand(buildCliCommand('scan', getDirectory()));
      await scan.waitForOutput(device.id);
      expect(scan.output).toContain('Door');
    });

    test('the doctor command reports that BlueZ works', async () => {
      await addLock();
      expect(await runCommand(buildCliCommand('doctor'))).toEqual({
        code: 0,
        output: expect.stringMatching(/^ok +bluez /m),
      });
    });

    test('the CLI pairs with a passkey, and unpairs', async () => {
      const device = new BondingDevice(getEnvironment().addDeviceController(), 'keypad');
      const manager = new PeripheralManagerProxy(device);
      cleanUps.push(() => manager.close());
      await manager.startAdvertising({ name: 'Meter' });
      const readStoredKeys = () => getLinux().guest.runCommand('cat /var/lib/bluetooth/*/*/info 2>/dev/null || true');
      void device.enterPasskey('012345');
      const paired = { code: 0, output: `Meter (${device.id}) is paired\n` };
      expect(await runCommand(`env BLUEPROXY_PASSKEY=012345 ${buildCliCommand(`pair ${device.id}`)}`)).toEqual(paired);
      expect(await readStoredKeys()).toContain('LongTermKey');
      expect(await runCommand(buildCliCommand(`unpair ${device.id}`))).toMatchObject({ code: 0 });
      expect(await readStoredKeys()).not.toContain('LongTermKey');
    });

    test('reports a specific hint for a denying policy, rfkill, a missing adapter and a missing daemon', async () => {
      const { guest } = getLinux();
      const policy = '/etc/dbus-1/system.d/deny.conf';
      const reload = 'dbus-send --system --print-reply --dest=org.freedesktop.DBus / org.freedesktop.DBus.ReloadConfig';
      const denial = '<busconfig><policy user="user"><deny send_destination="org.bluez"/></policy></busconfig>';
      await guest.runCommand(`echo '${denial}' >${policy} && ${reload}`);
      expect(await openLock('020000000001')).toEqual(matchFailure(/^permission-denied: .*usermod -aG bluetooth/));
      await guest.runCommand(`rm ${policy} && ${reload}`);

      await guest.runCommand('echo 1 >$(ls /sys/class/bluetooth/hci0/rfkill*/soft)');
      expect(await openLock('020000000001')).toEqual(matchFailure(/^adapter-off: .*rfkill blocks it/));
      await getLinux().unplugAdapter(getEnvironment());
      expect(await openLock('020000000001')).toEqual(matchFailure(/^adapter-unavailable: .*has no adapter/));
      await getLinux().stopDaemon();
      expect(await openLock('020000000001')).toEqual(matchFailure(/^adapter-unavailable: .*bluetoothd is not running/));
    });
  });
});
