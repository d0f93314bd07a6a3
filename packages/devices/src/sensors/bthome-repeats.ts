import QuickLRU from 'quick-lru';
import type { BthomeReading } from './bthome-reading.ts';

/** A sensor retransmits a packet for less than this long. */
const RETRANSMISSION_WINDOW_MS = 4000;
/** A packet id that is further ahead of the latest one, modulo 256, belongs to an older packet. */
const MAX_PACKET_ID_DISTANCE = 63;
const MAX_STORED_EVENT_COUNT = 16;
/** At least this many of the most recently received devices are tracked. */
const MIN_TRACKED_DEVICE_COUNT = 2048;

interface DeviceHistory {
  packetId?: number;
  fingerprint?: string;
  /** When a reading was last returned, on the monotonic clock. */
  reportedAt: number;
  /** The fingerprints of the latest packets that had an event, oldest first. */
  eventFingerprints: string[];
}

function removeEvents(reading: BthomeReading): BthomeReading {
  const { button: _button, dimmer: _dimmer, dimmerSteps: _steps, ...rest } = reading;
  const { command: _command, commandSteps: _commandSteps, ...state } = rest;
  return state;
}

/**
 * Reports each BTHome packet once, although sensors send it many times. A repeated packet never repeats its events. Once
 * in each retransmission window it gives the rest of its reading, which shows that the sensor is still in range.
 */
export class RepeatFilter {
  readonly #histories = new QuickLRU<string, DeviceHistory>({ maxSize: MIN_TRACKED_DEVICE_COUNT });

  /**
   * Returns what to report for a packet, or undefined for nothing.
   * @param fingerprint - Equal for two packets of a device if, and only if, they have the same content.
   * @param isEncrypted - Whether the fingerprint includes a counter, so that equal content is always a retransmission.
   */
  filterReading(
    deviceId: string,
    reading: BthomeReading,
    fingerprint: string,
    isEncrypted: boolean,
  ): BthomeReading | undefined {
    const packetId = typeof reading.packetId === 'number' ? reading.packetId : undefined;
    const hasEvent = 'button' in reading || 'dimmer' in reading || 'command' in reading;
    const history = this.#histories.get(deviceId) ?? { reportedAt: -Infinity, eventFingerprints: [] };
    this.#histories.set(deviceId, history);

    const now = performance.now();
    const isWithinWindow = now - history.reportedAt < RETRANSMISSION_WINDOW_MS;
    const hasPacketIds = packetId !== undefined && history.packetId !== undefined;
    const distance = hasPacketIds ? (packetId - history.packetId!) & 0xff : undefined;
    const isOutOfSequence = distance !== undefined && (distance === 0 || distance > MAX_PACKET_ID_DISTANCE);
    // Without a packet id or a counter, an equal measurement may be a new one.
    const isIdentifiable = hasEvent || isEncrypted || packetId !== undefined;
    const isSameAsLatest = isIdentifiable && fingerprint === history.fingerprint;
    if (isWithinWindow && (isOutOfSequence || isSameAsLatest)) return undefined;

    history.reportedAt = now;
    const isEarlierEvent = isOutOfSequence && history.eventFingerprints.includes(fingerprint);
    if (isSameAsLatest || isEarlierEvent) return removeEvents(reading);
    history.packetId = packetId;
    history.fingerprint = fingerprint;
    if (hasEvent)
      history.eventFingerprints = [...history.eventFingerprints, fingerprint].slice(-MAX_STORED_EVENT_COUNT);
    return reading;
  }
}
