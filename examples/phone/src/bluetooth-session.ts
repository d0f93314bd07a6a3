import { CentralManagerProxy } from 'blueproxy';
import { LockServer, SensorBoardServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { BlePlxTransport } from 'blueproxy/react-native';
import { BleManager } from 'react-native-ble-plx';

export const SIMULATED_PASSWORD = 'OpenSesame';

/** A central on real or simulated devices. */
export interface BluetoothSession {
  readonly central: CentralManagerProxy;
  close(): Promise<void>;
}

export async function openPhoneSession(): Promise<BluetoothSession> {
  const transport = new BlePlxTransport(new BleManager(), { neverForLocation: true });
  // If the user denies the request, the scan fails with a message that names the missing permission.
  await transport.requestPermissions();
  const central = new CentralManagerProxy(transport);
  return { central, close: () => central.close() };
}

export async function openSimulatedSession(): Promise<BluetoothSession> {
  const transport = new MockTransport();
  const board = new SensorBoardServer();
  transport.add(new LockServer({ password: SIMULATED_PASSWORD, openFor: 3000 }), { name: 'Front door' });
  transport.add(board, { name: 'Greenhouse' });
  const temperatureTimer = setInterval(() => {
    board.temperature = board.temperature < 25 ? board.temperature + 1 : 19;
  }, 2000);
  const central = new CentralManagerProxy(transport);
  return {
    central,
    close() {
      clearInterval(temperatureTimer);
      return central.close();
    },
  };
}
