// The part of Web Bluetooth that the transport uses. No public type refers to it, so users need no DOM types.
// Bluefy, on iOS, formats UUIDs as Core Bluetooth does: in upper case, and in the short form where one exists.
import type { Bytes, Property } from 'blueproxy';

interface TypedEventTarget<Type> {
  addEventListener(type: Type, listener: () => void): void;
  removeEventListener(type: Type, listener: () => void): void;
}

export interface WebBluetooth {
  getAvailability?(): Promise<boolean>;
  requestDevice(options: object): Promise<WebDevice>;
  getDevices?(): Promise<WebDevice[]>;
}

export interface WebDevice extends TypedEventTarget<'gattserverdisconnected'> {
  readonly id: string;
  readonly name?: string | null;
  readonly gatt: {
    connect(): Promise<unknown>;
    disconnect(): void;
    getPrimaryServices(uuid?: string): Promise<WebService[]>;
  };
  watchAdvertisements?(options: { signal: AbortSignal }): Promise<void>;
}

export interface WebService {
  readonly uuid: string;
  getCharacteristics(uuid?: string): Promise<WebCharacteristic[]>;
}

export interface WebCharacteristic extends TypedEventTarget<'characteristicvaluechanged'> {
  readonly uuid: string;
  readonly properties: Record<Property, boolean>;
  readonly value: DataView;
  readValue(): Promise<DataView>;
  /** The only write method of older iOS browsers. It selects the write type from the characteristic's properties. */
  writeValue(bytes: Bytes): Promise<void>;
  writeValueWithResponse?(bytes: Bytes): Promise<void>;
  writeValueWithoutResponse?(bytes: Bytes): Promise<void>;
  startNotifications(): Promise<unknown>;
  stopNotifications(): Promise<unknown>;
  getDescriptors?(): Promise<WebDescriptor[]>;
}

export interface WebDescriptor {
  readonly uuid: string;
  readValue(): Promise<DataView>;
  writeValue(bytes: Bytes): Promise<void>;
}
