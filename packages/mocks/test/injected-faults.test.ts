// Tests the conformance suite itself: each injected fault must make a specific case fail with a specific message.
import { BleError } from 'blueproxy';
import { conformanceCases, peripheralConformanceCases } from 'blueproxy/conformance';
import { MockTransport } from 'blueproxy/mocks';
import { basicCapabilities, createMockHarness, mockCapabilities } from './conformance-harness.ts';
import { getCaseResult, injectFault, overrideMembers } from './fault-injection.ts';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

const noop = async () => {};
const sleep = (delayMs) => new Promise((resolve) => setTimeout(resolve, delayMs));
const createInertSignal = () => new AbortController().signal;
const rejectAsUnsent = (error) =>
  Promise.reject(new BleError(error.code, error.message, { ...error, maybeSent: false }));
const rejectAsPlainError = (error) => Promise.reject(new Error(error.message));
const catchCode = (code, handleError) => (error) => (error.code === code ? handleError(error) : Promise.reject(error));

const patchCharacteristic = (createOverrides) => ({ characteristic: createOverrides });
const patchDescriptor = (createOverrides) => ({ descriptor: createOverrides });
const patchLink = (createOverrides) => ({ link: createOverrides });
const patchTransport = (createOverrides) => ({ transport: createOverrides });

/** A fault that replaces each notified value with the list of values that `transform` returns. */
const flatMapNotifications = (transform) =>
  patchCharacteristic((remote) => ({
    subscribe: (onValue) => remote.subscribe((bytes) => transform(bytes).forEach((value) => onValue(value))),
  }));

const deduplicateNotifications = patchCharacteristic((remote) => {
  let previousValue;
  return {
    subscribe: (onValue) =>
      remote.subscribe((bytes) => {
        if (String(bytes) === previousValue) return;
        previousValue = String(bytes);
        onValue(bytes);
      }),
  };
});

const attachListenerLate = patchCharacteristic((remote) => {
  let listener;
  return {
    async subscribe(onValue) {
      await remote.subscribe((bytes) => listener?.(bytes));
      listener = onValue;
    },
  };
});

const notifyOnRead = patchCharacteristic((remote) => {
  let listener;
  return {
    subscribe(onValue) {
      listener = onValue;
      return remote.subscribe(onValue);
    },
    async read() {
      const bytes = await remote.read();
      listener?.(bytes);
      return bytes;
    },
  };
});

const cacheDescriptorValue = patchDescriptor((descriptor) => {
  let cachedValue;
  return {
    read() {
      cachedValue ??= descriptor.read();
      return cachedValue;
    },
  };
});

const emitFirstReportOnly = patchTransport((transport) => ({
  scan(onReport, signal) {
    let hasReported = false;
    return transport.scan((report) => {
      if (hasReported) return;
      hasReported = true;
      onReport(report);
    }, signal);
  },
}));

const connectToFirstDeviceOnly = patchTransport((transport) => {
  let firstId;
  return {
    connect(id, ...args) {
      firstId ??= id;
      return transport.connect(firstId, ...args);
    },
  };
});

function createSharedQueueFault() {
  let queueTail: Promise<unknown> = Promise.resolve();
  const serialize =
    (sendRequest) =>
    (...args) => {
      const result = queueTail.then(() => sendRequest(...args));
      queueTail = result.catch(noop);
      return result;
    };
  return patchCharacteristic((remote) => ({ read: serialize(remote.read), write: serialize(remote.write) }));
}

/** Reuses a characteristic of an earlier link, by its position in the table, if `isValid` accepts the one now there. */
function createHandleCacheFault(isValid) {
  const uuidsByService = new Map();
  return {
    service: (service) => ({
      async recall(uuid) {
        const characteristics = await service.characteristics();
        if (!uuidsByService.has(service.uuid))
          uuidsByService.set(
            service.uuid,
            characteristics.map((entry) => entry.uuid),
          );
        const cached = characteristics[uuidsByService.get(service.uuid).indexOf(uuid)];
        return cached && isValid(cached, uuid) ? cached : undefined;
      },
    }),
  };
}

const removeAttCode = ({ code }) => Promise.reject(new BleError(code, ''));
const TABLE_CHANGE_CASE = 'sends no request to another attribute after a table change';

function runCaseWithFault(capabilities, caseNamePrefix, fault) {
  const harness = createMockHarness(100);
  const { run } = conformanceCases(capabilities).find(({ name }) => name.startsWith(caseNamePrefix));
  return getCaseResult(run({ ...harness, transport: injectFault(harness.transport, fault), patience: 1000 }));
}

test('the fault-injecting wrapper passes every case when no fault is injected', async () => {
  for (const { name } of conformanceCases(mockCapabilities))
    expect([name, await runCaseWithFault(mockCapabilities, name, {})]).toEqual([name, 'passed']);
});

// Each key is the prefix of a case name. Each row is a test title, a fault, and the expected failure message.
// prettier-ignore
const FAULTS_BY_CASE = {
  'implements exactly the optional members': [
    ['reports a wrong MTU', patchLink(() => ({ mtu: 23 })), /link\.mtu: expected 97, received 20/],
    ['lacks a member that it declares', patchLink(() => ({ readRssi: undefined })), /readRssi: expected/],
  ],
  'rejects a connection attempt to an undiscovered device': [
    ['rejects connect() with a plain Error', patchTransport((transport) => ({ connect: (...args) => transport.connect(...args).catch(rejectAsPlainError) })), /expected a BleError/],
  ],
  'cancels a connection attempt': [
    ['ignores the signal of connect()', patchTransport((transport) => ({ connect: (id, events) => transport.connect(id, events, createInertSignal()) })), /pre-aborted signal: expected a rejection/],
    ['checks the signal of connect() only at the start', patchTransport((transport) => ({
      connect: (id, events, signal) => signal.aborted ? transport.connect(id, events, signal) : sleep(50).then(() => transport.connect(id, events, createInertSignal())),
    })), /aborted connection attempt: expected a rejection/],
    ['leaks the link of an aborted connection attempt', patchTransport((transport) => ({
      connect: (id, events, signal) => transport.connect(id, events, createInertSignal()).then((link) => signal.aborted ? Promise.reject(new BleError('aborted', '')) : link),
    })), /the device to be discovered/],
  ],
  'reports link loss once': [
    ['never reports link loss', { events: () => ({ lost() {} }) }, /waiting for the lost event/],
    ['reports link loss twice', { events: (events) => ({ lost(error) { events.lost(error); events.lost(error); } }) }, /the codes of the lost events/],
    ['leaves a read pending after link loss', patchCharacteristic((remote) => ({ read: () => remote.read().catch(() => new Promise(() => {})) })), /pending read did not settle/],
    ['accepts a write without response on a closed link', patchCharacteristic((remote) => ({ writeWithoutResponse: (bytes) => remote.writeWithoutResponse(bytes).catch(noop) })), /without response on the closed link: expected a rejection/],
    ['accepts a subscription on a closed link', patchCharacteristic((remote) => ({ subscribe: (onValue) => remote.subscribe(onValue).catch(noop) })), /subscription on the closed link: expected a rejection/],
    ['rejects unsubscribe() with a plain Error', patchCharacteristic((remote) => ({ unsubscribe: () => remote.unsubscribe().catch(rejectAsPlainError) })), /Unsubscribing.*expected a BleError/],
    ['rejects services() with a plain Error', patchLink((link) => ({ services: (uuid) => link.services(uuid).catch(rejectAsPlainError) })), /Listing services.*expected a BleError/],
  ],
  'reports a write interrupted by link loss': [
    ['reports an interrupted write as unsent', patchCharacteristic((remote) => ({ write: (bytes) => remote.write(bytes).catch(catchCode('disconnected', rejectAsUnsent)) })), /has maybeSent: false/],
  ],
  'disconnects while a request is pending': [
    ['ignores disconnect()', patchLink(() => ({ disconnect: noop })), /pending read did not settle/],
    ['reports disconnect() as link loss', patchTransport((transport) => ({
      connect: async (id, events, signal) => overrideMembers(await transport.connect(id, events, signal), (link) => ({ disconnect: () => link.disconnect().then(() => events.lost(new BleError('disconnected', ''))) })),
    })), /the number of lost events/],
  ],
  'rejects pending requests when it is closed': [['ignores close()', patchTransport(() => ({ close: noop })), /pending read did not settle/]],
  'discovers the device': [['truncates names', { advertisement: { name: 'Conform' } }, /the name: expected/]],
  'reports manufacturer data': [
    ['omits manufacturer data', { advertisement: { manufacturerData: new Map() } }, /manufacturer data/],
    ['omits service data', { advertisement: { serviceData: new Map() } }, /service data/],
    ['leaves the company identifier in the manufacturer data', { advertisement: { manufacturerData: new Map([[0xffff, Uint8Array.of(255, 255, 1, 0, 254)]]) } }, /the manufacturer data: expected/],
  ],
  'reports every advertisement': [
    ['ignores the signal of scan()', patchTransport((transport) => ({ scan: (onReport) => transport.scan(onReport, createInertSignal()) })), /reports after the abort/],
    ['reports a device only once', emitFirstReportOnly, /three reports/],
  ],
  'lists a connected device': [['returns an empty list from known()', patchTransport(() => ({ known: async () => [] })), /the known ids/]],
  'reads a signal strength': [['reads the RSSI as unsigned', patchLink(() => ({ readRssi: async () => 206 })), /206 is an integer/]],
  'reports Service Changed': [['ignores Service Changed', { events: () => ({ servicesChanged() {} }) }, /servicesChanged/]],
  'reports an adapter restart': [['reports only the poweredOn state', patchTransport((transport) => ({ open: (onState) => transport.open((state) => state === 'poweredOn' && onState(state)) })), /the state poweredOff/]],
  'discovers services': [
    ['lists services out of order', patchLink((link) => ({ services: async (uuid) => (await link.services(uuid)).reverse() })), /in handle order/],
    ['ignores the UUID filter of services()', patchLink((link) => ({ services: () => link.services() })), /the services with an absent UUID/],
    ['returns SIG UUIDs in 16-bit form', patchCharacteristic((remote) => ({ uuid: remote.uuid.replace(/^0000(....)-.*/, '$1') })), /Discovery did not find the characteristic 0000fff7/],
    ['sorts characteristics by UUID', { service: (service) => ({ characteristics: async () => (await service.characteristics()).sort((left, right) => left.uuid.localeCompare(right.uuid)) }) }, /the characteristics of the main service/],
    ['omits a property', patchCharacteristic((remote) => ({ properties: remote.properties.filter((property) => property !== 'indicate') })), /the characteristics of the main service/],
  ],
  'writes and reads values': [
    ['truncates long values', patchCharacteristic((remote) => ({ read: async () => (await remote.read()).slice(0, 255) })), /500 bytes: expected/],
    ['ignores the byte offset of a subarray', patchCharacteristic((remote) => ({ write: (bytes) => remote.write(new Uint8Array(bytes.buffer).slice(0, bytes.length)) })), /1 bytes: expected/],
  ],
  'writes descriptors': [
    ['discards descriptor writes', patchDescriptor(() => ({ write: noop })), /the value that the device received/],
    ["caches a descriptor's value", cacheDescriptorValue, /the descriptor value: expected/],
  ],
  'rejects reads and writes that get an error response': [
    ['returns an empty value for a failed read', patchCharacteristic((remote) => ({ read: () => remote.read().catch(() => new Uint8Array()) })), /failing read: expected a rejection/],
    ['rejects read() with a plain Error', patchCharacteristic(() => ({ read: () => Promise.reject(new Error('Platform error')) })), /expected a BleError/],
    ['resolves a failed write', patchCharacteristic((remote) => ({ write: (bytes) => remote.write(bytes).catch(noop) })), /failing write: expected a rejection/],
    ['resolves a failed descriptor write', patchDescriptor((descriptor) => ({ write: (bytes) => descriptor.write(bytes).catch(noop) })), /failing descriptor write: expected a rejection/],
    ['reports every failed write as unsent', patchCharacteristic((remote) => ({ write: (bytes) => remote.write(bytes).catch(rejectAsUnsent) })), /has maybeSent: false/],
    ['omits ATT codes', patchCharacteristic((remote) => ({ read: () => remote.read().catch(({ code }) => Promise.reject(new BleError(code, ''))) })), /the ATT codes/],
  ],
  'delivers every full-size write': [
    ['drops a packet', patchCharacteristic((remote) => ({ writeWithoutResponse: async (bytes) => bytes[0] === 9 || remote.writeWithoutResponse(bytes) })), /the received packets/],
    ['truncates packets to 20 bytes', patchCharacteristic((remote) => ({ writeWithoutResponse: (bytes) => remote.writeWithoutResponse(bytes.subarray(0, 20)) })), /the received byte count/],
  ],
  'delivers notifications and indications': [
    ['duplicates notifications', flatMapNotifications((bytes) => [bytes, bytes]), /the values: expected/],
    ['drops empty notifications', flatMapNotifications((bytes) => (bytes.length > 0 ? [bytes] : [])), /equal, empty and full/],
    ['truncates notifications to 20 bytes', flatMapNotifications((bytes) => [bytes.slice(0, 20)]), /equal, empty and full/],
    ['drops a value that equals the previous one', deduplicateNotifications, /equal, empty and full/],
  ],
  'delivers values that the device sends immediately': [['attaches the listener only after subscribing', attachListenerLate, /both values/]],
  'does not deliver a read': [['delivers reads as notifications', notifyOnRead, /the notified values/]],
  'stops notifications on unsubscribe': [['ignores unsubscribe()', patchCharacteristic(() => ({ unsubscribe: noop })), /remove the subscription/]],
  'rejects a subscription': [
    ['rejects subscribe() with a plain Error', patchCharacteristic((remote) => ({ subscribe: (onValue) => remote.subscribe(onValue).catch(catchCode('refused', rejectAsPlainError)) })), /expected a BleError/],
    ['resolves a failed subscription', patchCharacteristic((remote) => ({ subscribe: (onValue) => remote.subscribe(onValue).catch(catchCode('refused', noop)) })), /expected a rejection/],
  ],
};

// prettier-ignore
const FAULTS_BY_OPTIONAL_CASE = {
  'isolates the links of two devices': [
    ['has one queue for all devices', createSharedQueueFault(), /did not settle/],
    ['connects every link to the first device', connectToFirstDeviceOnly, /the value on each device/],
  ],
  'discovers an included service': [['lists no included services', { service: () => ({ includedServices: async () => [] }) }, /the included services/]],
  [`${TABLE_CHANGE_CASE} between links, without Service Changed: swapped-characteristics`]: [
    ['reuses handles without verifying them', createHandleCacheFault(() => true), /the id of probe 1.*received \[0,1\]/],
  ],
  [`${TABLE_CHANGE_CASE} between links, without Service Changed: inserted-duplicate`]: [
    ['verifies only the UUID at a cached handle', createHandleCacheFault((cached, uuid) => cached.uuid === uuid), /the id of probe 1.*received \[5,1\]/],
  ],
  [`${TABLE_CHANGE_CASE} during a link, with Service Changed`]: [
    ['does not pass Service Changed on', { events: () => ({ servicesChanged() {} }) }, /the servicesChanged event/],
  ],
  [`${TABLE_CHANGE_CASE} during a link, with ATT error 0x12: swapped-services`]: [
    ['hides ATT error 0x12', patchCharacteristic((remote) => ({ write: (bytes) => remote.write(bytes).catch(removeAttCode) })), /the id of probe 2.*received \[0,2\]/],
  ],
  'pairs by Just Works': [
    ['ignores unpair()', patchTransport(() => ({ unpair: noop })), /isPaired: expected false/],
    ['resolves pair() without pairing', patchLink(() => ({ pair: noop })), /requires pairing/],
  ],
  'creates no bond when the numeric comparison is denied': [
    ['ignores the result of the confirm prompt', patchLink((link) => ({ pair: (agent, signal) => link.pair({ confirm: (...args) => agent.confirm(...args).then(() => true) }, signal) })), /expected a rejection/],
  ],
};

const toTestRows = (faultsByCase) =>
  Object.entries(faultsByCase).flatMap(([caseNamePrefix, rows]) =>
    rows.map(([title, fault, expectedMessage]) => [title, caseNamePrefix, fault, expectedMessage]),
  );

describe('the suite fails a transport that', () => {
  test.each(toTestRows(FAULTS_BY_CASE))('%s', async (_, caseNamePrefix, fault, expectedMessage) => {
    expect(await runCaseWithFault(basicCapabilities, caseNamePrefix, fault)).toMatch(expectedMessage);
  });

  test.each(toTestRows(FAULTS_BY_OPTIONAL_CASE))(
    '%s, if it declares the optional capability',
    async (_, caseNamePrefix, fault, expectedMessage) => {
      expect(await runCaseWithFault(mockCapabilities, caseNamePrefix, fault)).toMatch(expectedMessage);
    },
  );

  test('has a member that it does not declare', async () => {
    const capabilities = { ...basicCapabilities, rssi: false };
    expect(await runCaseWithFault(capabilities, 'implements exactly', {})).toMatch(/readRssi: expected/);
  });
});

describe('the suite fails a peripheral transport that', () => {
  const patchServedCharacteristics = (createOverrides) => (transport) => ({
    serve: (services) =>
      transport.serve(
        services.map((service) => ({
          ...service,
          characteristics: service.characteristics.map((local) => overrideMembers(local, createOverrides)),
        })),
      ),
  });

  const serveFirstTableOnly = (transport) => {
    let firstServices;
    return {
      serve(services) {
        firstServices ??= services;
        return transport.serve(firstServices);
      },
    };
  };

  // prettier-ignore
  test.each([
    ['creates a session for each request', 'creates one session', patchServedCharacteristics((local) => ({ write: (bytes, session) => local.write(bytes, { ...session }) })), /the same session/],
    ['never ends a subscription', 'stops notifications on unsubscribe', patchServedCharacteristics(() => ({ unsubscribe() {} })), /remove the subscription/],
    ['suppresses error responses', 'rejects reads and writes', patchServedCharacteristics((local) => ({ write: (...args) => local.write(...args).catch(noop) })), /expected a rejection/],
    ['omits descriptors', 'writes descriptors', patchServedCharacteristics(() => ({ descriptors: [] })), /did not find the descriptor/],
    ['omits included services', 'replaces its table', (transport) => ({ serve: (services) => transport.serve(services.map((service) => ({ ...service, includes: [] }))) }), /the included services/],
    ['keeps serving its first table', 'replaces its table', serveFirstTableOnly, /in the new table/],
    ['truncates a name that is too long', 'replaces its advertisement', (transport) => ({ startAdvertising: (advertisement) => transport.startAdvertising({ ...advertisement, name: advertisement.name.slice(0, 20) }) }), /expected a rejection/],
    ['ignores stopAdvertising()', 'replaces its advertisement', () => ({ stopAdvertising: noop }), /advertising to stop/],
    ['leaves its links open after close()', 'ends its links', (transport) => ({ close: () => transport.stopAdvertising() }), /session to end/],
  ])('%s', async (_, caseNameFragment, createOverrides, expectedMessage) => {
    const central = new MockTransport();
    const { run } = peripheralConformanceCases().find(({ name }) => name.includes(caseNameFragment));
    const transport = overrideMembers(central.peripheralTransport(), createOverrides);
    expect(await getCaseResult(run({ transport, central, patience: 1000 }))).toMatch(expectedMessage);
  });
});
