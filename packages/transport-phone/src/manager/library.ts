// The subset of react-native-ble-manager's API that the transport uses. Binary values are arrays of numbers.

/** The library's `Peripheral`, which is also its scan result. */
export interface ManagerPeripheral {
  /** The address on Android, and a UUID on iOS. */
  id: string;
  /** The name that the phone has cached. */
  name?: string | null;
  /** The signal strength, in dBm. */
  rssi?: number;
  /** The parsed advertisement. Only Android has `rawData`. */
  advertising?: {
    localName?: string;
    isConnectable?: boolean;
    txPowerLevel?: number;
    serviceUUIDs?: string[];
    solicitedServiceUUIDs?: string[];
    overflowServiceUUIDs?: string[];
    /** Keyed by company identifier, in hex. */
    manufacturerData?: Record<string, { bytes: number[] }>;
    serviceData?: Record<string, { bytes: number[] }>;
    rawData?: { bytes: number[] | null };
  };
}

/** The result of service discovery. */
export interface ManagerTable {
  /** All services. */
  services?: { uuid: string }[];
  /** The characteristics of all services, in one list. The values of `properties` are names such as `'Read'`. */
  characteristics?: { service: string; characteristic: string; properties: object; descriptors?: { uuid: string }[] }[];
}

/** A disconnection or a change of notification state. */
export interface ManagerEvent {
  /** The device's id. */
  peripheral: string;
  /** Android's GATT status. */
  status?: number;
  /** The domain of iOS's error, such as `'CBErrorDomain'`. */
  domain?: string;
  /** The code of iOS's error. */
  code?: number;
  /** The message of iOS's error. */
  description?: string;
}

/**
 * The members of react-native-ble-manager's default export that `BleManagerTransport` uses. Do not implement this
 * interface: any release may add other members of that export to it.
 */
export interface BleManagerLike {
  /** Initializes the native module. */
  start(options?: { showAlert?: boolean }): Promise<void>;
  /** Returns whether `start` has been called. */
  isStarted?(): Promise<boolean>;
  /** Returns the adapter state, such as `'on'`. */
  checkState(): Promise<string>;
  /** Starts a scan. Its results go to `onDiscoverPeripheral`. */
  scan(options: { serviceUUIDs?: string[]; allowDuplicates?: boolean; scanMode?: number }): Promise<void>;
  /** Stops the scan. */
  stopScan(): Promise<void>;
  /** Lists the connected devices. Android ignores `services`. */
  getConnectedPeripherals(services: string[]): Promise<ManagerPeripheral[]>;
  /** Connects to a device. */
  connect(id: string): Promise<void>;
  /** Disconnects, or cancels a connection attempt. */
  disconnect(id: string): Promise<void>;
  /** Discovers the whole attribute table. */
  retrieveServices(id: string): Promise<ManagerTable>;
  /** Clears Android's service cache. */
  refreshCache(id: string): Promise<unknown>;
  /** Negotiates the MTU on Android, and returns the negotiated value. */
  requestMTU(id: string, mtu: number): Promise<number>;
  /** Returns the MTU minus 3, on iOS. */
  getMaximumWriteValueLengthForWithoutResponse(id: string): Promise<number>;
  /** Sets Android's connection priority, and returns whether it was accepted. */
  requestConnectionPriority(id: string, priority: number): Promise<boolean>;
  /** Reads the signal strength, in dBm. */
  readRSSI(id: string): Promise<number>;
  /** Reads a characteristic. */
  read(id: string, service: string, characteristic: string): Promise<number[]>;
  /** Writes with response, in separate writes of at most `maxByteSize` bytes. */
  write(id: string, service: string, characteristic: string, data: number[], maxByteSize: number): Promise<void>;
  /** Writes without response, in separate writes of at most `maxByteSize` bytes. */
  writeWithoutResponse(
    id: string,
    service: string,
    characteristic: string,
    data: number[],
    maxByteSize: number,
  ): Promise<void>;
  /** Reads a descriptor. */
  readDescriptor(id: string, service: string, characteristic: string, descriptor: string): Promise<number[]>;
  /** Writes a descriptor. */
  writeDescriptor(
    id: string,
    service: string,
    characteristic: string,
    descriptor: string,
    data: number[],
  ): Promise<void>;
  /** Enables notifications or indications. The values go to `onDidUpdateValueForCharacteristic`. */
  startNotification(id: string, service: string, characteristic: string): Promise<void>;
  /** Disables notifications and indications. */
  stopNotification(id: string, service: string, characteristic: string): Promise<void>;
  /** Lists the bonded devices, on Android. */
  getBondedPeripherals(): Promise<ManagerPeripheral[]>;
  /** Pairs with a device, on Android. */
  createBond(id: string): Promise<void>;
  /** Removes a bond, on Android. */
  removeBond(id: string): Promise<void>;
  /** Adds a listener for the adapter state. */
  onDidUpdateState(listener: (event: { state: string }) => void): { remove(): void };
  /** Adds a listener for scan results. */
  onDiscoverPeripheral(listener: (peripheral: ManagerPeripheral) => void): { remove(): void };
  /** Adds a listener for the end or failure of a scan. */
  onStopScan(listener: (event: { status?: number }) => void): { remove(): void };
  /** Adds a listener for disconnections of any device. */
  onDisconnectPeripheral(listener: (event: ManagerEvent) => void): { remove(): void };
  /** Adds a listener for notifications from any device. */
  onDidUpdateValueForCharacteristic(
    listener: (event: { peripheral: string; service: string; characteristic: string; value: number[] }) => void,
  ): { remove(): void };
  /** Adds a listener for the results of `startNotification` and `stopNotification`, on iOS. */
  onDidUpdateNotificationStateFor(listener: (event: ManagerEvent) => void): { remove(): void };
}
