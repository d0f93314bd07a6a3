// Tests that need a dbus-daemon but no bluetoothd. The tests against the real bluetoothd are in test/linux.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { BluezTransport } from 'blueproxy/bluez';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { Bus, DBUS } from '../src/bus.ts';
import { cleanUps, createCentral, matchError, socketPath } from './bus-fixtures.ts';

/** Starts a dbus-daemon at `socketPath`, and returns a function that stops it. */
async function startBus(policy = '') {
  const rules = `<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>${policy}`;
  const config = `<busconfig><listen>unix:path=${socketPath}</listen><policy context="default">${rules}</policy></busconfig>`;
  writeFileSync(`${socketPath}.conf`, config);
  const bus = spawn('dbus-daemon', [`--config-file=${socketPath}.conf`, '--print-address']);
  const exited = once(bus, 'exit');
  const stopBus = (signal = 'SIGTERM') => {
    bus.kill(signal);
    return exited;
  };
  cleanUps.push(stopBus);
  await once(bus.stdout, 'data');
  return stopBus;
}

describeWithPrograms({ 'dbus-daemon': 'dbus' }, 'on a private bus', () => {
  test('retries the bus at the next call, and then reports that bluetoothd is not running', async () => {
    const central = createCentral();
    await expect(central.find({})).rejects.toMatchObject(matchError('adapter-unavailable', 'no D-Bus'));
    await startBus();
    await expect(central.find({})).rejects.toMatchObject(
      matchError('adapter-unavailable', 'bluetoothd is not running'),
    );
  });

  test('reports that the bus closed the connection of a denied user', async () => {
    await startBus('<deny user="*"/>');
    await expect(createCentral().find({})).rejects.toMatchObject(
      matchError('adapter-unavailable', 'closed the connection'),
    );
  });

  test('rejects a call that is pending when the bus is killed', async () => {
    const stopBus = await startBus();
    let busExited;
    const fakeDaemon = new Bus(`unix:path=${socketPath}`, {
      onMethodCall() {
        busExited = stopBus('SIGKILL');
        return new Promise(() => {});
      },
    });
    await fakeDaemon.ready;
    await fakeDaemon.call(DBUS, { path: '/', method: `${DBUS}.RequestName`, signature: 'su', body: ['org.bluez', 0] });
    await expect(createCentral().find({})).rejects.toMatchObject(
      matchError('adapter-unavailable', 'closed the connection'),
    );
    await busExited;
  });

  test('reconnects to a restarted bus', async () => {
    const stopBus = await startBus();
    const transport = new BluezTransport({ busAddress: `unix:path=${socketPath}` });
    cleanUps.push(() => transport.close());
    let resolveHint = () => {};
    const waitForHint = () => new Promise((resolve) => (resolveHint = resolve));
    await transport.open((_state, hint) => resolveHint(hint));
    expect((await Promise.all([waitForHint(), stopBus()]))[0]).toMatch(/connection to D-Bus has ended/);
    expect((await Promise.all([waitForHint(), startBus()]))[0]).toMatch(/bluetoothd is not running/);
  });
});
