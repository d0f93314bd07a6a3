import { CentralManagerProxy, type GattServer, type PeripheralProxy } from 'blueproxy';
import { type MockPeripheral, MockTransport } from 'blueproxy/mocks';

const centrals: CentralManagerProxy[] = [];

afterEach(() => Promise.all(centrals.splice(0).map((central) => central.close())));

/** Serves `server` on a mock transport until the current test ends. */
export function serveOnMock(server: GattServer<any>): {
  peripheral: PeripheralProxy;
  device: MockPeripheral;
  transport: MockTransport;
} {
  const transport = new MockTransport();
  const device = transport.add(server);
  const central = new CentralManagerProxy(transport);
  centrals.push(central);
  return { peripheral: central.peripheral(device.id), device, transport };
}
