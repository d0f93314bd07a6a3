import { mcubootImage } from 'blueproxy/dfu';
import { CliHarness, matchError, parseJsonLines, matchSuccess, waitUntil } from './harness/cli-harness.ts';
import { IDS } from './harness/devices.ts';

const cli = new CliHarness('@stoprocent/noble');
const withPasskey = (passkey: string) => ({ env: { BLUEPROXY_PASSKEY: passkey } });

test.each([
  ['request', 'Tag 1.0.0\nOK\n'],
  ['listen', expect.stringMatching(/^c00000000006\t-70\tAttic\tbthome\t.*temperature\w*=2/m)],
  ['update', 'Tag (c00000000005) now runs 1.1.0\n'],
  ['pair', 'Strap (c00000000004) is paired\n'],
])('the example in the help of %s works', async (command, expectedOutput) => {
  const [, args] = /^ {2}blueproxy (.*--simulate)/m.exec((await cli.run(`${command} --help`)).stdout)!;
  expect(await cli.run(args!, withPasskey('123456'))).toEqual(matchSuccess(expectedOutput));
});

describe('--verbose', () => {
  test('logs requests to standard error, and does not change standard output', async () => {
    const { exitCode, stdout, stderr } = await cli.runSimulated('read Strap batteryLevel --verbose');
    expect([exitCode, stdout]).toEqual([0, '40\n']);
    expect(stderr).toMatch(/^[\d-]+T[\d:.]+Z c00000000004 .*read.*2a19/m);
  });

  test('logs no secret, and logs JSON with --json', async () => {
    const env = { BLUEPROXY_LOCK_PASSWORD: 'open sesame', BLUEPROXY_PASSKEY: '123456' };
    for (const command of ['lock open', 'pair Strap']) {
      const { exitCode, stderr } = await cli.runSimulated(`${command} --verbose --json`, { env });
      expect(exitCode).toBe(0);
      expect(parseJsonLines(stderr)).toContainEqual({
        log: { time: expect.any(String), id: expect.stringMatching(/^c0/), message: expect.any(String) },
      });
      expect(stderr.replaceAll(' ', '')).not.toMatch(/sesame|736573616d65|123456/);
    }
  });
});

describe('request', () => {
  function runRequest(args: string) {
    cli.setDevices(['echo']);
    return cli.run(`request ${IDS.echo} fff1 ${args}`);
  }

  test('prints the replies that arrive before the write response', async () => {
    expect(await runRequest('01 02 --notify fff3 --count 2')).toEqual(matchSuccess('01\n02\n'));
  });

  test('--lines preserves bytes that are not UTF-8, and reports an unterminated line', async () => {
    cli.setDevices(['shell']);
    expect(await cli.run(`request ${IDS.shell} fff1 01 --lines --count 1`)).toEqual(matchSuccess('fe01\n'));
    const { exitCode, stderr } = await cli.run(`request ${IDS.shell} fff1 01 --lines --count 2`);
    expect([exitCode, stderr]).toEqual([
      8,
      expect.stringMatching(/^The last line has no line feed: 3e20\n.*only 1 of 2/),
    ]);
  });

  test('the simulated Tag can be inspected', async () => {
    expect((await cli.runSimulated('inspect Tag')).stdout).toContain('uartWrite');
  });

  test('fails if several characteristics could be the source of the replies', async () => {
    expect(await runRequest('01')).toEqual(matchError(2, 'the source of the replies: fff2, fff3'));
  });

  test('fails if replies are missing, and reports that the request was sent', async () => {
    const result = await runRequest('01 ff --notify fff3 --count 2');
    expect(result).toEqual({
      ...matchError(8, 'sent, but only 1 of 2 replies arrived before the link was lost'),
      stdout: '01\n',
    });
    expect(await cli.runSimulated('request Tag uartWrite 00 --timeout 1')).toEqual(
      matchError(8, 'no reply arrived within 1 s'),
    );
  });
});

describe('listen', () => {
  const KEY = '231d39c1d7cc1ab1aee224cd096db932';

  test('decrypts with a key from a UTF-16 file with CRLF line endings', async () => {
    cli.setDevices(['sensors', 'duplicateName']);
    const file = cli.writeFile(
      'keys',
      Buffer.from(`\ufeff# Attic\r\n"54:48:E6:8F:80:A5";${KEY.toUpperCase()}\r\n`, 'utf16le'),
    );
    const { exitCode, stdout } = await cli.run(`listen --keys-file ${file} --count 1 --json`);
    const [record] = parseJsonLines(stdout);
    expect([exitCode, record.id, record.format]).toEqual([0, '5448e68f80a5', 'bthome']);
    expect(JSON.stringify(record.value)).toMatch(/25\.06.*50\.55/);
  });

  test('reports that a sensor needs a key', async () => {
    cli.setDevices(['sensors']);
    const running = cli.start('listen');
    await waitUntil(() => running.stderr.endsWith('\n'));
    expect([running.stdout, running.stderr]).toEqual(['', expect.stringMatching(/^5448e68f80a5: .*key.*\n$/)]);
  });

  test('prints only changed values, of the requested device and format', async () => {
    const values = parseJsonLines((await cli.runSimulated('listen cellar --count 3 --json')).stdout);
    expect(values.map(({ format }) => format)).toEqual(['ruuvi', 'ruuvi', 'ruuvi']);
    expect(new Set(values.map(({ value }) => JSON.stringify(value))).size).toBe(3);
    expect(await cli.runSimulated('listen --format iBeacon --duration 0.2')).toEqual(
      matchError(3, 'No advertised value'),
    );
  });

  test.each([
    [`${KEY} 5448e68f80a5`, 'Entry 1 of BLUEPROXY_SENSOR_KEYS has no key of 32 hex digits'],
    [`${'0a'.repeat(16)}=${KEY}`, "needs the sensor's address"],
    [`5448e68f80a5=${KEY},attic=${KEY}`, "Entry 2 of BLUEPROXY_SENSOR_KEYS is not a sensor's id"],
  ])('rejects invalid keys without quoting them (%#)', async (keys, messagePart) => {
    const result = await cli.runSimulated('listen', { env: { BLUEPROXY_SENSOR_KEYS: keys } });
    expect(result).toEqual(matchError(2, messagePart));
    expect(result.stderr).not.toContain(KEY);
  });
});

describe('update', () => {
  const image = mcubootImage.format({ version: '2.1.0', body: new Uint8Array(20_000) });

  test('works through noble, including the restart', async () => {
    cli.setDevices(['zephyr']);
    const { exitCode, stdout } = await cli.run(`update ${IDS.zephyr} - --json`, { input: image });
    const { hash } = mcubootImage.parse(image);
    expect([exitCode, ...parseJsonLines(stdout)]).toEqual([
      0,
      { id: IDS.zephyr, name: 'Zephyr', version: '2.1.0', hash, changed: true },
    ]);
    expect(cli.readDeviceLog()).toEqual(['runs 2.1.0']);
  });

  test('rejects a corrupt file before scanning, and a device without SMP', async () => {
    expect(await cli.run(`update Nobody ${cli.writeFile('partial', image.subarray(0, 999))}`)).toEqual(
      matchError(2, 'the file is truncated'),
    );
    expect(await cli.runSimulated('update Strap demo')).toEqual(matchError(3, 'does not support updates'));
  });
});

describe('pair and unpair', () => {
  test('Just Works needs no terminal', async () => {
    expect(parseJsonLines((await cli.runSimulated('pair Board --json')).stdout)).toEqual([
      { id: 'c00000000002', name: 'Board', paired: true, changed: true },
    ]);
    expect(await cli.runSimulated('unpair Board')).toEqual(matchSuccess('Board (c00000000002) was not paired\n'));
  });

  test('if the transport has no pairing API, the error lists the alternatives', async () => {
    cli.setDevices(['duplicateName']);
    expect(await cli.run(`pair ${IDS.duplicateName}`)).toEqual(
      matchError(1, 'with --by-reading. With --transport bluez'),
    );
    expect(await cli.runSimulated('pair Board --by-reading 2a19')).toEqual(matchError(3, 'No characteristic 2a19'));
  });

  test('a passkey can be read from standard input, in two groups of digits', async () => {
    expect((await cli.runSimulated('pair Strap --passkey-file -', { input: '\ufeff123 456\r\n' })).exitCode).toBe(0);
  });

  test.each([
    ['Strap', '', 4, 'a passkey. Run this in a terminal, or give a passkey'],
    ['Light', '654321', 4, 'Run this in a terminal, without a passkey'],
    ['Light', '', 4, 'numeric comparison. Run this in a terminal'],
    ['Strap', '654321', 4, ''],
    ['Board', '654321', 4, 'without the prompt'],
    ['Strap', '65432', 2, 'not six digits'],
    ['Strap 654321', '', 2, 'too many arguments'],
    ['Strap --passkey=654321', '', 2, 'unknown option'],
    ['Strap --passkey-file 654321', '', 2, 'cannot be read'],
  ])('pair %s with the passkey "%s" fails, and never prints it', async (args, passkey, exitCode, messagePart) => {
    const result = await cli.runSimulated(`pair ${args}`, withPasskey(passkey));
    expect(result).toEqual(matchError(exitCode, messagePart));
    expect(result.stderr).not.toContain('65432');
  });
});
