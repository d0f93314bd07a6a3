import { type Bytes, type PeripheralProxy, type ReadProxy, uuid } from 'blueproxy';
import { attRefusal } from 'blueproxy/transport';
import { CliError, toCliError } from '../cli-error.ts';
import { trimName } from '../device.ts';
import type { Session } from '../session.ts';
import { type TableCharacteristic, type TableService, discoverTable, getCharacteristicName } from './table.ts';

/** The result of one read, with the field names of the JSON output. Empty if the read was skipped. */
export interface ReadResult {
  hex?: Bytes;
  value?: unknown;
  error?: CliError;
}

export interface InspectedCharacteristic extends Omit<TableCharacteristic, 'descriptors'> {
  readResult: ReadResult;
  /** The text of its Characteristic User Description descriptor. */
  description?: string;
  descriptors: { uuid: string; readResult: ReadResult }[];
}

export interface InspectedService extends Omit<TableService, 'characteristics'> {
  characteristics: InspectedCharacteristic[];
}

export interface InspectionResult {
  services: InspectedService[];
  /** Set if a reconnect failed. The remaining reads were then skipped. */
  connectionError?: CliError;
}

/** What to read after discovery: nothing, only the user descriptions, or all values and descriptors. */
export type ReadScope = 'none' | 'descriptions' | 'all';

export const USER_DESCRIPTION_UUID = uuid(0x2901);
/** This descriptor is never read: it holds the subscription state of this connection, and nothing about the device. */
export const CLIENT_CONFIGURATION_UUID = uuid(0x2902);

/** Reduces a rejection to its ATT error, because the output already shows the device and the characteristic. */
function toShortError(error: unknown): CliError {
  const cliError = toCliError(error);
  const { code, details } = cliError;
  const { attCode, reason } = details;
  if (!attCode || reason) return cliError;
  // The codes of application errors have no standard name.
  const isApplicationError = attCode >= 0x80 && attCode <= 0x9f;
  const message = isApplicationError
    ? `The device rejected the request (ATT error 0x${attCode.toString(16)})`
    : attRefusal(attCode).message;
  return new CliError(code, message, details);
}

function decodeReadResult({ known }: TableCharacteristic, readResult: ReadResult): ReadResult {
  if (!known?.codec || !readResult.hex) return readResult;
  try {
    return { ...readResult, value: known.codec.decode(readResult.hex) };
  } catch (error) {
    const cliError = toCliError(error);
    const { cause } = error as Error;
    // The message adds a field's offset to that of its cause, which is redundant if the value has only one byte.
    const message = readResult.hex.length === 1 && cause instanceof Error ? cause.message : cliError.message;
    return { ...readResult, error: new CliError(cliError.code, message) };
  }
}

function isDescriptorInScope(descriptorUuid: string, scope: ReadScope): boolean {
  if (scope === 'all') return descriptorUuid !== CLIENT_CONFIGURATION_UUID;
  return scope === 'descriptions' && descriptorUuid === USER_DESCRIPTION_UUID;
}

/** Discovers a device and reads the attributes in `scope`. A failed read is stored in its result, and the rest continue. */
export async function inspectDevice(
  { output, signal }: Session,
  peripheral: PeripheralProxy,
  scope: ReadScope,
): Promise<InspectionResult> {
  let connectionError: CliError | undefined;

  async function tryRead(attribute: ReadProxy<Bytes>): Promise<ReadResult> {
    if (connectionError) return {};
    // An earlier read may have caused link loss. If the reconnect fails, no later read waits for the device again.
    try {
      await peripheral.connect();
    } catch (error) {
      connectionError = toCliError(error);
    }
    signal.throwIfAborted();
    if (connectionError) return {};
    try {
      return { hex: await attribute.read() };
    } catch (readError) {
      signal.throwIfAborted();
      const error = toShortError(readError);
      // ATT allows no other request on a link while one is pending.
      if (error.code === 'timeout') await peripheral.disconnect().catch(() => {});
      return { error };
    }
  }

  async function inspectCharacteristic(entry: TableCharacteristic): Promise<InspectedCharacteristic> {
    output.showStatus(`Reading ${getCharacteristicName(entry)}…`);
    const proxy = peripheral.characteristic(entry.definition);
    const shouldReadValue = scope === 'all' && entry.properties.includes('read');
    const readResult = shouldReadValue ? decodeReadResult(entry, await tryRead(proxy)) : {};
    const descriptors: InspectedCharacteristic['descriptors'] = [];
    for (const [index, descriptorUuid] of entry.descriptors.entries()) {
      // The library can address only the first descriptor with a given UUID.
      const isFirst = entry.descriptors.indexOf(descriptorUuid) === index;
      const shouldRead = isFirst && isDescriptorInScope(descriptorUuid, scope);
      const descriptorResult = shouldRead ? await tryRead(proxy.descriptor(descriptorUuid)) : {};
      descriptors.push({ uuid: descriptorUuid, readResult: descriptorResult });
    }
    const descriptionBytes = descriptors.find((descriptor) => descriptor.uuid === USER_DESCRIPTION_UUID)?.readResult
      .hex;
    const description = descriptionBytes && trimName(new TextDecoder().decode(descriptionBytes));
    return { ...entry, readResult, descriptors, description };
  }

  const services: InspectedService[] = [];
  for (const service of await discoverTable(peripheral)) {
    const characteristics: InspectedCharacteristic[] = [];
    for (const entry of service.characteristics) characteristics.push(await inspectCharacteristic(entry));
    services.push({ ...service, characteristics });
  }
  return { services, connectionError };
}
