// A firmware upload through noble on the virtual controller, as a share of the link's capacity.
import { randomBytes } from 'node:crypto';
import { CentralManagerProxy } from 'blueproxy';
import { SmpServer, mcubootImage, updateFirmware } from 'blueproxy/dfu';
import { NobleTransport } from 'blueproxy/noble';
import { FORKS, type Fork, HciHarness } from '../packages/transport-noble/test/harness/index.ts';

const LINK_TIMING = { interval: 8, packetsPerEvent: 4 };
const MTU = 247;
const MIN_UTILIZATION = 0.8;

/** Time is counted in connection events, so a late timer on a busy machine does not count. */
async function measureUtilization(fork: Fork, bufferCount: number): Promise<number> {
  const image = mcubootImage.format({ version: '2.0.0', body: randomBytes(256 * 1024) });
  const harness = new HciHarness(LINK_TIMING);
  const server = new SmpServer({ bufferSize: 2048, bufferCount, onRestart: () => device.dropLink() });
  const device = await harness.addDevice(server, {}, { mtu: MTU });
  const central = new CentralManagerProxy(new NobleTransport({ noble: harness.noble(fork).noble }));
  const phaseStartEvents: Record<string, number> = {};
  try {
    await updateFirmware(central.peripheral(device.id), image, {
      onPhase(phase) {
        phaseStartEvents[phase] = device.adapter.lastLink!.events;
      },
    });
  } finally {
    await central.close();
    await harness.close();
  }
  if (!server.confirmed || !Buffer.from(image).equals(server.running.bytes))
    throw new Error('The device is not running the confirmed new image');
  return (
    image.length / ((phaseStartEvents.testing! - phaseStartEvents.uploading!) * LINK_TIMING.packetsPerEvent * (MTU - 3))
  );
}

console.log("256 KiB update: the image's bytes as a share of the link's packet limit");
for (const fork of FORKS) {
  const [pipelined, single] = [await measureUtilization(fork, 4), await measureUtilization(fork, 2)];
  const result = `target >= ${MIN_UTILIZATION}: ${pipelined >= MIN_UTILIZATION ? 'met' : 'missed'}`;
  console.log(
    `@${fork}/noble: ${pipelined.toFixed(3)} with 4 buffers of 2 kB (${result}), ${single.toFixed(3)} with 2`,
  );
}
