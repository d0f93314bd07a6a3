// Renders a recorded device as text: a summary line, its attribute table, and a trace of its events.
import { AttError, codecs, fromHex, uuid } from 'blueproxy';
import type { RecordedDevice, RecordedEvent, RecordedService, UnresolvedAttribute } from 'blueproxy/recording';
import { formatDevice } from '../device.ts';
import { CLIENT_CONFIGURATION_UUID } from '../gatt/inspect-device.ts';
import { DESCRIPTOR_NAMES, KNOWN_CHARACTERISTICS, SERVICE_NAMES, formatUuid } from '../gatt/names.ts';
import { escapeText } from '../terminal/escape.ts';
import { formatCount, getMaxWidth, padToWidth } from '../terminal/layout.ts';
import type { Colors } from '../terminal/screen.ts';

/** `>` marks data sent to the device, and `<` data received from it. */
const EVENT_LABELS: Record<RecordedEvent['kind'], string> = {
  connect: '  connect',
  disconnect: '  disconnect',
  subscribe: '> subscribe',
  unsubscribe: '> unsubscribe',
  write: '> write',
  read: '< read',
  notification: '< notification',
};

/** Matches the hex of three or more printable ASCII characters, followed by any NUL, LF or CR bytes. */
const ASCII_TEXT_HEX = /^(?:[2-6].|7[^f]){3,}(?:0[0ad])*$/;

export function formatHandle(handle: number): string {
  return `0x${handle.toString(16).padStart(4, '0')}`;
}

// A UUID in a recording may have any notation, so each is normalized with `uuid` before it is looked up.
const getKnownName = (id: string | undefined): string | undefined => id && KNOWN_CHARACTERISTICS.get(uuid(id))?.name;
const formatRecordedUuid = (id: string): string => formatUuid(uuid(id));

function getAllServices({ services }: RecordedDevice): RecordedService[] {
  return services.flatMap((service) => [service, ...(service.includes ?? [])]);
}

/** A line of `capture --json`. The numbers are counts. */
interface DeviceSummary {
  id: string;
  name: string | null;
  services: number;
  reads: number;
  writes: number;
  notifications: number;
}

export function summarizeDevice({ id, name, services, events }: RecordedDevice): DeviceSummary {
  const countEvents = (kind: RecordedEvent['kind']): number =>
    events.reduce((count, event) => count + Number(event.kind === kind), 0);
  return {
    id,
    name: name ?? null,
    services: services.length,
    reads: countEvents('read'),
    writes: countEvents('write'),
    notifications: countEvents('notification'),
  };
}

export function renderSummary(device: RecordedDevice, deviceNumber: number, colors: Colors): string {
  const { services, reads, writes, notifications } = summarizeDevice(device);
  const counts = Object.entries({ service: services, read: reads, write: writes, notification: notifications });
  const totals = counts.map(([noun, count]) => formatCount(count, noun)).join(', ');
  return `${deviceNumber}  ${colors.bold(escapeText(formatDevice(device)))}  ${colors.dim(totals)}`;
}

export function renderAttributeTable(device: RecordedDevice, colors: Colors): string[] {
  function renderCharacteristic({ handle, uuid: id, properties }: UnresolvedAttribute): string {
    const propertyList = colors.dim(`(${properties.join(', ') || 'no access'})`);
    const cells = [formatHandle(handle), id && colors.cyan(formatRecordedUuid(id)), getKnownName(id), propertyList];
    return `  ${cells.filter((cell) => cell !== undefined).join('  ')}`;
  }
  const unnamed = device.unnamed ?? [];
  return [
    ...getAllServices(device).flatMap((service) => [
      `${colors.cyan(formatRecordedUuid(service.uuid))}  ${SERVICE_NAMES.get(uuid(service.uuid)) ?? ''}`.trimEnd(),
      ...service.characteristics.map(renderCharacteristic),
    ]),
    ...(unnamed.length > 0 ? ['Not discovered in this file', ...unnamed.map(renderCharacteristic)] : []),
  ];
}

/** A configuration descriptor gets no label, which hides its writes: the trace already shows them as subscriptions. */
function getHandleLabels(device: RecordedDevice): Map<number | undefined, string | undefined> {
  // Connection events have no handle.
  const labels = new Map<number | undefined, string | undefined>([[undefined, '']]);
  const discovered = getAllServices(device).flatMap((service) => service.characteristics);
  for (const { handle, uuid: id, descriptors = [] } of [...(device.unnamed ?? []), ...discovered]) {
    // A 128-bit UUID is cut to eight digits, because the attribute table shows it in full.
    const name = getKnownName(id) ?? (id ? formatRecordedUuid(id).slice(0, 8) : '');
    labels.set(handle, `${formatHandle(handle)} ${name}`);
    for (const descriptor of descriptors) {
      const descriptorUuid = uuid(descriptor.uuid);
      const descriptorName = DESCRIPTOR_NAMES.get(descriptorUuid) ?? formatUuid(descriptorUuid);
      const label = `${formatHandle(descriptor.handle)} ${name}/${descriptorName}`;
      labels.set(descriptor.handle, descriptorUuid === CLIENT_CONFIGURATION_UUID ? undefined : label);
    }
  }
  return labels;
}

function renderEventValue({ kind, hex, attCode, error }: RecordedEvent, colors: Colors): string {
  const errorText = attCode ? new AttError(attCode).message : error;
  const cells: string[] = [];
  if (hex === undefined) {
    const shouldHaveValue = kind === 'write' || kind === 'notification' || (kind === 'read' && !errorText);
    if (shouldHaveValue) cells.push('(secret)');
  } else {
    cells.push(hex || '(empty)');
    if (ASCII_TEXT_HEX.test(hex)) cells.push(JSON.stringify(codecs.utf8.decode(fromHex(hex)).replace(/\0+$/, '')));
  }
  if (errorText) cells.push(colors.yellow(`! ${errorText}`));
  return cells.join('  ');
}

/** Yields one line for each event, with its time in seconds since the device's first event. */
export function* renderTrace(device: RecordedDevice, colors: Colors): Generator<string> {
  const labels = getHandleLabels(device);
  const usedHandles = [...new Set(device.events.map((event) => event.handle))];
  const labelWidth = getMaxWidth(usedHandles.map((handle) => labels.get(handle) ?? ''));
  const paddedLabels = new Map(usedHandles.map((handle) => [handle, padToWidth(labels.get(handle) ?? '', labelWidth)]));
  const startMs = device.events[0]?.at ?? 0;
  for (const event of device.events) {
    if (labels.get(event.handle) === undefined) continue;
    const time = colors.dim(((event.at - startMs) / 1000).toFixed(3).padStart(9));
    const action = (event.withoutResponse ? '> command' : EVENT_LABELS[event.kind]).padEnd(14);
    yield `${time}  ${action}  ${paddedLabels.get(event.handle)}  ${renderEventValue(event, colors)}`.trimEnd();
  }
}
