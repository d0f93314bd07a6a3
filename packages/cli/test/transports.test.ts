import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CentralManagerProxy, GattServer } from 'blueproxy';
import { standard } from 'blueproxy/devices';
import { EspHomeTransport } from 'blueproxy/esphome';
import { parseRecording } from 'blueproxy/recording';
import { type SimulatedProxy, ProxyHarness } from '../../transport-esphome/test/harness/index.ts';
import { selectProxies } from '../src/transports/proxies.ts';
import { CliHarness, matchError, parseJsonLines, matchSuccess, waitUntil } from './harness/cli-harness.ts';
import { IDS } from './harness/devices.ts';

const cli = new CliHarness('@stoprocent/noble');
const KEY = Buffer.alloc(32, 0xfb).toString('base64');
const formatAddress = ({ options }: SimulatedProxy) => `${options.host}:${options.port}`;

describe('the local adapter', () => {
  test('if neither transport works, the error has the hint for each', async () => {
    cli.setDevices([], 'no-permission');
    const { exitCode, stderr } = await cli.run('scan --json');
    const { error } = parseJsonLines(stderr).at(-1);
    expect([exitCode, error.code]).toEqual([7, 'permission-denied']);
    expect(error.message).toMatch(/setcap.*BlueZ.*no-bus/);
  });

  test('--transport disables the fallback', async () => {
    cli.setDevices(['duplicateName']);
    const commands = ['scan --transport BlueZ', 'scan --transport hci0', 'doctor --transport bluez'];
    const [bluez, invalid, { exitCode, stdout }] = await Promise.all(commands.map((command) => cli.run(command)));
    expect([bluez, invalid]).toEqual([matchError(7, 'no-bus'), matchError(2, 'noble or bluez')]);
    expect([exitCode, stdout]).toEqual([7, expect.stringMatching(/^skipped +noble.*^failed +bluez +.*no-bus/ms)]);
  });

  test('doctor reports a BlueZ failure as a warning if noble works', async () => {
    cli.setDevices(['duplicateName']);
    const { exitCode, stdout } = await cli.run('doctor');
    expect([exitCode, stdout]).toEqual([0, expect.stringMatching(/^ok +scan.*^warning +bluez/ms)]);
  });
});

describe('proxies', () => {
  let harness: ProxyHarness;
  const createStrapServer = () => new GattServer({ level: standard.batteryLevel }, { level: { value: 64 } });
  beforeEach(() => {
    harness = new ProxyHarness();
  });
  afterEach(() => harness.close());

  test('scan shows which adapter receives each device, including the local one', async () => {
    const [near, far] = [
      harness.addDevice(createStrapServer(), { name: 'Near' }),
      harness.addDevice(createStrapServer(), { name: 'Far' }),
    ];
    const [hall, attic] = [await harness.addProxy({ encrypted: KEY }), await harness.addProxy({ firmware: 'old' })];
    hall.setRssi(far, null);
    attic.setRssi(near, null);
    cli.setDevices(['duplicateName']);
    const text = `\ufeff# Proxies\r\n\r\nhall=${formatAddress(hall)}\t"${KEY}"  # new\r\nattic=${formatAddress(attic)},\r\n`;
    const file = cli.writeFile('proxies', Buffer.from(text, 'utf16le'));
    const running = cli.start(`scan --duration forever --transport noble --proxies-file ${file}`);
    await waitUntil(
      () => running.stdout.split('\n').length > 3,
      () => running.stdout + running.stderr,
    );
    expect(running.stdout.trimEnd().split('\n').toSorted()).toEqual([
      `${IDS.duplicateName}\t-55\tSame\t\tnoble`,
      `${near.id}\t-60\tNear\t\thall`,
      `${far.id}\t-60\tFar\t\tattic`,
    ]);
  });

  test('a read uses the proxy that works, and --proxy selects from the list', async () => {
    const { id } = harness.addDevice(createStrapServer());
    const [hall, attic] = [await harness.addProxy({ encrypted: KEY }), await harness.addProxy({ encrypted: true })];
    const env = {
      BLUEPROXY_PROXIES: `hall=${formatAddress(hall)}, attic=${formatAddress(attic)}`,
      BLUEPROXY_PROXY_KEY: KEY,
    };
    const { exitCode, stdout, stderr } = await cli.run(`read ${id} 2a19 --verbose`, { env });
    expect([exitCode, stdout, stderr]).toEqual([
      0,
      '40\n',
      expect.stringMatching(/^attic: The encryption key is wrong/m),
    ]);
    expect(stderr).not.toContain(KEY);
    expect(await cli.run(`read ${id} 2a19 --proxy hall`, { env })).toEqual(matchSuccess('40\n'));
    expect(await cli.run(`read ${id} 2a19 --proxy attic`, { env })).toEqual(matchError(7, 'key is wrong'));
  });

  test('the next command uses the bond that pair created', async () => {
    const { id } = harness.addDevice(
      new GattServer({ level: standard.batteryLevel }, { level: { value: 64, security: 'encrypted' } }),
    );
    const proxy = `--proxy ${formatAddress(await harness.addProxy())}`;
    expect((await cli.run(`pair ${id} ${proxy}`)).exitCode).toBe(0);
    expect(await cli.run(`read ${id} 2a19 ${proxy}`)).toEqual(matchSuccess('40\n'));
  });

  test('a notice names a proxy that never responds', async () => {
    const hall = await harness.addProxy();
    hall.freeze();
    const { exitCode, stderr } = await cli.run(`scan --timeout 0.4 --proxy hall=${formatAddress(hall)}`);
    expect([exitCode, stderr]).toEqual([7, expect.stringMatching(/^hall: No response yet\nerror: /)]);
  });

  test("the hint for a missing key names the CLI's variable", async () => {
    const { exitCode, stderr } = await cli.run(
      `scan --proxy hall=${formatAddress(await harness.addProxy({ encrypted: true }))}`,
    );
    expect([exitCode, stderr]).toEqual([
      7,
      expect.stringMatching(/^error: hall: An encryption key .* BLUEPROXY_PROXY_KEY/m),
    ]);
  });

  test('a proxy on which another client has a link is used only with --take-over, which the hint names', async () => {
    const [owned, other] = [harness.addDevice(createStrapServer()), harness.addDevice(createStrapServer())];
    const hall = await harness.addProxy();
    await using ownerCentral = new CentralManagerProxy(new EspHomeTransport(hall.options));
    await ownerCentral.peripheral(owned.id).connect();
    const command = `read ${other.id} 2a19 --proxy hall=${formatAddress(hall)}`;
    expect(await cli.run(command)).toEqual(matchError(7, 'or use --take-over'));
    expect(await cli.run(`${command} --take-over`)).toEqual(matchSuccess('40\n'));
  });

  test('doctor prints no results if Ctrl-C interrupts a check', async () => {
    const running = cli.start(`doctor --verbose --proxy ${formatAddress(await harness.addProxy())}`);
    await waitUntil(() => running.stderr.includes('scan starts'));
    running.child.kill('SIGINT');
    expect(await running.result).toMatchObject({ exitCode: 130, stdout: '' });
  });

  test('doctor checks each proxy', async () => {
    harness.addDevice(createStrapServer());
    const proxies = {
      good: await harness.addProxy(),
      passive: await harness.addProxy({ active: false }),
      locked: await harness.addProxy({ encrypted: true }),
      dead: await harness.addProxy(),
    };
    await proxies.dead.kill();
    const list = Object.entries(proxies).map(([name, proxy]) => `${name}=${formatAddress(proxy)}`);
    const { exitCode, stdout } = await cli.run(`doctor --json --record scan.json --proxy ${list}`);
    expect(parseRecording(readFileSync(join(cli.directory, 'scan.json'), 'utf8')).devices).toHaveLength(1);
    const matchCheck = (name: string, status: string, messagePart: RegExp) => ({
      name,
      status,
      message: expect.stringMatching(messagePart),
    });
    expect([exitCode, ...parseJsonLines(stdout)[0].checks.slice(1, -1)]).toEqual([
      7,
      matchCheck('proxy good', 'ok', /3 of 3 slots free; found 1 device/),
      matchCheck('proxy passive', 'warning', /only scans/),
      matchCheck('proxy locked', 'failed', /key is needed/),
      matchCheck('proxy dead', 'failed', /Cannot reach|ECONNRESET/),
    ]);
  });
});

describe('a list of proxies', () => {
  // These tests make no connection, because the transports are never opened.
  const originalEnv = process.env;
  afterEach(() => {
    process.env = originalEnv;
  });
  const selectFromList = (BLUEPROXY_PROXIES: string, proxy?: string[]) => {
    process.env = { BLUEPROXY_PROXIES };
    return selectProxies({ proxy });
  };

  test('may have names, ports and IPv6 addresses', async () => {
    const proxies = await selectFromList(` küche=a.invalid:6054 ${KEY};::1\r\n[::1]:7,`);
    expect(proxies.map(({ name }) => name)).toEqual(['küche', '::1', '[::1]:7']);
  });

  test.each([
    [`a.invalid,${KEY}`, undefined, 'Entry 2 of BLUEPROXY_PROXIES is not'],
    [`a.invalid=${KEY}`, undefined, 'a space before any key'],
    [`a.invalid ${KEY.slice(3)}`, undefined, 'has a key that is not the 44 characters'],
    ['http://a.invalid', undefined, 'is not [name=]host[:port]'],
    ['a.invalid:99999', undefined, 'port must be'],
    ['a.invalid,b=A.invalid:6053', undefined, 'duplicate name or host'],
    ['', [`a.invalid ${KEY}`], 'other users can see arguments'],
    ['', [''], '--proxy is empty'],
  ])('that is invalid is rejected without being quoted (%#)', async (list, proxy, messagePart) => {
    const { message } = await selectFromList(list, proxy).then(
      () => new Error('The list was accepted'),
      (error) => error,
    );
    expect(message).toContain(messagePart);
    expect(message).not.toContain(KEY.slice(3, 20));
  });
});
