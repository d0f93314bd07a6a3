import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { installPackage } from '../test-support/installed-package.ts';
import { runNode } from './project.ts';

const MANAGER_CODE = /\b(CentralManagerProxy|Peripheral|PeripheralManagerProxy) = class/;
const LOCK_CODE = /\bLockProxy = class|a495ff10/;

let directory;
beforeAll(() => {
  ({ directory } = installPackage());
}, 120_000);

function bundleImport(name, specifier) {
  const stdin = { contents: `import { ${name} } from '${specifier}'; console.log(${name});`, resolveDir: directory };
  return buildSync({ stdin, bundle: true, write: false, format: 'esm', target: 'es2022' }).outputFiles[0].text;
}

test.each([
  ['codecs', 'blueproxy'],
  ['ruuvi', 'blueproxy/devices'],
  ['iBeacon', 'blueproxy/devices'],
  ['standard', 'blueproxy/devices'],
  ['bthome', 'blueproxy/devices'],
  ['readCapture', 'blueproxy/recording'],
])('a bundle that imports only %s contains neither a manager nor the lock', (name, specifier) => {
  const bundle = bundleImport(name, specifier);
  expect([MANAGER_CODE.exec(bundle)?.[0], LOCK_CODE.exec(bundle)?.[0]]).toEqual([undefined, undefined]);
});

test('the patterns match a bundle that does import a manager or the lock', () => {
  expect(bundleImport('CentralManagerProxy', 'blueproxy')).toMatch(MANAGER_CODE);
  expect(bundleImport('LockProxy', 'blueproxy/devices')).toMatch(LOCK_CODE);
});

test('without Symbol.asyncDispose, as on Hermes, disposable classes have the key that Babel uses', () => {
  const contents = `import { CentralManagerProxy } from 'blueproxy';
    import { MockTransport } from 'blueproxy/mocks';
    const central = new CentralManagerProxy(new MockTransport());
    for (const disposable of [central, central.peripheral('a')])
      console.log(typeof disposable[Symbol.for('Symbol.asyncDispose')], 'undefined' in disposable);`;
  const outfile = join(directory, 'page.js');
  const define = { 'Symbol.asyncDispose': 'undefined' };
  buildSync({ stdin: { contents, resolveDir: directory }, bundle: true, define, outfile });
  expect(runNode(directory, outfile).output).toBe('function false\nfunction false\n');
});
