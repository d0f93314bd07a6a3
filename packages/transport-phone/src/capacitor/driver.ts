import { type AdapterState, fromHex } from 'blueproxy';
import { ignore, messageOf, onAbort } from 'blueproxy/transport';
import { type ScanFields, decodeEntries, tryCreateReport } from '../shared/advertising-report.ts';
import { getCommonServiceUuids } from '../shared/connected-devices.ts';
import { createLocationOffError, createPermissionHint } from '../shared/error-hints.ts';
import { toNativeId } from '../shared/ids.ts';
import { SCAN_MODE_LOW_LATENCY } from '../shared/scan.ts';
import type {
  Connection,
  Driver,
  LinkContext,
  OperatingSystem,
  ScanContext,
  UnmetPrecondition,
} from '../shared/types.ts';
import { addPluginListener } from './add-listener.ts';
import { CapacitorConnection } from './connection.ts';
import type { BluetoothLeLike, PluginScanResult } from './library.ts';

const getPlatform = (): string | undefined =>
  (globalThis as { Capacitor?: { getPlatform?(): string } }).Capacitor?.getPlatform?.();

function toScanFields(result: PluginScanResult): ScanFields {
  const manufacturerEntries = decodeEntries(result.manufacturerData, fromHex);
  return {
    id: result.device.deviceId,
    name: result.localName || result.device.name,
    rssi: result.rssi,
    txPower: result.txPower,
    services: result.uuids,
    manufacturerData: manufacturerEntries.map(([companyId, bytes]) => [Number(companyId), bytes]),
    serviceData: decodeEntries(result.serviceData, fromHex),
    scanRecord: fromHex(result.rawAdvertisement ?? ''),
  };
}

/** The driver for `@capacitor-community/bluetooth-le`. */
export class CapacitorDriver implements Driver {
  readonly system: OperatingSystem | undefined = (['android', 'ios'] as const).find((name) => name === getPlatform());
  readonly ios = { hasFlowControl: false, echoesReads: true, canCancelConnect: false };
  readonly #latestContextById = new Map<string, LinkContext>();
  readonly #plugin: BluetoothLeLike;
  readonly #neverForLocation: boolean;

  constructor(plugin: BluetoothLeLike, neverForLocation: boolean) {
    this.#plugin = plugin;
    this.#neverForLocation = neverForLocation;
  }

  /** Initializes the plug-in, which shows the permission prompts. */
  async checkPreconditions(): Promise<UnmetPrecondition | undefined> {
    if (getPlatform() === 'web') return { state: 'unsupported', hint: 'In a browser, use WebBluetoothTransport' };
    try {
      await this.#plugin.initialize({ androidNeverForLocation: this.#neverForLocation });
      return undefined;
    } catch (error) {
      if (/unsupported|not (supported|available)/i.test(messageOf(error))) return { state: 'unsupported' };
      if (!/permission/i.test(messageOf(error))) throw error;
      return { state: 'unauthorized', hint: this.system === 'android' ? this.#createAndroidHint() : undefined };
    }
  }

  async watchState(onState: (state: AdapterState) => void, signal: AbortSignal): Promise<void> {
    const handleEnabled = ({ value }: { value: boolean }): void => onState(value ? 'poweredOn' : 'poweredOff');
    await addPluginListener(this.#plugin, 'onEnabledChanged', signal, handleEnabled);
    // These events are never stopped, because the app may also use them. If they fail, the initial state is still read.
    await this.#plugin.startEnabledNotifications().catch(ignore);
    handleEnabled(await this.#plugin.isEnabled());
  }

  async startScan({ services, signal, onReport }: ScanContext): Promise<void> {
    const plugin = this.#plugin;
    const isAndroid = this.system === 'android';
    if (isAndroid && !this.#neverForLocation) {
      // With Location turned off, Android would start the scan but report no results.
      const locationEnabled = await plugin.isLocationEnabled().catch(ignore);
      if (locationEnabled?.value === false) throw createLocationOffError();
    }
    await addPluginListener<PluginScanResult>(plugin, 'onScanResult', signal, (result) =>
      onReport(tryCreateReport(() => toScanFields(result))),
    );
    if (signal.aborted) return;
    // On Android a device must match any one filter, but on iOS it must match all of them.
    const shouldMatchServiceData = isAndroid && services.length > 0;
    const startPromise = plugin.requestLEScan({
      services,
      ...(shouldMatchServiceData && { serviceData: services.map((serviceUuid) => ({ serviceUuid })) }),
      allowDuplicates: true,
      scanMode: SCAN_MODE_LOW_LATENCY,
    });
    onAbort(signal, () => void plugin.stopLEScan().catch(ignore));
    await startPromise;
  }

  async getConnectedDevices(serviceUuid: string | undefined): Promise<{ id: string; name?: string }[]> {
    const services = serviceUuid ? [serviceUuid] : getCommonServiceUuids();
    const { devices } = await this.#plugin.getConnectedDevices({ services });
    return devices.map(({ deviceId, name }) => ({ id: deviceId, name }));
  }

  createConnection(context: LinkContext): Connection {
    this.#latestContextById.set(context.id, context);
    return new CapacitorConnection(this.#plugin, context, () => this.#latestContextById.get(context.id) === context);
  }

  async isBonded(id: string): Promise<boolean> {
    return (await this.#plugin.isBonded({ deviceId: toNativeId(id) })).value;
  }

  /** Lists every permission, because the plug-in reports neither the missing one nor the Android version. */
  #createAndroidHint(): string {
    const location = this.#neverForLocation ? 'ACCESS_FINE_LOCATION (up to Android 11)' : 'ACCESS_FINE_LOCATION';
    const permissions = ['BLUETOOTH_SCAN', 'BLUETOOTH_CONNECT (both from Android 12)', location];
    return createPermissionHint(permissions, 'the next call requests them again');
  }
}
