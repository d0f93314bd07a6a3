import { readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { toHex } from 'blueproxy';
import { formatRecording, parseRecording, readCapture } from 'blueproxy/recording';
import { BatteryMonitor } from '../../../examples/drivers/battery-monitor.ts';
import { describeWithVectors } from '../../../test-support/programs.ts';
import { createReplayFixture } from './harness/fixtures.ts';

const getValues = (device, kind) =>
  device.events
    .filter((event) => event.kind === kind && event.hex !== undefined)
    .map(({ handle, hex }) => ({ handle, hex }));

describeWithVectors('captures/README.md', 'real captures', (readme) => {
  const directory = dirname(readme);
  const readCaptureFile = (file) => readCapture(readFileSync(join(directory, file)));
  const expectations = readdirSync(directory)
    .filter((file) => file.endsWith('.expected.json'))
    .map((file) => JSON.parse(readFileSync(join(directory, file), 'utf8')));

  test.each(expectations)('$file gives the same data as Wireshark', ({ file, format, devices }) => {
    const recording = readCaptureFile(file);
    expect(recording.capture).toBe(format);
    expect(
      recording.devices.map((device) => ({
        address: device.id.startsWith('00000000') ? null : device.id.replace(/..(?!$)/g, '$&:'),
        services: device.services.map(({ uuid, characteristics }) => ({
          uuid,
          characteristics: characteristics.map((entry) => ({ uuid: entry.uuid, handle: entry.handle })),
        })),
        reads: getValues(device, 'read'),
        writes: getValues(device, 'write'),
        notifications: getValues(device, 'notification'),
      })),
    ).toEqual(devices);
    expect(parseRecording(formatRecording(recording))).toStrictEqual(recording);
  });

  test.each(expectations)(
    '$file is replayed with its complete attribute table',
    async ({ file, devices: [{ services }] }) => {
      const table = await createReplayFixture(readCaptureFile(file)).peripheral.discover();
      const getUuids = (serviceList) =>
        serviceList.map(({ uuid, characteristics }) => [uuid, characteristics.map((entry) => entry.uuid)]);
      expect(table.length).toBeGreaterThan(0);
      expect(getUuids(table).slice(0, services.length)).toEqual(getUuids(services));
    },
  );

  test("the battery monitor's driver reads a frame from the replayed jk-bms", async () => {
    // The manufacturer's app pads its commands with random bytes.
    const match = (written, recorded) => toHex(written.slice(0, 5)) === toHex(recorded.slice(0, 5));
    const { peripheral } = createReplayFixture(readCaptureFile('jk-bms.btsnoop'), { match });
    expect(await new BatteryMonitor(peripheral).read()).toMatchObject({ volts: 48.21, chargePercent: 18, cycles: 8 });
  });
});
