import type { Property } from '../protocol/types.ts';
import type { Bytes } from '../util/bytes.ts';
import type { BleError } from '../util/errors.ts';
import type { PairingAgent } from './pairing-agent.ts';

/** The requested parameters of a link. A transport ignores those that its platform does not expose. */
export interface LinkSettings {
  /** The ATT MTU to request, from 23 to 517 bytes. 23 skips the MTU exchange. */
  mtu?: number;
  /** The trade-off between speed and power consumption. */
  connectionPriority?: 'balanced' | 'high' | 'low-power';
}

/** The options of every read, write and subscription on a link. */
export interface AccessOptions {
  /**
   * Unless it is `false`, the transport must not log or retain the bytes. It can change during a subscription, so read it
   * for each value.
   */
  readonly secret?: boolean;
  /**
   * On a write: true if the caller waits for a reply from the device, which confirms the write. A platform that cannot
   * report an error response to a write may accept such a write, and must reject any other as `unsupported`.
   */
  readonly expectsReply?: boolean;
  /** On a write with response, if the link has `pairsByItself`: aborts when the caller has stopped waiting for it. */
  readonly signal?: AbortSignal | undefined;
}

/** The options of `RemoteCharacteristic.subscribe`. */
export interface SubscribeOptions extends AccessOptions {
  /** Enable indications even if the characteristic also supports notifications. */
  readonly indicate?: boolean;
  /**
   * Call it, before `onValue`, with the values that arrived on this link before the characteristic's first subscription.
   * `EarlyValues` implements the buffer.
   */
  readonly onEarlyValue?: (bytes: Bytes) => void;
}

/** The core's callbacks for one connection attempt and the resulting link. */
export interface LinkEvents {
  /** Call it once if the link ends although `Link.disconnect` was not called. `error` gives the reason. */
  lost(error: BleError): void;
  /** Call it when the device's attribute table changes. The core then discards the objects that the link returned. */
  servicesChanged(): void;
  /** Whether a caller is waiting for this attempt. If not, it is a reconnection, and should yield to other attempts. */
  isAwaited?(): boolean;
  /**
   * With `serialConnects`: call it when the link-layer connection exists, if `connect` has more to do, such as an MTU
   * exchange. The attempt is not preempted afterwards, and the next one may start.
   */
  connected?(): void;
  /** Reports in one sentence what is delaying the attempt. It is added to the message of a call that times out meanwhile. */
  waitingFor?(explanation: string): void;
  /**
   * For a transport with no free connection slot: makes the core close an idle link to one of the devices `ids`, and waits
   * until one is idle. A transport that declares `capabilities.slots` need not call it.
   * @param signal - Withdraws the request, which then resolves with `false`.
   * @returns `true` if a slot may have become free, or `false` if subscriptions or `keep` hold all of these links open.
   */
  makeRoom?(ids: readonly string[], signal?: AbortSignal): Promise<boolean>;
  /** Returns the application's prompts, if it has set any, for a pairing that the platform initiates. */
  pairingAgent?(): PairingAgent | undefined;
}

/**
 * One connection to a device. The core makes one request at a time, but may call `disconnect` at any time. When the link
 * ends, pending and later requests must reject with `disconnected`, which `LinkGuard` implements. The objects that a link
 * returns must stay valid until it ends or the services change.
 */
export interface Link {
  /** The current ATT MTU in bytes. Absent if the platform does not report it. */
  readonly mtu?: number;
  /**
   * Discovers primary services. The core calls it again if a result lacks the service that it needs, so repeat the
   * discovery where the platform allows.
   * @param uuid - Restricts the result to services with this UUID.
   * @returns The services in handle order, or an empty array if there are none.
   */
  services(uuid?: string): Promise<RemoteService[]>;
  /** Subscribes to Service Changed, on platforms that do not do so themselves. Called once, after the first operation. */
  watchServices?(): Promise<void>;
  /** Resolves with the signal strength of the link in dBm. */
  readRssi?(): Promise<number>;
  /** Changes the connection priority of the open link. */
  setPriority?(priority: NonNullable<LinkSettings['connectionPriority']>): Promise<void>;
  /**
   * Pairs and bonds. It is never called if `Transport.isPaired` resolves with `true`.
   * @param agent - The prompts to use.
   * @param signal - Cancel the pairing when it aborts.
   * @throws BleError `pairing-failed` if pairing fails or either side rejects it.
   */
  pair?(agent: PairingAgent, signal: AbortSignal): Promise<void>;
  /** Set it if the operating system shows its own pairing dialog, so that the `PairingAgent` is never called. */
  readonly hasSystemDialog?: boolean;
  /** Set it if the platform itself pairs and retries when the device rejects a request. The core then does neither. */
  readonly pairsByItself?: boolean;
  /**
   * How many writes without response may be buffered in the platform. After that many, with no other request between
   * them, the core awaits `flush`. Leave it out if `writeWithoutResponse` itself waits until the platform has capacity.
   */
  readonly maxUnflushedWrites?: number;
  /**
   * Resolves when all earlier writes without response have been transmitted. Besides for flow control, the core calls it
   * before it closes a link on which such a write was the last request.
   */
  flush?(): Promise<void>;
  /** Ends the link. Without `flush`, it must first transmit the writes that have resolved. Resolves if the link has ended. */
  disconnect(): Promise<void>;
}

/** A service on one link. It stays valid until the link ends or the services change. */
export interface RemoteService {
  /** In the canonical form that `uuid()` returns. */
  readonly uuid: string;
  /** Discovers the characteristics of the service, in handle order. */
  characteristics(): Promise<RemoteCharacteristic[]>;
  /**
   * Looks up a characteristic in the transport's cache from an earlier link, and verifies that the entry is still valid.
   * @param index - Selects among the characteristics with this `uuid`, in handle order.
   * @returns `undefined` on a cache miss. The core then calls `characteristics`.
   */
  recall?(uuid: string, index: number): Promise<RemoteCharacteristic | undefined>;
  /** Discovers the services that this primary service includes, in handle order. */
  includedServices?(): Promise<RemoteService[]>;
  /**
   * For platforms that hide some characteristics. The core calls it when `characteristics` lacks `uuid`.
   * @throws BleError `permission-denied` if the platform hides `uuid`.
   */
  checkAccess?(uuid: string): Promise<void>;
}

/**
 * A descriptor, or the value of a characteristic, on one link. If the device sends an ATT error response, a method rejects
 * with a `BleError` that has `attCode` where the platform exposes it, as `attRefusal` creates.
 */
export interface RemoteAttribute {
  /** In the canonical form that `uuid()` returns. */
  readonly uuid: string;
  /** Reads the complete value, with a long read if necessary. */
  read(options?: AccessOptions): Promise<Bytes>;
  /**
   * Writes with response, and resolves when the device has acknowledged the complete value. Set `maybeSent: false` on an
   * error only if certainly nothing was sent.
   */
  write(bytes: Bytes, options?: AccessOptions): Promise<void>;
}

/** A characteristic on one link. */
export interface RemoteCharacteristic extends RemoteAttribute {
  /** The properties that the device declares. */
  readonly properties: readonly Property[];
  /** Sends one write command. Resolves when the stack can accept the next packet, which provides flow control. */
  writeWithoutResponse(bytes: Bytes, options?: AccessOptions): Promise<void>;
  /**
   * Registers `onValue`, then enables notifications, or indications if the characteristic supports only those. If it has
   * no Client Characteristic Configuration descriptor, this only registers `onValue`.
   * @param onValue - Call it once for each value, in the order of arrival.
   */
  subscribe(onValue: (bytes: Bytes) => void, options?: SubscribeOptions): Promise<void>;
  /** Removes the listener of `subscribe`, and disables notifications and indications. */
  unsubscribe(): Promise<void>;
  /** Discovers the descriptors of the characteristic. */
  descriptors(): Promise<RemoteAttribute[]>;
}
