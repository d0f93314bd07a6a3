import { toHex } from 'blueproxy';
import {
  CLIENT_CONFIGURATION_UUID,
  type InspectedCharacteristic,
  type InspectedService,
  type ReadResult,
  USER_DESCRIPTION_UUID,
} from '../gatt/inspect-device.ts';
import { DESCRIPTOR_NAMES, formatUuid } from '../gatt/names.ts';
import { INCOMPLETE_SERVICE_MESSAGE } from '../gatt/table.ts';
import { escapeText } from '../terminal/escape.ts';
import { getMaxWidth, wrapWithPrefix } from '../terminal/layout.ts';
import type { Colors, Screen } from '../terminal/screen.ts';

const quoteText = (text: string): string => `"${escapeText(text)}"`;

function formatDecodedValue(value: unknown): string {
  if (typeof value === 'string') return quoteText(value);
  if (value === null) return 'unknown';
  if (value instanceof Uint8Array) return formatBytes(value);
  if (Array.isArray(value) && value.length === 0) return 'none';
  if (typeof value !== 'object' || Array.isArray(value)) return String(value);
  const fields = Object.entries(value).map(([key, field]) => `${key}: ${formatDecodedValue(field)}`);
  return `{ ${fields.join(', ')} }`;
}

/** Formats bytes as hex, followed by their text if they look like UTF-8. */
function formatBytes(bytes: Uint8Array): string {
  if (bytes.length === 0) return '(empty)';
  const hex = toHex(bytes).replace(/..(?!$)/g, '$& ');
  // oxlint-disable-next-line no-control-regex
  const text = /^([^\p{C}\ufffd]{3,})[\0\r\n]*$/u.exec(new TextDecoder().decode(bytes))?.[1];
  return text ? `${hex}  ${quoteText(text)}` : hex;
}

function renderReadResult({ hex, value, error }: ReadResult, colors: Colors, unit?: string): string | undefined {
  const errorText = error && colors.yellow(`! ${escapeText(error.message)}`);
  if (!hex) return errorText;
  if (errorText) return `= ${formatBytes(hex)}  ${errorText}`;
  if (value === undefined) return `= ${colors.green(formatBytes(hex))}`;
  const unitSuffix = unit && value !== null ? ` ${unit}` : '';
  return `= ${colors.green(formatDecodedValue(value) + unitSuffix)}`;
}

/** Renders the lines below a characteristic's heading: its value and its descriptors. */
function renderDetails(characteristic: InspectedCharacteristic, colors: Colors): string[] {
  const descriptorLines = characteristic.descriptors.flatMap(({ uuid, readResult }) => {
    // The heading already represents these two descriptors, as the properties and the description.
    const isInHeading = uuid === CLIENT_CONFIGURATION_UUID || (uuid === USER_DESCRIPTION_UUID && readResult.hex);
    if (isInHeading) return [];
    const cells = [colors.dim('descriptor'), formatUuid(uuid), DESCRIPTOR_NAMES.get(uuid)];
    return [...cells, renderReadResult(readResult, colors)].filter(Boolean).join(' ');
  });
  const valueLine = renderReadResult(characteristic.readResult, colors, characteristic.known?.unit);
  return valueLine === undefined ? descriptorLines : [valueLine, ...descriptorLines];
}

function renderHeading(
  characteristic: InspectedCharacteristic,
  prefix: string,
  indent: string,
  screen: Screen,
): string[] {
  const { label, known, description, properties } = characteristic;
  const { colors, columns } = screen;
  const names = [colors.cyan(label), known?.name, description && quoteText(description)].filter(Boolean).join('  ');
  const propertyList = colors.dim(`(${properties.join(', ') || 'no access'})`);
  const line = `${prefix}${names}  ${propertyList}`;
  if (getMaxWidth([line]) <= columns) return [line];
  return [...wrapWithPrefix(prefix, names, columns - 2, indent), ...wrapWithPrefix(indent, propertyList, columns)];
}

export function renderTree(deviceLabel: string, services: InspectedService[], screen: Screen): string[] {
  const { colors, columns } = screen;
  const lines = wrapWithPrefix('', colors.bold(escapeText(deviceLabel)), columns);
  if (services.length === 0) lines.push('It has no services');
  for (const service of services) {
    lines.push('', [colors.cyan(service.label), service.name && colors.bold(service.name)].filter(Boolean).join('  '));
    if (service.incomplete)
      lines.push(...wrapWithPrefix('', colors.yellow(`! ${INCOMPLETE_SERVICE_MESSAGE}`), columns));
    for (const characteristic of service.characteristics) {
      const isLast = characteristic === service.characteristics.at(-1);
      const prefix = colors.dim(isLast ? '└─ ' : '├─ ');
      const indent = colors.dim(isLast ? '     ' : '│    ');
      lines.push(...renderHeading(characteristic, prefix, indent, screen));
      for (const detail of renderDetails(characteristic, colors)) {
        lines.push(...wrapWithPrefix(indent, detail, columns - 2, `${indent}  `));
      }
    }
  }
  return lines;
}
