/** The fixed L2CAP channels of an LE link. */
export const CHANNEL = { att: 4, signalling: 5, security: 6 } as const;

/** Connection parameters in HCI units: 1.25 ms for the intervals, and 10 ms for the supervision `timeout`. */
export interface ConnectionParameters {
  minInterval: number;
  maxInterval: number;
  latency: number;
  timeout: number;
}

/** The events that a bearer emits. */
export interface BearerEvents {
  onPacket(channel: number, data: Buffer): void;
  /** A pairing has ended, or another program has changed the link's encryption. */
  onEncryptionChange(isEncrypted: boolean): void;
}

/** Carries the L2CAP packets of one link. */
export interface Bearer {
  /** Whether the kernel and bluetoothd also send and receive packets on this link. */
  readonly isShared: boolean;
  /** The MTU, if it was negotiated before this transport took over the link. */
  readonly negotiatedMtu: number | undefined;
  listen(events: BearerEvents): void;
  send(channel: number, data: Buffer): void;
  /** Starts a pairing, whose result is reported through `onEncryptionChange`. */
  startPairing(): void;
  /** Resolves when the controller has accepted the command. */
  updateConnectionParameters(parameters: ConnectionParameters): Promise<void>;
  /** Resolves when every packet sent so far has been passed to the controller. */
  waitUntilFlushed(): Promise<void>;
  /** Resolves when the device has acknowledged every packet sent so far, or after `timeoutMs`. */
  waitUntilDelivered(timeoutMs?: number): Promise<void>;
  /** Marks the link as ended: later packets are discarded, and pending waits resolve. */
  end(): void;
}
