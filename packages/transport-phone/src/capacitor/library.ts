// The subset of the @capacitor-community/bluetooth-le API that the transport uses. On a phone, values are hex strings.

/** The plug-in's `BleDevice`. */
export interface PluginDevice {
  /** The address on Android, and a UUID on iOS. */
  deviceId: string;
  /** The name that the phone has cached. */
  name?: string;
}

/** The payload of the `onScanResult` event. */
export interface PluginScanResult {
  device: PluginDevice;
  localName?: string;
  rssi?: number;
  txPower?: number;
  uuids?: string[];
  /** Hex values by company identifier, which is in decimal. */
  manufacturerData?: Record<string, string>;
  serviceData?: Record<string, string>;
  rawAdvertisement?: string;
}

/** The plug-in's `BleService`. */
export interface PluginService {
  /** The service's UUID. */
  uuid: string;
  /** Its characteristics. `properties` has a boolean for each property name. */
  characteristics: { uuid: string; properties: object; descriptors: { uuid: string }[] }[];
}

/** The options of a call that addresses a device. */
export interface PluginTarget {
  /** The address on Android, and a UUID on iOS. */
  deviceId: string;
  /** The plug-in's timeout for the call, in milliseconds. */
  timeout?: number;
}

/** The options of a call that addresses a characteristic. */
export interface PluginCharacteristicTarget extends PluginTarget {
  /** The 128-bit service UUID. */
  service: string;
  /** The 128-bit characteristic UUID. */
  characteristic: string;
}

/**
 * The members of the plug-in's `BluetoothLe` that `CapacitorTransport` uses. Do not implement this interface: any
 * release may add other members of that object to it.
 */
export interface BluetoothLeLike {
  /** Initializes the plug-in, and requests permissions. */
  initialize(options?: { androidNeverForLocation?: boolean }): Promise<void>;
  /** Returns whether the adapter is powered on. */
  isEnabled(): Promise<{ value: boolean }>;
  /** Returns whether Location is turned on, on Android. */
  isLocationEnabled(): Promise<{ value: boolean }>;
  /** Starts the `onEnabledChanged` events. */
  startEnabledNotifications(): Promise<void>;
  /** Adds an event listener. */
  addListener(event: string, listener: (data: any) => void): Promise<{ remove(): Promise<void> }>;
  /** Starts a scan. Its results are `onScanResult` events. */
  requestLEScan(options?: {
    services?: string[];
    serviceData?: { serviceUuid: string }[];
    allowDuplicates?: boolean;
    scanMode?: number;
  }): Promise<void>;
  /** Stops the scan. */
  stopLEScan(): Promise<void>;
  /** Looks up devices by id, which iOS requires before connecting without a scan. */
  getDevices(options: { deviceIds: string[] }): Promise<{ devices: PluginDevice[] }>;
  /** Lists the connected devices. Android ignores `services`. */
  getConnectedDevices(options: { services: string[] }): Promise<{ devices: PluginDevice[] }>;
  /** Connects, discovers services and negotiates the MTU. */
  connect(options: PluginTarget): Promise<void>;
  /** Disconnects. On Android it also cancels a connection attempt. */
  disconnect(options: PluginTarget): Promise<void>;
  /** Pairs with a device, on Android. */
  createBond(options: PluginTarget): Promise<void>;
  /** Returns whether a device is bonded, on Android. */
  isBonded(options: PluginTarget): Promise<{ value: boolean }>;
  /** Returns the discovered services. */
  getServices(options: PluginTarget): Promise<{ services: PluginService[] }>;
  /** Repeats discovery. On Android it first clears the service cache. */
  discoverServices(options: PluginTarget): Promise<void>;
  /** Returns the MTU in bytes, or -1 if the exchange failed. */
  getMtu(options: PluginTarget): Promise<{ value: number }>;
  /** Sets Android's connection priority. */
  requestConnectionPriority(options: { deviceId: string; connectionPriority: number }): Promise<void>;
  /** Reads the signal strength in dBm, as a decimal string. */
  readRssi(options: PluginTarget): Promise<{ value: string }>;
  /** Reads a characteristic, as hex. */
  read(options: PluginCharacteristicTarget): Promise<{ value?: unknown }>;
  /** Writes a hex value with response. */
  write(options: PluginCharacteristicTarget & { value: string }): Promise<void>;
  /** Writes a hex value without response. */
  writeWithoutResponse(options: PluginCharacteristicTarget & { value: string }): Promise<void>;
  /** Reads a descriptor, as hex. */
  readDescriptor(options: PluginCharacteristicTarget & { descriptor: string }): Promise<{ value?: unknown }>;
  /** Writes a hex value to a descriptor. */
  writeDescriptor(options: PluginCharacteristicTarget & { descriptor: string; value: string }): Promise<void>;
  /** Enables notifications or indications, which arrive as events. */
  startNotifications(options: PluginCharacteristicTarget): Promise<void>;
  /** Disables notifications and indications. */
  stopNotifications(options: PluginCharacteristicTarget): Promise<void>;
}
