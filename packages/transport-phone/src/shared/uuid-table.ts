// The attribute table for a library that addresses attributes by UUID, and so cannot reach every duplicate of a UUID.
import {
  BleError,
  type Bytes,
  type Property,
  type RemoteCharacteristic,
  type RemoteService,
  type SubscribeOptions,
} from 'blueproxy';
import { ATT, CONFIGURATION_DESCRIPTOR } from 'blueproxy/transport';

/** The first byte of a configuration descriptor that enables indications. */
const CCCD_INDICATE = 2;

export interface DiscoveredCharacteristic {
  uuid: string;
  properties: Property[];
  descriptorUuids: string[];
}

export interface DiscoveredService {
  uuid: string;
  characteristics: DiscoveredCharacteristic[];
}

/** The UUIDs by which the library addresses a characteristic. */
export interface CharacteristicPath {
  service: string;
  characteristic: string;
}

/** A library's GATT operations on one link, addressed by UUID. */
export interface UuidGattClient {
  readonly isAndroid: boolean;
  /** Among duplicates, the library selects the first with the property that the operation needs, instead of the first. */
  readonly selectsByProperty: boolean;
  read(path: CharacteristicPath): Promise<Bytes>;
  write(path: CharacteristicPath, bytes: Bytes): Promise<void>;
  writeWithoutResponse(path: CharacteristicPath, bytes: Bytes): Promise<void>;
  readDescriptor(path: CharacteristicPath, descriptorUuid: string): Promise<Bytes>;
  writeDescriptor(path: CharacteristicPath, descriptorUuid: string, bytes: Bytes): Promise<void>;
  /** Replaces the notification listener, or removes it if `onValue` is omitted. */
  setListener(
    path: CharacteristicPath,
    onValue?: (bytes: Bytes) => void,
    options?: SubscribeOptions,
  ): Promise<void> | void;
  setNotifying(path: CharacteristicPath, isEnabled: boolean): Promise<void>;
  mapError(error: unknown): BleError;
}

export function createDuplicateUuidError(cause?: unknown): BleError {
  const message = 'This library cannot distinguish attributes with the same UUID';
  return new BleError('unsupported', message, { maybeSent: false, hint: 'Use react-native-ble-plx', cause });
}

export function createRemoteServices(services: readonly DiscoveredService[], client: UuidGattClient): RemoteService[] {
  return services.map((service) => {
    // The library searches only the first service with a given UUID.
    const isSearched = services.find(({ uuid }) => uuid === service.uuid) === service;
    const characteristics = service.characteristics.map((characteristic) => {
      const path = { service: service.uuid, characteristic: characteristic.uuid };
      const candidates = isSearched ? service.characteristics.filter(({ uuid }) => uuid === characteristic.uuid) : [];
      return createRemoteCharacteristic(path, characteristic, candidates, client);
    });
    return { uuid: service.uuid, characteristics: async () => characteristics };
  });
}

/** `candidates` are the characteristics among which the library selects when it is given `path`. */
function createRemoteCharacteristic(
  path: CharacteristicPath,
  characteristic: DiscoveredCharacteristic,
  candidates: readonly DiscoveredCharacteristic[],
  client: UuidGattClient,
): RemoteCharacteristic {
  const { uuid, properties, descriptorUuids } = characteristic;

  /** Whether the library selects this characteristic for an operation that needs one of `requiredProperties`. */
  const isSelected = (...requiredProperties: Property[]): boolean => {
    const matches = requiredProperties.map((property) =>
      candidates.find((candidate) => client.selectsByProperty && candidate.properties.includes(property)),
    );
    return (matches.find(Boolean) ?? candidates[0]) === characteristic;
  };
  /** Returns `path`, or throws `unsupported` if the library would resolve it to a different characteristic. */
  const requirePath = (...requiredProperties: Property[]): CharacteristicPath => {
    if (!isSelected(...requiredProperties)) throw createDuplicateUuidError();
    return path;
  };
  const areDescriptorsReachable = isSelected() && isSelected('read');
  const requireDescriptorPath = (): CharacteristicPath => {
    if (!areDescriptorsReachable) throw createDuplicateUuidError();
    return path;
  };
  const hasCccd = descriptorUuids.includes(CONFIGURATION_DESCRIPTOR);
  const canWriteCccd = client.isAndroid && hasCccd && areDescriptorsReachable;

  async function setNotifying(isEnabled: boolean, shouldIgnoreErrorResponse = false): Promise<void> {
    try {
      await client.setNotifying(path, isEnabled);
    } catch (cause) {
      // Without a configuration descriptor the library rejects, but it has already started to forward notifications.
      const { code, attCode = ATT.attributeNotFound } = client.mapError(cause);
      const isMissingCccdError = !hasCccd && attCode === ATT.attributeNotFound;
      const shouldIgnore = code === 'refused' && (shouldIgnoreErrorResponse || isMissingCccdError);
      if (!shouldIgnore) throw cause;
    }
  }

  return {
    uuid,
    properties,
    read: async () => client.read(requirePath('read')),
    write: async (bytes) => client.write(requirePath('write'), bytes),
    writeWithoutResponse: async (bytes) => client.writeWithoutResponse(requirePath('writeWithoutResponse'), bytes),
    async subscribe(onValue, options) {
      await client.setListener(requirePath('notify', 'indicate'), onValue, options);
      // The libraries enable notifications whenever those are supported. On Android the descriptor can be overwritten.
      const shouldSwitchToIndications = !!options?.indicate && properties.includes('notify') && canWriteCccd;
      try {
        await setNotifying(true, shouldSwitchToIndications);
        if (shouldSwitchToIndications)
          await client.writeDescriptor(path, CONFIGURATION_DESCRIPTOR, Uint8Array.of(CCCD_INDICATE, 0));
      } catch (error) {
        await client.setListener(path);
        throw error;
      }
    },
    async unsubscribe() {
      await client.setListener(requirePath('notify', 'indicate'));
      await setNotifying(false);
    },
    descriptors: async () =>
      descriptorUuids.map((descriptorUuid) => ({
        uuid: descriptorUuid,
        read: async () => client.readDescriptor(requireDescriptorPath(), descriptorUuid),
        write: async (bytes) => client.writeDescriptor(requireDescriptorPath(), descriptorUuid, bytes),
      })),
  };
}
