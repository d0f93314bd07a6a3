import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { REPOSITORY_ROOT } from '../../../test-support/installed-package.ts';
import { CliHarness, parseJsonLines } from './harness/cli-harness.ts';
import { MALICIOUS_NAME, IDS } from './harness/devices.ts';

const cli = new CliHarness('@stoprocent/noble');

/** Type-checks a program strictly against the installed package, runs it with plain Node, and parses its JSON output. */
function typeCheckAndRun(program: string): unknown {
  const compilerOptions = {
    strict: true,
    noUnusedLocals: true,
    module: 'nodenext',
    target: 'es2022',
    types: [],
    skipLibCheck: true,
    noEmit: true,
    allowImportingTsExtensions: true,
  };
  cli.writeFile('package.json', '{ "type": "module" }');
  cli.writeFile('tsconfig.json', JSON.stringify({ compilerOptions }));
  cli.writeFile('main.ts', program);
  const runNode = (script: string, env: Record<string, string> = {}) => {
    const { status, stdout, stderr } = spawnSync(process.execPath, [script], {
      cwd: cli.directory,
      env,
      encoding: 'utf8',
      timeout: 100_000,
    });
    expect({ status, stdout, stderr }).toEqual({ status: 0, stdout, stderr: '' });
    return stdout;
  };
  runNode(join(REPOSITORY_ROOT, 'node_modules/typescript/bin/tsc'));
  return JSON.parse(runNode('main.ts', cli.env));
}

test('the definitions of a device with edge cases can read that device, and serve a copy of it', async () => {
  cli.setDevices(['edgeCases']);
  const { exitCode, stdout, stderr } = await cli.run(`inspect ${IDS.edgeCases} --ts`);
  expect([exitCode, stderr]).toEqual([0, '']);
  expect(stdout.replaceAll('\n', '')).not.toMatch(/[\p{C}\u2028@]/u);
  cli.writeFile('edge-cases.ts', stdout);

  const result = typeCheckAndRun(`
    import { CentralManagerProxy, GattServer, type Transport } from 'blueproxy';
    import { MockTransport } from 'blueproxy/mocks';
    import { NobleTransport } from 'blueproxy/noble';
    import { profile } from './edge-cases.ts';

    async function readThrough(transport: Transport) {
      const central = new CentralManagerProxy(transport);
      const device = central.peripheral('${IDS.edgeCases}').profile(profile);
      const temperatures: (number | null)[] = await Promise.all(
        [device.temperature, device.temperature_2, device.temperature_3].map((proxy) => proxy.read()),
      );
      const manufacturer: string = await device.manufacturerName.read();
      const bytes = await Promise.all([device.proto, device.constructor_2, device.grosseCafe].map((proxy) => proxy.read()));
      // @ts-expect-error it cannot be written
      device.temperature.write;
      await central.close();
      return { temperatures, manufacturer, bytes: bytes.map(([byte]) => byte) };
    }

    const copy = new MockTransport();
    const server = new GattServer(profile, {
      temperature: { value: 1 },
      temperature_2: { value: 2 },
      temperature_3: { value: 3 },
      manufacturerName: { value: 'Copy' },
      proto: { value: Uint8Array.of(40) },
      constructor_2: { value: Uint8Array.of(50) },
      grosseCafe: { value: Uint8Array.of(80) },
    });
    copy.add(server, { id: '${IDS.edgeCases}', services: [] });
    const device = await readThrough(new NobleTransport());
    console.log(JSON.stringify({ keys: Object.keys(profile), device, copy: await readThrough(copy) }));
  `);
  expect(result).toEqual({
    keys: [
      ...[
        'temperature',
        'temperature_2',
        'temperature_3',
        'manufacturerName',
        'batteryLevel',
        'uuid_fff1',
        'uuid_fff2',
      ],
      ...[
        'processExit9Throw1TsNocheck',
        'proto',
        'constructor_2',
        'uuid_fff6',
        'uuid_fff7',
        'grosseCafe',
        'temperature_4',
      ],
      'uuid_12345678',
    ],
    device: { temperatures: [21.5, -3.25, 9], manufacturer: MALICIOUS_NAME, bytes: [4, 5, 8] },
    copy: { temperatures: [1, 2, 3], manufacturer: 'Copy', bytes: [40, 50, 80] },
  });
}, 150_000);

test('the definitions of each simulated device type-check, and can be served', async () => {
  const names = ['Lock', 'Board', 'Light', 'Strap'];
  for (const name of names) {
    cli.writeFile(
      `${name}.ts`,
      parseJsonLines((await cli.runSimulated(`inspect ${name} --ts --json`)).stdout)[0].typescript,
    );
  }
  const result = typeCheckAndRun(`
    import { GattServer } from 'blueproxy';
    ${names.map((name) => `import { profile as ${name} } from './${name}.ts';`).join('\n')}
    new GattServer(Lock, { batteryLevel: { value: 1 } });
    new GattServer(Board, { led: { value: true }, temperature: { value: -5 } });
    new GattServer(Light, { color: { value: { red: 1, green: 2, blue: 3 } } });
    new GattServer(Strap, { bodySensorLocation: { value: 'wrist' } });
    const rate: number = Strap.heartRateMeasurement.codec.decode(Uint8Array.of(0, 72)).heartRateBpm;
    console.log(rate);
  `);
  expect(result).toBe(72);
}, 150_000);
