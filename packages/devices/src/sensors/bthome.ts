import { type AdvertisementFormat, type Bytes, type Codec, codecs, concatBytes, toHex } from 'blueproxy';
import { createAddressCodec } from '../codec-helpers.ts';
import { CounterTracker } from './bthome-counter.ts';
import { createObjectCodecs } from './bthome-objects.ts';
import type { BthomeReading } from './bthome-reading.ts';
import { RepeatFilter } from './bthome-repeats.ts';
import { TAG_BYTES } from './ccm.ts';
import { Keyring, type KeyedSensor, type SensorOptions, defineSensorFormat } from './keyring.ts';

const SERVICE = 0xfcd2;
const VERSION = 2;
const COUNTER_BYTES = 4;

function decodeObjects(objectCodecs: Record<number, Codec<any> | undefined>, bytes: Bytes): BthomeReading {
  const valuesByName = new Map<string, unknown[]>();
  let decodeError: unknown;
  for (let offset = 0; offset < bytes.length;) {
    // Objects have no length field, so decoding cannot continue after an unknown or truncated object.
    const codec = objectCodecs[bytes[offset]!];
    if (!codec) break;
    const rest = bytes.subarray(offset + 1);
    try {
      for (const [name, value] of Object.entries(codec.decode(rest)))
        valuesByName.set(name, [...(valuesByName.get(name) ?? []), value]);
      offset += 1 + codec.measure!(rest);
    } catch (error) {
      decodeError = error;
      break;
    }
  }
  if (decodeError && valuesByName.size === 0) throw decodeError;
  return Object.fromEntries([...valuesByName].map(([name, values]) => [name, values.length > 1 ? values : values[0]]));
}

/** Returns the plaintext. Throws if the packet is not authentic, or is a replay. */
function decryptPacket(
  sensor: KeyedSensor<CounterTracker>,
  deviceInfo: number,
  packetAddress: string | null,
  body: Bytes,
): Bytes {
  const counterOffset = body.length - TAG_BYTES - COUNTER_BYTES;
  if (counterOffset < 0) throw new Error('the encrypted packet is too short for a counter and a tag');
  const counterBytes = body.subarray(counterOffset, -TAG_BYTES);
  const tag = body.subarray(-TAG_BYTES);
  const plaintext = sensor.decrypt({
    nonce: concatBytes(
      sensor.getAddress(packetAddress),
      codecs.uint16.encode(SERVICE),
      Uint8Array.of(deviceInfo),
      counterBytes,
    ),
    ciphertext: body.subarray(0, counterOffset),
    tag,
  });
  // The counter is stored only after authentication. Otherwise a forged high counter would block the real sensor.
  sensor.replayState.acceptPacket(codecs.uint32.decode(counterBytes), toHex(tag));
  return plaintext;
}

/**
 * Creates the advertisement format of BTHome version 2, which Shelly BLU devices, pvvx's firmware and many custom
 * sensors use.
 *
 * The format keeps state for each device, so that it returns an event such as a button press once, however often the
 * sensor sends it. Create one format for each `listen` call.
 *
 * ```ts
 * import type { CentralManagerProxy } from 'blueproxy';
 * import { bthome } from 'blueproxy/devices';
 *
 * declare const central: CentralManagerProxy;
 * for await (const { peripheral, value } of await central.listen(bthome())) {
 *   console.log(peripheral.id, value.temperatureCelsius);
 * }
 * ```
 *
 * @param options - The keys of sensors that encrypt.
 * @throws BleError `invalid-argument` if `options.keys` is malformed.
 */
export function bthome(options?: SensorOptions): AdvertisementFormat<BthomeReading> & { readonly service: string } {
  const keyring = new Keyring(options, (acceptsRestart) => new CounterTracker(acceptsRestart));
  const repeatFilter = new RepeatFilter();
  // Separate, so that a flood of plaintext devices cannot evict the history of a sensor that has a key.
  const encryptedRepeatFilter = new RepeatFilter();
  const objectCodecs = createObjectCodecs();
  // The specification reserves bit 1, but sensors built for macOS use it to include their address in the packet.
  const packetCodec = codecs.flagged(codecs.uint8, {
    encrypted: { flag: 0 },
    packetAddress: { ifSet: 1, codec: createAddressCodec('little-endian') },
    body: codecs.bytes,
  });
  return defineSensorFormat(SERVICE, (bytes, id) => {
    const { encrypted, packetAddress, body } = packetCodec.decode(bytes);
    const deviceInfo = bytes[0]!;
    if (deviceInfo >> 5 !== VERSION) throw new Error(`expected BTHome version 2, received ${deviceInfo >> 5}`);
    const ids = [id, packetAddress ?? undefined];
    if (encrypted) {
      const sensor = keyring.getSensor(...ids);
      const reading = decodeObjects(objectCodecs, decryptPacket(sensor, deviceInfo, packetAddress, body));
      // The authenticated address identifies the sensor, even if its packet is advertised under another id.
      return encryptedRepeatFilter.filterReading(toHex(sensor.getAddress(packetAddress)), reading, toHex(body), true);
    }
    keyring.assertPlaintextAllowed(...ids);
    const reading = decodeObjects(objectCodecs, body);
    return id === undefined ? reading : repeatFilter.filterReading(id, reading, toHex(body), false);
  });
}
