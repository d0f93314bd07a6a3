import { BleError } from 'blueproxy';
import type { BindingType, LibraryName, WithBindings } from './types.ts';

/** These must match the peer dependency ranges of the published package. */
export const INSTALL_COMMANDS: Record<LibraryName, string> = {
  noble: 'npm install @stoprocent/noble@2.8',
  bleno: 'npm install @stoprocent/bleno@0.13',
};
const SUPPORTED_VERSIONS: Record<LibraryName, string> = {
  noble: '@stoprocent/noble 2.8.x or @abandonware/noble 1.9.2-26 (not on macOS)',
  bleno: '@stoprocent/bleno 0.13.1 or a later 0.13.x',
};

/** The transport cannot use the installed noble or bleno. */
export class UnsupportedVersionError extends BleError {
  constructor(library: LibraryName, problem: string) {
    const hint = `Use ${SUPPORTED_VERSIONS[library]}. Run: ${INSTALL_COMMANDS[library]}`;
    super('adapter-unavailable', problem, { hint });
  }
}

/** @throws UnsupportedVersionError if `object` is absent or lacks any of `memberNames`. */
export function assertPrivateMembers<T extends object>(
  library: LibraryName,
  object: T | null | undefined,
  memberNames: readonly (keyof T & string)[],
): asserts object is T {
  const missingNames = memberNames.filter((name) => !object || !(name in object));
  if (missingNames.length === 0) return;
  const problem = `This version of ${library} is not supported (missing private members: ${missingNames.join(', ')})`;
  throw new UnsupportedVersionError(library, problem);
}

/** Identifies a binding by its class name. An unrecognized one counts as HCI, whose private members are then checked. */
export function detectBindingType(instance: object): BindingType {
  const className = (instance as WithBindings<object>)._bindings?.constructor.name ?? '';
  if (className.endsWith('Mac')) return 'mac';
  if (/winrt$/i.test(className)) return 'win';
  return className.startsWith('Dbus') ? 'dbus' : 'hci';
}
