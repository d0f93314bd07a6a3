// A user's script: node open-lock.mjs noble|bluez|auto ID. It exits only when its event loop is empty.
import { CentralManagerProxy } from 'blueproxy';
import { LockProxy } from 'blueproxy/devices';

const [kind, id] = process.argv.slice(2);
const factories = {
  noble: async () => new (await import('blueproxy/noble')).NobleTransport(),
  bluez: async () => new (await import('blueproxy/bluez')).BluezTransport(),
  auto: async () => (await import('blueproxy/node')).createTransport(),
};
const transport = await factories[kind]();
const central = new CentralManagerProxy(transport);
try {
  await new LockProxy(central.peripheral(id), { password: 'open sesame' }).open({ timeout: 120_000 });
  console.log('opened');
} catch (error) {
  console.log(`${error.code}: ${error.message}`);
  process.exitCode = 1;
} finally {
  await central.close({ timeout: 60_000 });
}
const addons = process.report.getReport().sharedObjects.filter((path) => path.endsWith('.node'));
console.log(`addons: ${addons.map((path) => path.split('/').at(-1)).join() || 'none'}`);
