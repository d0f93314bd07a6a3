import { CentralManagerProxy, GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';

const defineInService = (uuid, properties, codec?) =>
  defineCharacteristic({ service: 'fff0', uuid, properties, codec });

export const testProfile = {
  level: defineInService('fff1', ['read', 'write', 'writeWithoutResponse', 'notify'], codecs.uint8),
  mode: defineInService('fff2', ['read', 'write'], codecs.uint8),
  blob: defineInService('fff3', ['read', 'write', 'writeWithoutResponse', 'notify']),
  alarm: defineInService('fff4', ['indicate'], codecs.uint16),
  rx: defineInService('fff5', ['write', 'writeWithoutResponse']),
  tx: defineInService('fff6', ['notify']),
  battery: defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['read'], codec: codecs.uint8 }),
};

export const createTestServer = (handlers = {}) =>
  new GattServer(testProfile, { level: { value: 1 }, mode: { value: 2 }, battery: { value: 87 }, ...handlers });

/** Creates a task that writes `value` to the `mode` characteristic. */
export const createWriteTask = (value) => (gatt) => gatt.characteristic(testProfile.mode).write(value);

export const encodeText = (text) => codecs.utf8.encode(text);

const openCentrals = [];

/** Enables fake timers for the file. After each test, it closes every central and asserts that no timer remains. */
export function useFakeTimers() {
  beforeEach(() => jest.useFakeTimers());
  afterEach(async () => {
    const closed = Promise.allSettled(openCentrals.splice(0).map((central) => central.close({ timeout: 1 })));
    await advanceTime(1);
    await closed;
    const timerCount = jest.getTimerCount();
    jest.useRealTimers();
    expect(timerCount).toBe(0);
  });
}

export const advanceTime = (ms = 0) => jest.advanceTimersByTimeAsync(ms);
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Creates a central that `useFakeTimers` closes after the test. */
export function createCentral(transport, options?) {
  const central = new CentralManagerProxy(transport, options);
  openCentrals.push(central);
  return central;
}

/** Formats a call that a mock device received, such as 'write fff1 07'. */
function formatRequest({ operation, uuid, bytes }) {
  return [operation, uuid?.slice(4, 8), bytes && Buffer.from(bytes).toString('hex')].filter(Boolean).join(' ');
}

function addTestDevice(transport, central, handlers, options) {
  const server = createTestServer(handlers);
  const device = transport.add(server, { name: 'Gadget', ...options });
  const peripheral = central.peripheral(device.id);
  const endpoints = { write: testProfile.rx, notify: testProfile.tx };
  /** Lists the requests of these `operations` that reached the device. Default: all operations except 'discover'. */
  const getRequests = (...operations) =>
    device.calls
      .filter(({ operation }) => (operations.length > 0 ? operations.includes(operation) : operation !== 'discover'))
      .map(formatRequest);
  const lines = peripheral.channel({ ...endpoints, framing: framings.lines });
  const raw = peripheral.channel({ ...endpoints, framing: framings.raw });
  return { server, device, peripheral, getRequests, lines, raw, ...peripheral.profile(testProfile) };
}

/**
 * Creates a central on a mock transport with one device that serves `testProfile`. The result has a proxy for each
 * characteristic, and `errors` collects the central's `error` events. `addDevice` adds another such device.
 */
export function createFixture({ central: centralOptions = {}, handlers = {}, device = {}, adapter = {} } = {}) {
  const transport = new MockTransport(adapter);
  const central = createCentral(transport, centralOptions);
  const errors = [];
  central.on('error', (error) => errors.push(error));
  const addDevice = (deviceHandlers = {}, options = {}) => addTestDevice(transport, central, deviceHandlers, options);
  const first = addDevice(handlers, device);
  return { transport, central, errors, addDevice, ...first };
}

/** Calls `onLink(link, events)` for each of the next `linkCount` links, before the core receives the link. */
export function interceptLinks(transport, linkCount, onLink) {
  const connect = transport.connect.bind(transport);
  let remainingCount = linkCount;
  transport.connect = async (id, events, ...rest) => {
    const link = await connect(id, events, ...rest);
    if (remainingCount-- > 0) onLink(link, events);
    return link;
  };
}

/** Returns an array that receives each later state of `peripheral`. */
export function recordStates(peripheral) {
  const states = [];
  peripheral.on('state', (state) => states.push(state));
  return states;
}

/** Exposes the state of a promise. `status` is 'pending', 'ok', the error's code, or 'threw' if it has no code. */
export function trackPromise(promise) {
  const state = { status: 'pending', value: undefined, error: undefined };
  promise.then(
    (value) => Object.assign(state, { status: 'ok', value }),
    (error) => Object.assign(state, { status: error.code ?? 'threw', error }),
  );
  return state;
}

/** Consumes a stream in the background. Returns the tracked state of the loop, with the `values` received so far. */
export function collectStream(stream) {
  const values = [];
  const consumeStream = async () => {
    for await (const value of stream) values.push(value);
  };
  return Object.assign(trackPromise(consumeStream()), { values });
}

export const getStatuses = (...trackedPromises) => trackedPromises.flat().map(({ status }) => status);
