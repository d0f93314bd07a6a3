import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { CentralManagerProxy, type Transport } from 'blueproxy';
import { relayBroadcasts } from './broadcasts.ts';
import { BrokerClient } from './broker.ts';
import { readMeasurements } from './measure.ts';
import { settings } from './settings.ts';

/** Covers the time slice of 5 s for which a sensor that does not respond occupies a connection slot. */
const CONNECT_TIME_SLICE_MS = 6000;

/** Polls the sensors, listens to the broadcasters and publishes their readings, until SIGTERM or SIGINT. */
export async function runGateway(transport: Transport): Promise<void> {
  const shutdownController = new AbortController();
  const { signal } = shutdownController;
  setMaxListeners(0, signal);
  // `on`, not `once`: a wrapper process may repeat a signal, and the default handler would then exit before disconnecting.
  for (const signalName of ['SIGTERM', 'SIGINT']) process.on(signalName, () => shutdownController.abort());

  const { sensorIds, broadcasters, maxLinkCount, timeoutMs, pollIntervalMs } = settings;
  await using central = new CentralManagerProxy(transport, {
    maxConnections: settings.shouldLimitLinks ? maxLinkCount : undefined,
  });
  const broker = new BrokerClient([...sensorIds, ...broadcasters.keys()]);
  // With more sensors than links, the sensors queue for a slot, and that wait counts towards each call's timeout.
  const batchCount = Math.ceil(sensorIds.length / maxLinkCount);
  const maxQueueTimeMs = batchCount > 1 ? timeoutMs * batchCount + CONNECT_TIME_SLICE_MS : 0;
  const findOptions = { timeout: timeoutMs * batchCount, signal };
  const readOptions = { timeout: timeoutMs + maxQueueTimeMs, signal };

  async function pollSensor(id: string): Promise<void> {
    const sensor = central.peripheral(id);
    const values = {};
    let errorMessage = '';
    try {
      // `find` needs no connection slot, so an absent sensor does not delay the others.
      await central.find({ id }, findOptions);
      await sensor.exclusive((gatt) => readMeasurements(id, gatt, values, timeoutMs), readOptions);
    } catch (error) {
      errorMessage = (error as Error).message;
    }
    if (signal.aborted) return;
    if (Object.keys(values).length > 0) broker.publishReading(id, values);
    else broker.markOffline(id, errorMessage);
    await sensor.disconnect().catch(console.error);
  }

  async function pollUntilShutdown(id: string): Promise<void> {
    while (!signal.aborted) {
      await Promise.all([pollSensor(id), sleep(pollIntervalMs, undefined, { signal }).catch(() => {})]);
    }
  }

  await Promise.all([...sensorIds.map(pollUntilShutdown), relayBroadcasts(central, broker, signal)]);
  await broker.close();
}
