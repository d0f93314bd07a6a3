import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

export interface PrivateBus {
  readonly address: string;
  close(): Promise<void>;
}

/** Starts a dbus-daemon with its socket in `directory`. It activates no services, so clients reach only the test's own. */
export async function startPrivateBus(directory: string): Promise<PrivateBus> {
  const address = `unix:path=${join(directory, 'bus')}`;
  const config = join(directory, 'bus.conf');
  writeFileSync(
    config,
    `<busconfig>
      <listen>${address}</listen>
      <auth>EXTERNAL</auth>
      <policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
    </busconfig>`,
  );
  const daemon = spawn('dbus-daemon', [`--config-file=${config}`, '--nofork', '--print-address'], {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  const exited = once(daemon, 'close');
  await Promise.race([once(daemon.stdout, 'data'), exited]);
  if (daemon.exitCode !== null) throw new Error(`dbus-daemon exited with code ${daemon.exitCode}`);
  return {
    address,
    async close() {
      daemon.kill();
      await exited;
    },
  };
}
