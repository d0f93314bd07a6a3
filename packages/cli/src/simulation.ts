import { type Bytes, GattServer, type Transport, codecs, defineCharacteristic } from 'blueproxy';
import {
  type HeartRateMeasurement,
  LedProxy,
  LockProxy,
  LockServer,
  RgbLedProxy,
  RgbLedServer,
  SensorBoardServer,
  standard,
} from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { addSensors, addTag } from './simulated-extras.ts';

export const SIMULATED_LOCK = { id: 'c00000000001', name: 'Lock' };
export const SIMULATED_PASSWORD = 'open sesame';
export const SIMULATED_PASSKEY = '123456';

const UPDATE_INTERVAL_MS = 500;
/** About one connection interval, so that an upload has a realistic duration. */
const WRITE_DELAY_MS = 15;

/** The strap's vendor characteristic. It has a user description, and accepts any value or upload. */
const scratchPad = defineCharacteristic({
  service: 0xfff0,
  uuid: 0xfff1,
  properties: ['read', 'write', 'writeWithoutResponse'],
});

function createHeartRateMeasurement(tick: number): HeartRateMeasurement {
  const heartRateBpm = Math.round(72 + 8 * Math.sin(tick / 6));
  const rrIntervals1024ths = [Math.round((60 * 1024) / heartRateBpm)];
  return { heartRateBpm, contactDetected: true, energyExpendedKj: null, rrIntervals1024ths };
}

/** Creates the devices of --simulate. Their state does not persist between processes. */
export function createSimulatedTransport(commandName?: string): Transport {
  const { heartRateMeasurement, bodySensorLocation, batteryLevel, manufacturerName, modelNumber } = standard;
  const lock = new LockServer({ password: SIMULATED_PASSWORD, openFor: 2000 });
  const board = new SensorBoardServer();
  const light = new RgbLedServer();
  const strap = new GattServer(
    { heartRateMeasurement, bodySensorLocation, batteryLevel, manufacturerName, modelNumber, scratchPad },
    {
      bodySensorLocation: { value: 'chest' },
      batteryLevel: { value: 64 },
      manufacturerName: { value: 'blueproxy' },
      modelNumber: { value: 'Simulated strap' },
      scratchPad: {
        value: codecs.utf8.encode('Hello') as Bytes,
        descriptors: { 2901: { value: codecs.utf8.encode('Scratch pad') } },
      },
    },
  );

  const transport = new MockTransport();
  transport.add(lock, { ...SIMULATED_LOCK, rssi: -48, services: LockProxy.services.slice(0, 1) });
  transport.add(board, { id: 'c00000000002', name: 'Board', rssi: -61, services: LedProxy.services });
  transport.add(light, {
    id: 'c00000000003',
    name: 'Light',
    rssi: -67,
    services: RgbLedProxy.services,
    pairing: { compare: SIMULATED_PASSKEY },
  });
  transport
    .add(strap, {
      id: 'c00000000004',
      name: 'Strap',
      rssi: -74,
      services: [0x180d, 0x180f],
      mtu: 185,
      pairing: { passkey: SIMULATED_PASSKEY },
    })
    .delay('write', WRITE_DELAY_MS);

  // Scripts may depend on `scan` and `doctor` finding exactly four devices.
  const hasExtras = commandName !== 'scan' && commandName !== 'doctor';
  if (hasExtras) addTag(transport);
  const setSensorTemperature = hasExtras ? addSensors(transport) : undefined;
  setSensorTemperature?.(21.5);

  let tick = 0;
  setInterval(() => {
    tick++;
    const celsius = 21.5 + 2 * Math.sin(tick / 4);
    board.temperature = celsius;
    setSensorTemperature?.(celsius);
    light.battery = 100 - (tick % 100);
    lock.battery = 87;
    for (const update of [
      strap.update('heartRateMeasurement', createHeartRateMeasurement(tick)),
      strap.update('batteryLevel', 64),
    ]) {
      // As in real firmware, a notification that cannot be delivered is ignored.
      update.catch(() => {});
    }
  }, UPDATE_INTERVAL_MS);
  return transport;
}
