// Behaviour of the packed package that only a separate process can show.
import { installPackage } from '../test-support/installed-package.ts';
import { runNode, writeFiles } from './project.ts';

jest.setTimeout(300_000);

let directory;
beforeAll(() => {
  ({ directory } = installPackage());
});

function runScript(script, ...flags) {
  const preamble = `import assert from 'node:assert/strict';
    import { BleError, CentralManagerProxy, GattServer, codecs, defineCharacteristic } from 'blueproxy';
    import { MockTransport } from 'blueproxy/mocks';
    const level = defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['read'], codec: codecs.uint8 });`;
  writeFiles(directory, { 'script.mjs': `${preamble}\n${script}` });
  return runNode(directory, '--no-warnings', ...flags, 'script.mjs');
}

test.each([
  ['one by one', 'peripheral.on("state", listener).off("state", listener)', ''],
  ['all at the end', 'peripheral.on("state", listener)', 'for (const ref of refs) ref.deref().off("state", listener);'],
  ['by once', 'peripheral.once("name", listener).emit("name", "a")', ''],
])('20,000 peripherals whose listeners were removed %s are garbage-collected', (_, addListener, removeListeners) => {
  const { output } = runScript(
    `const central = new CentralManagerProxy(new MockTransport());
    const listener = () => {};
    const refs = Array.from({ length: 20000 }, (_, index) => {
      const peripheral = central.peripheral('device ' + index);
      ${addListener};
      return new WeakRef(peripheral);
    });
    ${removeListeners}
    central.peripheral('watched').on('state', listener);
    refs.push(new WeakRef(central.peripheral('watched')));
    await new Promise((resolve) => setTimeout(resolve));
    gc();
    console.log(refs.flatMap((ref) => ref.deref()?.id ?? []).slice(-5).join(), central.state);`,
    '--expose-gc',
  );
  expect(output).toBe('watched unknown\n');
});

test('ESM and CommonJS in one program agree on errors, definitions and servers', () => {
  const { output } = runScript(`import { createRequire } from 'node:module';
    import { LockError } from 'blueproxy/devices';
    const commonJs = createRequire(import.meta.url)('blueproxy');
    assert.notEqual(commonJs.BleError, BleError);
    const transport = new MockTransport();
    const throwAttError = () => { throw new commonJs.AttError(0x80); };
    const { id } = transport.add(new commonJs.GattServer({ level }, { level: { read: throwAttError } }));
    const error = await new commonJs.CentralManagerProxy(transport).peripheral(id).characteristic(level).read().catch((e) => e);
    class CustomError extends BleError {}
    const customError = new CustomError('refused', '');
    console.log(error.attCode, error instanceof BleError, error instanceof commonJs.BleError, customError instanceof CustomError);
    console.log(error instanceof CustomError, error instanceof LockError, new Error() instanceof BleError, null instanceof BleError);`);
  expect(output).toBe('128 true true true\nfalse false false false\n');
});

test("cache ages follow node:test's mock timers, set up as the testing guide says", () => {
  const { output } = runScript(`import { mock } from 'node:test';
    mock.timers.enable();
    mock.method(performance, 'now', () => Date.now());
    let readCount = 0;
    const transport = new MockTransport();
    const { id } = transport.add(new GattServer({ level }, { level: { read: () => ++readCount } }));
    const proxy = new CentralManagerProxy(transport).peripheral(id).characteristic(level);
    for (const ms of [0, 1000, 1]) {
      mock.timers.tick(ms);
      console.log(await proxy.read({ cachePolicy: { maxAge: 1000 } }));
    }`);
  expect(output).toBe('1\n1\n2\n');
});

test("DEBUG=blueproxy prints the log, and an error's stack leads to the script's own line", () => {
  const { output } = runScript(`process.env.DEBUG = 'blueproxy';
    const transport = new MockTransport();
    const device = transport.add(new GattServer({ level }));
    device.delay('read', Infinity);
    await new CentralManagerProxy(transport).peripheral(device.id).characteristic(level).read({ timeout: 200 });`);
  expect(output).toMatch(/blueproxy c0+1 > read 2a19\n[^]*BleError: Reading 2a19[^]*at async file:.*script\.mjs:9:/);
});
