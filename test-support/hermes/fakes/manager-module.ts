// The code that the Android and iOS fakes of react-native-ble-manager 12.5.3 share, and their TurboModule.
import { shortUuid } from 'blueproxy/transport';
import { encodeBase64, crossBridge } from './bridge.ts';
import type { Characteristic, Gatt } from './gatt.ts';
import type { ScanResult, Phone } from './phone.ts';

export type Callback = (error?: unknown, result?: unknown) => void;

const EVENTS = [
  'onDiscoverPeripheral',
  'onStopScan',
  'onDidUpdateState',
  'onDisconnectPeripheral',
  'onDidUpdateValueForCharacteristic',
  'onDidUpdateNotificationStateFor',
];

export const serializeBytes = (bytes: Uint8Array): object => ({
  CDVType: 'ArrayBuffer',
  data: encodeBase64(bytes),
  bytes: [...bytes],
});

/** The library sends a value that is longer than `size` as separate writes. */
export function splitIntoChunks(data: number[], size: number): Uint8Array[] {
  const chunkCount = Math.max(1, Math.ceil(data.length / size));
  return Array.from({ length: chunkCount }, (_, index) =>
    Uint8Array.from(data.slice(index * size, (index + 1) * size)),
  );
}

/** Searches the first service with that UUID, preferring the first characteristic that has one of `properties`. */
export function findCharacteristic(
  gatt: Gatt,
  service: string,
  uuid: string,
  ...properties: string[]
): Characteristic | undefined {
  const characteristics = gatt.services.find((candidate) => candidate.uuid === service)?.characteristics ?? [];
  const duplicates = characteristics.filter((candidate) => candidate.uuid === uuid);
  const matches = properties.map((required) =>
    duplicates.find((candidate) => candidate.properties.some((property) => property === required)),
  );
  return matches.find(Boolean) ?? duplicates[0];
}

export function serializeTable({ services }: Gatt): object {
  const capitalize = (property: string): string => property[0]!.toUpperCase() + property.slice(1);
  return {
    services: services.map(({ uuid }) => ({ uuid: shortUuid(uuid) })),
    characteristics: services.flatMap((service) =>
      service.characteristics.map(({ uuid, properties, descriptors }) => ({
        service: shortUuid(service.uuid),
        characteristic: shortUuid(uuid),
        properties: Object.fromEntries(properties.map(capitalize).map((name) => [name, name])),
        ...(descriptors.length > 0 && {
          descriptors: descriptors.map((descriptor) => ({ uuid: shortUuid(descriptor.uuid) })),
        }),
      })),
    ),
  };
}

export function serializeAdvertising(result: ScanResult): object {
  const manufacturerEntries = [...result.manufacturerData].slice(0, 1);
  return {
    localName: result.name,
    serviceUUIDs: result.services.map(shortUuid),
    manufacturerData: Object.fromEntries(
      manufacturerEntries.map(([id, bytes]) => [id.toString(16).padStart(4, '0'), serializeBytes(bytes)]),
    ),
    serviceData: Object.fromEntries(
      [...result.serviceData].map(([id, bytes]) => [shortUuid(`${id}`), serializeBytes(bytes)]),
    ),
  };
}

export abstract class ManagerNative {
  readonly listeners = new Map<(event: unknown) => void, string>();
  startCount = 0;
  readonly phone: Phone;

  constructor(phone: Phone) {
    this.phone = phone;
  }

  isStarted(callback: Callback): void {
    callback(null, this.startCount > 0);
  }

  protected emit(event: string, body: unknown): void {
    crossBridge(() => {
      for (const [listener, name] of [...this.listeners]) if (name === event) listener(body);
    });
  }
}

/** Creates `NativeModules.BleManager`. The library looks it up only once, so it forwards each call to the current fake. */
export function createManagerModule(getCurrent: () => ManagerNative): object {
  const createMethod = (name: string) => {
    const native = getCurrent() as any;
    if (EVENTS.includes(name)) {
      return (listener: (event: unknown) => void) => {
        native.listeners.set(listener, name);
        return { remove: () => native.listeners.delete(listener) };
      };
    }
    return (...args: any[]) => {
      const callback = args.pop();
      crossBridge(() => native[name](...args, (...results: unknown[]) => crossBridge(() => callback(...results))));
    };
  };
  return new Proxy({}, { get: (_, name) => createMethod(String(name)) });
}
