// Runs the gateway on a mock transport with five connection slots. The parent process controls it with IPC messages.
import { AttError, GattServer, fromHex } from 'blueproxy';
import { standard } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { runGateway } from '../gateway.ts';
import { settings } from '../settings.ts';

const { temperature, humidity, batteryLevel } = standard;
const transport = new MockTransport({ maxConnections: 5 });
let pollCount = 0;

const sensors = settings.sensorIds.map((id, index) => {
  const readTemperature = (): number => {
    pollCount++;
    return index - 5.25;
  };
  const server = new GattServer(
    { temperature, humidity, batteryLevel },
    { temperature: { read: readTemperature }, humidity: { value: 40 }, batteryLevel: { value: 90 } },
  );
  const sensor = transport.add(server, { id });
  sensor.delay('connect', Number(process.env.CONNECT_MS ?? 0));
  return sensor;
});

const broadcasters = [...settings.broadcasters.keys()].map((id) => transport.add(new GattServer({}), { id }));

const commands = {
  advertiseBthome: (index: number, hex: string): void =>
    broadcasters[index]!.advertise({ serviceData: new Map([[0xfcd2, fromHex(hex)]]) }),
  advertiseRuuvi: (index: number, hex: string): void =>
    broadcasters[index]!.advertise({ manufacturerData: new Map([[0x0499, fromHex(hex)]]) }),
  stopAdvertising: (index: number): void => {
    broadcasters[index]!.inRange = false;
  },
  countBroadcasterCalls: (): number => broadcasters.flatMap(({ calls }) => calls).length,
  stallConnects: (index: number): void => sensors[index]!.delay('connect', Infinity),
  setInRange: (index: number, isInRange: boolean): void => {
    sensors[index]!.inRange = isInRange;
  },
  stallReads: (index: number): void => sensors[index]!.delay('read', Infinity),
  rejectBatteryReads: (index: number): void =>
    void sensors[index]!.fail('read', new AttError(0x02), { uuid: batteryLevel.uuid, times: Infinity }),
  stallBatteryReads: (index: number): void => sensors[index]!.delay('read', Infinity, { uuid: batteryLevel.uuid }),
  removeMeasurements: (index: number): void => sensors[index]!.replace(new GattServer({ model: standard.modelNumber })),
  setPowered: (isPowered: boolean): void => transport.setState(isPowered ? 'poweredOn' : 'poweredOff'),
  repeatNextSigterm: (): void => void process.once('SIGTERM', () => process.kill(process.pid, 'SIGTERM')),
  getPollCount: (): number => pollCount,
  getLastOperation: (index: number): unknown => sensors[index]!.calls.at(-1)?.operation,
  getHeapUsage(): number {
    gc!();
    return process.memoryUsage().heapUsed;
  },
};

process.on('message', ([name, ...args]: [keyof typeof commands, ...never[]]) => {
  process.send!({ result: (commands[name] as (...args: never[]) => unknown)(...args) });
});
// The IPC channel must not keep the process alive after the gateway has stopped.
process.channel!.unref();

await runGateway(transport);
console.log(`Stopped with ${sensors.filter(({ connected }) => connected).length} links`);
