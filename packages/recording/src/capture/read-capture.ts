import { invalid } from 'blueproxy/transport';
import type { Recording } from '../format/recording.ts';
import { redactSecrets } from '../format/secrets.ts';
import { readUint16, readUint32, startsWith } from './bytes.ts';
import { CaptureState, MAX_DEVICE_COUNT, MAX_ENTRY_COUNT, MAX_EVENT_COUNT } from './capture-state.ts';
import { detectBtsnoop } from './containers/btsnoop.ts';
import { type Container, LINK_TYPE, type Packet, parseMonitorOpcode } from './containers/container.ts';
import { detectPcap } from './containers/pcap.ts';
import { detectPcapng } from './containers/pcapng.ts';
import { detectPklg } from './containers/pklg.ts';
import { CrcChecker } from './crc.ts';
import { HciReader } from './hci.ts';
import { parseLinkLayerPacket } from './link-layer-packet.ts';
import { LinkLayerReader } from './link-layer.ts';

/** The maximum size of a file that `readCapture` accepts, in bytes: 200 MB. */
export const MAX_CAPTURE_SIZE = 200_000_000;

/** Options of `readCapture`. */
export interface ReadCaptureOptions {
  /** Keeps the values that `redactSecrets` would remove, such as every write to Nordic UART. Default: false. */
  keepSecrets?: boolean;
}

function detectContainer(file: Uint8Array): Container {
  const container = detectBtsnoop(file) ?? detectPcapng(file) ?? detectPcap(file) ?? detectPklg(file);
  if (container) return container;
  if (file.length === 0) throw invalid('The file is empty. On Android, restart Bluetooth after enabling the log.');
  if (startsWith(file, 'PK\x03\x04')) {
    throw invalid("The file is a zip archive: unpack it first. In Android's bug report, the log is btsnoop_hci.log.");
  }
  if (startsWith(file, '\x1f\x8b')) throw invalid('The file is compressed with gzip: unpack it first.');
  if (startsWith(file, '=====') || startsWith(file, '--- BEGIN:BTSNOOP')) {
    throw invalid(
      'The file is the text of a bug report, whose log is truncated. Use btsnoop_hci.log from the same archive.',
    );
  }
  throw invalid('The file is not a capture. The supported formats are btsnoop, btmon, PacketLogger, pcap and pcapng.');
}

/**
 * Returns whether `packet` is an HCI packet. Two link types have a 4-byte pseudo-header, which this moves from
 * `packet.data` into the packet's other fields.
 */
function unwrapHciPacket(packet: Packet): boolean {
  const { linkType, data } = packet;
  if (linkType === LINK_TYPE.h4WithDirection) {
    packet.isSent = (readUint32(data, 0, false) & 1) === 0;
  } else if (linkType === LINK_TYPE.monitor) {
    Object.assign(packet, parseMonitorOpcode(readUint16(data, 2, false)), { adapterIndex: readUint16(data, 0, false) });
  } else {
    return linkType === LINK_TYPE.h4;
  }
  packet.data = data.subarray(4);
  return true;
}

function createPacketHandler(state: CaptureState, container: Container): (packet: Packet) => void {
  const linkLayerReader = new LinkLayerReader(state, new CrcChecker(container));
  const hciReaders = new Map<number, HciReader>();
  return (packet) => {
    if (state.isFull) return;
    state.diagnostics.recordCount++;
    state.advanceTime(packet.timeMs);
    if (unwrapHciPacket(packet)) {
      const { adapterIndex = 0 } = packet;
      if (!hciReaders.has(adapterIndex)) hciReaders.set(adapterIndex, new HciReader(state, adapterIndex));
      return hciReaders.get(adapterIndex)!.handlePacket(packet);
    }
    const linkLayerPacket = parseLinkLayerPacket(packet);
    if (linkLayerPacket) linkLayerReader.handlePacket(linkLayerPacket);
    else state.diagnostics.unsupportedLinkType = packet.linkType;
  };
}

/**
 * Extracts the GATT traffic from a Bluetooth log. It applies `redactSecrets`, and copies all other values unchanged,
 * including a password for a device that this package does not know. Link keys are never read.
 *
 * ```ts
 * import { readFileSync } from 'node:fs';
 * import { readCapture } from 'blueproxy/recording';
 *
 * const { devices, warnings } = readCapture(readFileSync('btsnoop_hci.log'));
 * ```
 *
 * @param file - The bytes of a btsnoop, btmon, PacketLogger, pcap or pcapng file. The format is detected from the content.
 * @param options - Whether to keep secret values.
 * @returns A recording with at least one device. Its `warnings` describe any data that is missing from the log.
 * @throws BleError `invalid-argument` if the file is larger than `MAX_CAPTURE_SIZE`, has an unsupported format, or has no
 * readable GATT traffic. The message gives the cause and a hint.
 */
export function readCapture(file: Uint8Array, options?: ReadCaptureOptions): Recording {
  if (!ArrayBuffer.isView(file)) throw invalid(`file must be the bytes in a Uint8Array, received ${typeof file}`);
  if (file.byteLength > MAX_CAPTURE_SIZE) {
    throw invalid(`The capture is too large: the limit is ${MAX_CAPTURE_SIZE / 1e6} MB. Split it with editcap.`);
  }
  // `subarray` is much faster on a plain Uint8Array than on a Buffer.
  const bytes = new Uint8Array(file.buffer, file.byteOffset, file.byteLength);
  const container = detectContainer(bytes);
  const state = new CaptureState();
  const endOffset = container.readPackets(createPacketHandler(state, container));
  if (endOffset < bytes.length) state.diagnostics.corruptionOffset = endOffset;

  const devices = state.buildDevices();
  const warnings = state.diagnostics.getWarnings();
  const limitMessage = `Reading stopped at the limit of ${MAX_EVENT_COUNT} events, ${MAX_DEVICE_COUNT} devices or ${MAX_ENTRY_COUNT} links and handles. Split the file with editcap.`;
  if (state.isFull) warnings.push(limitMessage);
  if (devices.length === 0) throw invalid(state.isFull ? limitMessage : state.diagnostics.explainEmptyCapture());
  const recording: Recording = {
    version: 1,
    capture: container.format,
    ...(state.isFull && { truncated: true }),
    ...(warnings.length > 0 && { warnings }),
    devices,
  };
  return options?.keepSecrets ? recording : redactSecrets(recording);
}
