import { randomUUID } from 'node:crypto';
import mqtt from 'mqtt';
import { getLoggedState, logStateChange } from './log.ts';
import { settings } from './settings.ts';

const getTopic = (subtopic: string): string => `blueproxy/${settings.name}/${subtopic}`;

/** A client has only one will message, so one topic has the availability of all sensors, and the will clears them all. */
function formatAvailability(sensorIds: readonly string[], isGatewayOnline: boolean): string {
  return JSON.stringify({
    online: isGatewayOnline,
    sensors: Object.fromEntries(sensorIds.map((id) => [id, isGatewayOnline && getLoggedState(id) === 'online'])),
  });
}

/** Publishes readings and availability to the MQTT broker, and publishes the latest ones again after a reconnect. */
export class BrokerClient {
  readonly #client: mqtt.MqttClient;
  readonly #sensorIds: readonly string[];
  /** Only the latest reading of each sensor is stored, however long the broker is unreachable. */
  readonly #readingsById = new Map<string, string>();

  constructor(sensorIds: readonly string[]) {
    this.#sensorIds = sensorIds;
    const { protocol, hostname } = new URL(settings.brokerUrl);
    this.#client = mqtt.connect(settings.brokerUrl, {
      ...settings.credentials,
      // MQTT.js removes the brackets from an IPv6 address, and would then build a WebSocket URL without them.
      ...(protocol.startsWith('ws') && { hostname }),
      clientId: `blueproxy-${settings.name}`,
      will: { topic: getTopic('availability'), payload: formatAvailability(sensorIds, false), retain: true },
      reconnectOnConnackError: true,
      resubscribe: false,
    });
    this.#detectDuplicateName();
    this.#client.on('error', (error) => logStateChange('The broker', `failing (${error.message || error.name})`));
    this.#client.on('connect', () => {
      logStateChange('The broker', 'connected');
      for (const [id, reading] of this.#readingsById) this.#publishRetained(`${id}/reading`, reading);
      this.#publishAvailability();
    });
  }

  /** Publishes `values` with the current time, and marks the sensor as online. */
  publishReading(id: string, values: object): void {
    const reading = JSON.stringify({ time: new Date(), ...values });
    this.#readingsById.set(id, reading);
    this.#publishRetained(`${id}/reading`, reading);
    this.#setSensorState(id, 'online');
  }

  markOffline(id: string, cause: string): void {
    this.#setSensorState(id, 'offline', cause);
  }

  /** Closes the socket without a DISCONNECT packet. That cannot block, and it makes the broker publish the will. */
  close(): Promise<void> {
    return this.#client.endAsync(true);
  }

  #setSensorState(id: string, state: 'online' | 'offline', cause?: string): void {
    if (getLoggedState(id) === state) return;
    logStateChange(id, state, cause);
    this.#publishAvailability();
  }

  #publishAvailability(): void {
    this.#publishRetained('availability', formatAvailability(this.#sensorIds, true));
  }

  #publishRetained(subtopic: string, payload: string): void {
    if (this.#client.connected) this.#client.publish(getTopic(subtopic), payload, { retain: true });
  }

  /**
   * A broker disconnects a client, without a reason, when another connects with the same client id. To detect that, each
   * process publishes a random run id when it connects. Receiving another run id after its own reveals a second gateway.
   */
  #detectDuplicateName(): void {
    const runPayload = JSON.stringify({ run: randomUUID() });
    let hasReceivedLocalRunId = false;
    this.#client.on('connect', () => {
      this.#client.subscribe(getTopic('run'), () => {});
      this.#publishRetained('run', runPayload);
    });
    this.#client.on('message', (_, payload) => {
      if (String(payload) === runPayload) {
        hasReceivedLocalRunId = true;
      } else if (hasReceivedLocalRunId) {
        const cause = 'the broker disconnects each when the other connects. Give every gateway a unique GATEWAY_NAME';
        logStateChange(`The name ${settings.name}`, 'in use by another gateway', cause);
      }
    });
  }
}
