import type { AdapterState, Bytes } from 'blueproxy';
import { canonicalId, ignore, messageOf, onAbort, untilAborted } from 'blueproxy/transport';
import { detectOperatingSystem } from '../react-native/permissions.ts';
import { type ScanFields, decodeEntries, tryCreateReport } from '../shared/advertising-report.ts';
import { isAndroidId, toNativeId } from '../shared/ids.ts';
import { SCAN_MODE_LOW_LATENCY, createAndroidScanError } from '../shared/scan.ts';
import type { Connection, Driver, LinkContext, ScanContext, UnmetPrecondition } from '../shared/types.ts';
import { ManagerConnection } from './connection.ts';
import type { BleManagerLike, ManagerPeripheral } from './library.ts';

const ADAPTER_STATES: Record<string, AdapterState> = {
  unsupported: 'unsupported',
  unauthorized: 'unauthorized',
  off: 'poweredOff',
  turning_off: 'poweredOff',
  on: 'poweredOn',
};
/** The statuses of `onStopScan` after `stopScan` (0) and at the end of a timed scan (10). */
const NORMAL_STOP_STATUSES = [0, 10];

const toBytes = (data: { bytes: number[] | null }): Bytes => Uint8Array.from(data.bytes ?? []);

function toScanFields({ id, name, rssi, advertising = {} }: ManagerPeripheral): ScanFields {
  const manufacturerEntries = decodeEntries(advertising.manufacturerData, toBytes);
  return {
    id,
    name: advertising.localName || name,
    rssi,
    txPower: advertising.txPowerLevel,
    connectable: advertising.isConnectable,
    services: [...(advertising.serviceUUIDs ?? []), ...(advertising.overflowServiceUUIDs ?? [])],
    solicitedServices: advertising.solicitedServiceUUIDs,
    manufacturerData: manufacturerEntries.map(([companyIdHex, bytes]) => [parseInt(companyIdHex, 16), bytes]),
    serviceData: decodeEntries(advertising.serviceData, toBytes),
    scanRecord: advertising.rawData && toBytes(advertising.rawData),
  };
}

/** The driver for react-native-ble-manager. */
export class ManagerDriver implements Driver {
  readonly system = detectOperatingSystem();
  readonly ios = { hasFlowControl: false, echoesReads: false, canCancelConnect: true };
  readonly #manager: BleManagerLike;
  readonly #checkPermissions: Driver['checkPreconditions'];
  /** On iOS the library uses lower-case ids, unlike the system. This is set if it ever reports an upper-case one. */
  #hasUpperCaseIosIds = false;
  #discoveryQueueTail: Promise<unknown> = Promise.resolve();

  constructor(manager: BleManagerLike, checkPermissions: Driver['checkPreconditions']) {
    this.#manager = manager;
    this.#checkPermissions = checkPermissions;
  }

  async checkPreconditions(): Promise<UnmetPrecondition | undefined> {
    const missingPermission = await this.#checkPermissions();
    if (missingPermission) return missingPermission;
    // On iOS, a second `start` would replace the app's CBCentralManager and lose the links that were restored to it.
    if (await this.#manager.isStarted?.().catch(ignore)) return undefined;
    try {
      await this.#manager.start({ showAlert: false });
      return undefined;
    } catch (error) {
      if (/no bluetooth support/i.test(messageOf(error))) return { state: 'unsupported' };
      if (/UsageDescription/.test(messageOf(error))) return { state: 'unauthorized', hint: messageOf(error) };
      throw error;
    }
  }

  async watchState(onState: (state: AdapterState) => void, signal: AbortSignal): Promise<void> {
    let hasChanged = false;
    const subscription = this.#manager.onDidUpdateState(({ state }) => {
      hasChanged = true;
      onState(ADAPTER_STATES[state] ?? 'unknown');
    });
    onAbort(signal, () => subscription.remove());
    const initialState = await this.#manager.checkState();
    if (!hasChanged) onState(ADAPTER_STATES[initialState] ?? 'unknown');
  }

  startScan({ services, signal, onReport, onError }: ScanContext): Promise<void> {
    const subscriptions = [
      this.#manager.onDiscoverPeripheral((peripheral) => {
        const report = tryCreateReport(() => {
          this.#detectIdCase(peripheral.id);
          return toScanFields(peripheral);
        });
        onReport(report);
      }),
      this.#manager.onStopScan((event) => {
        const status = event?.status;
        if (status && !NORMAL_STOP_STATUSES.includes(status)) onError(createAndroidScanError(status));
      }),
    ];
    const options = { serviceUUIDs: services, allowDuplicates: true, scanMode: SCAN_MODE_LOW_LATENCY };
    const startPromise = this.#manager.scan(options);
    onAbort(signal, () => {
      for (const subscription of subscriptions) subscription.remove();
      this.#manager.stopScan().catch(ignore);
    });
    return startPromise;
  }

  async getConnectedDevices(serviceUuid: string | undefined): Promise<ManagerPeripheral[]> {
    const queryLibrary = (): Promise<ManagerPeripheral[]> =>
      this.#manager.getConnectedPeripherals(serviceUuid ? [serviceUuid] : []);
    // On iOS, the first query by service omits the devices that are new to the library.
    if (serviceUuid) await queryLibrary();
    const peripherals = await queryLibrary();
    for (const { id } of peripherals) this.#detectIdCase(id);
    return peripherals;
  }

  createConnection(context: LinkContext): Connection {
    const systemId = toNativeId(context.id);
    const libraryId = context.isAndroid || this.#hasUpperCaseIosIds ? systemId : systemId.toLowerCase();
    return new ManagerConnection(this.#manager, libraryId, context, (discover) =>
      this.#scheduleDiscovery(discover, context),
    );
  }

  async isBonded(id: string): Promise<boolean> {
    return (await this.#manager.getBondedPeripherals()).some((peripheral) => canonicalId(peripheral.id) === id);
  }

  removeBond(id: string): Promise<void> {
    return this.#manager.removeBond(toNativeId(id));
  }

  #detectIdCase(reportedId: string): void {
    if (!isAndroidId(reportedId) && /[A-F]/.test(reportedId)) this.#hasUpperCaseIosIds = true;
  }

  /**
   * Serializes discoveries on iOS. There the library tracks them by service UUID only, so concurrent discoveries on two
   * devices with the same services would block each other.
   */
  #scheduleDiscovery<T>(discover: () => Promise<T>, { isAndroid, signal }: LinkContext): Promise<T> {
    if (isAndroid) return discover();
    const result = this.#discoveryQueueTail.then(() =>
      signal.aborted ? Promise.reject(signal.reason) : untilAborted(discover(), signal),
    );
    this.#discoveryQueueTail = result.catch(ignore);
    return result;
  }
}
