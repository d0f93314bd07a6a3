import { uuid } from 'blueproxy';
import type { InspectedCharacteristic, InspectedService } from '../gatt/inspect-device.ts';
import { formatUuid } from '../gatt/names.ts';
import { INCOMPLETE_SERVICE_MESSAGE } from '../gatt/table.ts';

/** Generic Access and Generic Attribute. A server's Bluetooth stack provides them, and must not have duplicates. */
const BUILT_IN_SERVICES = [uuid(0x1800), uuid(0x1801)];
const MAX_IDENTIFIER_LENGTH = 40;
const MAX_COMMENT_LENGTH = 80;

/** Restricts text from a device to characters that can neither end a comment nor form a compiler directive in one. */
function sanitizeComment(text: string): string {
  return [...text.replace(/[^\p{L}\p{M}\p{N} .,:()%°_-]+/gu, '?')].slice(0, MAX_COMMENT_LENGTH).join('');
}

/** Converts text to an ASCII identifier in camelCase. Returns undefined if that would not start with a letter. */
function toIdentifier(text: string): string | undefined {
  const withoutDiacritics = text.normalize('NFKD').replaceAll('ß', 'ss').replace(/\p{M}/gu, '');
  const words = withoutDiacritics.match(/[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+/g) ?? [];
  const identifier = words
    .map((word) => word.toLowerCase())
    .map((word, index) => (index === 0 ? word : word[0]!.toUpperCase() + word.slice(1)))
    .join('');
  return /^[a-z]/.test(identifier) ? identifier.slice(0, MAX_IDENTIFIER_LENGTH) : undefined;
}

/** Creates a generator of unique profile keys. It avoids the members of `Object.prototype`, and `then` (a thenable). */
function createKeyAllocator(): (characteristic: InspectedCharacteristic) => string {
  const usedKeys = new Set(['then', ...Object.getOwnPropertyNames(Object.prototype)]);
  return ({ known, description = '', uuid: characteristicUuid }) => {
    const baseKey = known?.name ?? toIdentifier(description) ?? `uuid_${formatUuid(characteristicUuid).slice(0, 8)}`;
    let key = baseKey;
    for (let suffix = 2; usedKeys.has(key); suffix++) key = `${baseKey}_${suffix}`;
    usedKeys.add(key);
    return key;
  };
}

function renderDefinition(key: string, characteristic: InspectedCharacteristic): string[] {
  const { service, index, properties, known, description } = characteristic;
  return [
    description && `  /** ${sanitizeComment(description)} */`,
    `  ${key}: defineCharacteristic({`,
    `    service: '${formatUuid(service.uuid)}',`,
    service.index > 0 && `    serviceIndex: ${service.index},`,
    `    uuid: '${formatUuid(characteristic.uuid)}',`,
    index > 0 && `    index: ${index},`,
    `    properties: [${properties.map((property) => `'${property}'`).join(', ')}],`,
    known?.sourceExpression && `    codec: ${known.sourceExpression}.codec,`,
    '  }),',
  ].filter((line) => typeof line === 'string');
}

/** Renders a module that exports the device's `profile`. Its header comment names `commandName`. */
export function renderTypeScript(
  deviceLabel: string,
  allServices: InspectedService[],
  commandName = 'inspect',
): string {
  const services = allServices.filter(
    (service) => !BUILT_IN_SERVICES.includes(service.uuid) && service.characteristics.length > 0,
  );
  const sourceExpressions = services
    .flatMap((service) => service.characteristics)
    .flatMap(({ known }) => known?.sourceExpression ?? []);
  const importedNames = [...new Set(sourceExpressions.map((expression) => expression.split('.')[0]))].sort();
  const allocateKey = createKeyAllocator();
  return [
    `// Made by \`blueproxy ${commandName} --ts\` from ${sanitizeComment(deviceLabel)}.`,
    '// Rename the keys as you like. A characteristic without a codec is plain bytes.',
    ...allServices
      .filter((service) => service.incomplete)
      .map((service) => `// ${INCOMPLETE_SERVICE_MESSAGE} from service ${service.label}.`),
    ...(services.length > 0 ? ["import { defineCharacteristic } from 'blueproxy';"] : []),
    ...(importedNames.length > 0 ? [`import { ${importedNames.join(', ')} } from 'blueproxy/devices';`] : []),
    '',
    '/** For a client, `peripheral.profile(profile)`. For a server, `new GattServer(profile, handlers)`. */',
    'export const profile = {',
    ...services.flatMap((service, index) => [
      ...(index > 0 ? [''] : []),
      `  // ${service.name ?? `Service ${formatUuid(service.uuid)}`}`,
      ...service.characteristics.flatMap((characteristic) =>
        renderDefinition(allocateKey(characteristic), characteristic),
      ),
    ]),
    '};',
    '',
  ].join('\n');
}
