// The subset of react-native-ble-plx's API that the transport uses. Binary values are base64 strings.

/** The library's `BleError`. */
export interface PlxError {
  /** One of the library's `BleErrorCode`s. */
  errorCode: number;
  /** An ATT error code or, on Android, any GATT status below 0x80. */
  attErrorCode?: number | null;
  /** An Android GATT status of 0x80 or more. */
  androidErrorCode?: number | null;
  /** A `CBError` code. */
  iosErrorCode?: number | null;
  /** The platform's message. */
  reason?: string | null;
  /** The library's message for `errorCode`. */
  message: string;
}

/** The library's `Device`, which is also its scan result. */
export interface PlxDevice {
  /** The address on Android, and a UUID on iOS. */
  id: string;
  /** The name that the phone has cached. */
  name: string | null;
  /** The advertised name. */
  localName: string | null;
  /** The signal strength, in dBm. */
  rssi: number | null;
  /** The ATT MTU when this object was created, in bytes. */
  mtu: number;
  /** The advertised transmit power, in dBm. */
  txPowerLevel: number | null;
  /** Whether the advertisement is connectable. */
  isConnectable: boolean | null;
  /** The company identifier followed by its data, in base64. */
  manufacturerData: string | null;
  /** Base64 values by service UUID. */
  serviceData: Record<string, string> | null;
  /** The advertised services. */
  serviceUUIDs: string[] | null;
  /** The services in the overflow area of an iOS advertisement. */
  overflowServiceUUIDs: string[] | null;
  /** The solicited services. */
  solicitedServiceUUIDs: string[] | null;
  /** In base64: the advertising data on Android, and JSON on iOS. */
  rawScanRecord: string | null;
}

/** The library's `Service`. */
export interface PlxService {
  /** The service's UUID. */
  uuid: string;
  /** False for a secondary service. */
  isPrimary: boolean;
  /** Returns a current snapshot of the discovered characteristics. */
  characteristics(): Promise<PlxCharacteristic[]>;
}

/** The library's `Characteristic`. */
export interface PlxCharacteristic {
  /** Distinguishes characteristics that have the same UUID. */
  id: number;
  /** The characteristic's UUID. */
  uuid: string;
  /** The Read property. */
  isReadable: boolean;
  /** The Write property. */
  isWritableWithResponse: boolean;
  /** The Write Without Response property. */
  isWritableWithoutResponse: boolean;
  /** The Notify property. */
  isNotifiable: boolean;
  /** The Indicate property. */
  isIndicatable: boolean;
  /** Whether notifications were enabled when this object was created. */
  isNotifying: boolean;
  /** Reads the value, in base64. */
  read(): Promise<{ value: string | null }>;
  /** Writes a base64 value with a Write Request. */
  writeWithResponse(value: string): Promise<unknown>;
  /** Writes a base64 value with a Write Command. */
  writeWithoutResponse(value: string): Promise<unknown>;
  /** Subscribes. `listener` receives each value, and the error that ends the subscription. */
  monitor(
    listener: (error: PlxError | null, characteristic: { value: string | null } | null) => void,
    transactionId?: string,
    type?: 'notification' | 'indication',
  ): { remove(): void };
  /** Returns the discovered descriptors. */
  descriptors(): Promise<PlxDescriptor[]>;
}

/** The library's `Descriptor`. */
export interface PlxDescriptor {
  /** The descriptor's UUID. */
  uuid: string;
  /** Reads the value, in base64. */
  read(): Promise<{ value: string | null }>;
  /** Writes a base64 value. */
  write(value: string): Promise<unknown>;
}

/**
 * The members of react-native-ble-plx's `BleManager` that `BlePlxTransport` uses. Do not implement this interface: any
 * release may add other members of that class to it.
 */
export interface BlePlxLike {
  /** Returns the adapter state, such as `'PoweredOn'`. */
  state(): Promise<string>;
  /** Adds a listener for changes of the adapter state. */
  onStateChange(listener: (state: string) => void): { remove(): void };
  /** Starts a scan, for all devices if `services` is null. `listener` receives each result, or the scan's error. */
  startDeviceScan(
    services: string[] | null,
    options: { allowDuplicates?: boolean; scanMode?: number } | null,
    listener: (error: PlxError | null, device: PlxDevice | null) => void,
  ): Promise<void>;
  /** Stops the scan. */
  stopDeviceScan(): Promise<void>;
  /** Lists the connected devices that have one of `services`. */
  connectedDevices(services: string[]): Promise<PlxDevice[]>;
  /** Connects. `refreshGatt` clears Android's service cache. */
  connectToDevice(id: string, options?: { refreshGatt?: 'OnConnected' }): Promise<PlxDevice>;
  /** Returns whether the link exists, which on Android may be before `connectToDevice` resolves. */
  isDeviceConnected?(id: string): Promise<boolean>;
  /** Disconnects, or cancels a connection attempt. */
  cancelDeviceConnection(id: string): Promise<unknown>;
  /** Adds a listener for the device's disconnection. */
  onDeviceDisconnected(id: string, listener: (error: PlxError | null) => void): { remove(): void };
  /** Negotiates the MTU on Android. The result has the negotiated value. */
  requestMTUForDevice(id: string, mtu: number): Promise<PlxDevice>;
  /** Sets Android's connection priority. */
  requestConnectionPriorityForDevice(id: string, priority: number): Promise<unknown>;
  /** Reads the signal strength into the result's `rssi`. */
  readRSSIForDevice(id: string): Promise<PlxDevice>;
  /** Discovers the whole attribute table. */
  discoverAllServicesAndCharacteristicsForDevice(id: string): Promise<PlxDevice>;
  /** Returns the discovered services. */
  servicesForDevice(id: string): Promise<PlxService[]>;
}
