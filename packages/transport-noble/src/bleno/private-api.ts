// The private members of @stoprocent/bleno 0.13.1.
import type { EventEmitter } from 'node:events';
import { HCI_HOST_MEMBERS } from '../binding/hci-host.ts';
import type { HciHost } from '../binding/types.ts';
import type { ConnectionHandle } from './bleno-api.ts';

interface Hci extends HciHost {
  /** The class from which bleno creates its management sockets. */
  BluetoothHciSocket?: unknown;
  _userChannel?: unknown;
  _aclOutQueue: { handle: number }[];
  _handleAclsInProgress: Record<ConnectionHandle, number>;
  pushAclOutQueue(): void;
  disconnect(connection: ConnectionHandle): void;
}
export const HCI_MEMBERS = [
  ...HCI_HOST_MEMBERS,
  '_aclOutQueue',
  '_handleAclsInProgress',
  'pushAclOutQueue',
  'disconnect',
] as const;

interface GattConnection {
  mtu: number;
  aclStream?: { encrypted?: boolean; write(cid: number, data: Buffer): void };
}

interface GattAttribute {
  type: string;
  uuid: string;
  /** For a CCCD, this is its characteristic. */
  attribute: EventEmitter;
  values?: Map<ConnectionHandle, Buffer>;
}

interface Gatt {
  _connections: Map<ConnectionHandle, GattConnection>;
  _handles: (GattAttribute | undefined)[];
  updateName(name: string): void;
  handleRequest(request: Buffer, connection: ConnectionHandle): void;
  send(pdu: Buffer, connection: ConnectionHandle): void;
}
export const GATT_MEMBERS = ['_connections', '_handles', 'updateName', 'handleRequest', 'send'] as const;

export interface BlenoBindings {
  _hci: Hci;
  _gatt: Gatt;
  _connections: Map<ConnectionHandle, unknown>;
  onAclDataPkt(connection: ConnectionHandle, cid: number, data: Buffer): void;
  onDisconnComplete(connection: ConnectionHandle): void;
}
export const BINDINGS_MEMBERS = ['_hci', '_gatt', '_connections', 'onAclDataPkt', 'onDisconnComplete'] as const;
