import { uuid } from 'blueproxy';
import { propertiesOf } from 'blueproxy/transport';
import type { RecordedCharacteristic, RecordedService } from '../format/recording.ts';

interface ServiceRange {
  endHandle: number;
  /** An include declaration omits a 128-bit UUID, which the client reads afterwards. */
  uuid?: string;
  /** For a secondary service, the handle of the declaration that includes it. */
  includeHandle?: number;
}

interface PositionedService {
  service: RecordedService;
  /** The start handle of a primary service, or the include handle of a secondary one. */
  position: number;
  isSecondary: boolean;
}

/** Whether `type` is that of a service, include or characteristic declaration. */
function isDeclarationType(type: string): boolean {
  return [0x2800, 0x2801, 0x2802, 0x2803].some((shortUuid) => uuid(shortUuid) === type);
}

/** Accumulates a device's discovery results, which may arrive in any order and more than once. */
export class CapturedTable {
  /** The attribute type of each handle, from Find Information responses. */
  readonly attributeTypes = new Map<number, string>();
  readonly #rangesByStartHandle = new Map<number, ServiceRange>();
  readonly #characteristicsByHandle = new Map<number, { uuid: string; propertyBits: number }>();

  get size(): number {
    return this.attributeTypes.size + this.#rangesByStartHandle.size + this.#characteristicsByHandle.size;
  }

  get hasServices(): boolean {
    return [...this.#rangesByStartHandle.values()].some((range) => range.includeHandle === undefined);
  }

  addService(startHandle: number, endHandle: number, serviceUuid: string): void {
    this.#rangesByStartHandle.set(startHandle, { endHandle, uuid: serviceUuid });
  }

  addInclude(includeHandle: number, startHandle: number, endHandle: number, serviceUuid: string | undefined): void {
    if (this.#rangesByStartHandle.has(startHandle)) return;
    this.#rangesByStartHandle.set(startHandle, { endHandle, uuid: serviceUuid, includeHandle });
  }

  /** If `handle` is the start of an included service without a UUID, sets that UUID from the value that was read. */
  resolveIncludeUuid(handle: number, parseValue: () => string | undefined): void {
    const range = this.#rangesByStartHandle.get(handle);
    if (range) range.uuid ??= parseValue();
  }

  addCharacteristic(valueHandle: number, propertyBits: number, characteristicUuid: string): void {
    if (valueHandle > 0) this.#characteristicsByHandle.set(valueHandle, { uuid: characteristicUuid, propertyBits });
  }

  /** `unassigned` has the characteristics that belong to no discovered primary service. */
  buildServices(): { services: RecordedService[]; unassigned: RecordedCharacteristic[] } {
    const { positionedServices, unassigned } = this.#groupAttributes();
    const services: RecordedService[] = [];
    // After sorting, a secondary service follows the primary service that contains its include declaration.
    for (const { isSecondary, service } of positionedServices.sort((a, b) => a.position - b.position)) {
      const parent = services[services.length - 1];
      if (!isSecondary) {
        services.push(service);
      } else if (parent) {
        parent.includes ??= [];
        parent.includes.push(service);
      } else {
        for (const characteristic of service.characteristics) unassigned.push(characteristic);
      }
    }
    return { services, unassigned };
  }

  /** Visits the handles in ascending order, and assigns characteristics to services and descriptors to characteristics. */
  #groupAttributes(): { positionedServices: PositionedService[]; unassigned: RecordedCharacteristic[] } {
    const positionedServices: PositionedService[] = [];
    const unassigned: RecordedCharacteristic[] = [];
    let service: RecordedService | undefined;
    let serviceEndHandle = 0;
    let characteristic: RecordedCharacteristic | undefined;
    const handles = new Set([
      ...this.#rangesByStartHandle.keys(),
      ...this.#characteristicsByHandle.keys(),
      ...this.attributeTypes.keys(),
    ]);
    for (const handle of [...handles].sort((a, b) => a - b)) {
      const range = this.#rangesByStartHandle.get(handle);
      const declaration = this.#characteristicsByHandle.get(handle);
      if (range || (service && handle > serviceEndHandle)) {
        service = undefined;
        characteristic = undefined;
      }
      if (range?.uuid) {
        const { includeHandle } = range;
        service = { uuid: range.uuid, characteristics: [] };
        serviceEndHandle = range.endHandle;
        positionedServices.push({
          service,
          position: includeHandle ?? handle,
          isSecondary: includeHandle !== undefined,
        });
      } else if (declaration) {
        characteristic = { uuid: declaration.uuid, handle, properties: propertiesOf(declaration.propertyBits) };
        (service?.characteristics ?? unassigned).push(characteristic);
      } else if (characteristic) {
        const type = this.attributeTypes.get(handle)!;
        if (isDeclarationType(type)) {
          characteristic = undefined;
        } else {
          characteristic.descriptors ??= [];
          characteristic.descriptors.push({ uuid: type, handle });
        }
      }
    }
    return { positionedServices, unassigned };
  }
}
