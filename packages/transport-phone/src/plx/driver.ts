import { fromBase64 } from '@exodus/bytes/base64.js';
import type { AdapterState } from 'blueproxy';
import { ignore, onAbort } from 'blueproxy/transport';
import { detectOperatingSystem } from '../react-native/permissions.ts';
import { type ScanFields, decodeEntries, tryCreateReport } from '../shared/advertising-report.ts';
import { getCommonServiceUuids } from '../shared/connected-devices.ts';
import { isAndroidId } from '../shared/ids.ts';
import { SCAN_MODE_LOW_LATENCY } from '../shared/scan.ts';
import type { Connection, Driver, LinkContext, ScanContext } from '../shared/types.ts';
import { PlxConnection } from './connection.ts';
import { mapScanError } from './errors.ts';
import type { BlePlxLike, PlxDevice } from './library.ts';

const ADAPTER_STATES: Record<string, AdapterState> = {
  Unsupported: 'unsupported',
  Unauthorized: 'unauthorized',
  PoweredOff: 'poweredOff',
  PoweredOn: 'poweredOn',
};

/** The field starts with the company identifier, as a little-endian uint16. */
function parseManufacturerData(base64: string | null): ScanFields['manufacturerData'] {
  const bytes = fromBase64(base64 ?? '');
  if (bytes.length < 2) return [];
  const companyId = bytes[0]! | (bytes[1]! << 8);
  return [[companyId, bytes.slice(2)]];
}

function toScanFields(device: PlxDevice): ScanFields {
  return {
    id: device.id,
    name: device.localName || device.name,
    rssi: device.rssi,
    txPower: device.txPowerLevel,
    connectable: device.isConnectable,
    services: [...(device.serviceUUIDs ?? []), ...(device.overflowServiceUUIDs ?? [])],
    solicitedServices: device.solicitedServiceUUIDs,
    manufacturerData: parseManufacturerData(device.manufacturerData),
    serviceData: decodeEntries(device.serviceData, (base64) => fromBase64(base64 ?? '')),
    // On iOS, `rawScanRecord` contains JSON instead of advertising data.
    scanRecord: isAndroidId(device.id) ? fromBase64(device.rawScanRecord ?? '') : undefined,
  };
}

/** The driver for react-native-ble-plx. */
export class PlxDriver implements Driver {
  readonly system = detectOperatingSystem();
  readonly ios = { hasFlowControl: true, echoesReads: false, canCancelConnect: true };
  readonly hasSerialConnects = true;
  readonly #manager: BlePlxLike;
  readonly checkPreconditions: Driver['checkPreconditions'];

  constructor(manager: BlePlxLike, checkPermissions: Driver['checkPreconditions']) {
    this.#manager = manager;
    this.checkPreconditions = checkPermissions;
  }

  async watchState(onState: (state: AdapterState) => void, signal: AbortSignal): Promise<void> {
    let hasChanged = false;
    const subscription = this.#manager.onStateChange((state) => {
      hasChanged = true;
      onState(ADAPTER_STATES[state] ?? 'unknown');
    });
    onAbort(signal, () => subscription.remove());
    const initialState = await this.#manager.state();
    if (!hasChanged) onState(ADAPTER_STATES[initialState] ?? 'unknown');
  }

  async startScan({ services, signal, onReport, onError }: ScanContext): Promise<void> {
    const serviceFilter = services.length > 0 ? services : null;
    const options = { allowDuplicates: true, scanMode: SCAN_MODE_LOW_LATENCY };
    const startPromise = this.#manager.startDeviceScan(serviceFilter, options, (error, device) => {
      if (error) onError(mapScanError(error));
      else if (device) onReport(tryCreateReport(() => toScanFields(device)));
    });
    onAbort(signal, () => void this.#manager.stopDeviceScan().catch(ignore));
    await startPromise.catch((error: unknown) => onError(mapScanError(error)));
  }

  getConnectedDevices(serviceUuid: string | undefined): Promise<PlxDevice[]> {
    return this.#manager.connectedDevices(serviceUuid ? [serviceUuid] : getCommonServiceUuids());
  }

  createConnection(context: LinkContext): Connection {
    return new PlxConnection(this.#manager, context);
  }
}
