import type { Advertisement, Property } from '../protocol/types.ts';
import type { UuidLike } from '../protocol/uuid.ts';
import type { Bytes } from '../util/bytes.ts';
import type { AdapterState } from './transport.ts';

/** One central's connection to a `GattServer`. The transport passes the same object for the whole connection. */
export interface Session {
  /** Identifies the connection. Its format depends on the transport. */
  readonly id: string;
  /** The current ATT MTU in bytes. A notification carries at most `mtu` − 3 bytes. */
  readonly mtu: number;
  /** Aborts when the connection ends. Use it to release per-connection state. */
  readonly signal: AbortSignal;
  /** The current security level of the link. Absent if the link is unencrypted, or the transport cannot determine it. */
  readonly security?: 'encrypted' | 'authenticated';
  /** Disconnects the central. Absent if the transport cannot. */
  disconnect?(): void;
}

/** The data to advertise. */
export interface AdvertiseOptions {
  /** The complete local name. */
  name?: string;
  /** The service UUIDs. */
  services?: readonly UuidLike[];
  /** Manufacturer-specific data by company identifier, from 0 to 0xffff. The bytes exclude the identifier. */
  manufacturerData?: ReadonlyMap<number, Uint8Array>;
  /** Service data by service UUID. */
  serviceData?: ReadonlyMap<UuidLike, Uint8Array>;
}

/**
 * The interface to a platform's peripheral role. Like `Transport`, it implements no policy and rejects with `BleError`s.
 * The core calls `serve`, `startAdvertising` and `stopAdvertising` one at a time, and only in the state `'poweredOn'`.
 * After an adapter restart, it calls `serve` and `startAdvertising` again.
 */
export interface PeripheralTransport {
  /** Initializes the platform and reports the adapter state, as `Transport.open` does. */
  open(onState: (state: AdapterState, hint?: string) => void): Promise<void>;
  /** Replaces the attribute table with `services`. The transport creates one `Session` for each connection. */
  serve(services: readonly LocalService[]): Promise<void>;
  /**
   * Starts advertising, or replaces the advertised data. The transport itself resumes advertising after a connection.
   * Rejects if `advertisement` does not fit, instead of truncating it.
   */
  startAdvertising(advertisement: Advertisement): Promise<void>;
  /** Stops advertising. Connected centrals stay connected. */
  stopAdvertising(): Promise<void>;
  /** Releases every link, timer, listener and socket. */
  close(): Promise<void>;
}

/** A service that a `PeripheralTransport` serves. */
export interface LocalService {
  /** In the canonical form that `uuid()` returns. */
  readonly uuid: string;
  /** In the order in which they must be assigned handles. */
  readonly characteristics: readonly LocalCharacteristic[];
  /** The secondary services that it includes. If the transport cannot serve them, `serve` rejects with `unsupported`. */
  readonly includes?: readonly LocalService[];
}

/**
 * A descriptor, or the value of a characteristic, that a `PeripheralTransport` serves. It works on complete values: the
 * transport handles the offsets of long reads and writes. Its methods reject only with an `AttError`, whose `attCode` the
 * transport sends to the central.
 */
export interface LocalAttribute {
  /** In the canonical form that `uuid()` returns. */
  readonly uuid: string;
  /** Call it for a read request from `session`. Resolves with the complete value. */
  read(session: Session): Promise<Bytes>;
  /** Call it for a write from `session`, with the complete value. Send any write response when it settles. */
  write(bytes: Bytes, session: Session): Promise<void>;
}

/** A characteristic that a `PeripheralTransport` serves. */
export interface LocalCharacteristic extends LocalAttribute {
  /** The properties to declare. */
  readonly properties: readonly Property[];
  /** Excludes the Client Characteristic Configuration descriptor (2902), which the transport adds. */
  readonly descriptors: readonly LocalAttribute[];
  /**
   * Call it when `session` enables notifications or indications. The subscription lasts until `unsubscribe` or the end of
   * the session.
   * @param send - Sends one value. It must preserve the order of calls, and resolve when the stack can accept the next.
   * @returns Possibly a promise. If so, respond to the central when it settles; it rejects with an `AttError` to reject
   * the subscription. The type is `any` so that code which treats it as `void` also compiles.
   */
  subscribe(session: Session, send: (bytes: Bytes) => Promise<void>): any;
  /** Call it when `session` disables notifications and indications. Does nothing if `session` is not subscribed. */
  unsubscribe(session: Session): void;
}
