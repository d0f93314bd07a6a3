import { CentralManagerProxy, type CentralOptions } from 'blueproxy';
import { SmpServer, type SmpServerOptions, type UpdateOptions, mcubootImage, updateFirmware } from 'blueproxy/dfu';
import { MockTransport } from 'blueproxy/mocks';

export const createImage = (version: string, length = 3000) =>
  mcubootImage.format({ version, body: Uint8Array.from({ length }, (_, index) => (index * 7) % 251) });

export const OLD_IMAGE = createImage('1.0.0', 100);
export const NEW_IMAGE = createImage('2.0.0');

/** Advances the fake timers until `promise` settles. */
export async function runTimersUntilSettled<T>(promise: Promise<T>): Promise<T> {
  let isSettled = false;
  const markSettled = () => (isSettled = true);
  promise.then(markSettled, markSettled);
  for (let steps = 0; steps < 100_000; steps++) {
    await jest.advanceTimersByTimeAsync(0);
    if (isSettled) return promise;
    await jest.advanceTimersToNextTimerAsync();
  }
  throw new Error('The promise is still pending after 100,000 timers');
}

/** Creates a device that runs OLD_IMAGE and is unreachable for 20 s at each restart, and a central for it. */
export function createFixture(
  options: SmpServerOptions & { mtu?: number; downFor?: number; central?: CentralOptions } = {},
) {
  const { mtu = 247, downFor = 20_000 } = options;
  const server = new SmpServer({ image: OLD_IMAGE, onRestart: () => device.reboot({ downFor }), ...options });
  const transport = new MockTransport();
  const device = transport.add(server, { mtu });
  const central = new CentralManagerProxy(transport, options.central);
  const peripheral = central.peripheral(device.id);
  const packets: Buffer[] = [];
  peripheral.on('traffic', ({ kind, bytes }) => kind === 'write' && packets.push(Buffer.from(bytes!)));
  return {
    server,
    device,
    central,
    peripheral,
    packets,
    getSentByteCount: () => packets.reduce((sum, { length }) => sum + length, 0),
    update: (image = NEW_IMAGE, updateOptions?: UpdateOptions) =>
      runTimersUntilSettled(updateFirmware(peripheral, image, updateOptions)),
    getState: () => [server.running.version, server.confirmed],
  };
}
