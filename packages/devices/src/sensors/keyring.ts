import { type AdvertisementFormat, BleError, type Bytes, fromHex, uuid } from 'blueproxy';
import { createInvalidArgumentError } from '../arguments.ts';
import { type CcmMessage, decryptCcm } from './ccm.ts';

/** Options of the formats whose sensors can encrypt their packets. */
export interface SensorOptions {
  /**
   * AES keys by device id, each as 32 hex digits. Decryption requires the sensor's address, so use `{ key, address }`
   * where ids are not addresses (macOS, iOS, browsers). Plaintext and replayed packets from a device with a key are
   * rejected.
   */
  keys?: Readonly<Record<string, string | { key: string; address: string }>>;
  /**
   * Whether to accept that a sensor with a key restarts its counter, as after a battery change. A restart is a counter
   * below 100, after 10 s without a valid packet, in a packet that was not accepted before. Default: true.
   */
  acceptRestart?: boolean;
}

/** The highest counter value that can be the first one received after a restart. */
export const MAX_RESTART_COUNTER = 99;
/** How long a sensor must have sent no valid packet before a lower counter counts as a restart. */
export const RESTART_IDLE_TIME_MS = 10_000;

/** A sensor that has a key. */
export interface KeyedSensor<ReplayState> {
  /** Returns the address configured with the key, or else `packetAddress`. Throws if there is neither. */
  getAddress(packetAddress?: string | null): Bytes;
  /** The state that the format uses to detect duplicate and replayed packets. */
  readonly replayState: ReplayState;
  /** Returns the plaintext. Throws if the message was not encrypted with this sensor's key. */
  decrypt(message: CcmMessage): Bytes;
}

/** Normalizes addresses and Apple's UUIDs as `central.peripheral` does. Other ids are opaque, and are only trimmed. */
function normalizeId(id: string): string {
  const digits = id.trim().replace(/[:-]/g, '');
  return /^([\da-f]{12}|[\da-f]{32})$/i.test(digits) ? digits.toLowerCase() : id.trim();
}

function parseHexOfLength(text: unknown, length: number): Bytes | undefined {
  try {
    const bytes = fromHex(text as string);
    return bytes.length === length ? bytes : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The configured sensors by id and by address. Only those have state, so received packets cannot increase memory use.
 */
export class Keyring<ReplayState> {
  readonly #sensors = new Map<string, KeyedSensor<ReplayState>>();

  constructor(options: SensorOptions | undefined, createReplayState: (acceptsRestart: boolean) => ReplayState) {
    const { keys = {}, acceptRestart = true } = options ?? {};
    if (typeof acceptRestart !== 'boolean') throw createInvalidArgumentError('acceptRestart must be a boolean');
    if (Object.prototype.toString.call(keys) !== '[object Object]')
      throw createInvalidArgumentError('keys must be a plain object that maps device ids to keys');
    for (const [index, [id, entry]] of Object.entries(keys).entries()) {
      const hasExplicitAddress = typeof entry === 'object' && entry !== null;
      const settings = hasExplicitAddress ? entry : { key: entry, address: id };
      const key = parseHexOfLength(settings.key, 16);
      const address = parseHexOfLength(settings.address, 6);
      // Messages identify the entry by index. If the id and the key were swapped, quoting the id would leak the key.
      const label = `Entry ${index + 1} of keys`;
      if (!key) throw createInvalidArgumentError(`${label} must have a key of 32 hex digits`);
      if (!address && hasExplicitAddress) throw createInvalidArgumentError(`${label} must have an address of 6 bytes`);
      const sensor: KeyedSensor<ReplayState> = {
        getAddress(packetAddress) {
          if (address) return new Uint8Array(address);
          if (packetAddress) return fromHex(packetAddress);
          throw new Error('the device id is not an address, so its key must be configured as { key, address }');
        },
        decrypt(message) {
          const plaintext = decryptCcm(key, message);
          if (!plaintext) throw new Error('authentication failed: the key is wrong, or the packet is corrupt');
          return plaintext;
        },
        replayState: createReplayState(acceptRestart),
      };
      this.#sensors.set(normalizeId(id), sensor);
      this.#sensors.set(normalizeId(settings.address), sensor);
    }
  }

  /** Returns the first sensor that matches one of `ids`: the device id, and the address in the packet if it has one. */
  #findSensor(ids: (string | undefined)[]): KeyedSensor<ReplayState> | undefined {
    return ids.map((id) => (id ? this.#sensors.get(normalizeId(id)) : undefined)).find(Boolean);
  }

  /** Returns the sensor that sent an encrypted packet. Throws if it has no key. */
  getSensor(...ids: (string | undefined)[]): KeyedSensor<ReplayState> {
    const sensor = this.#findSensor(ids);
    if (!sensor) throw new Error('the packet is encrypted, and there is no key for this device');
    return sensor;
  }

  /**
   * Throws if the device has a key. Anyone can advertise with a sensor's address, so accepting plaintext packets from
   * it would defeat the authentication.
   */
  assertPlaintextAllowed(...ids: (string | undefined)[]): void {
    if (this.#findSensor(ids)) throw new Error('the packet is not encrypted, but this device has a key');
  }
}

/** Like `defineAdvertisement`, but for service data whose decoding depends on the id of the sender. */
export function defineSensorFormat<T>(
  shortService: number,
  decode: (bytes: Bytes, peripheralId?: string) => T | undefined,
): AdvertisementFormat<T> & { readonly service: string } {
  const service = uuid(shortService);
  return {
    service,
    from({ serviceData }, peripheralId, onError) {
      const bytes = serviceData.get(service);
      try {
        return bytes && decode(new Uint8Array(bytes), peripheralId);
      } catch (cause) {
        const message = `Cannot decode an advertisement: ${(cause as Error).message}`;
        onError?.(new BleError('decode-failed', message, { peripheralId, uuid: service, cause }));
        return undefined;
      }
    },
  };
}
