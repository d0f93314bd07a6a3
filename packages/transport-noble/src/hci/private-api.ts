// The private members of @abandonware/noble 1.9.2-26 and @stoprocent/noble 2.8.0. An optional one exists in only one fork.
import type { EventEmitter } from 'node:events';
import { HCI_HOST_MEMBERS } from '../binding/hci-host.ts';
import type { HciHost } from '../binding/types.ts';

type Table<T> = Record<string | number, T>;

export interface Hci extends HciHost, EventEmitter {
  _aclQueue: { handle: number; packet: Buffer }[];
  /** `pending` is the number of controller buffers that the link occupies. */
  _aclConnections: Map<number, { pending: number }>;
  _userChannel?: unknown;
  _state: string | null;
  getAclBuffers(): Promise<{ length: number; num: number }>;
  flushAcl(): void;
  reset(): void;
  /** Restores the controller's settings, and emits 'reset'. */
  afterReset?(): void;
  /** noble passes `handle` as a string when it stops. */
  disconnect(handle: number | string): void;
  readRssi(handle: number): void;
  connUpdateLe(handle: number, minIntervalMs: number, maxIntervalMs: number, latency: number, timeoutMs: number): void;
  processCmdStatusEvent(opcode: number, status: number): void;
  setScanEnabled(enabled: boolean, filterDuplicates: boolean): void;
  cancelConnect(): void;
  processCmdCompleteEvent(opcode: number, status: number, result: Buffer): void;
}
export const HCI_MEMBERS = [
  ...HCI_HOST_MEMBERS,
  '_state',
  '_aclQueue',
  '_aclConnections',
  'getAclBuffers',
  'flushAcl',
  'reset',
  'disconnect',
  'readRssi',
  'connUpdateLe',
  'processCmdStatusEvent',
  'setScanEnabled',
  'cancelConnect',
  'processCmdCompleteEvent',
] as const;

export interface HciBindings {
  _hci: Hci | null;
  _gap: { _discoveries?: Table<{ hasScanResponse?: boolean }> } | null;
  /** Maps each device id to its connection handle, and each handle to its device id. */
  _handles: Table<number>;
  _gatts: Table<Gatt>;
  _aclStreams: Table<AclStream>;
  _connectionQueue: unknown[];
  _pendingConnectionUuid: string | null;
  _cancelledConnectionUuid?: string | null;
  _isScanning?: boolean;
  _isScanningStarted?: boolean;
  onDisconnComplete(handle: number, reason: number): void;
  onExit?(): void;
  onSigIntBinded?(): void;
}
export const BINDINGS_MEMBERS = [
  '_hci',
  '_gap',
  '_handles',
  '_gatts',
  '_aclStreams',
  '_connectionQueue',
  '_pendingConnectionUuid',
  'onDisconnComplete',
] as const;

export interface Gatt {
  _mtu: number;
  _desired_mtu: number;
  _currentCommand: unknown;
  exchangeMtu(): void;
}
export const GATT_MEMBERS = ['_mtu', '_desired_mtu', '_currentCommand', 'exchangeMtu'] as const;

export interface AclStream extends EventEmitter {
  push(cid: number | null, data: Buffer | null): void;
  /** `_preq` is the Pairing Request that was sent, from which noble computes the confirm value. */
  _smp: { _preq?: Buffer };
  pushEncrypt(encrypted: number): void;
}
export const ACL_STREAM_MEMBERS = ['push', '_smp', 'pushEncrypt'] as const;
