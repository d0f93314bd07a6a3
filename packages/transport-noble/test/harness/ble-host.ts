// The part of ble-host's API that the harness uses. The package has no type declarations.
import type { EventEmitter } from 'node:events';
// @ts-expect-error: see above
import untyped from 'ble-host';

export interface HostConnection extends EventEmitter {
  peerAddress: string;
  gatt: { currentMtu: number };
  smp: EventEmitter & { sendPairingFailed(reason: number): void };
  disconnect(): void;
}

export interface HostAttribute {
  uuid: string;
  readPerm?: string;
  writePerm?: string;
  onPartialRead(connection: HostConnection, offset: number, done: (code: number, value?: Buffer) => void): void;
  onWrite(connection: HostConnection, needsResponse: boolean, value: Buffer, done: (code: number) => void): void;
}

type Send = (connection: HostConnection, value: Buffer, sent?: () => void) => boolean;

export interface HostCharacteristic extends HostAttribute {
  properties: string[];
  descriptors: HostAttribute[];
  onSubscriptionChange(connection: HostConnection, notification: boolean, indication: boolean): void;
  /** ble-host adds these two methods. */
  notify?: Send;
  indicate?: Send;
}

export interface HostService {
  uuid: string;
  characteristics: HostCharacteristic[];
  isSecondaryService?: boolean;
  /** Used instead of ble-host's `includedServices`, which makes it throw. */
  includes?: HostService[];
  /** ble-host adds these two handles. */
  startHandle?: number;
  endHandle?: number;
}

export interface HostManager extends EventEmitter {
  gattDb: {
    setDeviceName(name: string): void;
    addServices(services: HostService[]): void;
    removeService(service: HostService): void;
    getSvccCharacteristic(): { indicate: Send };
  };
  setAdvertisingData(data: Buffer): void;
  setScanResponseData(data: Buffer): void;
  startAdvertising(parameters: object, onConnect: (status: number, connection: HostConnection) => void): void;
  stopAdvertising(): void;
}

export const bleHost = untyped as {
  BleManager: {
    create(transport: object, options: object, done: (error: unknown, manager: HostManager) => void): void;
  };
  SmpErrors: { PAIRING_NOT_SUPPORTED: number };
  IOCapabilities: { NO_INPUT_NO_OUTPUT: number };
};
