import { once } from 'node:events';
import { type AddressInfo, connect } from 'node:net';
import { networkInterfaces } from 'node:os';
import { WebSocketServer, createWebSocketStream } from 'ws';
import { GattServer } from 'blueproxy';
import { standard } from 'blueproxy/devices';
import { ProxyHarness } from '../../../packages/transport-esphome/test/harness/index.ts';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import {
  CREDENTIALS,
  type GatewayOptions,
  GatewayProcess,
  IDS,
  Mosquitto,
  TemporaryDirectory,
  waitUntil,
} from './harness.ts';

/** Returns the `sensors` of an availability message in which only the sensors at `offlineIndices` are offline. */
const getAvailabilityWithout = (...offlineIndices) =>
  Object.fromEntries(IDS.map((id, index) => [id, !offlineIndices.includes(index)]));
const ALL_OFFLINE = getAvailabilityWithout(...IDS.keys());

jest.setTimeout(180_000);

describeWithPrograms({ mosquitto: 'mosquitto', mosquitto_passwd: 'mosquitto' }, 'the gateway', () => {
  let directory: TemporaryDirectory;
  let broker: Mosquitto;
  let gateways: GatewayProcess[];

  beforeEach(async () => {
    gateways = [];
    directory = new TemporaryDirectory();
    broker = new Mosquitto(directory);
    await broker.start();
  });
  afterEach(async () => {
    await Promise.all(gateways.map((gateway) => gateway.kill('SIGKILL')));
    await broker.stop();
    directory.remove();
    for (const { output } of gateways) expect(output).not.toContain(CREDENTIALS.password);
  });

  function startGateway(env = {}, options?: GatewayOptions) {
    const gateway = new GatewayProcess(broker.url, env, options);
    gateways.push(gateway);
    return gateway;
  }

  const getRetainedMessage = async (name) => (await broker.getRetainedMessages())[`blueproxy/${name}`];
  const expectAvailability = (online, sensors, name = 'barn') =>
    waitUntil(async () => expect(await getRetainedMessage(`${name}/availability`)).toEqual({ online, sensors }));
  async function waitForPolls(gateway, count) {
    const targetCount = (await gateway.runCommand('getPollCount')) + count;
    await waitUntil(async () => expect(await gateway.runCommand('getPollCount')).toBeGreaterThan(targetCount), 150_000);
  }

  test('publishes 20 sensors through 5 links, and recovers from failures of sensors, the broker and the adapter', async () => {
    const gateway = startGateway();
    await expectAvailability(true, getAvailabilityWithout());
    const retained = await broker.getRetainedMessages();
    for (const [index, id] of IDS.entries()) {
      const values = { temperature: index - 5.25, humidity: 40, batteryLevel: 90 };
      expect(retained[`blueproxy/barn/${id}/reading`]).toEqual({ time: expect.any(String), ...values });
    }

    // More sensors are absent than there are links, and they are the first to be polled.
    const absentIndices = [0, 1, 2, 3, 4, 5];
    for (const index of absentIndices) await gateway.runCommand('setInRange', index, false);
    await gateway.runCommand('stallReads', 6);
    await expectAvailability(true, getAvailabilityWithout(...absentIndices, 6));

    const lastReading = await getRetainedMessage(`barn/${IDS[0]}/reading`);
    await broker.stop();
    await waitUntil(() => expect(gateway.output).toContain('ECONNREFUSED'));
    await broker.start();
    await expectAvailability(true, getAvailabilityWithout(...absentIndices, 6));
    expect(await getRetainedMessage(`barn/${IDS[0]}/reading`)).toEqual(lastReading);

    await gateway.runCommand('setPowered', false);
    await expectAvailability(true, ALL_OFFLINE);
    for (const index of absentIndices) await gateway.runCommand('setInRange', index, true);
    await gateway.runCommand('setPowered', true);
    await expectAvailability(true, getAvailabilityWithout(6));
    expect((await getRetainedMessage(`barn/${IDS[0]}/reading`)).time > lastReading.time).toBe(true);
    expect(gateway.output.split(`${IDS[6]} is offline`)).toHaveLength(2);
  });

  test('SIGTERM during a poll closes every link, exits with 0 and leaves all sensors offline', async () => {
    const gateway = startGateway({ TIMEOUT_SECONDS: '1000' });
    await expectAvailability(true, getAvailabilityWithout());
    await gateway.runCommand('stallReads', 0);
    await waitUntil(async () => expect(await gateway.runCommand('getLastOperation', 0)).toBe('read'));
    expect(await gateway.kill('SIGTERM')).toBe(0);
    expect(gateway.output).toContain('Stopped with 0 links');
    expect(gateway.output).not.toContain('offline');
    await expectAvailability(false, ALL_OFFLINE);
  });

  test('a repeated SIGTERM does not interrupt the disconnects', async () => {
    const gateway = startGateway({ SENSORS: IDS[0], TIMEOUT_SECONDS: '1000' });
    await expectAvailability(true, { [IDS[0]]: true });
    await gateway.runCommand('stallReads', 0);
    await waitUntil(async () => expect(await gateway.runCommand('getLastOperation', 0)).toBe('read'));
    await gateway.runCommand('repeatNextSigterm');
    expect(await gateway.kill('SIGTERM')).toBe(0);
    expect(gateway.output).toContain('Stopped with 0 links');
  });

  test.each(['stop', 'freeze'] as const)(
    'SIGTERM between polls does not wait for the broker after a %s',
    async (brokerFailure) => {
      const gateway = startGateway({ POLL_SECONDS: '1000' });
      await expectAvailability(true, getAvailabilityWithout());
      await broker[brokerFailure]();
      expect(await gateway.kill('SIGTERM')).toBe(0);
    },
  );

  test('two gateways share a broker and a sensor, and killing one marks only its own topics offline', async () => {
    const barn = startGateway();
    startGateway({ GATEWAY_NAME: 'house', SENSORS: ' 02:00:00:00:00:00,\r\n' });
    await expectAvailability(true, getAvailabilityWithout());
    await expectAvailability(true, { [IDS[0]]: true }, 'house');
    await barn.kill('SIGKILL');
    await expectAvailability(false, ALL_OFFLINE);
    await expectAvailability(true, { [IDS[0]]: true }, 'house');
  });

  test('two gateways with the same name both log the conflict, and a restart is not a conflict', async () => {
    const killedGateway = startGateway({ SENSORS: IDS[0] });
    await expectAvailability(true, { [IDS[0]]: true });
    await killedGateway.kill('SIGKILL');
    const restartedGateway = startGateway({ SENSORS: IDS[1] });
    await expectAvailability(true, { [IDS[1]]: true });
    expect(restartedGateway.output).not.toContain('another gateway');
    for (const gateway of [restartedGateway, startGateway({ SENSORS: IDS[2] })]) {
      await waitUntil(() => expect(gateway.output).toMatch(/barn is in use by another gateway.*GATEWAY_NAME/));
    }
  });

  test('a failed read does not discard the other values, and a sensor without values is offline', async () => {
    const gateway = startGateway({ SENSORS: IDS.slice(0, 3).join() });
    await gateway.runCommand('rejectBatteryReads', 0);
    await gateway.runCommand('stallBatteryReads', 1);
    await gateway.runCommand('removeMeasurements', 2);
    for (const index of [0, 1]) {
      const reading = { time: expect.any(String), temperature: index - 5.25, humidity: 40 };
      await waitUntil(async () => expect(await getRetainedMessage(`barn/${IDS[index]}/reading`)).toEqual(reading));
      expect(gateway.output.split(`The batteryLevel of ${IDS[index]} is unreadable`)).toHaveLength(2);
    }
    await expectAvailability(true, { [IDS[0]]: true, [IDS[1]]: true, [IDS[2]]: false });
    expect(gateway.output).toContain(`${IDS[2]} is offline: The sensor has none of the characteristics`);
  });

  test.each([
    ['--env-file', '', 'utf8'],
    ['--env-file', '# The barn\r\n', 'utf8'],
    ['SETTINGS_FILE', '', 'utf8'],
    ['SETTINGS_FILE', '# The barn\r\n', 'utf16le'],
  ] as const)('%s may start with a byte order mark and %j, in %s', async (source, comment, encoding) => {
    const text = `\ufeff${comment}MQTT_PASSWORD=${CREDENTIALS.password}\r\nSENSORS="${IDS[0]}"\r\n`;
    const path = directory.writeFile('env', Buffer.from(text, encoding));
    const env = { MQTT_PASSWORD: undefined, SENSORS: undefined };
    if (source === '--env-file') startGateway(env, { nodeOptions: [`--env-file=${path}`] });
    else startGateway({ ...env, SETTINGS_FILE: path });
    await expectAvailability(true, { [IDS[0]]: true });
  });

  test('SETTINGS_FILE may have indentation and comments, and a password may contain #', async () => {
    const password = `${CREDENTIALS.password}#1`;
    await broker.stop();
    await broker.start(password);
    const text = `  # The barn\n \n\tMQTT_PASSWORD = ${password} # ours\nexport SENSORS='${IDS[0]}'\nTRANSPORT=BlueZ\nPROXIES= # none`;
    const gateway = startGateway({
      MQTT_PASSWORD: undefined,
      SENSORS: undefined,
      SETTINGS_FILE: directory.writeFile('env', text),
    });
    await waitUntil(() => expect(gateway.output).toContain('The broker is connected'));
  });

  test('publishes broadcasters without connecting, and marks them offline after the inactivity timeout', async () => {
    // The packets are the examples from the specifications of BTHome (encrypted) and Ruuvi (format 5).
    const encryptedId = '5448e68f80a5';
    const key = '231d39c1d7cc1ab1aee224cd096db932';
    const ruuviPacket = '0512fc5394c37c0004fffc040cac364200cdcbb8334c884f';
    const BROADCASTERS = `${IDS[0]}, 54:48:E6:8F:80:A5=${key},${IDS[1]},${IDS[2]}=${key}`;
    const gateway = startGateway({ SENSORS: '', BROADCASTERS, SILENCE_SECONDS: '3', POLL_SECONDS: '1000' });
    const expectReading = (id, values) =>
      waitUntil(async () => expect(await getRetainedMessage(`barn/${id}/reading`)).toEqual(values));
    await gateway.runCommand('advertiseBthome', 1, '41a47266c95f730011223378237214');
    await gateway.runCommand('advertiseRuuvi', 2, ruuviPacket);
    // These packets are not encrypted, although their sensor has a key.
    await gateway.runCommand('advertiseBthome', 3, '4002ca09');
    await gateway.runCommand('advertiseRuuvi', 3, ruuviPacket);
    await expectReading(encryptedId, { time: expect.any(String), temperatureCelsius: 25.06, humidityPercent: 50.55 });
    await expectReading(IDS[1], expect.objectContaining({ temperatureCelsius: 24.3 }));

    await gateway.runCommand('advertiseBthome', 0, '4002ca093a01');
    await expectReading(IDS[0], { time: expect.any(String), temperatureCelsius: 25.06, button: 'press' });
    await gateway.runCommand('advertiseBthome', 0, '400161');
    await expectReading(IDS[0], { time: expect.any(String), temperatureCelsius: 25.06, batteryPercent: 97 });
    await gateway.runCommand('stopAdvertising', 0);
    await waitUntil(async () =>
      expect((await getRetainedMessage('barn/availability')).sensors).toMatchObject({
        [IDS[0]]: false,
        [IDS[1]]: true,
      }),
    );
    expect(await getRetainedMessage(`barn/${IDS[2]}/reading`)).toBeUndefined();
    expect(await gateway.runCommand('countBroadcasterCalls')).toBe(0);
    expect(await gateway.kill('SIGTERM')).toBe(0);
    expect(gateway.output).not.toContain(key);
  });

  test('sensors that advertise but never connect do not block the others', async () => {
    const gateway = startGateway({ SENSORS: IDS.slice(0, 3).join(), MAX_LINKS: '2' });
    for (const index of [0, 1]) await gateway.runCommand('stallConnects', index);
    const expectConnecting = async (index) =>
      expect(await gateway.runCommand('getLastOperation', index)).toBe('connect');
    await waitUntil(() => expectConnecting(0).then(() => expectConnecting(1)));
    await waitForPolls(gateway, 1);
    expect(gateway.output).not.toContain(`${IDS[2]} is offline`);
  });

  test('polls more sensors than its proxies have slots, and logs which adapter is unavailable', async () => {
    const harness = new ProxyHarness();
    try {
      const ids = IDS.slice(0, 8);
      const createSensorServer = () =>
        new GattServer({ temperature: standard.temperature }, { temperature: { value: 21.5 } });
      for (const id of ids) harness.addDevice(createSensorServer(), {}, { id });
      const hall = await harness.addProxy({ encrypted: true });
      const attic = await harness.addProxy({ encrypted: true });
      const hallKey = hall.options.encryptionKey;
      const atticKey = attic.options.encryptionKey;
      const env = {
        SENSORS: ids.join(),
        PROXIES: `hall=127.0.0.1:${hall.options.port} ${hallKey}, attic=127.0.0.1:${attic.options.port}`,
        PROXY_KEY: atticKey,
        TRANSPORT: 'bluez',
        DBUS_SYSTEM_BUS_ADDRESS: `unix:path=${directory.writeFile('no-bus', '')}`,
        TIMEOUT_SECONDS: '10',
      };
      const gateway = startGateway(env, { program: 'main' });
      await expectAvailability(true, Object.fromEntries(ids.map((id) => [id, true])));
      await hall.kill();
      await waitUntil(() => expect(gateway.output).toContain('The adapter hall is unavailable'));
      const failureTime = new Date().toISOString();
      for (const id of ids)
        await waitUntil(async () =>
          expect((await getRetainedMessage(`barn/${id}/reading`)).time > failureTime).toBe(true),
        );
      expect(gateway.output).toMatch(/The adapter bluez is unavailable: .*no-bus/);
      expect(await gateway.kill('SIGTERM')).toBe(0);
      for (const key of [hallKey, atticKey]) expect(gateway.output).not.toContain(key);
    } finally {
      await harness.close();
    }
  });

  const hasIpv6 = Object.values(networkInterfaces()).some((addresses) =>
    addresses!.some(({ address }) => address === '::1'),
  );
  test('a WebSocket URL may have an IPv6 address', async () => {
    // If the loopback interface has no IPv6 address, its IPv4-mapped address is used.
    const host = hasIpv6 ? '::1' : '127.0.0.1';
    const urlHost = hasIpv6 ? '::1' : '::ffff:7f00:1';
    const webSocketServer = new WebSocketServer({ host, port: 0 }).on('connection', (socket) => {
      const clientStream = createWebSocketStream(socket);
      const brokerSocket = connect(Number(new URL(broker.url).port), '127.0.0.1');
      clientStream
        .on('error', () => brokerSocket.destroy())
        .pipe(brokerSocket.on('error', () => clientStream.destroy()))
        .pipe(clientStream);
    });
    try {
      await once(webSocketServer, 'listening');
      startGateway({
        SENSORS: IDS[0],
        MQTT_URL: `ws://[${urlHost}]:${(webSocketServer.address() as AddressInfo).port}/mqtt`,
      });
      await expectAvailability(true, { [IDS[0]]: true });
    } finally {
      webSocketServer.close();
    }
  });

  test('a rejected login is logged once, without the credentials, and retried', async () => {
    await broker.stop();
    await broker.start('another-password');
    const gateway = startGateway();
    await waitUntil(() => expect(gateway.output).toContain('Not authorized'));
    await waitForPolls(gateway, 300);
    expect(gateway.output.split('Not authorized')).toHaveLength(2);
    await broker.stop();
    await broker.start();
    await expectAvailability(true, getAvailabilityWithout());
    expect(gateway.output).not.toContain(CREDENTIALS.username);
  });

  test('memory use stays constant while the broker is unreachable', async () => {
    await broker.stop();
    const gateway = startGateway({ SENSORS: IDS[0], POLL_SECONDS: '0.001', CONNECT_MS: '0' });
    await waitUntil(() => expect(gateway.output).toContain('is online'));
    // After this many polls, the mock's call history has reached its maximum length.
    await waitForPolls(gateway, 2500);
    const initialHeapBytes = await gateway.runCommand('getHeapUsage');
    await waitForPolls(gateway, 3000);
    expect((await gateway.runCommand('getHeapUsage')) - initialHeapBytes).toBeLessThan(3000 * 150);
  });
});
