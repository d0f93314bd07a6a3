import type { AdvertisementFormat, BleError } from 'blueproxy';
import { atcThermometer, bthome, eddystone, iBeacon, ruuvi } from 'blueproxy/devices';
import { InvalidArgumentError } from 'commander';
import QuickLRU from 'quick-lru';
import { CliError } from '../cli-error.ts';
import { formatDevice, getIdentity, normalizeName, trimName, validateDeviceArgument } from '../device.ts';
import { parseDeviceId } from '../input/device-id.ts';
import { formatDuration } from '../input/numbers.ts';
import { type SensorKeys, loadSensorKeys } from '../input/sensor-keys.ts';
import type { Session } from '../session.ts';
import { escapeText, toJson } from '../terminal/escape.ts';
import { formatClockTime } from '../terminal/layout.ts';

export interface ListenOptions {
  format?: FormatName[];
  keysFile?: string;
  count?: number;
  duration?: number;
  duplicates?: boolean;
}

/** Bounds memory use, because the number of devices that come into range is unlimited. */
const MAX_CACHE_ENTRY_COUNT = 4096;
const EVENT_FIELD_PATTERN = /^(button|dimmer|command)/;

const FORMAT_FACTORIES = {
  bthome: (keys) => bthome({ keys }),
  ruuvi: () => ruuvi,
  atc: (keys) => atcThermometer({ keys }),
  ibeacon: () => iBeacon,
  eddystone: () => eddystone,
} satisfies Record<string, (keys: SensorKeys) => AdvertisementFormat<object>>;

type FormatName = keyof typeof FORMAT_FACTORIES;

export const ADVERTISEMENT_FORMAT_NAMES = Object.keys(FORMAT_FACTORIES) as FormatName[];

/** Parses one comma-separated `--format`, and adds it to the previous values of the option. */
export function parseAdvertisementFormats(text: string, previous: FormatName[] = []): FormatName[] {
  const names = text.split(',').map(normalizeName) as FormatName[];
  if (names.every((name) => ADVERTISEMENT_FORMAT_NAMES.includes(name))) return [...new Set([...previous, ...names])];
  throw new InvalidArgumentError(`Expected one or more of ${ADVERTISEMENT_FORMAT_NAMES.join(', ')}.`);
}

/**
 * Creates a format that returns the value of each of `formatNames` that an advertisement has.
 * @param deviceName - If defined, the advertisements of devices with other names are not decoded.
 */
function combineFormats(
  formatNames: FormatName[],
  keys: SensorKeys,
  deviceName: string | undefined,
): AdvertisementFormat<{ format: string; value: object }[]> {
  const decoders = formatNames.map((name): [string, AdvertisementFormat<object>] => [
    name,
    FORMAT_FACTORIES[name](keys),
  ]);
  return {
    from(advertisement, id, onError) {
      if (deviceName && normalizeName(trimName(advertisement.name) ?? '') !== normalizeName(deviceName))
        return undefined;
      return decoders.flatMap(([format, decoder]) => {
        const value = decoder.from(advertisement, id, onError);
        return value ? [{ format, value }] : [];
      });
    },
  };
}

/** Creates a function that stores `text` under `key`, and returns whether it differs from the previous text. */
function createChangeDetector(): (key: string, text: string) => boolean {
  const latestTexts = new QuickLRU<string, string>({ maxSize: MAX_CACHE_ENTRY_COUNT });
  return (key, text) => {
    const hasChanged = latestTexts.get(key) !== text;
    latestTexts.set(key, text);
    return hasChanged;
  };
}

/** Returns `temperature=21.5 humidity=40`, omitting the fields that the sensor does not measure. */
function formatFields(value: object): string {
  const fields = Object.entries(value).filter(([, field]) => field !== null && field !== undefined);
  return fields.map(([name, field]) => `${escapeText(name)}=${toJson(field)}`).join(' ');
}

export async function runListen(session: Session, device: string | undefined, options: ListenOptions): Promise<void> {
  const { output } = session;
  const { colors, isTerminal } = output.stdout;
  const { count = Infinity, duration = Infinity } = options;
  if (device !== undefined) validateDeviceArgument(device);
  const deviceId = device && parseDeviceId(device);
  const keys = await loadSensorKeys(options.keysFile);
  const combinedFormat = combineFormats(
    options.format ?? ADVERTISEMENT_FORMAT_NAMES,
    keys,
    deviceId ? undefined : device,
  );
  const detectChange = createChangeDetector();
  const onError = ({ peripheralId, message }: BleError): void => {
    // Only the first error of each device is printed, because it recurs with every advertisement.
    if (detectChange(`${peripheralId} error`, '')) output.printNotice(`${peripheralId}: ${message}`);
  };

  const central = await session.getCentral();
  const results = await central.listen(combinedFormat, { filter: { id: deviceId }, duration, onError });
  output.showStatus('Listening for sensors and beacons; Ctrl-C stops');
  let printedCount = 0;
  for await (const { peripheral, rssi = null, value: decodedValues } of results) {
    for (const { format, value } of decodedValues) {
      // `bthome` returns each event once, so an event is always printed. It omits the events of a repeated packet.
      const measurements = Object.entries(value).filter(([name]) => !EVENT_FIELD_PATTERN.test(name));
      const hasEvent = measurements.length < Object.keys(value).length;
      // Some sensors alternate between two sets of fields. Each set is a separate series, or every packet would be a change.
      const seriesKey = `${peripheral.id} ${format} ${measurements.map(([name]) => name)}`;
      const hasChanged = detectChange(seriesKey, toJson(measurements));
      if (!hasChanged && !hasEvent && !options.duplicates) continue;
      const time = new Date();
      const identity = getIdentity(peripheral);
      const line = isTerminal
        ? [colors.dim(formatClockTime(time)), escapeText(formatDevice(peripheral)), formatFields(value)].join('  ')
        : [identity.id, rssi ?? '', escapeText(identity.name ?? ''), format, formatFields(value)].join('\t');
      if (output.printEvent({ time, ...identity, rssi, format, value }, [line])) printedCount++;
      if (printedCount >= count) return;
    }
  }
  if (printedCount === 0) {
    throw new CliError('peripheral-not-found', `No advertised value was received in ${formatDuration(duration)}`);
  }
}
