import { type AdvertisementFormat, type Bytes, type Codec, codecs, concatBytes, toHex } from 'blueproxy';
import { createAddressCodec } from '../codec-helpers.ts';
import { TAG_BYTES } from './ccm.ts';
import {
  Keyring,
  type KeyedSensor,
  MAX_RESTART_COUNTER,
  RESTART_IDLE_TIME_MS,
  type SensorOptions,
  defineSensorFormat,
} from './keyring.ts';

/** A reading from a thermometer with ATC or pvvx firmware. */
export interface AtcReading {
  /** The sensor's Bluetooth address, as `aa:bb:cc:dd:ee:ff`. */
  address: string;
  /** Temperature in °C. */
  temperatureCelsius: number;
  /** Relative humidity in percent. */
  humidityPercent: number;
  /** Battery level in percent. */
  batteryPercent: number;
  /** Battery voltage in millivolts. Null in encrypted packets. */
  batteryMillivolts: number | null;
  /** Measurement counter, modulo 256. */
  packetId: number;
  /**
   * pvvx's flags: bit 0 is the reed switch, 1 the trigger output, 2 triggered, 3 triggered by temperature and 4
   * triggered by humidity. Null in the plaintext "atc1441" format.
   */
  statusBits: number | null;
}

interface ReplayState {
  readonly acceptsRestart: boolean;
  latestCounter?: number;
  /** When the latest valid packet was received, on the monotonic clock. */
  latestPacketAt: number;
  /** The most recent authentication tag for each counter value, in hex. */
  readonly tags: string[];
}

const SERVICE = 0x181a;
const AD_TYPE_SERVICE_DATA = 0x16;
const ASSOCIATED_DATA = 0x11;
/**
 * A packet that is identical to one from the previous counter cycle is accepted only if its counter is at most this far
 * ahead of the latest one. Otherwise it is treated as a replay.
 */
const MAX_REPEAT_DISTANCE = 16;
const MAX_COUNTER_DISTANCE = 127;

type CodecsByLength = Record<number, Codec<any> | undefined>;

/** Returns the codecs by service data length, which is the only difference that identifies a format. */
function createCodecs(): { plain: CodecsByLength; encrypted: CodecsByLength } {
  const { bits, int16, int16BE, map, scaled, struct, uint8, uint16, uint16BE } = codecs;
  const highResolutionFields = { temperatureCelsius: scaled(int16, 0.01), humidityPercent: scaled(uint16, 0.01) };
  const lowResolutionCodec = struct({
    temperatureCelsius: scaled(uint8, 0.5, -40),
    humidityPercent: scaled(uint8, 0.5),
    batteryAndTrigger: bits(uint8, { batteryPercent: 7, triggered: 1 }),
  });
  return {
    plain: {
      13: struct({
        address: createAddressCodec(),
        temperatureCelsius: scaled(int16BE, 0.1),
        humidityPercent: uint8,
        batteryPercent: uint8,
        batteryMillivolts: uint16BE,
        packetId: uint8,
      }),
      15: struct({
        address: createAddressCodec('little-endian'),
        ...highResolutionFields,
        batteryMillivolts: uint16,
        batteryPercent: uint8,
        packetId: uint8,
        statusBits: uint8,
      }),
    },
    encrypted: {
      8: map(lowResolutionCodec, {
        decode: ({ batteryAndTrigger, ...rest }) => ({
          ...rest,
          batteryPercent: batteryAndTrigger.batteryPercent,
          statusBits: batteryAndTrigger.triggered ? 4 : 0,
        }),
        encode: ({ batteryPercent, statusBits, ...rest }) => ({
          ...rest,
          batteryAndTrigger: { batteryPercent, triggered: !!statusBits },
        }),
      }),
      11: struct({ ...highResolutionFields, batteryPercent: uint8, statusBits: uint8 }),
    },
  };
}

/** Returns the plaintext, or undefined for a duplicate of the latest packet. Sensors send each packet several times. */
function decryptPacket(sensor: KeyedSensor<ReplayState>, bytes: Bytes): Bytes | undefined {
  const counter = bytes[0]!;
  const tag = bytes.subarray(-TAG_BYTES);
  const header = Uint8Array.of(bytes.length + 3, AD_TYPE_SERVICE_DATA, ...codecs.uint16.encode(SERVICE), counter);
  const plaintext = sensor.decrypt({
    nonce: concatBytes(sensor.getAddress().reverse(), header),
    associatedData: Uint8Array.of(ASSOCIATED_DATA),
    ciphertext: bytes.subarray(1, -TAG_BYTES),
    tag,
  });
  // The counter has 8 bits, so a value up to 127 ahead (modulo 256) counts as new. If the readings are constant, an
  // identical packet legitimately recurs after 256 measurements, which MAX_REPEAT_DISTANCE allows for.
  const state = sensor.replayState;
  const distance = (counter - (state.latestCounter ?? counter - 1)) & 0xff;
  const now = performance.now();
  const wasAcceptedBefore = state.tags[counter] === toHex(tag);
  const wasIdle = now - state.latestPacketAt >= RESTART_IDLE_TIME_MS;
  const mayHaveRestarted = state.acceptsRestart && wasIdle && counter <= MAX_RESTART_COUNTER;
  const isInSequence = distance <= (wasAcceptedBefore ? MAX_REPEAT_DISTANCE : MAX_COUNTER_DISTANCE);
  if (!isInSequence && (wasAcceptedBefore || !mayHaveRestarted)) {
    throw new Error(`received counter ${counter} after ${state.latestCounter}: a replay, or many packets were missed`);
  }
  state.latestPacketAt = now;
  if (distance === 0) return undefined;
  state.latestCounter = counter;
  state.tags[counter] = toHex(tag);
  return plaintext;
}

/**
 * Creates the advertisement format of Xiaomi and similar thermometers with ATC or pvvx firmware. It decodes the
 * "atc1441" and "custom" formats, plaintext or encrypted.
 *
 * For a sensor with a key, the format stores the counter and returns each packet once, so create one format for each
 * `listen` call.
 * @param options - The keys of sensors that encrypt.
 * @throws BleError `invalid-argument` if `options.keys` is malformed.
 */
export function atcThermometer(
  options?: SensorOptions,
): AdvertisementFormat<AtcReading> & { readonly service: string } {
  const keyring = new Keyring<ReplayState>(options, (acceptsRestart) => ({
    acceptsRestart,
    latestPacketAt: 0,
    tags: [],
  }));
  const { plain, encrypted } = createCodecs();
  const addressCodec = createAddressCodec();
  return defineSensorFormat(SERVICE, (bytes, id): AtcReading | undefined => {
    const reading = plain[bytes.length]?.decode(bytes);
    if (reading) {
      keyring.assertPlaintextAllowed(id, reading.address);
      return { ...reading, statusBits: reading.statusBits ?? null };
    }
    const codec = encrypted[bytes.length];
    if (!codec) throw new Error(`expected 8, 11, 13 or 15 bytes, received ${bytes.length}`);
    const sensor = keyring.getSensor(id);
    const plaintext = decryptPacket(sensor, bytes);
    const headerFields = { batteryMillivolts: null, packetId: bytes[0] };
    return (
      plaintext && { address: addressCodec.decode(sensor.getAddress()), ...codec.decode(plaintext), ...headerFields }
    );
  });
}
