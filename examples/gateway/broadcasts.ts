import { setTimeout as sleep } from 'node:timers/promises';
import type { AdvertisementFormat, BleError, CentralManagerProxy } from 'blueproxy';
import { atcThermometer, bthome, ruuvi } from 'blueproxy/devices';
import type { BrokerClient } from './broker.ts';
import { getLoggedState, logStateChange } from './log.ts';
import { settings } from './settings.ts';

/** Fields with these names are events, so they are not carried over into the next reading. */
const EVENT_FIELD_PATTERN = /^(button|dimmer|command)/;
const MAX_SCAN_RETRY_DELAY_MS = 5000;

interface BroadcasterState {
  /** The values of the latest packet, without events, as JSON. */
  lastPacket?: string;
  /** The values of all packets, merged, without events. */
  values: object;
  publishedAt: number;
  /** Why the latest packet could not be decoded. */
  decodeError?: string;
  readonly inactivityTimer: NodeJS.Timeout;
}

/** Returns a format that decodes BTHome, ATC and Ruuvi advertisements, from the configured broadcasters only. */
function createCombinedFormat(): AdvertisementFormat<object> {
  const keys = Object.fromEntries([...settings.broadcasters].filter(([, key]) => key)) as Record<string, string>;
  const formats: AdvertisementFormat<object>[] = [bthome({ keys }), atcThermometer({ keys }), ruuvi];
  return {
    from(advertisement, id, onError) {
      if (!settings.broadcasters.has(id!)) return undefined;
      // Ruuvi's format has no encryption, so anyone could use it to forge the values of a sensor that has a key.
      const trustedFormats = keys[id!] ? formats.filter((format) => format !== ruuvi) : formats;
      return trustedFormats.map((format) => format.from(advertisement, id, onError)).find(Boolean);
    },
  };
}

/** Publishes the readings of the sensors that only advertise, until `signal` aborts. It never connects to them. */
export async function relayBroadcasts(
  central: CentralManagerProxy,
  broker: BrokerClient,
  signal: AbortSignal,
): Promise<void> {
  if (settings.broadcasters.size === 0) return;
  const format = createCombinedFormat();
  const statesById = new Map<string, BroadcasterState>();
  for (const id of settings.broadcasters.keys()) {
    const inactivityTimer = setTimeout(() => handleInactivity(id), settings.inactivityTimeoutMs);
    statesById.set(id, { values: {}, publishedAt: -Infinity, inactivityTimer });
  }

  function handleInactivity(id: string): void {
    const state = statesById.get(id)!;
    broker.markOffline(id, state.decodeError ?? `No value was received in ${settings.inactivityTimeoutMs / 1000} s`);
    state.lastPacket = undefined;
    state.values = {};
  }

  function handlePacket(id: string, packetValues: object): void {
    const state = statesById.get(id)!;
    const measurements = Object.entries(packetValues).filter(([name]) => !EVENT_FIELD_PATTERN.test(name));
    const hasEvent = measurements.length < Object.keys(packetValues).length;
    const packet = JSON.stringify(measurements);
    state.inactivityTimer.refresh();
    state.decodeError = undefined;
    // A sensor sends each packet many times. A repeat is published once per poll interval, to update the reading's time.
    // `bthome` omits the events of a repeat, so a packet with an event is always new.
    const isRepeat = packet === state.lastPacket && !hasEvent;
    if (isRepeat && performance.now() - state.publishedAt < settings.pollIntervalMs) return;
    // A sensor may spread its values over several packets.
    state.values = { ...state.values, ...Object.fromEntries(measurements) };
    state.lastPacket = packet;
    state.publishedAt = performance.now();
    broker.publishReading(id, { ...state.values, ...packetValues });
  }

  function onError({ peripheralId, message }: BleError): void {
    statesById.get(peripheralId!)!.decodeError = message;
  }

  while (!signal.aborted) {
    try {
      const broadcasts = await central.listen(format, { signal, onError });
      if (getLoggedState('Listening')) logStateChange('Listening', 'working');
      for await (const { peripheral, value } of broadcasts) handlePacket(peripheral.id, value);
    } catch (error) {
      if (!signal.aborted) logStateChange('Listening', 'failing', (error as Error).message);
    }
    await sleep(Math.min(settings.pollIntervalMs, MAX_SCAN_RETRY_DELAY_MS), undefined, { signal }).catch(() => {});
  }
  for (const { inactivityTimer } of statesById.values()) clearTimeout(inactivityTimer);
}
