// Tests the other entry points that an app may import. They are loaded lazily, so that the first case can list the
// globals before they are loaded.
import { assertEqual, sleep, waitUntil } from './assertions.js';

function listGlobalProperties() {
  const objects = [
    globalThis,
    Symbol,
    Promise,
    Object,
    Array.prototype,
    AbortController.prototype,
    AbortSignal.prototype,
  ];
  return objects.map((object) => Object.getOwnPropertyNames(object).sort());
}

function createFixture() {
  const { CentralManagerProxy } = require('blueproxy');
  const { SensorBoardServer, TemperatureProxy } = require('blueproxy/devices');
  const { MockTransport } = require('blueproxy/mocks');
  const mock = new MockTransport();
  const board = new SensorBoardServer();
  const { id } = mock.add(board);
  return {
    mock,
    board,
    id,
    ...TemperatureProxy.profile,
    createCentral: (transport) => new CentralManagerProxy(transport),
  };
}

export const cases = {
  async 'adds no global or prototype property'() {
    require('react');
    // React Native defines the global `event` when it first calls an event listener.
    const controller = new AbortController();
    controller.signal.addEventListener('abort', () => {});
    controller.abort();
    const originalProperties = listGlobalProperties();
    require('blueproxy/conformance');
    require('blueproxy/dfu');
    require('blueproxy/pool');
    require('blueproxy/react');
    require('blueproxy/react-native');
    require('blueproxy/recording');
    const { mock, id, temperature, createCentral } = createFixture();
    const central = createCentral(mock);
    await central.peripheral(id).characteristic(temperature).notifications();
    await central.close();
    assertEqual(listGlobalProperties(), originalProperties);
  },
  async 'renders a scan and a live value with the hooks'() {
    const { createElement } = require('react');
    const { useCharacteristic, useScan } = require('blueproxy/react');
    const { mock, board, temperature, createCentral } = createFixture();
    const central = createCentral(mock);
    const filter = {};
    function Reading() {
      const [firstResult] = useScan(central, filter).results;
      return `${useCharacteristic(firstResult?.peripheral, temperature).value} °C`;
    }
    const screen = require('react-test-renderer').create(createElement(Reading));
    await waitUntil(() => screen.toJSON() === '21 °C');
    board.temperature = -3;
    await waitUntil(() => screen.toJSON() === '-3 °C');
    screen.unmount();
    await sleep(100);
    await central.close();
  },
  async 'updates firmware'() {
    const { SmpServer, mcubootImage, updateFirmware } = require('blueproxy/dfu');
    const { mock, createCentral } = createFixture();
    const server = new SmpServer({ onRestart: () => device.reboot({ downFor: 500 }) });
    const device = mock.add(server, { mtu: 247 });
    const central = createCentral(mock);
    const image = mcubootImage.format({ version: '1.1.0', body: new Uint8Array(5000) });
    await updateFirmware(central.peripheral(device.id), image);
    assertEqual(server.running.version, '1.1.0');
    await central.close();
  },
  async 'reads through a pool'() {
    const { PoolTransport } = require('blueproxy/pool');
    const { mock, id, temperature, createCentral } = createFixture();
    const central = createCentral(new PoolTransport({ only: mock }));
    assertEqual(await central.peripheral(id).characteristic(temperature).read(), 21);
    await central.close();
  },
  async 'records a read, and replays it'() {
    const { MockTransport } = require('blueproxy/mocks');
    const { RecordingTransport, formatRecording, parseRecording, replay } = require('blueproxy/recording');
    const { mock, id, temperature, createCentral } = createFixture();
    const recorder = new RecordingTransport(mock);
    const replayTransport = new MockTransport();
    for (const transport of [recorder, replayTransport]) {
      if (transport === replayTransport) replay(replayTransport, parseRecording(formatRecording(recorder.recording())));
      const central = createCentral(transport);
      assertEqual(await central.peripheral(id).characteristic(temperature).read(), 21);
      await central.close();
    }
  },
};
