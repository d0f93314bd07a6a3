import { uuid } from 'blueproxy';
import { formatHandle, getCharacteristics } from './handles.ts';
import type { RecordedDevice, Recording } from './recording.ts';

/**
 * The characteristics that `blueproxy/devices` marks `secret`. They are not imported, which would add the lock's driver to
 * a bundle. A test compares the two lists.
 */
const SECRET_UUIDS = ['a495ff11-c5b1-4b44-b512-1370f02d74de', '6e400002-b5a3-f393-e0a9-e50e24dcca9e'];

/** A vendor's service and its characteristics share a base UUID, and differ only in the first 32 bits. */
function hasSecretBaseUuid(serviceUuid: string): boolean {
  return SECRET_UUIDS.some((secretUuid) => secretUuid.slice(8) === uuid(serviceUuid).slice(8));
}

function findSecretHandles({ services, unnamed = [], advertisement }: RecordedDevice): Set<number | undefined> {
  const identified = [...getCharacteristics(services), ...unnamed].filter(
    (entry) => entry.uuid && SECRET_UUIDS.includes(uuid(entry.uuid)),
  );
  const serviceUuids = [...(advertisement?.services ?? []), ...services.map((service) => service.uuid)];
  const hasSecretService = serviceUuids.some(hasSecretBaseUuid);
  // If the phone had cached the table, any handle without a UUID may be the secret characteristic.
  const entries = hasSecretService && identified.length === 0 ? unnamed.filter((entry) => !entry.uuid) : identified;
  return new Set(entries.map(({ handle }) => handle));
}

/**
 * Removes the values that were written to, or read from, a characteristic that `blueproxy/devices` marks `secret`: the
 * Bean's serial characteristic, and the write characteristic of Nordic UART. Notifications are kept, for replays.
 * @param recording - A valid recording. It is not modified.
 * @returns A recording with one more entry in `warnings` for each device that had such a value.
 */
export function redactSecrets(recording: Recording): Recording {
  const warnings = [...(recording.warnings ?? [])];
  const devices = recording.devices.map((device) => {
    const secretHandles = findSecretHandles(device);
    const redactedHandles = new Set<number>();
    const events = device.events.map((event) => {
      if (!secretHandles.has(event.handle) || event.kind === 'notification' || event.hex === undefined) return event;
      redactedHandles.add(event.handle!);
      const { hex: _hex, ...redactedEvent } = event;
      return redactedEvent;
    });
    const handleList = Array.from(redactedHandles, formatHandle).join(', ');
    if (handleList) warnings.push(`The values of ${handleList} on ${device.id} may be passwords, and are omitted.`);
    return { ...device, events };
  });
  const { devices: _devices, ...otherFields } = recording;
  return { ...otherFields, ...(warnings.length > 0 && { warnings }), devices };
}
