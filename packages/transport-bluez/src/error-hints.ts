import { readFileSync, readdirSync } from 'node:fs';
import { basename } from 'node:path';
import { BleError } from 'blueproxy';
import { messageOf } from 'blueproxy/transport';
import { isBusError } from './bus.ts';
import type { InterfaceProperties } from './object-cache.ts';

/** What the user can do about each cause of an unusable adapter. */
export const HINTS = {
  noDaemon:
    'bluetoothd is not running. Start it: sudo systemctl enable --now bluetooth (to install it: sudo apt-get install bluez). It does not start on a machine with no adapter.',
  busLost: 'The connection to D-Bus has ended. The transport reconnects as soon as the bus is available.',
  noAdapter:
    'bluetoothd runs, but has no adapter for Bluetooth LE. Plug one in, and look in `dmesg` for missing firmware.',
  denied:
    'The D-Bus policy does not let this user talk to bluetoothd. Run `sudo usermod -aG bluetooth "$USER"`, and log in again.',
  off: 'Turn it on: bluetoothctl power on (if that is blocked: rfkill unblock bluetooth)',
  softBlock: 'rfkill blocks it, as flight mode does. Unblock it: rfkill unblock bluetooth',
  hardBlock: 'rfkill says that a switch or a BIOS setting blocks it, which no command can undo.',
};

export function formatUnknownAdapterHint(
  requestedAdapter: string,
  adapters: [string, InterfaceProperties['Adapter1']][],
): string {
  const names = adapters.map(([path, { Address }]) => `${basename(path)} (${Address})`).join(', ');
  return `bluetoothd has no adapter "${requestedAdapter}". It has ${names || 'none'}.`;
}

/** Reads the rfkill state from sysfs. Only later BlueZ versions report a block, and none reports its kind. */
function isBlocked(adapter: string, kind: 'soft' | 'hard'): boolean {
  try {
    const directory = `/sys/class/bluetooth/${basename(adapter)}`;
    const rfkill = readdirSync(directory).find((name) => name.startsWith('rfkill'));
    return readFileSync(`${directory}/${rfkill}/${kind}`, 'utf8').trim() === '1';
  } catch {
    return false;
  }
}

/** Returns the hint for an adapter that is powered off. */
export function getPowerHint(path: string, { PowerState }: InterfaceProperties['Adapter1']): string {
  if (isBlocked(path, 'hard')) return HINTS.hardBlock;
  return PowerState === 'off-blocked' || isBlocked(path, 'soft') ? HINTS.softBlock : HINTS.off;
}

/** Converts the error of a failed connection to the bus at `address`. */
export function toBusOpenError(address: string, cause: unknown): BleError {
  const { code } = cause as NodeJS.ErrnoException;
  const details = { cause, phase: 'adapter' } as const;
  if (code === 'EACCES' || code === 'EPERM' || messageOf(cause).startsWith('authentication failed')) {
    const hint = 'In a container or a sandbox, run as a user that the host knows, and allow the socket.';
    return new BleError('permission-denied', `D-Bus at ${address} denied access to this user`, { ...details, hint });
  }
  if (isBusError(cause, 'Disconnected') || code === 'ECONNRESET' || code === 'EPIPE') {
    const explanation = 'It does so while it shuts down, and for a user that it does not know or allow.';
    return new BleError('adapter-unavailable', `D-Bus at ${address} closed the connection. ${explanation}`, details);
  }
  const hint =
    process.platform === 'linux'
      ? "Start it: sudo systemctl start dbus. A container needs the host's: -v /run/dbus:/run/dbus"
      : 'BlueZ is part of Linux: on this system, use NobleTransport.';
  const message = `There is no D-Bus at ${address} (${code ?? messageOf(cause)})`;
  return new BleError('adapter-unavailable', message, { ...details, hint });
}
