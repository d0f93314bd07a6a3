// A fake of the operating system below the libraries, Android or iOS, whose devices are on a MockTransport. It has not
// been compared with a real phone: it follows the libraries' sources and, where those do not say, the platforms' documentation.
import { type Advertisement, type AdvertisingReport, concatBytes } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { encodeAdvertisement, ignore } from 'blueproxy/transport';
import { Gatt, type GattHost, type Service } from './gatt.ts';

export const BLUETOOTH_SCAN = 'android.permission.BLUETOOTH_SCAN';
export const BLUETOOTH_CONNECT = 'android.permission.BLUETOOTH_CONNECT';
export const FINE_LOCATION = 'android.permission.ACCESS_FINE_LOCATION';
/** Android silences a scan after 30 minutes, or 10 from Android 14. Some manufacturers set this. */
const SCAN_TIMEOUT_MS = 300_000;
const IOS_PREFIX = '5F0C2A9E-7B1D-4C3A-9E2F-';

export interface ScanResult extends Advertisement {
  id: string;
  rssi: number;
  /** Android's scan record: the advertising packet and the scan response, each padded to 31 bytes. */
  scanRecord: Uint8Array;
}

export interface ScanSettings {
  services: readonly string[];
  /** On Android, the only way to match a service UUID that appears only in service data. */
  serviceData?: readonly string[];
  allowsDuplicates: boolean;
  isLowLatency: boolean;
}

export class Phone implements GattHost {
  readonly mockTransport = new MockTransport();
  readonly isAndroid: boolean;
  apiLevel = 35;
  grantedPermissions = new Set([BLUETOOTH_SCAN, BLUETOOTH_CONNECT, FINE_LOCATION]);
  /** Whether the user accepts permission prompts. iOS prompts once, when a library starts. */
  isPermissionAllowed = true;
  /** The permissions of each prompt that was shown. */
  readonly prompts: string[][] = [];
  neverForLocation = false;
  isLocationOn = true;
  isScreenOn = true;
  isPowered = true;
  /** How the user responds to the system's pairing dialog, and after what time. */
  pairingDialog = { isAccepted: true, delayMs: 3000 };
  readonly bonds = new Set<string>();
  /** The Android statuses with which the next connection attempts fail. */
  readonly connectFailures: number[] = [];
  /** If true, an attempt that was cancelled but not closed continues, as it can on Android. */
  ignoresCancel = false;
  rejectsMtuRequest = false;
  /** If true, Android's hidden `BluetoothGatt.refresh` throws. */
  rejectsCacheRefresh = false;
  /** The delay with which Android reports a rejected subscription, from another thread. */
  subscribeErrorDelayMs = 30;
  /** If true, devices have no configuration descriptors and notify without a subscription. */
  lacksCccd = false;
  /** The Android statuses with which the next scans fail. */
  readonly scanFailures: number[] = [];
  readonly scanStarts: { timeMs: number; services: readonly string[] }[] = [];
  activeScanCount = 0;
  /** The GATT clients that have not been closed. Android has a limit of about 30. */
  readonly clients = new Set<Gatt>();
  /** Descriptions of the calls that would have crashed a real app. */
  readonly crashes: string[] = [];
  /** Android's cache of attribute tables, by device id. */
  readonly cachedServices = new Map<string, Service[]>();
  /** The device identifiers that iOS has assigned. */
  readonly identifiers = new Set<string>();
  readonly stateListeners = new Set<() => void>();
  readonly #scanStoppers = new Set<() => void>();
  readonly system: 'android' | 'ios';

  constructor(system: 'android' | 'ios') {
    this.system = system;
    this.isAndroid = system === 'android';
    void this.mockTransport.open(ignore);
  }

  toNativeId(mockId: string): string {
    return this.isAndroid ? mockId.toUpperCase().replace(/..(?!$)/g, '$&:') : IOS_PREFIX + mockId.toUpperCase();
  }

  toMockId(id: string): string {
    return id.replace(/[:-]/g, '').slice(-12).toLowerCase();
  }

  /** Whether the system would return a device object for this id. Android accepts only upper case. */
  isKnownId(id: string): boolean {
    return this.isAndroid ? /^([\dA-F]{2}:){5}[\dA-F]{2}$/.test(id) : this.identifiers.has(id.toUpperCase());
  }

  get hasLocation(): boolean {
    return this.grantedPermissions.has(FINE_LOCATION) || !this.needsLocation;
  }

  get needsLocation(): boolean {
    return this.apiLevel < 31 || !this.neverForLocation;
  }

  /** From Android 12, a call without its permission throws a SecurityException. */
  requirePermission(permission: string): void {
    if (this.isAndroid && this.apiLevel >= 31 && !this.grantedPermissions.has(permission))
      this.crashes.push(`SecurityException: ${permission}`);
  }

  requestPermissions(permissions: string[]): void {
    this.prompts.push(permissions);
    if (this.isPermissionAllowed) for (const permission of permissions) this.grantedPermissions.add(permission);
  }

  setPowered(isPowered: boolean): void {
    this.isPowered = isPowered;
    if (!isPowered) {
      for (const stopScan of [...this.#scanStoppers]) stopScan();
      // Neither system reports link loss when the adapter is powered off.
      for (const client of [...this.clients]) client.close();
    }
    for (const listener of [...this.stateListeners]) listener();
  }

  connect(id: string): Gatt {
    this.requirePermission(BLUETOOTH_CONNECT);
    return new Gatt(this, id.toUpperCase());
  }

  /** Returns the connected clients of all apps, optionally only those whose device has one of `services`. */
  getConnectedClients(services?: readonly string[]): Gatt[] {
    const hasService = (client: Gatt): boolean =>
      !services || client.serviceUuids.some((uuid) => services.includes(uuid));
    return [...this.clients].filter((client) => client.isConnected && hasService(client));
  }

  /** Starts a scan, and returns a function that stops it. */
  scan(settings: ScanSettings, onResult: (result: ScanResult) => void, onFailed: (status: number) => void): () => void {
    this.requirePermission(BLUETOOTH_SCAN);
    const startTimeMs = performance.now();
    const isOverQuota = this.scanStarts.filter(({ timeMs }) => startTimeMs - timeMs < 30_000).length >= 5;
    this.scanStarts.push({ timeMs: startTimeMs, services: settings.services });
    const quotaStatus = isOverQuota ? 6 : undefined;
    const failureStatus = this.isAndroid ? (this.scanFailures.shift() ?? quotaStatus) : undefined;
    if (failureStatus) setTimeout(() => onFailed(failureStatus), 20);
    if (failureStatus || !this.isPowered) return ignore;

    const scanController = new AbortController();
    const reportedIds = new Set<string>();
    const handleReport = ({ id, advertisement, rssi = 127 }: AdvertisingReport): void => {
      if (this.isAndroid && performance.now() - startTimeMs > SCAN_TIMEOUT_MS) return;
      // Android's low-power mode scans for 512 ms in every 5120 ms.
      const isInScanWindow = settings.isLowLatency || (performance.now() - startTimeMs) % 5120 > 4608;
      if (!this.#matchesFilter(advertisement, settings) || (this.isAndroid && !isInScanWindow)) return;
      const reportsDuplicates = this.isAndroid || (settings.allowsDuplicates && this.isScreenOn);
      if (reportedIds.has(id) && !reportsDuplicates) return;
      reportedIds.add(id);
      this.identifiers.add(this.toNativeId(id));
      onResult({ ...advertisement, id: this.toNativeId(id), rssi, scanRecord: createScanRecord(advertisement) });
    };
    void this.mockTransport.scan(handleReport, scanController.signal);
    const stopScan = (): void => {
      if (this.#scanStoppers.delete(stopScan)) this.activeScanCount--;
      scanController.abort();
    };
    this.#scanStoppers.add(stopScan);
    this.activeScanCount++;
    return stopScan;
  }

  #matchesFilter({ services, serviceData }: Advertisement, settings: ScanSettings): boolean {
    const isBlockedByLocation = !this.hasLocation || (this.needsLocation && !this.isLocationOn);
    if (this.isAndroid && isBlockedByLocation) return false;
    if (settings.services.length === 0) return this.isScreenOn;
    const serviceDataUuids = this.isAndroid ? (settings.serviceData ?? []) : settings.services;
    return (
      settings.services.some((uuid) => services.includes(uuid)) ||
      serviceDataUuids.some((uuid) => serviceData.has(uuid))
    );
  }
}

function createScanRecord(advertisement: Advertisement): Uint8Array {
  const padded = encodeAdvertisement(advertisement).map((packet) => concatBytes(packet, new Uint8Array(31)));
  return concatBytes(...padded.map((packet) => packet.subarray(0, 31)));
}
