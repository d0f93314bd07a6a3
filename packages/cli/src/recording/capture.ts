import { setImmediate } from 'node:timers/promises';
import { CentralManagerProxy } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { type RecordedDevice, type Recording, redactSecrets, replay } from 'blueproxy/recording';
import { CliError, formatList } from '../cli-error.ts';
import { renderTypeScript } from '../commands/inspect-typescript.ts';
import { formatDevice, normalizeName } from '../device.ts';
import { inspectDevice } from '../gatt/inspect-device.ts';
import { parseDeviceId } from '../input/device-id.ts';
import type { Session } from '../session.ts';
import { PRIVACY_NOTICE, loadRecording, saveRecording, validateOutputPath } from './files.ts';
import { type HandleMapping, applyHandleMappings } from './handle-mappings.ts';
import { renderAttributeTable, renderSummary, renderTrace, summarizeDevice } from './render-device.ts';

const PRINT_BATCH_LINE_COUNT = 1000;
const UNDISCOVERED_HANDLES_NOTICE =
  "The file lacks the discovery of some handles, so they have placeholder UUIDs. Assign UUIDs with --handle 0x16=ffe0/ffe1, or remove the device in the phone's Bluetooth settings and capture again";

export interface CaptureOptions {
  ts?: boolean;
  out?: string;
  handle?: HandleMapping[];
}

/** @param query - The device's number (from 1), id or name. If undefined, the file must have exactly one device. */
function selectDevice(devices: RecordedDevice[], query: string | undefined): RecordedDevice {
  const matches = devices.filter(({ id, name }, index) => {
    if (query === undefined) return true;
    const idOrNumber = parseDeviceId(query) ?? query;
    if (idOrNumber === id || idOrNumber === String(index + 1)) return true;
    return name !== undefined && normalizeName(name) === normalizeName(query);
  });
  if (matches.length === 1) return matches[0]!;
  const choices = formatList(devices.map((device, index) => `${index + 1} for ${formatDevice(device)}`)) || 'none';
  if (matches.length > 1) throw new CliError('ambiguous', `Specify a device after the file: ${choices}`);
  throw new CliError('peripheral-not-found', `The file has no such device. It has: ${choices}`);
}

/** Inspects a replay of the device, so that the definitions equal those of `inspect --ts` and work with the replay. */
async function generateTypeScript(session: Session, recording: Recording, deviceLabel: string): Promise<string> {
  const mock = new MockTransport();
  const [device] = replay(mock, recording);
  const central = new CentralManagerProxy(mock);
  try {
    const { services } = await inspectDevice(session, central.peripheral(device!.id), 'descriptions');
    return renderTypeScript(deviceLabel, services, 'capture');
  } finally {
    await central.close();
  }
}

async function printDevice({ output, signal }: Session, device: RecordedDevice, deviceNumber: number): Promise<void> {
  const { stdout } = output;
  output.stderr.eraseLiveLines();
  let lines = [
    renderSummary(device, deviceNumber, stdout.colors),
    '',
    ...renderAttributeTable(device, stdout.colors),
    '',
  ];
  for (const line of renderTrace(device, stdout.colors)) {
    lines.push(line);
    if (lines.length < PRINT_BATCH_LINE_COUNT) continue;
    stdout.print(lines);
    lines = [];
    // Waits for a slow reader such as a pager, and yields to the event loop so that Ctrl-C is handled.
    await Promise.all([stdout.flush(), setImmediate()]);
    if (signal.aborted) return;
  }
  stdout.print(lines);
}

function printDeviceList({ output }: Session, devices: RecordedDevice[]): void {
  for (const [index, device] of devices.entries()) {
    output.printResult(summarizeDevice(device), [renderSummary(device, index + 1, output.stdout.colors)]);
  }
  output.printNotice(devices.length > 0 ? 'To show a device, add its number, id or name' : 'The file has no devices');
}

export async function runCapture(
  session: Session,
  path: string,
  deviceQuery: string | undefined,
  options: CaptureOptions,
): Promise<void> {
  const { output } = session;
  if (options.out !== undefined) validateOutputPath(options.out, path);
  output.showStatus(`Reading ${path}…`);
  const fullRecording = await loadRecording(path);
  const { devices, warnings = [] } = fullRecording;
  for (const warning of warnings) output.printNotice(warning);

  const requiresSingleDevice = [deviceQuery, options.ts, options.out, options.handle].some(
    (value) => value !== undefined,
  );
  if (!requiresSingleDevice && devices.length !== 1) return printDeviceList(session, devices);

  const selectedDevice = selectDevice(devices, deviceQuery);
  const unredacted = { ...fullRecording, devices: [applyHandleMappings(selectedDevice, options.handle ?? [])] };
  // This follows the mappings, because `--handle` can identify a secret characteristic.
  const recording = session.options.keepSecrets ? unredacted : redactSecrets(unredacted);
  const device = recording.devices[0]!;
  const deviceLabel = formatDevice(device);
  const redactionWarning = recording.warnings?.[warnings.length];
  if (redactionWarning) output.printNotice(`${redactionWarning} To keep them, use --keep-secrets`);
  if (device.unnamed) output.printNotice(UNDISCOVERED_HANDLES_NOTICE);
  if (options.out !== undefined) {
    saveRecording(options.out, recording);
    output.printNotice(`Wrote the recording of ${deviceLabel} to ${options.out}. ${PRIVACY_NOTICE}`);
  }
  if (options.ts) {
    const typescript = await generateTypeScript(session, recording, deviceLabel);
    output.printResult({ id: device.id, name: device.name ?? null, typescript }, [typescript.trimEnd()]);
  } else if (options.out === undefined && output.isJson) {
    output.printResult(recording, []);
    output.printNotice(`This is the recording of ${deviceLabel}. ${PRIVACY_NOTICE}`);
  } else if (options.out === undefined) {
    await printDevice(session, device, devices.indexOf(selectedDevice) + 1);
  }
}
