import type { RecordedCharacteristic, RecordedService, UnresolvedAttribute } from './recording.ts';

/** Formats an attribute handle as Wireshark does: `0x0016`. */
export function formatHandle(handle: number): string {
  return `0x${handle.toString(16).padStart(4, '0')}`;
}

/** Returns the handles of a characteristic's value and of its descriptors. */
export function getAttributeHandles({ handle, descriptors = [] }: UnresolvedAttribute): number[] {
  return [handle, ...descriptors.map((descriptor) => descriptor.handle)];
}

/** Returns the characteristics of `services` and of their included services. */
export function getCharacteristics(services: readonly RecordedService[]): RecordedCharacteristic[] {
  return services
    .flatMap((service) => [service, ...(service.includes ?? [])])
    .flatMap((service) => service.characteristics);
}

/** Returns all value and descriptor handles of `services` and of their included services. */
export function getServiceHandles(services: readonly RecordedService[]): number[] {
  return getCharacteristics(services).flatMap(getAttributeHandles);
}
