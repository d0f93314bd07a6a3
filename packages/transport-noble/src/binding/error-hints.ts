import type { AdapterState } from 'blueproxy';
import type { BindingType } from './types.ts';

type HintsByState = Partial<Record<AdapterState, string>>;

const LINUX_HINTS: HintsByState = {
  unsupported:
    'Check that `bluetoothctl list` shows a Bluetooth 4.0 or later adapter. A container needs --network=host, and WSL has no adapter.',
  unauthorized: 'Let Node use raw sockets: sudo setcap cap_net_raw+eip "$(readlink -f "$(which node)")"',
  poweredOff:
    'Turn it on: sudo rfkill unblock bluetooth && bluetoothctl power on (or, without bluetoothd: sudo hciconfig hci0 up)',
};

const MACOS_HINTS: HintsByState = {
  unsupported: 'Check that System Settings > Bluetooth shows an adapter.',
  unauthorized:
    'Allow the app that runs Node, such as your terminal, in System Settings > Privacy & Security > Bluetooth.',
  poweredOff: 'Turn it on in System Settings > Bluetooth.',
};

const WINDOWS_HINTS: HintsByState = {
  unsupported:
    'Check that Device Manager shows a Bluetooth 4.0 or later adapter, and that Windows is 10 (1703) or later.',
  unauthorized: 'Allow apps to control radios in Settings > Privacy & security > Radios.',
  poweredOff: 'Turn it on in Settings > Bluetooth & devices.',
};

/** Returns the binding that noble would select on this platform, for errors that occur before one has loaded. */
export function getDefaultBindingType(): BindingType {
  if (process.platform === 'darwin') return 'mac';
  return process.platform === 'win32' ? 'win' : 'hci';
}

/** Returns what the user can do about an adapter in `state`. */
export function getStateHint(state: AdapterState, bindingType: BindingType): string | undefined {
  return { hci: LINUX_HINTS, dbus: LINUX_HINTS, mac: MACOS_HINTS, win: WINDOWS_HINTS }[bindingType][state];
}

/** Returns how to install the tools that compile a native addon on this platform. */
export function getBuildHint(): string {
  const bindingType = getDefaultBindingType();
  if (bindingType === 'mac') return 'run `xcode-select --install`';
  if (bindingType === 'win') return 'install the Visual Studio C++ build tools';
  return 'run `sudo apt-get install build-essential libbluetooth-dev libudev-dev`';
}
