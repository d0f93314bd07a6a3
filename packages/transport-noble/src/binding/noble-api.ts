// The part of noble's public API that is used. Results are read from its events, because its callbacks leak listeners.
import type { EventEmitter } from 'node:events';
import type { ConnectionParameters } from '../att/bearer.ts';

export interface Noble extends EventEmitter {
  /** Reading this property starts noble. */
  readonly state: string;
  startScanning(services: string[], allowDuplicates: boolean): void;
  stopScanning(): void;
  cancelConnect(id: string): void;
  /** Only @stoprocent/noble has this method. */
  stop?(): void;
}

export interface NobleAdvertisement {
  localName?: string | null;
  txPowerLevel?: number | null;
  manufacturerData?: Buffer | null;
  serviceUuids?: string[];
  serviceSolicitationUuids?: string[];
  serviceData?: { uuid: string; data: Buffer }[];
}

export interface NoblePeripheral extends EventEmitter {
  readonly id: string;
  readonly advertisement: NobleAdvertisement;
  readonly connectable?: boolean | number;
  readonly rssi: number;
  mtu: number | null;
  state: string;
  connect(parameters?: ConnectionParameters): void;
  disconnect(): void;
  updateRssi(): void;
  discoverServices(uuids: string[]): void;
}

export interface NobleService extends EventEmitter {
  readonly uuid: string;
  discoverCharacteristics(uuids: string[]): void;
}

export interface NobleCharacteristic extends EventEmitter {
  readonly uuid: string;
  readonly properties: string[];
  read(): void;
  write(data: Buffer, withoutResponse: boolean): void;
  subscribe(): void;
  unsubscribe(): void;
  discoverDescriptors(): void;
}

export interface NobleDescriptor extends EventEmitter {
  readonly uuid: string;
  readValue(): void;
  writeValue(data: Buffer): void;
}
