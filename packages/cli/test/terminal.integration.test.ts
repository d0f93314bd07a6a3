import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { mcubootImage } from 'blueproxy/dfu';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { CliHarness, waitUntil } from './harness/cli-harness.ts';
import { IDS } from './harness/devices.ts';

describeWithPrograms({ tmux: 'tmux' }, 'in a terminal of 80 columns', () => {
  const cli = new CliHarness('@stoprocent/noble');
  /** Holds the socket of this test's private tmux server. It is separate because a socket's path must be short. */
  let socketDirectory: string;

  const runTmux = (...args: string[]) =>
    execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(socketDirectory, 'tmux'), ...args], {
      cwd: cli.directory,
      env: { ...cli.env, LC_ALL: 'C.UTF-8', SHELL: '/bin/sh', BIN: cli.project.bin },
      encoding: 'utf8',
    });
  /** Returns the screen including its scrollback, with the lines that the terminal wrapped rejoined. */
  const captureScreen = (...flags: string[]) =>
    runTmux('capture-pane', '-p', '-J', '-S', '-', ...flags)
      .replace(/ +$/gm, '')
      .trimEnd();
  const waitForText = (text: string | RegExp) => waitUntil(() => captureScreen().match(text), captureScreen);

  function startCli(args: string, { rows = 24, env = '' } = {}) {
    const script = `trap : INT; ${env} "$BIN" ${args}; echo "exit $?"; stty -a | grep -o -- '-\\?echo '; exec cat`;
    runTmux('new-session', '-d', '-x', '80', '-y', String(rows), script);
  }

  /** Waits for the CLI to exit, checks that the terminal's echo is enabled, and returns the lines on the screen. */
  async function waitForExit() {
    await waitForText(/exit \d+\n-?echo$/);
    expect(captureScreen()).toMatch(/\necho$/);
    return captureScreen().split('\n').slice(0, -1);
  }

  beforeEach(() => {
    socketDirectory = mkdtempSync(join(tmpdir(), 'tmux-'));
  });
  afterEach(() => {
    runTmux('kill-server');
    rmSync(socketDirectory, { recursive: true });
  });

  test('scan redraws the rows that fit, and prints the complete table after Ctrl-C', async () => {
    cli.setDevices(['edgeCases', 'wideName', 'beacon', 'duplicateName']);
    startCli('scan --duration forever', { rows: 5 });
    await waitForText('Scanning: 2 of 4 devices');
    runTmux('send-keys', 'C-c');
    expect(await waitForExit()).toEqual([
      'NAME                        ID              SIGNAL  SERVICES',
      "\\x1b[2J*/'\\n\\u{202e}`${x}…  aabbcc000001   -40 dBm  Environmental Sensing, Bat…",
      '温度計🏠 居間の棚           aabbcc000002   -45 dBm  Heart Rate, Battery, Devic…',
      '(no name)                   aabbcc000003   -50 dBm',
      'Same                        aabbcc000004   -55 dBm',
      'exit 130',
    ]);
  });

  test('inspect wraps long lines and keeps the indentation', async () => {
    cli.setDevices(['edgeCases']);
    startCli(`inspect ${IDS.edgeCases}`);
    const lines = await waitForExit();
    expect(lines.filter((line) => line.length > 80)).toEqual([]);
    expect(lines.slice(-6)).toEqual([
      '└─ 12345678-1234-5678-1234-56789abcdef1',
      '     (read, write, writeWithoutResponse, notify, indicate)',
      '     = 00 01 02 03 04 05 06 07 08 09 0a 0b 0c 0d 0e 0f 10 11 12 13 14 15 16 17',
      '       18 19 1a 1b 1c 1d 1e 1f 20 21 22 23 24 25 26 27 28 29 2a 2b 2c 2d 2e 2f',
      '       30 31 32 33 34 35 36 37 38 39 3a 3b',
      'exit 0',
    ]);
  });

  test.each([
    ['', true],
    ['NO_COLOR=1', false],
  ])('with the environment "%s", the use of color is %s', async (env, hasColor) => {
    startCli('inspect Strap --simulate', { env });
    await waitForExit();
    expect(captureScreen('-e').includes('\x1b[')).toBe(hasColor);
  });

  test.each([
    [
      ['open sesamx', 'BSpace', 'e', 'Enter'],
      ['Lock (c00000000001) is open', 'exit 0'],
    ],
    [['open', 'C-c'], ['exit 130']],
    [['C-d'], [expect.stringContaining('error: No secret was entered'), 'exit 2']],
  ])('the prompt does not echo %j', async (keys, expectedLines) => {
    startCli('lock open --simulate');
    await waitForText('Password or key');
    runTmux('send-keys', ...keys);
    expect(await waitForExit()).toEqual([
      'Password or key for Lock (c00000000001) [try "open sesame"]:',
      ...expectedLines,
    ]);
  });

  test('pair prompts for a passkey without echo, and again after malformed input', async () => {
    startCli('pair Strap --simulate');
    await waitForText('Passkey for');
    runTmux('send-keys', '12345', 'Enter');
    await waitForText(/six digits.*\nPasskey/);
    runTmux('send-keys', '123456', 'Enter');
    const prompt = 'Passkey for Strap (c00000000004) [try 123456]:';
    expect(await waitForExit()).toEqual([
      prompt,
      expect.any(String),
      prompt,
      'Strap (c00000000004) is paired',
      'exit 0',
    ]);
  });

  test.each([
    ['y', 'exit 0'],
    ['', 'exit 4'],
  ])('pair handles the input "%s" at a numeric comparison', async (input, exitLine) => {
    startCli('pair Light --simulate');
    await waitForText('Does Light (c00000000003) show 123456? [y/N]'.replace(/[()?[\]]/g, '\\$&'));
    runTmux('send-keys', input, 'Enter');
    expect((await waitForExit()).at(-1)).toBe(exitLine);
  });

  test.each([
    ['', 'exit 0'],
    ['--no-just-works', 'exit 4'],
  ])('pair %s with a Just Works device ends with %s', async (flag, exitLine) => {
    startCli(`pair Board --simulate ${flag}`);
    expect((await waitForExit()).at(-1)).toBe(exitLine);
  });

  test('an update has a progress bar, and Ctrl-C explains how to resume', async () => {
    const image = mcubootImage.format({ version: '2.0.0', body: new Uint8Array(4e6) });
    startCli(`update Tag ${cli.writeFile('image', image)} --simulate`);
    await waitForText(/^[█░]+ +\d+% {2}[\d.]+ kB of 4\.0 MB/);
    runTmux('send-keys', 'C-c');
    expect(await waitForExit()).toEqual([
      expect.stringMatching(/^error: .*old firmware still runs.*again to resume$/),
      'exit 130',
    ]);
  });

  test('an upload has a progress bar, and Ctrl-C reports the number of bytes sent', async () => {
    startCli(`write Strap fff1 --simulate --file ${cli.writeFile('image', new Uint8Array(1e6))}`);
    await waitForText(/^[█░]+ +\d+% {2}[\d.]+ kB of 1\.0 MB, [\d.]+ k?B\/s, \d+ s left$/);
    runTmux('send-keys', 'C-c');
    expect(await waitForExit()).toEqual([
      expect.stringMatching(/^error: Interrupted\. The upload stopped after \d+ of 1000000 bytes$/),
      'exit 130',
    ]);
  });
});
