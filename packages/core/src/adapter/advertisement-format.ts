import type { Advertisement } from '../protocol/types.ts';
import { type UuidLike, uuid } from '../protocol/uuid.ts';
import type { Bytes } from '../util/bytes.ts';
import { BleError, checkFunction, invalid, messageOf } from '../util/errors.ts';

/** Decodes one kind of advertised value. Pass it to `central.listen`, or call `from` on a scan result. */
export interface AdvertisementFormat<T> {
  /**
   * Extracts the value from an advertisement. Malformed data does not throw, because any device in range could
   * otherwise terminate the application's scan loop.
   *
   * @param advertisement - The advertisement to decode.
   * @param peripheralId - The id of the advertising device, for errors and for formats that keep state per device.
   * @param onError - Receives a `decode-failed` error if the advertisement has this format's data, but it is malformed.
   * @returns The value, or undefined if the data is absent or malformed.
   */
  from(advertisement: Advertisement, peripheralId?: string, onError?: (error: BleError) => void): T | undefined;
}

/**
 * Defines the format of a value that a device advertises in its manufacturer data or its service data.
 *
 * ```ts
 * import { codecs, defineAdvertisement } from 'blueproxy';
 *
 * const soil = defineAdvertisement({ manufacturerId: 0xffff, codec: codecs.struct({ moisture: codecs.uint8 }) });
 * ```
 *
 * @param definition - The `codec` that decodes the data, and exactly one of `manufacturerId` (a company identifier,
 *   which is not part of the decoded bytes) and `service` (the UUID of the service data).
 * @returns A format for `central.listen`.
 * @throws BleError `invalid-argument` if the definition is malformed.
 */
export function defineAdvertisement<T>(
  definition: ({ manufacturerId: number } | { service: UuidLike }) & { codec: { decode: (bytes: Bytes) => T } },
): AdvertisementFormat<T> {
  const { manufacturerId, service } = definition as { manufacturerId?: number; service?: UuidLike };
  const { codec } = definition;
  checkFunction('codec.decode', codec?.decode);
  if ((service === undefined) === (manufacturerId === undefined)) {
    throw invalid('Exactly one of manufacturerId and service is required');
  }
  if (manufacturerId !== undefined && manufacturerId !== (manufacturerId & 0xffff)) {
    throw invalid(`manufacturerId must be an integer from 0 to 0xffff, received ${manufacturerId}`);
  }
  const serviceUuid = service === undefined ? undefined : uuid(service);
  return {
    from({ manufacturerData, serviceData }, peripheralId, onError) {
      const bytes = serviceUuid ? serviceData.get(serviceUuid) : manufacturerData.get(manufacturerId!);
      try {
        return bytes && codec.decode(new Uint8Array(bytes));
      } catch (cause) {
        const message = `Cannot decode an advertisement: ${messageOf(cause)}`;
        onError?.(new BleError('decode-failed', message, { peripheralId, uuid: serviceUuid, cause }));
        return undefined;
      }
    },
  };
}
