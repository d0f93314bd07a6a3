import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync, statSync, truncateSync, chmodSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { LockProxy } from 'blueproxy/devices';
import { parseRecording } from 'blueproxy/recording';
import { findCodeBlocks, readRepositoryFile } from '../../../test/project.ts';
import {
  buildBtsnoop,
  createConnectEvent,
  createKettleLog,
  createLockLog,
  createAdvertisingReport,
  createAclPackets,
  hexText,
} from '../../recording/test/harness/captures.ts';
import { CliHarness, matchError, parseJsonLines, waitUntil } from './harness/cli-harness.ts';

jest.setTimeout(120_000);

const cli = new CliHarness();
const SECOND_ADDRESS = 'd0:11:22:33:44:55';
const EMPTY_RECORDING = '{ "version": 1, "devices": [] }';
const log = buildBtsnoop([
  ...createKettleLog(),
  createConnectEvent(0x40, SECOND_ADDRESS),
  ...createAclPackets(0x40, ['< 1b 1600 48']),
]);
const readText = (name) => readFileSync(join(cli.directory, name), 'utf8');
beforeEach(() => cli.writeFile('btsnoop_hci.log', log));

test("the commands in docs/recording.md lead from a phone's log to a passing test", () => {
  const page = readRepositoryFile('docs/recording.md');
  const getCodeBlock = (name) => findCodeBlocks(page, 'ts').find(({ code }) => code.startsWith(`// ${name}\n`)).code;
  cli.writeFile('kettle.test.ts', getCodeBlock('kettle.test.ts'));
  cli.writeFile('package.json', '{ "type": "module" }');
  const env = { ...cli.env, PATH: dirname(cli.project.bin) + delimiter + process.env.PATH };
  const steps = findCodeBlocks(page, 'console').flatMap(({ code }) => code.split(/^\$ /m).slice(1));
  expect(steps.length).toBeGreaterThan(7);
  for (const step of steps) {
    const [line, ...expectedLines] = step.split('\n');
    const { status, stdout, stderr } = spawnSync(line, { shell: true, cwd: cli.directory, env, encoding: 'utf8' });
    // The page omits the test runner's report.
    const printed = line.startsWith('node') ? stdout.replace(/^.* pass 1\n.*/s, '') : stdout;
    expect({ line, status, printed, stderr }).toEqual({ line, status: 0, printed: expectedLines.join('\n'), stderr });
  }
  expect(`// kettle.ts\n${readText('kettle.ts')}`).toBe(getCodeBlock('kettle.ts'));
});

describe('capture', () => {
  test('--json lists the devices, or prints the recording of a single device with a notice', async () => {
    const list = await cli.run('capture btsnoop_hci.log --json');
    expect(parseJsonLines(list.stdout).map(({ id, name }) => [id, name])).toEqual([
      ['a4c138001122', 'Kettle'],
      ['d01122334455', null],
    ]);
    const { stdout, stderr } = await cli.run(`capture - ${SECOND_ADDRESS} --json --handle 0x16=180d/2a37`, {
      input: log,
    });
    expect(parseRecording(stdout).devices).toMatchObject([
      { id: 'd01122334455', services: [{ characteristics: [{ handle: 22 }] }] },
    ]);
    expect(stdout).not.toContain('Kettle');
    expect(parseJsonLines(stderr)).toEqual([{ notice: expect.stringContaining('copied unchanged') }]);
  });

  test('--out writes a private file without the password, unless --keep-secrets is given', async () => {
    const { uartWrite } = LockProxy.profile;
    const passwordHex = hexText('sesame');
    cli.writeFile('lock.log', buildBtsnoop(createLockLog(uartWrite, passwordHex, { hasDiscovery: false })));
    chmodSync(join(cli.directory, cli.writeFile('lock.json', EMPTY_RECORDING)), 0o644);
    const command = `capture lock.log --handle 3=${uartWrite.service}/${uartWrite.uuid}`;
    const [redacted, kept] = await Promise.all([
      cli.run(`${command} --out lock.json`),
      cli.run(`${command} --keep-secrets`),
    ]);
    expect(parseRecording(readText('lock.json')).devices[0].events[1]).toMatchObject({ kind: 'write', handle: 3 });
    expect(readText('lock.json')).not.toContain(passwordHex);
    expect(statSync(join(cli.directory, 'lock.json')).mode & 0o777).toBe(0o600);
    expect([redacted.stderr, kept.stdout]).toEqual([
      expect.stringContaining('--keep-secrets'),
      expect.stringContaining(passwordHex),
    ]);
  });

  test('escapes text from a device, and reports missing data', async () => {
    const packets = [
      createAdvertisingReport(SECOND_ADDRESS, `0809 ${hexText('\x1b[2J\n*/')}`),
      createConnectEvent(1, SECOND_ADDRESS),
      ...createAclPackets(1, [`< 1b 1600 ${hexText('\x1b[2J')}`, '< 1b 1600 00']),
    ];
    const file = cli.writeFile('odd', buildBtsnoop(packets).subarray(0, -1));
    const [traceResult, typescriptResult] = await Promise.all([
      cli.run(`capture ${file}`),
      cli.run(`capture ${file} --ts`),
    ]);
    expect(traceResult).toMatchObject({
      exitCode: 0,
      stdout: expect.stringContaining('0x0016   1b5b324a\n'),
      stderr: expect.stringMatching(/truncated.*\n.*--handle/),
    });
    expect(typescriptResult.stdout).toContain('uuid_00000016: defineCharacteristic');
    expect(traceResult.stdout + typescriptResult.stdout).not.toContain('\x1b');
  });
});

test.each([
  ['capture btsnoop_hci.log --ts', 2, 'Specify a device after the file: 1 for Kettle'],
  ['capture btsnoop_hci.log 3', 3, 'no such device'],
  ['capture btsnoop_hci.log 1 --handle 7=ffe0/ffe9', 2, 'no unnamed handle 0x0007'],
  ['capture btsnoop_hci.log 1 --out ./btsnoop_hci.log', 2, 'it is the input file'],
  ['capture huge', 2, 'the limit is 200 MB'],
  ['capture advertising', 2, 'only advertising'],
  ['scan --replay broken.json', 2, 'broken.json: The recording is not valid: devices[0].id is missing'],
  ['scan --replay btsnoop_hci.log --simulate', 2, 'cannot be used with'],
  ['scan --simulate --record btsnoop_hci.log', 2, 'is not a recording'],
  ['capture btsnoop_hci.log 1 --out broken.json', 2, 'is not a recording'],
  ['scan --simulate --record nowhere/a.json', 2, 'nowhere/a.json cannot be written'],
  ['write Kettle ffe1 0165 --replay btsnoop_hci.log', 4, 'The nearest that was is 0164'],
])('%s fails with %i', async (line, exitCode, messagePart) => {
  truncateSync(join(cli.directory, cli.writeFile('huge', '')), 200_000_001);
  cli.writeFile('advertising', buildBtsnoop([createAdvertisingReport(SECOND_ADDRESS, '020106')]));
  cli.writeFile('broken.json', '{ "version": 1, "devices": [{}] }');
  expect(await cli.run(line)).toEqual(matchError(exitCode, messagePart));
  expect(readFileSync(join(cli.directory, 'btsnoop_hci.log')).equals(log)).toBe(true);
});

test('only one file can come from standard input', async () => {
  const result = await cli.run('write Kettle ffe1 --file - --replay -', { input: log });
  expect(result).toEqual(matchError(2, 'only one file'));
});

describe('--record', () => {
  test('writes its file only at Ctrl-C, and the replay has the same values', async () => {
    const watch = 'watch c00000000004 heartRateMeasurement';
    const running = cli.start(`${watch} --simulate --json --record strap.json`);
    await waitUntil(
      () => running.stdout.split('\n').length > 2,
      () => running.stderr,
    );
    expect(existsSync(join(cli.directory, 'strap.json'))).toBe(false);
    running.child.kill('SIGINT');
    const { exitCode, stdout } = await running.result;
    expect([exitCode, readdirSync(cli.directory).sort()]).toEqual([130, ['btsnoop_hci.log', 'strap.json']]);
    expect(parseRecording(readText('strap.json')).devices.map(({ name }) => name)).toEqual(['Strap']);

    const replayed = await cli.run(`${watch} --json --count 2 --replay strap.json`);
    const getFirstValues = (lines) =>
      parseJsonLines(lines)
        .slice(0, 2)
        .map(({ hex }) => hex.toString());
    expect(getFirstValues(replayed.stdout)).toEqual(getFirstValues(stdout));
  });

  test('omits the password, and any password opens the replayed lock', async () => {
    const openLock = (password, flags) => cli.run(`lock open ${flags}`, { env: { BLUEPROXY_LOCK_PASSWORD: password } });
    const recorded = await openLock('open sesame', '--simulate --record lock.json');
    expect(readText('lock.json') + recorded.stderr).not.toMatch(new RegExp(`sesame|${hexText('sesame')}`));
    expect(await openLock('x', '--replay lock.json')).toEqual({ exitCode: 0, stdout: recorded.stdout, stderr: '' });
  });

  test('a replayed lock is not saved', async () => {
    await cli.runSimulated('lock status --record lock.json');
    const { exitCode, stdout } = await cli.run('lock use Lock --replay lock.json');
    expect([exitCode, stdout, existsSync(cli.configDirectory)]).toEqual([
      0,
      expect.stringContaining('not saved'),
      false,
    ]);
  });

  test('keeps an existing recording if there is no adapter, and never replaces another file', async () => {
    const keys = 'aabbccddeeff 00112233445566778899aabbccddeeff';
    const [withoutAdapter, withKeysFile] = await Promise.all([
      cli.run(`scan --record ${cli.writeFile('old.json', EMPTY_RECORDING)}`),
      cli.runSimulated(`scan --duration 0.1 --record ${cli.writeFile('keys.txt', keys)}`),
    ]);
    expect([withoutAdapter.exitCode, readText('old.json')]).toEqual([7, EMPTY_RECORDING]);
    expect([withKeysFile, readText('keys.txt')]).toEqual([matchError(2, 'is not a recording'), keys]);
  });

  test('and --verbose omit a value that is written to a secret characteristic', async () => {
    const { exitCode, stderr } = await cli.runSimulated(
      'write Tag uartWrite sesame --as text --verbose --record a.json',
    );
    expect([exitCode, readText('a.json')]).toEqual([0, expect.stringContaining('"write"')]);
    expect(readText('a.json') + stderr).not.toContain(hexText('sesame'));
  });
});
