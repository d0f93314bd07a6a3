import { type Advertisement, type Bytes, concatBytes, toHex } from 'blueproxy';

/** A stored part is discarded after this many consecutive events that do not replace it. */
const MAX_MISSED_EVENT_COUNT = 16;

/** The latest advertising packet, or the latest scan response. */
interface Part {
  fields: Advertisement;
  missedEventCount: number;
}

/** Counts one more event against `part`, and returns it unless it has expired. */
function agePart(part: Part | undefined): Part | undefined {
  if (!part) return undefined;
  part.missedEventCount++;
  return part.missedEventCount <= MAX_MISSED_EVENT_COUNT ? part : undefined;
}

/** Identifies which fields are present, regardless of their data. */
const getFieldSignature = ({ services, manufacturerData, serviceData }: Advertisement): string =>
  [services, [...manufacturerData.keys()], [...serviceData.keys()]].join('/');

/** As in `parseAdvertisement`, data under the same key is concatenated unless it is identical. */
function mergeData<Key>(first: ReadonlyMap<Key, Bytes>, second: ReadonlyMap<Key, Bytes>): Map<Key, Bytes> {
  const merged = new Map(first);
  for (const [key, bytes] of second) {
    const prefix = merged.get(key);
    merged.set(key, prefix && toHex(prefix) !== toHex(bytes) ? concatBytes(prefix, bytes) : bytes);
  }
  return merged;
}

/**
 * Merges one device's advertising packet and scan response, which Windows reports as separate events, each without the
 * other's fields. noble does not report the packet type, but a scan response is never connectable.
 */
export class ScanResponseMerger {
  #advertisingPacket?: Part;
  #scanResponse?: Part;

  /** Stores the fields of one 'discover' event, and returns the merged advertisement. */
  merge(fields: Advertisement): Advertisement {
    this.#advertisingPacket = agePart(this.#advertisingPacket);
    this.#scanResponse = agePart(this.#scanResponse);
    if (fields.connectable && this.#advertisingPacket && !this.#advertisingPacket.fields.connectable) {
      // The event before the first connectable packet was in fact a scan response.
      this.#scanResponse = this.#advertisingPacket;
    }
    const part = { fields, missedEventCount: 0 };
    if (this.#isAdvertisingPacket(fields)) this.#advertisingPacket = part;
    else this.#scanResponse = part;

    const packet = this.#advertisingPacket?.fields;
    const response = this.#scanResponse?.fields;
    if (!packet || !response) return fields;
    return {
      ...fields, // The binding retains the name and the transmit power across events.
      services: [...new Set([...packet.services, ...response.services])],
      manufacturerData: mergeData(packet.manufacturerData, response.manufacturerData),
      serviceData: mergeData(packet.serviceData, response.serviceData),
      connectable: packet.connectable,
    };
  }

  /** If neither part is connectable, only the fields that are present distinguish them. */
  #isAdvertisingPacket(fields: Advertisement): boolean {
    if (fields.connectable) return true;
    const packet = this.#advertisingPacket?.fields;
    const response = this.#scanResponse?.fields;
    if (!packet) return !response || getFieldSignature(response) !== getFieldSignature(fields);
    return !packet.connectable && getFieldSignature(packet) === getFieldSignature(fields);
  }
}
