import { CliHarness, matchError, parseJsonLines, matchSuccess, waitUntil } from './harness/cli-harness.ts';
import { FLOOD_VALUE_COUNT, MALICIOUS_NAME, IDS, KEY_HEX } from './harness/devices.ts';

const ESCAPED_NAME = "\\x1b[2J*/'\\n\\u{202e}`${x}\\x9b";

describe.each(['@stoprocent/noble', '@abandonware/noble'] as const)('through %s on a virtual controller', (noble) => {
  const cli = new CliHarness(noble);

  test('scan prints each device once, with its name escaped', async () => {
    cli.setDevices(['edgeCases', 'beacon', 'duplicateName']);
    const running = cli.start('scan --duration forever');
    await waitUntil(() => running.stdout.split('\n').length > 3);
    running.child.kill('SIGINT');
    const { exitCode, stdout, stderr } = await running.result;
    expect([exitCode, stderr]).toEqual([130, '']);
    expect(stdout.split('\n').toSorted()).toEqual([
      '',
      `${IDS.edgeCases}\t-40\t${ESCAPED_NAME}\t181a,180f`,
      `${IDS.beacon}\t-50\t\t`,
      `${IDS.duplicateName}\t-55\tSame\t`,
    ]);
  });

  test('inspect continues after rejected reads and invalid values', async () => {
    cli.setDevices(['edgeCases']);
    const { exitCode, stdout, stderr } = await cli.run(`inspect ${IDS.edgeCases}`);
    expect([exitCode, stderr]).toEqual([0, '']);
    expect(stdout).toMatch(
      /181a@0 .*\n.*2a6e@0 .*\n.*= 21\.5 °C\n.*2a6e@1 .*\n.*= -3\.25 °C\n\n181a@1 .*\n.*\n.*= 9 °C/,
    );
    expect(stdout).toMatch(/2a19 .*\n.*= c8 {2}! expected a number from 0 to 100, received 200\n/);
    expect(stdout).toMatch(/fff1 .*\n.*! The device rejected the request \(ATT error 0x80\)\n/);
    expect(stdout).toMatch(/fff7 {2}"温度センサー" .*\n.*= 07\n/);
    expect(stdout).toContain(`= "${ESCAPED_NAME}"`);
    expect(stdout.replaceAll('\n', '')).not.toMatch(/[\p{C}\u2028]/u);
  });

  test('watch continues after reconnects', async () => {
    cli.setDevices(['flaky']);
    const reconnectNotices = `Lost Flaky (${IDS.flaky}); reconnecting\nReconnected to Flaky (${IDS.flaky})\n`;
    const { exitCode, stdout, stderr } = await cli.run(`watch ${IDS.flaky} fff1 --as uint8 --count 5`);
    expect([exitCode, stdout]).toEqual([0, '1\n2\n3\n4\n5\n']);
    expect(stderr.slice(0, reconnectNotices.length)).toBe(reconnectNotices);
  });

  test('Ctrl-C disconnects before the process ends', async () => {
    cli.setDevices(['sink']);
    const running = cli.start(`watch ${IDS.sink} fff4`);
    await waitUntil(() => cli.readDeviceLog().includes('subscribed'));
    for (const _ of ['from the terminal', 'passed on by npx']) running.child.kill('SIGINT');
    expect(await running.result).toEqual({ exitCode: 130, stdout: '', stderr: '' });
    expect(cli.readDeviceLog()).toEqual(['subscribed', 'disconnected']);
    expect(running.child.signalCode).toBe('SIGINT');
  });

  test('lock open opens the lock', async () => {
    cli.setDevices(['keyLock']);
    const result = await cli.run(`lock open ${IDS.keyLock}`, { env: { BLUEPROXY_LOCK_KEY: KEY_HEX } });
    expect(result).toEqual(matchSuccess(`Door (${IDS.keyLock}) is open\n`));
    expect(cli.readDeviceLog()).toEqual(['keyLock opened']);
  });

  test('an upload without response arrives completely before the process ends', async () => {
    cli.setDevices(['sink']);
    const image = Buffer.from(Array.from({ length: 20_000 }, (_, index) => index % 251));
    const result = await cli.run(`write ${IDS.sink} fff1 --without-response --file ${cli.writeFile('image', image)}`);
    expect(result).toEqual(matchSuccess(`Sent 20000 bytes to fff1 of Sink (${IDS.sink}), without response\n`));
    expect(cli.readDeviceLog().join('')).toBe(image.toString('hex'));
  });

  test.each([
    ['no-adapter', 'adapter'],
    ['off', 'adapter'],
    ['no-permission', 'permissions'],
  ] as const)('doctor attributes the fault %s to the %s check', async (fault, name) => {
    cli.setDevices([], fault);
    const { exitCode, stdout, stderr } = await cli.run('doctor --json');
    const [{ ok, checks }] = parseJsonLines(stdout);
    const expectedHint = { 'no-adapter': /bluetoothctl list/, off: /rfkill/, 'no-permission': /setcap/ }[fault];
    expect([exitCode, ok]).toEqual([7, false]);
    // The error is the last line, after noble's warnings, which are also JSON.
    expect(parseJsonLines(stderr).at(-1).error.message).toBe(`The ${name} check failed`);
    expect(checks[1]).toEqual({ name: 'noble', status: 'ok', message: expect.stringContaining(noble) });
    expect(checks.filter(({ status }: any) => status === 'failed')).toEqual([
      { name, status: 'failed', message: expect.stringMatching(expectedHint) },
    ]);
  });
});

describe('with devices that cause errors and edge cases', () => {
  const cli = new CliHarness('@stoprocent/noble');

  test('scan --json prints names and data unmodified', async () => {
    cli.setDevices(['edgeCases', 'beacon']);
    const running = cli.start('scan --duration forever --json');
    await waitUntil(() => running.stdout.split('\n').length > 2);
    const reports = parseJsonLines(running.stdout).toSorted((a, b) => a.id.localeCompare(b.id));
    expect(reports[0].name).toBe(MALICIOUS_NAME);
    expect(reports[1]).toEqual({
      time: expect.any(String),
      id: IDS.beacon,
      name: null,
      rssi: -50,
      services: [],
      manufacturerData: { 76: '0215' },
      serviceData: {},
      txPower: null,
      connectable: true,
    });
  });

  test('watch continues while its pipe is stalled, and reports the number of dropped values', async () => {
    cli.setDevices(['flood']);
    const running = cli.start(`watch ${IDS.flood} fff1 --json --count ${FLOOD_VALUE_COUNT}`);
    running.child.stdout.pause();
    await waitUntil(() => cli.readDeviceLog().includes('flooded') && running.stderr.includes('not being read'));
    running.child.stdout.resume();
    const { exitCode, stdout, stderr } = await running.result;
    const sequenceNumbers = parseJsonLines(stdout).map(({ hex }) => parseInt(hex.slice(0, 8), 16));
    const droppedCount = [...stderr.matchAll(/Dropped (\d+) value/g)].reduce(
      (sum, [, count]) => sum + Number(count),
      0,
    );
    expect([exitCode, sequenceNumbers.length]).toEqual([0, FLOOD_VALUE_COUNT]);
    expect(droppedCount).toBeGreaterThan(0);
    expect(sequenceNumbers.at(-1)! + 1).toBe(FLOOD_VALUE_COUNT + droppedCount);
  });

  test('a duplicate UUID is rejected unless the selector is unambiguous', async () => {
    cli.setDevices(['edgeCases']);
    const read = (args: string) => cli.run(`read ${IDS.edgeCases} ${args} --as standard`);
    expect(await Promise.all(['temperature', 'temperature@1', '181a@1/2a6e'].map(read))).toEqual([
      matchError(2, 'one of: 181a@0/2a6e@0, 181a@0/2a6e@1, 181a@1/2a6e'),
      matchSuccess('-3.25\n'),
      matchSuccess('9\n'),
    ]);
  });

  test('a value read as text is escaped', async () => {
    cli.setDevices(['edgeCases']);
    expect(await cli.run(`read ${IDS.edgeCases} manufacturerName --as text`)).toEqual(
      matchSuccess(`${ESCAPED_NAME}\n`),
    );
  });

  test('an error response is reported with its ATT code', async () => {
    cli.setDevices(['edgeCases']);
    const { exitCode, stderr } = await cli.run(`read ${IDS.edgeCases} fff1 --json`);
    expect([exitCode, ...parseJsonLines(stderr)]).toEqual([
      4,
      { error: { code: 'refused', message: expect.any(String), attCode: 128 } },
    ]);
  });

  test.each([
    ['0x0A1B', '0a1b'],
    ['0a 1b', '0a1b'],
    ['-2 --as int16', 'feff'],
    ['0x0102 --as uint16be', '0102'],
    ['é --as text', 'c3a9'],
  ])('write %s arrives as %s', async (args, hex) => {
    cli.setDevices(['sink']);
    expect((await cli.run(`write ${IDS.sink} fff1 ${args}`)).exitCode).toBe(0);
    expect(cli.readDeviceLog()).toEqual([hex]);
  });

  test('a rejected upload reports the number of bytes sent', async () => {
    cli.setDevices(['sink']);
    const result = await cli.run(`write ${IDS.sink} fff2 --packet-size 16 --file -`, { input: new Uint8Array(100) });
    expect(result).toEqual(matchError(4, 'The upload stopped after 32 of 100 bytes'));
  });

  test('an interrupted write reports that the device may have received it', async () => {
    cli.setDevices(['sink']);
    const running = cli.start(`write ${IDS.sink} fff3 01`);
    await waitUntil(() => cli.readDeviceLog().includes('stuck'));
    running.child.kill('SIGINT');
    expect(await running.result).toEqual(matchError(130, 'Interrupted. The device may have received the value'));
  });

  describe('while waiting for a timeout', () => {
    test.concurrent(
      'a name that two devices have is rejected',
      cli.isolateTest(async () => {
        cli.setDevices(['duplicateName', 'secondDuplicateName']);
        expect(await cli.run('inspect same')).toEqual(
          matchError(2, `Use one of their ids: ${IDS.duplicateName}, ${IDS.secondDuplicateName}`),
        );
      }),
    );

    test.concurrent(
      'an id that no device has is reported as not found',
      cli.isolateTest(async () => {
        cli.setDevices(['duplicateName']);
        expect(await cli.run(`inspect ${IDS.sink} --timeout 5`)).toEqual(matchError(3, IDS.sink));
      }),
    );

    test.concurrent(
      'inspect continues after a read that times out',
      cli.isolateTest(async () => {
        cli.setDevices(['unresponsive']);
        const { exitCode, stdout } = await cli.run(`inspect ${IDS.unresponsive} --timeout 5 --json`);
        const reads = parseJsonLines(stdout)[0].services.flatMap(({ characteristics }: any) => characteristics);
        expect(exitCode).toBe(0);
        expect(reads.flatMap(({ error }: any) => error?.code ?? [])).toEqual(['timeout']);
        expect(reads.at(-1).hex).toBe('2a');
      }),
    );

    test.concurrent(
      'inspect prints the partial tree and fails if the device goes out of range',
      cli.isolateTest(async () => {
        cli.setDevices(['outOfRange']);
        const { exitCode, stdout, stderr } = await cli.run(`inspect ${IDS.outOfRange} --timeout 5`);
        expect([exitCode, stderr]).toEqual([
          8,
          expect.stringMatching(/^error: .*The remaining attributes were not read\n$/),
        ]);
        expect(stdout).toMatch(/fff1 {2}\(read\)\n$/);
      }),
    );

    test.concurrent(
      'a write that times out exits with code 8',
      cli.isolateTest(async () => {
        cli.setDevices(['sink']);
        expect(await cli.run(`write ${IDS.sink} fff3 01 --timeout 5`)).toEqual(
          matchError(8, 'may have received the value'),
        );
      }),
    );
  });
});
