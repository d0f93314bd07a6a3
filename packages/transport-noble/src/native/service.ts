import { propertiesOf } from 'blueproxy/transport';
import { BleError, type Property, type RemoteCharacteristic, type RemoteService, uuid as toFullUuid } from 'blueproxy';
import type { NobleCharacteristic, NobleService } from '../binding/noble-api.ts';
import { createDuplicateUuidStub, hasDuplicateUuid } from '../util/duplicate-uuids.ts';
import { NativeCharacteristic } from './characteristic.ts';
import { parseNobleUuid } from './conversions.ts';
import type { LinkContext } from './link-context.ts';
import { reuseExistingObjects } from './rediscovery.ts';

const HID_SERVICE_UUID = toFullUuid(0x1812);

function createDuplicateCharacteristic(uuid: string, properties: readonly Property[]): RemoteCharacteristic {
  const stub = createDuplicateUuidStub(uuid);
  return {
    uuid,
    properties,
    read: stub,
    write: stub,
    writeWithoutResponse: stub,
    subscribe: stub,
    unsubscribe: stub,
    descriptors: stub,
  };
}

async function discoverCharacteristics(
  context: LinkContext,
  service: NobleService,
  serviceUuid: string,
): Promise<RemoteCharacteristic[]> {
  // Windows denies every program access to this service, and @abandonware/noble would never respond.
  const isAbandonwareOnWindows = context.bindingType === 'win' && !context.noble.stop;
  if (isAbandonwareOnWindows && serviceUuid === HID_SERVICE_UUID) {
    throw new BleError('permission-denied', 'Windows denies access to the Human Interface Device service (1812)');
  }
  const send = (): void => service.discoverCharacteristics([]);
  const discovered = await context.runDiscovery<NobleCharacteristic>(service, 'characteristicsDiscover', send);
  return discovered.map((characteristic) => {
    const uuid = parseNobleUuid(characteristic.uuid);
    const properties = propertiesOf((property) => characteristic.properties.includes(property));
    return hasDuplicateUuid(characteristic, discovered)
      ? createDuplicateCharacteristic(uuid, properties)
      : new NativeCharacteristic(context, characteristic, uuid, properties);
  });
}

/**
 * Adapts one of noble's service objects to the transport interface. noble addresses attributes by UUID, so a service or
 * a characteristic with a duplicate UUID rejects every operation.
 */
export function createNativeService(context: LinkContext, service: NobleService, isDuplicate: boolean): RemoteService {
  const uuid = parseNobleUuid(service.uuid);
  if (isDuplicate) return { uuid, characteristics: createDuplicateUuidStub(uuid) };
  context.forwardResponses(service, 'characteristicsDiscover');
  let characteristics: RemoteCharacteristic[] = [];
  return {
    uuid,
    async characteristics() {
      const discovered = await discoverCharacteristics(context, service, uuid);
      characteristics = reuseExistingObjects(discovered, characteristics);
      return characteristics;
    },
  };
}
