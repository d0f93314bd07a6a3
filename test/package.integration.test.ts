// The package as its users get it: installed outside the checkout, from a tarball and from git.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { runNpm, getPackedTarball, REPOSITORY_ROOT, spawnNpm } from '../test-support/installed-package.ts';
import { describeWithFile, describeWithPrograms } from '../test-support/programs.ts';
import {
  findCodeBlocks,
  createTemporaryDirectory,
  runNode,
  readRepositoryFile,
  listRepositoryFiles,
  getTypeErrors,
  writeFiles,
} from './project.ts';

jest.setTimeout(900_000);

const SUBPATHS = Object.keys(JSON.parse(readRepositoryFile('package.json')).exports).filter(
  (path) => !path.endsWith('.json'),
);
const ENTRY_POINTS_WITHOUT_PEERS = SUBPATHS.filter((path) => !['./di', './react'].includes(path)).map(
  (path) => `blueproxy${path.slice(1)}`,
);

const OPEN_LOCK = `async function openLock() {
  const transport = new MockTransport();
  const server = new LockServer({ password: 'sesame' });
  const central = new CentralManagerProxy(transport);
  const door = central.peripheral(transport.add(server).id);
  await new LockProxy(door, { password: 'sesame' }).open();
  await central.close();
  const afterClosing = await new LockProxy(door, { password: 'sesame' }).open().catch((error) => error);
  const withoutNoble = await new CentralManagerProxy(new NobleTransport()).waitUntilReady().catch((error) => error);
  return [server.isOpen, afterClosing instanceof BleError, withoutNoble.code, /npm install/.test(withoutNoble.message)];
}`;
const EXPECTED_RESULT = JSON.stringify([true, true, 'adapter-unavailable', true]);
const IMPORTS = `import { BleError, CentralManagerProxy } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { NobleTransport } from 'blueproxy/noble';`;
const REQUIRES = IMPORTS.replaceAll(/import (.*) from (.*);/g, 'const $1 = require($2);');
const PRINT_RESULT = 'openLock().then((outcome) => console.log(JSON.stringify(outcome)));';

function createGitUrl() {
  const directory = createTemporaryDirectory();
  for (const file of listRepositoryFiles()) cpSync(join(REPOSITORY_ROOT, file), join(directory, file));
  const runGit = (...args) =>
    execFileSync('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], { cwd: directory });
  runGit('init', '--quiet');
  runGit('add', '.');
  runGit('commit', '--quiet', '--no-gpg-sign', '--message', 'The working tree');
  return `git+${pathToFileURL(directory)}`;
}

/** Follows the README's section "Your own device" in an empty directory, installing the package from `source`. */
function followReadme(source) {
  const section = /^## Your own device.*?(?=^## )/ms.exec(readRepositoryFile('README.md'))[0];
  const directory = createTemporaryDirectory();
  for (const { language, code } of findCodeBlocks(section, 'sh', 'ts')) {
    if (language === 'ts') writeFiles(directory, { [/^\/\/ (\S+)/.exec(code)[1]]: code });
    for (const line of language === 'sh' ? code.trim().split('\n') : []) {
      const [program, ...args] = line.replace(/ *#.*/, '').split(' ');
      const npmArguments = args.map((arg) => (arg.includes('blueproxy') ? source : arg));
      runNpm(directory, ...(program === 'npx' ? ['exec', '--no', '--'] : []), ...npmArguments);
    }
  }
  return directory;
}

test('installing the tarball prints no warning', () => {
  const directory = createTemporaryDirectory();
  writeFiles(directory, { 'package.json': '{}' });
  const { stdout, stderr } = spawnNpm(directory, 'install', '--offline', getPackedTarball());
  expect([stdout, stderr]).toEqual([expect.stringContaining('added 1 package'), '']);
});

for (const [sourceName, getSource] of [
  ['npm pack', getPackedTarball],
  ['a git URL', createGitUrl],
]) {
  describeWithPrograms({ git: 'git' }, `installed from ${sourceName}`, () => {
    let directory;
    beforeAll(() => {
      directory = followReadme(getSource());
    });

    test('it opens a simulated lock from ESM and from CommonJS, and the process ends by itself', () => {
      writeFiles(directory, {
        'open.mjs': [
          IMPORTS,
          ...ENTRY_POINTS_WITHOUT_PEERS.map((name) => `import '${name}';`),
          OPEN_LOCK,
          PRINT_RESULT,
        ].join('\n'),
        'open.cjs': [
          REQUIRES,
          ...ENTRY_POINTS_WITHOUT_PEERS.map((name) => `require('${name}');`),
          OPEN_LOCK,
          PRINT_RESULT,
        ].join('\n'),
      });
      const expected = { status: 0, output: `${EXPECTED_RESULT}\n` };
      expect([
        runNode(directory, 'open.mjs'),
        runNode(directory, '--no-experimental-require-module', 'open.cjs'),
      ]).toEqual([expected, expected]);
    });

    test("a stock ts-jest project passes the README's unit test, and opens a simulated lock", () => {
      const testCase = `test('opens', async () => expect(await openLock()).toEqual(${EXPECTED_RESULT}));`;
      writeFiles(directory, {
        'lock.test.ts': [IMPORTS, "import { expect, test } from '@jest/globals';", OPEN_LOCK, testCase].join('\n'),
      });
      const { status, output } = runNode(directory, 'node_modules/jest/bin/jest.js', '--no-color');
      expect({ status, output }).toEqual({
        status: 0,
        output: expect.stringContaining('Test Suites: 2 passed, 2 total'),
      });
      expect(output).not.toMatch(/warn|TS151/i);
    });

    test('it installs the CLI and the third-party licenses, and no other package', () => {
      const installed = join(directory, 'node_modules/blueproxy');
      expect(runNpm(directory, 'exec', '--no', '--', 'blueproxy', '--version').trim()).toBe(
        JSON.parse(readRepositoryFile('package.json')).version,
      );
      expect(readFileSync(join(installed, 'dist/THIRD-PARTY-LICENCES.txt'), 'utf8')).toContain('p-timeout');
      expect(
        readdirSync(join(directory, 'node_modules')).filter((name) =>
          /tsyringe|react$|@stoprocent|@abandonware/.test(name),
        ),
      ).toEqual([]);
    });

    test.each([
      ['DOM', { lib: ['es2022', 'dom'], types: [] }],
      ['Node', { lib: ['es2022'], types: ['node'] }],
    ])('its types check with the %s library alone', (_, options) => {
      const reExports = ENTRY_POINTS_WITHOUT_PEERS.map(
        (name, index) => `export * as entry${index} from '${name}';`,
      ).join('\n');
      writeFiles(directory, { 'all.mts': reExports, 'all.cts': reExports });
      expect(getTypeErrors(directory, ['all.mts', 'all.cts'], { module: 'nodenext', ...options })).toBe('');
    });

    describeWithFile('BLUEPROXY_DESIGN', 'usage.ts', "the design's usage examples", (path) => {
      test.each([
        ['usage.mts', 'nodenext', 'nodenext'],
        ['usage.cts', 'nodenext', 'nodenext'],
        ['usage.ts', 'esnext', 'bundler'],
      ])('type-check as %s under %s and %s', (file, module, moduleResolution) => {
        writeFiles(directory, { [file]: readFileSync(path, 'utf8') });
        expect(getTypeErrors(directory, [file], { module, moduleResolution })).toBe('');
      });
    });
  });
}
