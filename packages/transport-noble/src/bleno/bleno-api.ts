// The part of bleno's public API that is used.
import type { EventEmitter } from 'node:events';

/** An HCI connection handle. */
export type ConnectionHandle = number;

export interface CharacteristicOptions {
  uuid: string;
  properties?: readonly string[];
  descriptors?: object[];
  onReadRequest?(connection: ConnectionHandle, offset: number, respond: (attCode: number, value: Buffer) => void): void;
  onWriteRequest?(
    connection: ConnectionHandle,
    data: Buffer,
    offset: number,
    withoutResponse: boolean,
    respond: (attCode: number) => void,
  ): void;
  onUnsubscribe?(connection: ConnectionHandle): void;
}

export interface Bleno extends EventEmitter {
  readonly state: string;
  readonly Characteristic: new (options: CharacteristicOptions) => EventEmitter;
  readonly PrimaryService: new (options: { uuid: string; characteristics: object[] }) => object;
  setServices(services: object[]): void;
  startAdvertisingWithEIRData(advertisement: Buffer, scanResponse: Buffer): void;
  stopAdvertising(): void;
  stop(): void;
}
