import { readFileSync } from 'node:fs';
import { CentralManagerProxy, GattServer, fromHex } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { describeWithVectors } from '../../test-support/programs.ts';
import { BatteryMonitor, serial, status } from './battery-monitor.ts';
import { simulateBatteryMonitor } from './battery-monitor-simulator.ts';

async function readStatus(server: GattServer<any>, mtu: number) {
  const transport = new MockTransport();
  const { id } = transport.add(server, { mtu });
  const central = new CentralManagerProxy(transport);
  const errors: string[] = [];
  central.on('error', (error: any) => errors.push(error.message));
  try {
    return { value: await new BatteryMonitor(central.peripheral(id)).read(), errors };
  } finally {
    await central.close();
  }
}

test.each([23, 131, 517])('reads the simulator at an MTU of %d', async (mtu) => {
  const state = { ...status.decode(new Uint8Array(status.size!)), volts: 52.1, amperes: -3.25, chargePercent: 80 };
  expect(await readStatus(simulateBatteryMonitor(state), mtu)).toEqual({ value: state, errors: [] });
});

describeWithVectors('captures/jk-bms.expected.json', 'a capture of a real JK-BD6A24S10P', (path) => {
  const { notifications } = JSON.parse(readFileSync(path, 'utf8')).devices[0];

  /** `damaged` is the index of a packet in which one bit is flipped. */
  function readCaptured(damagedIndex?: number) {
    const packets: Uint8Array[] = notifications.slice(0, 15).map(({ hex }) => fromHex(hex));
    if (damagedIndex) packets[damagedIndex]![10]! ^= 1;
    const sendAll = async () => {
      for (const packet of packets) await server.update('serial', packet);
    };
    const server: GattServer<any> = new GattServer({ serial }, { serial: { write: sendAll } });
    return readStatus(server, 131);
  }

  test('decodes to 16 cells whose voltages add up to the total', async () => {
    const { value, errors } = await readCaptured();
    expect(value).toMatchObject({ volts: 48.21, celsius: [21.6, 21.4, 20.8], chargePercent: 18, cycles: 8 });
    expect([value.cellVolts.filter(Boolean).length, errors]).toEqual([16, []]);
    expect(value.cellVolts.reduce((sum, volts) => sum + volts)).toBeCloseTo(value.volts, 1);
  });

  test('rejects a damaged frame by its checksum, and accepts the next one', async () => {
    expect(await readCaptured(6)).toMatchObject({
      value: { volts: 48.211 },
      errors: [expect.stringContaining('wrong checksum')],
    });
  });
});
