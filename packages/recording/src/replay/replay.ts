import type { AdvertiseOptions } from 'blueproxy';
import type { MockPeripheral, MockTransport } from 'blueproxy/mocks';
import { DEFAULT_MTU, invalid, warnUnknownOptions } from 'blueproxy/transport';
import { deserializeAdvertisement } from '../format/advertisement.ts';
import { MAX_MTU_BYTES } from '../format/events.ts';
import { formatHandle } from '../format/handles.ts';
import type { RecordedDevice, Recording } from '../format/recording.ts';
import { validateRecording } from '../format/validate.ts';
import { ReplayedDevice } from './replayed-device.ts';
import { buildTable } from './table.ts';
import type { ReplayOptions } from './types.ts';

const ATT_HEADER_BYTES = 3;
const MAX_LISTED_HANDLE_COUNT = 20;

/** Raises the recorded MTU to fit every packet: a capture may lack the MTU exchange, and browsers do not report the MTU. */
function getReplayMtu(device: RecordedDevice): number {
  let mtu = device.mtu ?? DEFAULT_MTU;
  for (const { kind, hex = '', withoutResponse } of device.events) {
    if (kind === 'notification' || withoutResponse) mtu = Math.max(mtu, hex.length / 2 + ATT_HEADER_BYTES);
  }
  return Math.min(mtu, MAX_MTU_BYTES);
}

/** If no advertisement was recorded, the mock's default applies: the device advertises its services. */
function getAdvertiseOptions({ name, advertisement }: RecordedDevice): AdvertiseOptions {
  return { ...(advertisement && deserializeAdvertisement(advertisement)), name: advertisement?.name ?? name };
}

function validateHandlesOption(handles: object, devices: readonly RecordedDevice[]): void {
  const unnamedHandles = [...new Set(devices.flatMap((device) => device.unnamed ?? []).map(({ handle }) => handle))];
  const unknownKey = Object.keys(handles).find((key) => !unnamedHandles.includes(Number(key)));
  if (unknownKey === undefined) return;
  const handleList = unnamedHandles.slice(0, MAX_LISTED_HANDLE_COUNT).map(formatHandle).join(', ') || 'none';
  throw invalid(`The recording has no unnamed handle ${formatHandle(Number(unknownKey))}; it has ${handleList}`);
}

/**
 * Adds the devices of a recording to a mock transport. Reads return the recorded values in order, and then repeat the last.
 * A subscription or a recorded write triggers the notifications that followed it. Any other write fails with `refused`.
 *
 * ```ts
 * import { readFileSync } from 'node:fs';
 * import { MockTransport } from 'blueproxy/mocks';
 * import { parseRecording, replay } from 'blueproxy/recording';
 *
 * const transport = new MockTransport();
 * const [kettle] = replay(transport, parseRecording(readFileSync('kettle.json', 'utf8')));
 * ```
 *
 * @param mock - The transport to add the devices to.
 * @param recording - A recording from `parseRecording`, `readCapture` or `RecordingTransport`.
 * @param options - Definitions for unresolved handles, and a custom comparison of writes.
 * @returns A mock peripheral for each device, in the recording's order.
 * @throws BleError `invalid-argument` if an argument is invalid, or if a key of `options.handles` is not an `unnamed`
 * handle. For an invalid recording, the message has the path of the field.
 */
export function replay(mock: MockTransport, recording: Recording, options: ReplayOptions = {}): MockPeripheral[] {
  warnUnknownOptions('replay', options, { handles: true, match: true });
  const { handles = {}, match } = options;
  if (typeof mock?.add !== 'function') throw invalid('mock, the first argument of replay, must be a MockTransport');
  if (match !== undefined && typeof match !== 'function') {
    throw invalid(`match must be a function, received ${typeof match}`);
  }
  const { devices, capture } = validateRecording(recording);
  validateHandlesOption(handles, devices);
  const deviceOptions = { isCapture: capture !== undefined, match };
  // All tables are built first, so that an invalid UUID in `handles` leaves the mock unchanged.
  const replayedDevices = devices.map(
    (device) => new ReplayedDevice(buildTable(device, handles), device.events, deviceOptions),
  );
  return devices.map((device, index) => {
    const replayedDevice = replayedDevices[index]!;
    return mock.add(replayedDevice.services, {
      ...getAdvertiseOptions(device),
      id: device.id,
      rssi: device.rssi,
      mtu: getReplayMtu(device),
      check: (attribute, request) => replayedDevice.checkRequest(attribute, request),
    });
  });
}
