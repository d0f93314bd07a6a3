// A JK battery management system for up to 24 cells: 20-byte commands and 300-byte replies, each ending in a checksum.
import { type CallOptions, type Gatt, codecs, defineCharacteristic, framings, fromHex } from 'blueproxy';

const { array, checksummed, fixedBytes, int16, int32, scaled, struct, uint8, uint32 } = codecs;
const computeChecksum = (bytes: Uint8Array): number => bytes.reduce((total, byte) => total + byte, 0) & 0xff;

export const COMMAND_START = fromHex('aa5590eb');
export const REPLY_START = fromHex('55aaeb90');
export const STATUS_REQUEST = 0x96;
export const STATUS = 2;

export const serial = defineCharacteristic({
  service: 'ffe0',
  uuid: 'ffe1',
  properties: ['write', 'writeWithoutResponse', 'notify'],
});
export const command = checksummed(
  struct({ start: fixedBytes(4), code: uint8, rest: fixedBytes(14) }),
  uint8,
  computeChecksum,
);
export const reply = checksummed(
  struct({ start: fixedBytes(4), type: uint8, count: uint8, body: fixedBytes(293) }),
  uint8,
  computeChecksum,
);
export const status = struct({
  /** 0 where no cell is wired. */
  cellVolts: array(scaled(codecs.uint16, 0.001), 24),
  cellDetails: fixedBytes(64),
  volts: scaled(uint32, 0.001),
  watts: scaled(uint32, 0.001),
  /** Negative while it discharges. */
  amperes: scaled(int32, 0.001),
  /** Two probes, then the switching transistors. */
  celsius: array(scaled(int16, 0.1), 3),
  alarmsAndBalancing: fixedBytes(5),
  chargePercent: uint8,
  remainingAmpereHours: scaled(uint32, 0.001),
  nominalAmpereHours: scaled(uint32, 0.001),
  cycles: uint32,
});
export type Status = ReturnType<typeof status.decode>;

// Created once, because channels with the same factory share one reassembly buffer. It skips bytes between frames.
const framing = framings.fixedLength({ length: 300, start: REPLY_START });

export class BatteryMonitor {
  readonly #gatt: Gatt;

  constructor(gatt: Gatt) {
    this.#gatt = gatt;
  }

  /** The device sends its settings and then repeats its status, so after a damaged frame this waits for the next one. */
  async read(options?: CallOptions): Promise<Status> {
    const channel = this.#gatt.channel({ write: serial, notify: serial, framing, codec: reply, writeCodec: command });
    const request = { start: COMMAND_START, code: STATUS_REQUEST, rest: new Uint8Array(14) };
    const { body } = await channel.request(request, { ...options, match: ({ type }) => type === STATUS });
    return status.decode(body);
  }
}
