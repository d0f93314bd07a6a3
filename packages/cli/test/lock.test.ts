import {
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  statSync,
  symlinkSync,
  truncateSync,
} from 'node:fs';
import { join } from 'node:path';
import { lockSecretFile } from 'blueproxy/devices';
import { CliHarness, matchError, parseJsonLines, matchSuccess } from './harness/cli-harness.ts';
import { IDS, KEY_HEX, PASSWORD } from './harness/devices.ts';

const cli = new CliHarness('@stoprocent/noble');
const DOOR_IS_OPEN = matchSuccess(`Door (${IDS.keyLock}) is open\n`);
const SIMULATED_IS_OPEN = matchSuccess('Lock (c00000000001) is open\n');
const withPassword = (password: string) => ({ env: { BLUEPROXY_LOCK_PASSWORD: password } });
const readText = (path: string) => readFileSync(join(cli.directory, path), 'utf8');
const getFileMode = (path: string) => statSync(join(cli.directory, path)).mode & 0o777;
const header = lockSecretFile.format({ key: Buffer.from(KEY_HEX, 'hex') });

function writeSettings(text: string) {
  mkdirSync(cli.configDirectory);
  cli.writeFile('config/settings.json', text);
}

describe('lock keygen', () => {
  test('writes a new key each time with mode 0600, and does not print it', async () => {
    mkdirSync(join(cli.directory, 'sketch'));
    const results = [await cli.run('lock keygen'), await cli.runSimulated('lock keygen sketch --json')];
    const [first, second] = ['lock_secret.h', 'sketch/lock_secret.h'].map((path) =>
      lockSecretFile.parse(readText(path)),
    );
    expect(first).toEqual({ key: expect.objectContaining({ length: 32 }) });
    expect(first).not.toEqual(second);
    expect(getFileMode('lock_secret.h')).toBe(0o600);
    expect(parseJsonLines(results[1]!.stdout)).toEqual([{ file: expect.stringMatching(/sketch.lock_secret\.h$/) }]);
    expect(JSON.stringify(results)).not.toMatch(/[\da-f]{32}/);
  });

  test('never overwrites a key', async () => {
    cli.writeFile('lock_secret.h', header);
    expect(await cli.run('lock keygen')).toEqual(matchError(2, 'may be the only key'));
    expect(readText('lock_secret.h')).toBe(header);
  });

  test('reports a directory that does not exist', async () => {
    expect(await cli.run('lock keygen nowhere')).toEqual(matchError(1, 'no such file or directory'));
  });
});

describe('lock use', () => {
  test("saves a lock's id and the path of its key file, readable only by the owner", async () => {
    cli.setDevices(['keyLock']);
    cli.writeFile('door.h', header);
    expect((await cli.run('lock use door --key-file door.h')).exitCode).toBe(0);
    expect(JSON.parse(readText('config/settings.json'))).toEqual({
      version: 1,
      lock: { id: IDS.keyLock, name: 'Door', keyFile: expect.stringMatching(/^\/.*door\.h$/) },
    });
    expect([getFileMode('config'), getFileMode('config/settings.json')]).toEqual([0o700, 0o600]);
    expect(readdirSync(cli.configDirectory)).toEqual(['settings.json']);

    cli.setDevices(['impostor', 'keyLock']);
    expect(await cli.run('lock open')).toEqual(DOOR_IS_OPEN);
    expect(cli.readDeviceLog()).toEqual(['keyLock opened']);
  });

  test('does not send the saved secret to a different lock', async () => {
    cli.setDevices(['keyLock', 'impostor']);
    cli.writeFile('password', PASSWORD);
    writeSettings(JSON.stringify({ version: 1, lock: { id: IDS.passwordLock, passwordFile: '../password' } }));
    expect(await cli.run(`lock open ${IDS.impostor}`)).toEqual(matchError(2, 'Cannot prompt for the secret'));
    expect(cli.readDeviceLog()).toEqual([]);
    expect((await cli.run(`lock use ${IDS.keyLock}`)).stdout).toContain(`It replaces ${IDS.passwordLock}`);
    expect(readText('config/settings.json')).not.toContain('passwordFile');
  });

  test('saves nothing for an ambiguous name or a device that is not a lock', async () => {
    cli.setDevices(['keyLock', 'impostor', 'duplicateName']);
    expect(await cli.run('lock use Door')).toEqual(matchError(2, `their ids: ${IDS.keyLock}, ${IDS.impostor}`));
    expect(await cli.run(`lock use ${IDS.duplicateName}`)).toEqual(matchError(3, 'not a lock'));
    expect(existsSync(cli.configDirectory)).toBe(false);
  });

  test('writes through a symbolic link, and preserves unknown fields', async () => {
    cli.setDevices(['keyLock']);
    mkdirSync(cli.configDirectory);
    symlinkSync(
      `../${cli.writeFile('dotfile.json', '\ufeff{ "version": 1, "note": "mine" }\r\n')}`,
      join(cli.configDirectory, 'settings.json'),
    );
    await cli.run(`lock use ${IDS.keyLock}`);
    expect(lstatSync(join(cli.configDirectory, 'settings.json')).isSymbolicLink()).toBe(true);
    expect(JSON.parse(readText('dotfile.json'))).toMatchObject({ note: 'mine', lock: { id: IDS.keyLock } });
  });

  test.each([
    ['{\n"version": 1,\n"lock": {"id": "aabb', 'not valid JSON at line 3'],
    ['', 'it is empty'],
    ['[]', '"version" is missing'],
    ['{ "version": 2 }', 'Update blueproxy'],
    ['{ "version": 1, "lock": { "id": "Door" } }', 'lock.id is not a device id'],
  ])('reports the invalid settings %j, and does not change the file', async (text, messagePart) => {
    cli.setDevices(['keyLock']);
    writeSettings(text);
    expect(await cli.run(`lock use ${IDS.keyLock}`)).toEqual(matchError(2, messagePart));
    expect(readText('config/settings.json')).toBe(text);
  });
});

describe('lock open', () => {
  test('opens a Bean with a password, and waits for it to close', async () => {
    cli.setDevices(['passwordLock']);
    const { exitCode, stdout } = await cli.run('lock open AA:BB:CC:00:00:08 --wait --json', withPassword(PASSWORD));
    const gate = { id: IDS.passwordLock, name: 'Gate' };
    expect([exitCode, ...parseJsonLines(stdout)]).toEqual([
      0,
      { ...gate, state: 'open' },
      { ...gate, state: 'closed' },
    ]);
    expect(cli.readDeviceLog()).toEqual(['passwordLock opened']);
  });

  test.each([
    ['a header with a BOM and CRLF', `\ufeff${header.replaceAll('\n', '\r\n')}`],
    ['a header in UTF-16', Buffer.from(`\ufeff${header}`, 'utf16le')],
    ['bare digits with a comment', `\ufeff# front door\r\n${KEY_HEX.toUpperCase()}\r\n\r\n`],
  ])('accepts a key file that is %s', async (_, contents) => {
    cli.setDevices(['keyLock']);
    expect(await cli.run(`lock open ${IDS.keyLock} --key-file ${cli.writeFile('key', contents)}`)).toEqual(
      DOOR_IS_OPEN,
    );
  });

  test('prefers a password from standard input to one from the environment', async () => {
    const options = { input: '\ufeffopen sesame\r\n  \r\n', ...withPassword('wrong') };
    expect(await cli.runSimulated('lock open --password-file -', options)).toEqual(SIMULATED_IS_OPEN);
  });

  test('does not trim a password, and mentions a trailing space if it is rejected', async () => {
    expect(await cli.runSimulated('lock open', withPassword('open sesame '))).toEqual(
      matchError(5, 'ends with a space'),
    );
  });

  test('distinguishes a wrong secret from a lock that is not found', async () => {
    cli.setDevices(['keyLock']);
    const env = { BLUEPROXY_LOCK_KEY: 'ff'.repeat(32) };
    expect(await cli.run(`lock open ${IDS.keyLock}`, { env })).toEqual(matchError(5, 'The lock rejected the key'));
    expect(await cli.runSimulated(`lock open ${IDS.keyLock} --timeout 0.2`, { env })).toEqual(
      matchError(3, IDS.keyLock),
    );
    expect(cli.readDeviceLog()).toEqual([]);
  });

  test('reports the remaining lockout time after too many attempts', async () => {
    cli.setDevices(['lockedOutLock']);
    const { exitCode, stderr } = await cli.run(`lock open ${IDS.lockedOutLock} --json`, withPassword(PASSWORD));
    const error = { code: 'locked-out', message: expect.stringContaining('30 s'), retryAfterMs: 30_000 };
    expect([exitCode, ...parseJsonLines(stderr)]).toEqual([6, { error }]);
  });

  test.each([
    ['lock open Door', withPassword(PASSWORD), 'takes only an id'],
    ['lock open', withPassword(PASSWORD), 'No lock is saved'],
    [`lock open ${IDS.impostor}`, withPassword(KEY_HEX), 'looks like a key'],
    [`lock open ${IDS.impostor} --password-file -`, { input: KEY_HEX.slice(1) }, 'looks like a key'],
    [`lock open ${IDS.impostor} --password-file -`, { input: `${PASSWORD}\nmore` }, 'more than one line'],
    [`lock open ${IDS.impostor} --key-file -`, { input: KEY_HEX.slice(2) }, 'has 62 hex digits'],
    [`lock open ${IDS.impostor} --key-file -`, { input: PASSWORD }, 'not hex'],
    [`lock open ${IDS.impostor} --key-file ${KEY_HEX}`, {}, 'The key file cannot be read'],
    [`lock open ${IDS.impostor} --password=pässword`, {}, "unknown option '--password'"],
    [`lock open ${IDS.impostor} -ppässword`, {}, "unknown option '-p'"],
    [`lock open ${IDS.impostor}`, { env: { BLUEPROXY_LOCK_KEY: KEY_HEX, BLUEPROXY_LOCK_PASSWORD: 'x' } }, 'unset one'],
  ])('%s sends nothing and prints no secret (%#)', async (args, options, messagePart) => {
    cli.setDevices(['impostor']);
    const result = await cli.run(args, options);
    expect(result).toEqual(matchError(2, messagePart));
    expect(result.stderr).not.toMatch(/pässword|445566/);
    expect(cli.readDeviceLog()).toEqual([]);
  });
});

describe('lock status', () => {
  test('shows temperature and battery, with no secret', async () => {
    expect(await cli.runSimulated('lock status')).toEqual(
      matchSuccess('Lock (c00000000001)\nLink         Bean serial\nTemperature  21 °C\nBattery      87 % (3.52 V)\n'),
    );
  });

  test('prints null for the values that a lock does not measure', async () => {
    cli.setDevices(['keyLock']);
    expect(parseJsonLines((await cli.run(`lock status ${IDS.keyLock} --json`)).stdout)).toEqual([
      { id: IDS.keyLock, name: 'Door', link: 'uart', temperature: null, battery: null, volts: null },
    ]);
  });
});

test('--simulate neither uses nor changes the saved lock', async () => {
  const realSettings = JSON.stringify({ version: 1, lock: { id: IDS.keyLock, keyFile: 'absent' } });
  writeSettings(realSettings);
  expect(await cli.runSimulated('lock open', withPassword('guess'))).toEqual(
    matchError(5, 'password is "open sesame"'),
  );
  expect(
    (await cli.runSimulated(`lock use Lock --password-file ${cli.writeFile('password', 'open sesame\n')}`)).exitCode,
  ).toBe(0);
  expect(await cli.runSimulated('lock open')).toEqual(SIMULATED_IS_OPEN);
  expect(readText('config/settings.json')).toBe(realSettings);
});

describe('a very large file', () => {
  const blankLines = '\n'.repeat(65_000);

  test.each([
    ['password', `a${blankLines}b`, 'more than one line'],
    ['password', blankLines, 'is empty'],
    ['key', blankLines, 'is empty'],
    ['key', `${' \r'.repeat(32_000)}z`, 'not hex'],
  ])('as a %s file is rejected (%#)', async (kind, text, messagePart) => {
    expect(await cli.runSimulated(`lock open --${kind}-file ${cli.writeFile('secret', text)}`)).toEqual(
      matchError(2, messagePart),
    );
  });

  test('as the settings is rejected without being read or changed', async () => {
    writeSettings('{ "version": 1 }');
    const path = join(cli.configDirectory, 'settings.json');
    truncateSync(path, 200e6);
    expect(await cli.run('lock open')).toEqual(matchError(2, 'too large'));
    expect(statSync(path).size).toBe(200e6);
  });
});
