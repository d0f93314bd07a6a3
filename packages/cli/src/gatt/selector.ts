import { type PeripheralProxy, type Property, uuid } from 'blueproxy';
import { CliError, createInputError, formatList } from '../cli-error.ts';
import { connectToDevice, formatDevice } from '../device.ts';
import type { Session } from '../session.ts';
import { KNOWN_CHARACTERISTICS, SERVICE_NAMES, normalizeIdentifier } from './names.ts';
import {
  INCOMPLETE_SERVICE_MESSAGE,
  type TableCharacteristic,
  type TableService,
  discoverTable,
  getCharacteristicName,
} from './table.ts';

interface SelectorPart {
  uuids: string[];
  index?: number;
}

/** A parsed characteristic argument, `[service[@index]/]characteristic[@index]`. Each part is a UUID or a name. */
export interface Selector {
  text: string;
  service?: SelectorPart;
  characteristic: SelectorPart;
}

const NAMES_BY_KIND = {
  service: [...SERVICE_NAMES],
  characteristic: [...KNOWN_CHARACTERISTICS].map(([id, { name }]) => [id, name] as const),
};

type AttributeKind = keyof typeof NAMES_BY_KIND;

/** Resolves a UUID or a known name. A name can have several UUIDs, as `temperature` does. */
export function resolveUuids(kind: AttributeKind, text: string): string[] {
  const identifier = normalizeIdentifier(text);
  const matches = NAMES_BY_KIND[kind].filter(([, name]) => normalizeIdentifier(name) === identifier);
  if (matches.length > 0) return matches.map(([id]) => id);
  try {
    return [uuid(text)];
  } catch {
    const names = NAMES_BY_KIND[kind].map(([, name]) => name);
    const similarNames = [...new Set(names.filter((name) => normalizeIdentifier(name).includes(identifier)))];
    const hint = text.trim() && similarNames.length > 0 ? `. Did you mean ${formatList(similarNames, 4)}?` : '';
    throw createInputError(
      `"${text}" is neither a UUID (4, 8 or 32 hex digits) nor the name of a known ${kind}${hint}`,
    );
  }
}

function parseSelectorPart(kind: AttributeKind, text: string): SelectorPart {
  const [, uuidOrName = text, index] = /^(.*)@(\d+)$/.exec(text) ?? [];
  return { uuids: resolveUuids(kind, uuidOrName), index: index === undefined ? undefined : Number(index) };
}

export function parseSelector(text: string): Selector {
  const slashIndex = text.indexOf('/');
  return {
    text,
    service: slashIndex < 0 ? undefined : parseSelectorPart('service', text.slice(0, slashIndex)),
    characteristic: parseSelectorPart('characteristic', text.slice(slashIndex + 1)),
  };
}

function matchesPart(part: SelectorPart | undefined, entry: { uuid: string; index: number }): boolean {
  if (!part) return true;
  return part.uuids.includes(entry.uuid) && (part.index === undefined || part.index === entry.index);
}

function hasAnyProperty(characteristic: TableCharacteristic, properties: Property[]): boolean {
  return properties.some((property) => characteristic.properties.includes(property));
}

/** Returns the only characteristic that matches `selector`. It must have at least one of `properties`. */
function selectCharacteristic(table: TableService[], selector: Selector, properties: Property[]): TableCharacteristic {
  const characteristics = table.flatMap((service) => service.characteristics);
  const matches = characteristics.filter(
    (entry) => matchesPart(selector.service, entry.service) && matchesPart(selector.characteristic, entry),
  );
  const [match] = matches;
  if (!match) {
    const names = formatList(characteristics.map(getCharacteristicName), 12) || 'none';
    const message = `No characteristic ${selector.text} was found. The device has: ${names}`;
    const error = new CliError('characteristic-not-found', message);
    throw table.some((service) => service.incomplete) ? error.withSentence(INCOMPLETE_SERVICE_MESSAGE) : error;
  }
  if (matches.length > 1) {
    const choices = formatList(matches.map((entry) => `${entry.service.label}/${entry.label}`));
    throw new CliError('ambiguous', `${matches.length} characteristics match ${selector.text}. Use one of: ${choices}`);
  }
  if (hasAnyProperty(match, properties)) return match;
  const allowed = match.properties.join(', ') || 'nothing';
  throw new CliError(
    'not-permitted',
    `${getCharacteristicName(match)} allows ${allowed}, not ${properties.join(' or ')}`,
  );
}

/** A selected characteristic of a connected device. */
export interface Target {
  peripheral: PeripheralProxy;
  table: TableService[];
  characteristic: TableCharacteristic;
  /** The fields that identify the characteristic in JSON output. */
  path: { id: string; service: string; characteristic: string };
}

/** Connects, discovers the services, and selects a characteristic. It must have at least one of `properties`. */
export async function connectToTarget(
  session: Session,
  device: string,
  selector: Selector,
  properties: Property[],
): Promise<Target> {
  const peripheral = await connectToDevice(session, device);
  session.output.showStatus(`Discovering ${formatDevice(peripheral)}…`);
  const table = await discoverTable(peripheral, session.options.keepSecrets);
  const characteristic = selectCharacteristic(table, selector, properties);
  const path = { id: peripheral.id, service: characteristic.service.uuid, characteristic: characteristic.uuid };
  return { peripheral, table, characteristic, path };
}

/** Returns the first of: the match for `selector`, the target if it notifies, the only notifying one in its service. */
export function selectReplyCharacteristic({ table, characteristic }: Target, selector?: Selector): TableCharacteristic {
  const properties: Property[] = ['notify', 'indicate'];
  if (selector) return selectCharacteristic(table, selector, properties);
  if (hasAnyProperty(characteristic, properties)) return characteristic;
  const candidates = table
    .flatMap((service) => service.characteristics)
    .filter((entry) => hasAnyProperty(entry, properties));
  const siblings = candidates.filter(({ service }) => service === characteristic.service);
  if (siblings.length === 1) return siblings[0]!;
  if (candidates.length === 0) {
    throw new CliError(
      'not-permitted',
      'The device has no characteristic that notifies or indicates, so it cannot reply',
    );
  }
  const choices = formatList((siblings.length > 0 ? siblings : candidates).map(({ label }) => label));
  throw new CliError('ambiguous', `Use --notify to select the source of the replies: ${choices}`);
}
