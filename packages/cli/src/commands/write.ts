import { type Property, defineCharacteristic, framings } from 'blueproxy';
import { EXIT_CODE, createInputError, toCliError } from '../cli-error.ts';
import { formatDevice } from '../device.ts';
import { type Format, encodeValue, getCodec, joinValueArguments } from '../gatt/formats.ts';
import { type Target, connectToTarget, parseSelector } from '../gatt/selector.ts';
import { type TableCharacteristic, getCharacteristicName } from '../gatt/table.ts';
import { readInputFile } from '../input/files.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import { formatCount } from '../terminal/layout.ts';
import { createProgressBar } from '../terminal/progress.ts';

export interface WriteOptions {
  as: Format;
  file?: string;
  packetSize?: number;
  withoutResponse?: boolean;
}

const MAX_FILE_BYTES = 64 * 2 ** 20;

/** Validates the input before connecting. The result is a function, because `--as standard` needs the characteristic. */
async function preparePayload(
  valueArguments: string[],
  { as: format, file, packetSize }: WriteOptions,
): Promise<(characteristic: TableCharacteristic) => Uint8Array> {
  const hasValue = valueArguments.length > 0;
  if (hasValue === (file !== undefined)) throw createInputError('Specify either a value or --file');
  if (file !== undefined) {
    const contents = await readInputFile(file, MAX_FILE_BYTES, file);
    if (contents.length === 0) throw createInputError(`${file} is empty`);
    return () => contents;
  }
  if (packetSize !== undefined) throw createInputError('--packet-size requires --file: a value is sent in one write');
  const text = joinValueArguments(format, valueArguments);
  const bytes = format.codec && encodeValue(format, format.codec, text);
  return (characteristic) => bytes ?? encodeValue(format, getCodec(format, characteristic), text);
}

async function uploadFile(
  session: Session,
  { peripheral, characteristic }: Target,
  writeProperty: Property,
  bytes: Uint8Array,
  packetSize?: number,
): Promise<void> {
  const write = defineCharacteristic({ ...characteristic.definition, properties: [writeProperty] });
  const channel = peripheral.channel({ write, framing: framings.raw, packetSize });
  const drawProgress = createProgressBar(session.output);
  let uploadedBytes = 0;
  try {
    await channel.send(bytes, {
      onProgress(sentBytes, totalBytes) {
        uploadedBytes = sentBytes;
        drawProgress(sentBytes, totalBytes);
      },
    });
  } catch (error) {
    const progress = `${uploadedBytes} of ${formatCount(bytes.length, 'byte')}`;
    throw toCliError(error).withSentence(`The upload stopped after ${progress}`);
  }
}

async function writeValue(
  { peripheral, characteristic }: Target,
  withResponse: boolean,
  bytes: Uint8Array,
): Promise<void> {
  try {
    await peripheral.characteristic(characteristic.definition).write(bytes, { withResponse });
  } catch (error) {
    const cliError = toCliError(error);
    if (cliError.code === 'too-long') throw cliError.withSentence('--file sends longer data in packets');
    const isOutcomeUnknown = cliError.details.maybeSent && cliError.exitCode !== EXIT_CODE.rejected;
    throw isOutcomeUnknown ? cliError.withSentence('The device may have received the value') : cliError;
  }
}

export async function runWrite(
  session: Session,
  device: string,
  selectorText: string,
  valueArguments: string[],
  options: WriteOptions,
): Promise<void> {
  const selector = parseSelector(selectorText);
  const getPayload = await preparePayload(valueArguments, options);
  const properties: Property[] = options.withoutResponse ? ['writeWithoutResponse'] : ['write', 'writeWithoutResponse'];
  const target = await connectToTarget(session, device, selector, properties);
  const { peripheral, characteristic, path } = target;
  const writeProperty = properties.find((property) => characteristic.properties.includes(property))!;
  const withResponse = writeProperty === 'write';
  const bytes = getPayload(characteristic);

  if (options.file === undefined) await writeValue(target, withResponse, bytes);
  else await uploadFile(session, target, writeProperty, bytes, options.packetSize);
  // Writes without response may still be queued in the adapter. `disconnect` waits until they have been sent.
  if (!withResponse) await peripheral.disconnect();

  const destination = `${getCharacteristicName(characteristic)} of ${escapeText(formatDevice(peripheral))}`;
  const summary = `${formatCount(bytes.length, 'byte')} to ${destination}`;
  session.output.printResult({ ...path, length: bytes.length, confirmed: withResponse }, [
    withResponse ? `Wrote ${summary}` : `Sent ${summary}, without response`,
  ]);
}
