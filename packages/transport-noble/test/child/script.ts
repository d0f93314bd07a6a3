// An application that loads noble or bleno normally, and prints one line of JSON when it exits.
import { type BleError, CentralManagerProxy, PeripheralManagerProxy, codecs, defineCharacteristic } from 'blueproxy';
import { BlenoTransport, NobleTransport } from 'blueproxy/noble';

const level = defineCharacteristic({
  service: 0x180f,
  uuid: 0x2a19,
  properties: ['read', 'notify'],
  codec: codecs.uint8,
});
const report: Record<string, unknown> = {};
let closedAt: number | undefined;

async function readLevel(central: CentralManagerProxy): Promise<number> {
  await central.scan();
  const battery = (await central.find({ services: [0x180f] })).characteristic(level);
  await battery.subscribe(() => {});
  return battery.read();
}

async function runAndClose(manager: { close(): Promise<void> }, action: () => Promise<unknown>): Promise<void> {
  try {
    report.result = await action();
  } catch (error) {
    report.error = { code: (error as BleError).code, message: (error as BleError).message };
  }
  await manager.close();
  closedAt = performance.now();
  report.timers = process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
}

const central = new CentralManagerProxy(new NobleTransport());
const scenarios: Record<string, () => Promise<unknown>> = {
  import: async () => {},
  read: () => runAndClose(central, () => readLevel(central)),
  async twice() {
    await runAndClose(central, () => readLevel(central));
    const second = new CentralManagerProxy(new NobleTransport());
    await runAndClose(second, async () => [report.result, await readLevel(second)]);
  },
  pluggedInLater: () =>
    runAndClose(central, async () => {
      const errorCode = await readLevel(central).catch((error: BleError) => error.code);
      process.emit('SIGUSR2');
      return [errorCode, await readLevel(central)];
    }),
  interrupted: () =>
    runAndClose(central, async () => {
      const interrupted = new Promise((resolve) => process.once('SIGINT', resolve));
      await central.waitUntilReady();
      process.kill(process.pid, 'SIGINT');
      await interrupted;
      return readLevel(central);
    }),
  advertise() {
    const manager = new PeripheralManagerProxy(new BlenoTransport());
    return runAndClose(manager, () => manager.startAdvertising({ name: 'Pi' }).then(() => manager.isAdvertising));
  },
};

process.on('exit', () => {
  const loaded = Object.keys(require.cache).flatMap(
    (file) => /@(\w+)\/\w+\/lib\/(noble|bleno)\.js$/.exec(file)?.[1] ?? [],
  );
  process.stdout.write(
    `\n${JSON.stringify({ ...report, loaded, exitDelayMs: closedAt && performance.now() - closedAt })}`,
  );
});
declare const ready: Promise<unknown>; // Set by fixture.ts.
void ready.then(scenarios[process.argv[2]!]);
