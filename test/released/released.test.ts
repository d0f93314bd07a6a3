// A program that follows the documentation of the latest release keeps working, and what users stored still opens.
// Never change these files to make a test pass:
// - `api` holds the declarations of that release, and `documented-names.json` those of their names that its README,
//   docs or examples show. Only those names are checked.
// - `flags.json` holds the flags of its CLI, and `programs` are written against it.
// - `stored` holds files that users saved. The samples of the lock's journal, a recording and the app's record are beside
//   their own tests.
import { cpSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { lockSecretFile } from 'blueproxy/devices';
import { installPackage } from '../../test-support/installed-package.ts';
import {
  createTemporaryDirectory,
  findCodeBlocks,
  generateApiReports,
  getTypeErrors,
  readApiReports,
  runNode,
  writeFiles,
} from '../project.ts';
import flags from './flags.json' with { type: 'json' };

jest.setTimeout(600_000);

const CLI = 'node_modules/blueproxy/dist/cli.js';
const SUCCESS = { status: 0, output: 'done\n' };
const releasedApi = readApiReports(join(__dirname, 'api'));

const readStoredFile = (name) => readFileSync(join(__dirname, 'stored', name), 'utf8');

function writeDeclarations(reports) {
  const directory = createTemporaryDirectory();
  for (const [entryName, report] of Object.entries(reports)) {
    const code = findCodeBlocks(report, 'ts')[0]?.code ?? report;
    writeFiles(directory, {
      [`${entryName}.d.ts`]: `${code.replaceAll("from 'blueproxy'", "from './index'")}\nexport {};`,
    });
  }
  return directory;
}

function findApiBreaks(released, current) {
  const { status, output } = runNode(
    __dirname,
    'find-api-breaks.ts',
    writeDeclarations(released),
    writeDeclarations(current),
  );
  if (status !== 0) throw new Error(output);
  return JSON.parse(output);
}

describe('the packed package', () => {
  let directory;
  beforeAll(() => {
    ({ directory } = installPackage(['@types/node']));
  });

  test('compiles and runs an application, hand-written test doubles and a third-party transport', () => {
    cpSync(join(__dirname, 'programs'), directory, { recursive: true });
    const options = { module: 'nodenext', types: ['node'], skipLibCheck: true, noEmit: false };
    expect(getTypeErrors(directory, readdirSync(join(__dirname, 'programs')), options)).toBe('');
    const results = ['program', 'doubles', 'transport'].map((name) => runNode(directory, `${name}.mjs`));
    expect(results).toEqual([SUCCESS, SUCCESS, SUCCESS]);
  });

  test('keeps the documented names of all 16 entry points, with compatible types', () => {
    expect(Object.keys(releasedApi)).toHaveLength(16);
    expect(findApiBreaks(releasedApi, generateApiReports())).toEqual([]);
  });

  test.each(Object.entries(flags))('keeps the flags of "blueproxy %s"', (command, expectedFlags) => {
    const { output } = runNode(directory, CLI, ...command.split(' ').filter(Boolean), '--help');
    expect(output).toContain(`Usage: blueproxy ${command}`);
    expect(output.match(/-[\w-]+/g)).toEqual(expect.arrayContaining(expectedFlags));
  });

  test('opens the lock that a settings file of version 1 names', () => {
    writeFiles(directory, {
      'config/settings.simulated.json': readStoredFile('settings-version-1.json'),
      'config/password': 'open sesame\n',
      'config.env': `BLUEPROXY_CONFIG_DIR=${join(directory, 'config')}`,
    });
    const result = runNode(directory, '--env-file=config.env', CLI, 'lock', 'open', '--simulate');
    expect(result).toEqual({ status: 0, output: 'Lock (c00000000001) is open\n' });
  });

  test('runs a server from the ESM build in a mock from the CommonJS build', () => {
    writeFiles(directory, {
      'mixed.mjs': `import assert from 'node:assert';
        import { createRequire } from 'node:module';
        import { AttError, BleError, CentralManagerProxy, GattServer, defineCharacteristic } from 'blueproxy';
        const require = createRequire(import.meta.url);
        assert.notEqual(require('blueproxy').GattServer, GattServer);
        const transport = new (require('blueproxy/mocks').MockTransport)();
        const level = defineCharacteristic({ service: 'fff0', uuid: 'fff1', properties: ['read', 'write'] });
        const write = () => Promise.reject(new AttError(0x80));
        const { id } = transport.add(new GattServer({ level }, { level: { value: Uint8Array.of(1), write } }));
        const proxy = new CentralManagerProxy(transport).peripheral(id).characteristic(level);
        assert.deepEqual(await proxy.read(), Uint8Array.of(1));
        await assert.rejects(proxy.write(Uint8Array.of(2)), (error) => error instanceof BleError && error.attCode === 0x80);
        console.log('done');`,
    });
    expect(runNode(directory, 'mixed.mjs')).toEqual(SUCCESS);
  });
});

test('secret files of format 1 open', () => {
  const secrets = ['password-format-1.h', 'key-format-1.h'].map((name) => lockSecretFile.parse(readStoredFile(name)));
  expect(secrets).toEqual([
    { password: 'sésame "ouvre"?' },
    { key: Uint8Array.from({ length: 32 }, (_, index) => index) },
  ]);
});

test('the API comparison reports breaking changes, and accepts additions and changes to undocumented names', () => {
  const changedReport = [
    ['export function uuid(', 'export function toUuid('],
    ['    stopScan(): void;', '    stopEverything(): void;'],
    [" | 'overflow'", " | 'brand-new'"],
    ['latestOnly?: boolean;', ''],
    ['peripheral(id: string)', 'peripheral(id: string, adapter: string)'],
    ['export interface Session {', 'export interface Session { addedRequired(): void; addedOptional?(): void;'],
    ['get isScanning(): boolean', 'get isScanning(): number'],
    ['export interface Gatt {', 'export interface Gatt { addedByLibrary(): void;'],
    [/\bLogEntry\b/g, 'RenamedLogEntry'],
  ].reduce((report, [search, replacement]) => report.replace(search, replacement), releasedApi.index);
  const breaks = findApiBreaks({ index: releasedApi.index }, { index: changedReport });
  const expectedBreaks = [
    'uuid is gone',
    '.stopScan is gone',
    'BleErrorCode was "overflow"',
    '.latestOnly is gone',
    '.peripheral() needs more arguments',
    '.addedRequired is now required',
    '.isScanning was',
  ];
  expect(expectedBreaks.filter((expected) => !breaks.some((actual) => actual.includes(expected)))).toEqual([]);
  expect(breaks.filter((actual) => /addedOptional|addedByLibrary|stopEverything|LogEntry/.test(actual))).toEqual([]);
});
