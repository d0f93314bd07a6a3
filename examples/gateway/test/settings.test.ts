// Invalid settings. The gateway exits before it connects to the broker, so these tests need no Mosquitto.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { CREDENTIALS, type GatewayOptions, GatewayProcess, IDS, TemporaryDirectory } from './harness.ts';

const fakeBroker = createServer((socket) => socket.destroy());
let directory: TemporaryDirectory;
let gateway: GatewayProcess;

beforeAll(async () => {
  directory = new TemporaryDirectory();
  await once(fakeBroker.listen(0, '127.0.0.1'), 'listening');
});
afterEach(async () => {
  await gateway.kill('SIGKILL');
  expect(gateway.output).not.toContain(CREDENTIALS.password);
});
afterAll(async () => {
  directory.remove();
  await once(fakeBroker.close(), 'close');
});

function startGateway(env, options?: GatewayOptions) {
  const { port } = fakeBroker.address() as AddressInfo;
  gateway = new GatewayProcess(`mqtt://127.0.0.1:${port}`, env, options);
}

test.each([CREDENTIALS.password, `MQTT_PASSWORD="${CREDENTIALS.password}`])(
  'reports the number of an invalid line in SETTINGS_FILE (%#)',
  async (line) => {
    startGateway({ SETTINGS_FILE: directory.writeFile('env', `# The barn\n${line}\n`) });
    expect([await gateway.exited, gateway.output]).toEqual([2, expect.stringContaining('line 2 is not')]);
  },
);

test('rejects a setting that SETTINGS_FILE has twice', async () => {
  startGateway({ SETTINGS_FILE: directory.writeFile('env', `SENSORS=${IDS[0]}\nSENSORS=${IDS[1]}\n`) });
  expect([await gateway.exited, gateway.output]).toEqual([
    2,
    expect.stringMatching(/^Set SENSORS .*line 2.*ambiguous/),
  ]);
});

test('warns once about each unknown name in SETTINGS_FILE, and does not print a misplaced key', async () => {
  const key = Buffer.alloc(32, 0x41).toString('base64');
  startGateway({ GATEWAY_NAME: '', SETTINGS_FILE: directory.writeFile('env', `POLL_SECOND=5\n${key}\n`) });
  await gateway.exited;
  expect(gateway.output.split('\n').slice(0, 3)).toEqual([
    expect.stringMatching(/POLL_SECOND on line 1 .* POLL_SECONDS\?$/),
    expect.stringContaining('unknown setting on line 2'),
    expect.stringContaining('Set GATEWAY_NAME'),
  ]);
});

test.each(['[:::]', '127.0.0.1:65536'])('reports the proxy address %s as an invalid setting', async (PROXIES) => {
  startGateway({ PROXIES }, { program: 'main' });
  expect([await gateway.exited, gateway.output]).toEqual([2, expect.stringMatching(/^Set PROXIES to .*\n$/)]);
});

test.each([
  ['GATEWAY_NAME', ''],
  ['GATEWAY_NAME', 'barn/#'],
  ['SENSORS', ','],
  ['SENSORS', 'a,+'],
  ['SENSORS', `${IDS[0]},kitchen`],
  ['SENSORS', '02:00:00:00:00'],
  ['SENSORS', '02 00 00 00 00 00'],
  ['MQTT_USERNAME', ''],
  ['MQTT_URL', 'mqtt://127.0.0.1:99999'],
  ['MQTT_URL', `mqtt://${CREDENTIALS.username}:${CREDENTIALS.password}@127.0.0.1:port`],
  ['MQTT_URL', 'mqtt://127.0.0.1:port'],
  ['POLL_SECONDS', '0'],
  ['MAX_LINKS', 'five'],
  ['SETTINGS_FILE', __dirname],
  ['TRANSPORT', 'hci0'],
  ['TAKE_OVER', 'maybe'],
  ['BROADCASTERS', IDS[0]],
  ['BROADCASTERS', 'aabbccddeeff=0011'],
  ['PROXIES', `127.0.0.1,${'A'.repeat(43)}`],
  ['PROXIES', '127.0.0.1,hall=127.0.0.1:6053'],
  ['PROXY_KEY', CREDENTIALS.password],
])('exits with code 2 and one sentence for an invalid %s', async (name, value) => {
  startGateway({ [name]: value });
  expect(await gateway.exited).toBe(2);
  expect(gateway.output).toMatch(new RegExp(`^Set ${name} to [^\\n]+\\.\\n$`));
});

test('rejects a password in SETTINGS_FILE that is not valid UTF-8, and accepts such a comment', async () => {
  const contents = Buffer.from(`# K\xfcche\nMQTT_PASSWORD=${CREDENTIALS.password}\xe4\n`, 'latin1');
  startGateway({ MQTT_PASSWORD: undefined, SETTINGS_FILE: directory.writeFile('env', contents) });
  expect([await gateway.exited, gateway.output]).toEqual([2, expect.stringMatching(/^Set MQTT_PASSWORD to .*UTF-8/)]);
});
