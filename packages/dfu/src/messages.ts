import { type Bytes, type Characteristic, type Profile, concatBytes, defineCharacteristic } from 'blueproxy';
// This build does not use `eval`, which a page's Content Security Policy may forbid.
import { Encoder } from 'cbor-x/index-no-eval';
import { toDataView } from './image.ts';

/** The SMP characteristic. The client writes requests to it, and the device notifies responses. */
export const SMP: Characteristic<Bytes, 'writeWithoutResponse' | 'notify'> = /* @__PURE__ */ defineCharacteristic({
  service: '8d53dc1d-1db7-4cd3-868b-8a527460aa84',
  uuid: 'da2e7828-fbce-4e01-ae9e-261174997c48',
  properties: ['writeWithoutResponse', 'notify'],
});

export const FRAME_HEADER_BYTES = 8;
const OP_READ = 0;
const OP_WRITE = 2;
export const IMAGE_GROUP = 1;

/** Identifies a request. Its response has the same `group` and `command`, and `op + 1`. */
export interface Command {
  readonly op: number;
  readonly group: number;
  readonly command: number;
}

export const COMMANDS = {
  echo: { op: OP_WRITE, group: 0, command: 0 },
  reset: { op: OP_WRITE, group: 0, command: 5 },
  readBuffers: { op: OP_READ, group: 0, command: 6 },
  readState: { op: OP_READ, group: IMAGE_GROUP, command: 0 },
  writeState: { op: OP_WRITE, group: IMAGE_GROUP, command: 0 },
  upload: { op: OP_WRITE, group: IMAGE_GROUP, command: 1 },
  erase: { op: OP_WRITE, group: IMAGE_GROUP, command: 5 },
} as const satisfies Record<string, Command>;

export interface Header extends Command {
  /** 0 for SMP 1, and 1 for SMP 2. */
  readonly version: number;
  readonly sequence: number;
}

/** The CBOR map in a frame's payload. */
export type Fields = Record<string, unknown>;

export const isSameCommand = (a: Command, b: Command): boolean =>
  a.op === b.op && a.group === b.group && a.command === b.command;

export function parseHeader(frame: Uint8Array): Header {
  const group = toDataView(frame).getUint16(4);
  return { op: frame[0]! & 7, version: (frame[0]! >> 3) & 3, group, sequence: frame[6]!, command: frame[7]! };
}

/** Returns the total length that a frame's header declares. `frame` may be incomplete. */
export const getFrameLength = (frame: Uint8Array): number => FRAME_HEADER_BYTES + toDataView(frame).getUint16(2);

export function encodeFrame({ op, version, group, sequence, command }: Header, payload: Uint8Array): Bytes {
  const { length } = payload;
  const header = Uint8Array.of((version << 3) | op, 0, length >> 8, length, group >> 8, group, sequence, command);
  return concatBytes(header, payload);
}

/**
 * Creates an encoder for plain CBOR, without the library's extensions. Each message uses a new instance, so that state
 * from one device's CBOR tags cannot affect another device's responses.
 */
const createCborEncoder = (): Encoder =>
  new Encoder({ useRecords: false, variableMapSize: true, tagUint8Array: false });

export const encodeFields = (fields: Fields): Bytes => new Uint8Array(createCborEncoder().encode(fields));

export const isFields = (value: unknown): value is Fields =>
  Object.prototype.toString.call(value) === '[object Object]';

/** Decodes a frame's payload. Returns undefined if it is not a CBOR map. */
export function decodeFields(frame: Uint8Array): Fields | undefined {
  if (frame.length === FRAME_HEADER_BYTES) return {};
  try {
    const value: unknown = createCborEncoder().decode(frame.slice(FRAME_HEADER_BYTES));
    return isFields(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

export const isNonNegativeInteger = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;
export const isBytes = (value: unknown): value is Uint8Array => ArrayBuffer.isView(value) && 'subarray' in value;

/** The SMP service, for a transport that requires its profiles in advance, such as `WebBluetoothTransport`. */
export const smpProfile: Profile = { smp: SMP };
