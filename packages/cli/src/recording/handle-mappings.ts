import { uuid } from 'blueproxy';
import type { RecordedDevice } from 'blueproxy/recording';
import { InvalidArgumentError } from 'commander';
import { createInputError, formatList } from '../cli-error.ts';
import { formatHandle } from './render-device.ts';

/** The UUIDs that `--handle` assigns to a handle that the capture did not discover. */
export interface HandleMapping {
  handle: number;
  serviceUuid: string;
  characteristicUuid: string;
}

/** Parses one `--handle 0x16=ffe0/ffe1`, and appends it to the previous values of the option. */
export function parseHandleMapping(text: string, previous: HandleMapping[] = []): HandleMapping[] {
  const [, handle, service = '', characteristic = ''] = /^(0x[\da-f]+|\d+)=([^/]+)\/([^/]+)$/i.exec(text) ?? [];
  try {
    return [
      ...previous,
      { handle: Number(handle), serviceUuid: uuid(service), characteristicUuid: uuid(characteristic) },
    ];
  } catch {
    throw new InvalidArgumentError('Expected a handle, a service UUID and a characteristic UUID: 0x16=ffe0/ffe1');
  }
}

/** Returns a copy of `device` in which the mapped handles have been moved from `unnamed` into `services`. */
export function applyHandleMappings(device: RecordedDevice, mappings: readonly HandleMapping[]): RecordedDevice {
  const services = structuredClone(device.services);
  let unnamed = device.unnamed ?? [];
  for (const { handle, serviceUuid, characteristicUuid } of mappings.toSorted((a, b) => a.handle - b.handle)) {
    const attribute = unnamed.find((candidate) => candidate.handle === handle);
    if (!attribute) {
      const handleList = formatList(unnamed.map((candidate) => formatHandle(candidate.handle))) || 'none';
      throw createInputError(`The device has no unnamed handle ${formatHandle(handle)}; it has ${handleList}`);
    }
    unnamed = unnamed.filter((candidate) => candidate !== attribute);
    let service = services.find((candidate) => uuid(candidate.uuid) === serviceUuid);
    if (!service) {
      service = { uuid: serviceUuid, characteristics: [] };
      services.push(service);
    }
    const { properties, descriptors } = attribute;
    service.characteristics.push({ uuid: characteristicUuid, handle, properties, descriptors });
  }
  return { ...device, services, unnamed: unnamed.length > 0 ? unnamed : undefined };
}
