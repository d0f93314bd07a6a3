import type { EventEmitter } from 'node:events';
import type { AdapterState } from 'blueproxy';

export type LibraryName = 'noble' | 'bleno';

/** The backend through which noble or bleno accesses the adapter. */
export type BindingType = 'hci' | 'dbus' | 'mac' | 'win';

export type StateListener = (state: AdapterState, hint?: string) => void;

/** A noble or bleno instance, with the private member that holds its binding. */
export interface WithBindings<T> {
  _bindings?: T;
}

/** A socket of `bluetooth-hci-socket`. */
export interface HciSocket extends EventEmitter {
  start(): void;
  stop(): void;
  write(packet: Buffer): void;
  bindControl(): void;
  isDevUp(): boolean;
}

/** The private members that the HCI layers of both noble forks and of bleno have in common. */
export interface HciHost {
  _socket: HciSocket;
  /** The result of the latest `pollIsDevUp`. */
  _isDevUp?: boolean | null;
  pollIsDevUp(): void;
  onSocketData(packet: Buffer): void;
  onSocketError(error: NodeJS.ErrnoException): void;
}
