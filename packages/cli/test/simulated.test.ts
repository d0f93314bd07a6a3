import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, openSync, closeSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CliHarness, matchError, parseJsonLines, matchSuccess, waitUntil } from './harness/cli-harness.ts';

const cli = new CliHarness();
const expandUuid = (short: string) => `0000${short}-0000-1000-8000-00805f9b34fb`;

describe('scan', () => {
  test('prints one tab-separated line per device when piped', async () => {
    const { exitCode, stdout } = await cli.runSimulated('scan --duration 0.3');
    expect(exitCode).toBe(0);
    expect(stdout.split('\n').map((line) => line.split('\t')[2])).toEqual([
      'Lock',
      'Board',
      'Light',
      'Strap',
      undefined,
    ]);
    expect(stdout).toContain('c00000000004\t-74\tStrap\t180d,180f\n');
  });

  test.each([
    ['--name OAR', ['Board']],
    ['--service heart-rate', ['Strap']],
    ['--service 0x180D --service beanSerial', ['Lock', 'Strap']],
    ['--min-rssi -61', ['Lock', 'Board']],
  ])('filters by %s', async (filter, names) => {
    const { stdout } = await cli.runSimulated(`scan --timeout 0.3 --json ${filter}`);
    expect(parseJsonLines(stdout).map(({ name }) => name)).toEqual(names);
  });

  test('fails if no device matches', async () => {
    expect(await cli.runSimulated('scan --duration 100ms --manufacturer 0x004c')).toEqual(
      matchError(3, 'No matching device'),
    );
  });
});

describe('inspect', () => {
  test('names and decodes known characteristics', async () => {
    const { stdout } = await cli.runSimulated('inspect strap');
    expect(stdout).toContain('180f  Battery\n└─ 2a19  batteryLevel  (read, notify)\n     = 64 %\n');
    expect(stdout).toContain(
      'fff1  "Scratch pad"  (read, write, writeWithoutResponse)\n     = 48 65 6c 6c 6f  "Hello"',
    );
  });

  test('prints JSON with --json', async () => {
    const [device] = parseJsonLines((await cli.runSimulated('inspect C0:00:00:00:00:04 --json')).stdout);
    expect(device).toEqual({ id: 'c00000000004', name: 'Strap', services: expect.any(Array) });
    expect(device.services[1]).toEqual({
      uuid: expandUuid('180f'),
      index: 0,
      name: 'Battery',
      incomplete: false,
      characteristics: [
        {
          uuid: expandUuid('2a19'),
          index: 0,
          name: 'batteryLevel',
          description: null,
          properties: ['read', 'notify'],
          hex: '40',
          value: 64,
          descriptors: expect.any(Array),
        },
      ],
    });
  });

  test('reads nothing with --no-read', async () => {
    const { stdout } = await cli.runSimulated('inspect Strap --no-read');
    expect(stdout).toContain('batteryLevel');
    expect(stdout).not.toMatch(/=|Scratch/);
  });
});

describe('read', () => {
  test.each([
    ['2a19', '40'],
    ['180F/0x2A19 --as uint8', '64'],
    [`{${expandUuid('2a19').toUpperCase()}}`, '40'],
    ['battery/battery-level --as standard', '64'],
    ['modelNumber --as text', 'Simulated strap'],
    ['bodySensorLocation --as standard', 'chest'],
  ])('%s gives %s', async (args, value) => {
    expect(await cli.runSimulated(`read Strap ${args}`)).toEqual(matchSuccess(`${value}\n`));
  });

  test('prints JSON with --json', async () => {
    expect(parseJsonLines((await cli.runSimulated('read Strap 2a19 --as uint8 --json')).stdout)).toEqual([
      { id: 'c00000000004', service: expandUuid('180f'), characteristic: expandUuid('2a19'), hex: '40', value: 64 },
    ]);
  });

  test.each([
    ['Strap battery', 2, 'Did you mean batteryLevel?'],
    ['Strap 2a19 --as long', 2, 'Expected one of hex, text'],
    ['Strap fff1 --as standard', 2, 'No standard format is known for fff1'],
    ['Strap fff1 --as uint8', 1, 'The value 48656c6c6f cannot be decoded as uint8: it has 5 bytes, expected 1'],
    ['Strap 2a6e', 3, 'No characteristic 2a6e was found. The device has: heartRateMeasurement, '],
    ['Strop 2a19 --timeout 0.3', 3, 'No device named "Strop" was found in 0.3 s. Devices in range: "Lock", '],
    ['aa:bb:cc:dd:ee:ff 2a19 --timeout 0.3', 3, 'aabbccddeeff'],
    ['Strap 2a37', 4, 'heartRateMeasurement allows notify, not read'],
  ])('%s fails with %i', async (args, exitCode, messagePart) => {
    expect(await cli.runSimulated(`read ${args}`)).toEqual(matchError(exitCode, messagePart));
  });
});

describe('write', () => {
  test('reports whether the device confirmed the write', async () => {
    expect(await cli.runSimulated('write Board led on --as boolean')).toEqual(
      matchSuccess('Wrote 1 byte to led of Board (c00000000002)\n'),
    );
    expect(await cli.runSimulated('write Light color {"red":1,"green":2,"blue":3} --as standard')).toEqual(
      matchSuccess('Sent 3 bytes to color of Light (c00000000003), without response\n'),
    );
  });

  test('uploads standard input', async () => {
    const { stdout } = await cli.runSimulated('write Strap fff1 --file - --json', { input: new Uint8Array(1000) });
    expect(parseJsonLines(stdout)).toEqual([
      {
        id: 'c00000000004',
        service: expandUuid('fff0'),
        characteristic: expandUuid('fff1'),
        length: 1000,
        confirmed: true,
      },
    ]);
  });

  // Without --simulate and without noble, any use of the adapter would exit with code 7.
  test.each([
    ['a1b', 'odd number of hex digits'],
    ['256 --as uint8', 'an integer from 0 to 255'],
    ['1,5 --as float32', 'not a number'],
    ['two messagePart --as text', 'in quotes'],
    ['00 --file image.bin', 'either a value or --file'],
    ['--file image.bin', 'image.bin cannot be read: no such file or directory'],
    ['--file -', 'is empty'],
  ])('rejects %s before it uses the adapter', async (args, messagePart) => {
    expect(await cli.run(`write Strap fff1 ${args}`)).toEqual(matchError(2, messagePart));
  });

  test('never truncates a value', async () => {
    expect(await cli.runSimulated(`write Light red ${'00'.repeat(21)}`)).toEqual(
      matchError(2, '--file sends longer data'),
    );
  });
});

describe('watch', () => {
  test('stops after --count values', async () => {
    const { exitCode, stdout } = await cli.runSimulated(
      'watch Strap heartRateMeasurement --as standard --count 2 --json',
    );
    const notification = {
      time: expect.stringMatching(/^\d{4}-.*Z$/),
      id: 'c00000000004',
      service: expandUuid('180d'),
      characteristic: expandUuid('2a37'),
      hex: expect.stringMatching(/^16[\da-f]{6}$/),
      value: expect.objectContaining({ heartRateBpm: expect.any(Number), contactDetected: true }),
    };
    expect([exitCode, ...parseJsonLines(stdout)]).toEqual([0, notification, notification]);
  });

  test('stops after --duration', async () => {
    expect(await cli.runSimulated('watch Lock beanSerial --duration 0.2')).toEqual(matchSuccess(''));
  });

  test('reports a value that cannot be decoded, and continues', async () => {
    const running = cli.start('watch Strap 2a19 --as uint16 --simulate');
    await waitUntil(() => running.stderr.split('\n').length > 2);
    running.child.kill('SIGTERM');
    expect(await running.result).toEqual({
      exitCode: 143,
      stdout: '',
      stderr: expect.stringMatching(/^(The value 40 cannot be decoded.*\n)+$/),
    });
  });
});

describe('doctor', () => {
  test('passes with --simulate', async () => {
    const { exitCode, stdout } = await cli.runSimulated('doctor --json');
    const [{ ok, checks }] = parseJsonLines(stdout);
    expect([exitCode, ok]).toEqual([0, true]);
    expect(checks.map(({ name }: any) => name)).toEqual([
      'node',
      'noble',
      'adapter',
      'permissions',
      'scan',
      'settings',
    ]);
    expect(checks[4]).toEqual({ name: 'scan', status: 'ok', message: 'found 4 devices in 0.2 s' });
  });

  test('explains how to install noble', async () => {
    const { exitCode, stdout } = await cli.run('doctor');
    expect(exitCode).toBe(7);
    expect(stdout).toMatch(/^failed +noble +not installed.*npm install @stoprocent\/noble.*\nskipped +adapter/m);
  });

  test('explains how to compile a noble that does not load', async () => {
    const noble = join(cli.project.directory, 'node_modules/@stoprocent/noble');
    mkdirSync(noble, { recursive: true });
    try {
      writeFileSync(join(noble, 'package.json'), '{ "version": "2.8.0" }');
      writeFileSync(join(noble, 'index.js'), "throw new Error('No native build');");
      const { exitCode, stdout } = await cli.run('doctor');
      expect(exitCode).toBe(7);
      expect(stdout).toMatch(/^failed +noble +.*No native build.*\n +npm rebuild\n/m);
    } finally {
      rmSync(noble, { recursive: true });
    }
  });
});

describe('every command', () => {
  test('each example in the help works', async () => {
    const { exitCode, stdout } = await cli.run('--help');
    const examples = [...stdout.matchAll(/^ {2}blueproxy (.*--simulate)/gm)].map(([, args]) => args!);
    const [, password] = /password is "(.*)"/.exec(stdout)!;
    const extraArgsByCommand: Record<string, string> = { scan: ' --duration 0.1', watch: ' --count 1' };
    expect([exitCode, examples.length]).toEqual([0, 7]);
    async function expectExampleToWork(args: string): Promise<void> {
      const extraArgs = extraArgsByCommand[args.split(' ')[0]!] ?? '';
      const result = await cli.run(args + extraArgs, { env: { BLUEPROXY_LOCK_PASSWORD: password! } });
      expect({ args, ...result }).toEqual({ args, ...matchSuccess(expect.stringMatching(/./)) });
    }
    await Promise.all(examples.map(expectExampleToWork));
  }, 120_000);

  test('--version is that of the package', async () => {
    const { version } = JSON.parse(readFileSync(join(__dirname, '../../../package.json'), 'utf8'));
    expect(await cli.run('--version')).toEqual(matchSuccess(`${version}\n`));
  });

  test('a missing noble gives one error line with a hint', async () => {
    expect(await cli.run('scan')).toEqual(matchError(7, 'npm install @stoprocent/noble'));
  });

  test('a usage error gives one line, or an object with --json', async () => {
    expect(await cli.run('scna')).toEqual(matchError(2, 'Did you mean scan?'));
    const { exitCode, stdout, stderr } = await cli.run('read Strap --json');
    expect([exitCode, stdout, ...parseJsonLines(stderr)]).toEqual([
      2,
      '',
      { error: { code: 'invalid-argument', message: "missing required argument 'characteristic'" } },
    ]);
  });

  test.each(['scan --duplicates --duration forever', 'watch Strap 2a37'])(
    '%s exits with code 0 when its pipe closes',
    async (args) => {
      const running = cli.start(`${args} --simulate`);
      await waitUntil(() => running.stdout);
      running.child.stdout.destroy();
      expect(await running.result).toMatchObject({ exitCode: 0, stderr: '' });
    },
  );

  (existsSync('/dev/full') ? test : test.skip)('fails if the disk is full', () => {
    const full = openSync('/dev/full', 'w');
    const args = ['inspect', 'Strap', '--ts', '--simulate'];
    const { status, stderr } = spawnSync(cli.project.bin, args, { env: cli.env, stdio: ['ignore', full, 'pipe'] });
    closeSync(full);
    expect([status, String(stderr)]).toEqual([1, 'error: The output cannot be written: no space left on device\n']);
  });
});
