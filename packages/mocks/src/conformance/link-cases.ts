import { ignore, packetLimit, startTimer } from 'blueproxy/transport';
import type { Link } from 'blueproxy';
import { SETTLE_TIME_MS, assertEqual, sleep } from './assertions.ts';
import {
  collectFirstBytes,
  findCharacteristic,
  findDescriptor,
  getDeviceSession,
  readDeviceStatus,
  readValue,
  sendCommand,
} from './device-client.ts';
import { COMMAND, WRITABLE_DESCRIPTOR, WRITE_RECEIVED_MARKER, profile } from './profile.ts';
import type { Requirement, TestContext } from './test-context.ts';
import type { Capabilities } from './types.ts';

/**
 * Discovers attributes while `link` is open. Returns a function to call after it has ended, which asserts that no
 * operation on those attributes hangs, and that none which needs the device succeeds.
 */
async function createClosedLinkAssertion(context: TestContext, link: Link): Promise<() => Promise<void>> {
  const stored = await findCharacteristic(link, profile.stored);
  const packetLog = await findCharacteristic(link, profile.packetLog);
  const notifying = await findCharacteristic(link, profile.notifyingOnSubscribe);
  const descriptor = await findDescriptor(stored, WRITABLE_DESCRIPTOR);
  const [service] = await link.services(profile.stored.service);
  const operationsThatMustFail: Record<string, () => Promise<unknown>> = {
    'A read': () => stored.read(),
    'A write': () => stored.write(Uint8Array.of(1)),
    'A write without response': () => packetLog.writeWithoutResponse(Uint8Array.of(1)),
    'A subscription': () => notifying.subscribe(ignore),
    'A descriptor read': () => descriptor.read(),
    'A descriptor write': () => descriptor.write(Uint8Array.of(1)),
  };
  // These may succeed, because they can be served from a cache or are no-ops.
  const operationsThatMayFail: Record<string, () => Promise<unknown>> = {
    Unsubscribing: () => notifying.unsubscribe(),
    'Listing services': () => link.services(),
    'Listing characteristics': () => service!.characteristics(),
    'Listing descriptors': () => stored.descriptors(),
    Flushing: async () => link.flush?.(),
    'Reading the RSSI': async () => link.readRssi?.(),
  };
  return async () => {
    for (const [label, runOperation] of Object.entries(operationsThatMustFail))
      await context.assertRejects(`${label} on the closed link`, runOperation(), 'disconnected');
    for (const [label, runOperation] of Object.entries(operationsThatMayFail))
      await context.assertSettles(`${label} on the closed link`, runOperation(), 'disconnected');
  };
}

/** The requirements for connecting, link loss, disconnecting and closing. */
export function getLinkRequirements(capabilities: Capabilities): Requirement[] {
  return [
    [
      'implements exactly the optional members that it claims',
      async (context) => {
        const { scan, choose, known } = context.transport;
        const link = await context.connect();
        assertEqual(
          'the presence of scan, choose, known, mtu and readRssi',
          [scan, choose, known, link.mtu, link.readRssi].map((member) => member !== undefined),
          [capabilities.scan, capabilities.choose, capabilities.known, capabilities.mtu, capabilities.rssi],
        );
        const { mtu } = await readDeviceStatus(link);
        if (capabilities.mtu) assertEqual('the payload limit of link.mtu', packetLimit(link.mtu!), packetLimit(mtu));
      },
    ],
    [
      'rejects a connection attempt to an undiscovered device, at the latest when it is aborted',
      async (context) => {
        const attempt = new AbortController();
        const linkPromise = context.connectById('0a0b0c0d0e0f', attempt.signal);
        await Promise.all([
          context.assertRejects('The connection attempt', linkPromise),
          sleep(SETTLE_TIME_MS).then(() => attempt.abort()),
        ]);
        assertEqual('the number of lost events', context.linkLosses.length, 0);
      },
    ],
    [
      'cancels a connection attempt when its signal aborts, and connects afterwards',
      async (context) => {
        const { id } = await context.discoverDevice();
        const attempt = new AbortController();
        const linkPromise = context.connectById(id, attempt.signal);
        attempt.abort();
        let hasTimerFired = false;
        startTimer(0, () => {
          hasTimerFired = true;
        });
        const error = await context.assertSettles('The aborted connection attempt', linkPromise);
        // A transport that connects instantly, such as a mock, may have had its link before the signal aborted.
        if (!error) {
          if (hasTimerFired) throw new Error('The aborted connection attempt: expected a rejection, received a link');
          await (await linkPromise).disconnect();
        }
        await context.assertRejects('An attempt with a pre-aborted signal', context.connectById(id, attempt.signal));
        // A device that is still connected does not advertise.
        if (capabilities.scan) await context.discoverDevice();
        assertEqual('a read on a new link', await readValue(await context.connect(), profile.stored), [42]);
        assertEqual('the number of lost events', context.linkLosses.length, 0);
      },
    ],
    [
      'reports link loss once, rejects pending and later requests, and reconnects',
      async (context) => {
        const link = await context.connect();
        const assertLinkIsClosed = await createClosedLinkAssertion(context, link);
        const unresponsive = await findCharacteristic(link, profile.unresponsive);
        await Promise.all([
          context.assertRejects('The pending read', unresponsive.read(), 'disconnected'),
          sleep(SETTLE_TIME_MS).then(() => context.harness.dropLink()),
        ]);
        await context.waitUntil('the lost event', () => context.linkLosses.length > 0);
        await assertLinkIsClosed();
        await link.disconnect();
        const newLink = await context.connect();
        assertEqual('a read on the new link', await readValue(newLink, profile.stored), [42]);
        await assertLinkIsClosed();
        await link.disconnect();
        const value = await readValue(newLink, profile.stored);
        assertEqual('a read on the new link after disconnecting the old link', value, [42]);
        const lossCodes = context.linkLosses.map((error) => error.code);
        assertEqual('the codes of the lost events', lossCodes, ['disconnected']);
      },
    ],
    [
      'reports a write interrupted by link loss as possibly sent, and removes the listeners of the lost link',
      async (context) => {
        const link = await context.connect();
        const oldLinkValues = await collectFirstBytes(await findCharacteristic(link, profile.notifying));
        const write = (await findCharacteristic(link, profile.unresponsive)).write(Uint8Array.of(1));
        const [error] = await Promise.all([
          context.assertRejects('The pending write', write, 'disconnected'),
          context
            .waitUntil('the device to receive the write', () => oldLinkValues.includes(WRITE_RECEIVED_MARKER))
            .then(() => context.harness.dropLink()),
        ]);
        assertEqual('whether the interrupted write has maybeSent: false', error.maybeSent === false, false);
        await context.waitUntil('the lost event', () => context.linkLosses.length > 0);
        const newLink = await context.connect();
        const newLinkValues = await collectFirstBytes(await findCharacteristic(newLink, profile.notifying));
        await sendCommand(newLink, COMMAND.notify, 2);
        await context.waitUntil('two notifications', () => newLinkValues.length >= 2);
        assertEqual('the values of each listener', [oldLinkValues, newLinkValues], [[WRITE_RECEIVED_MARKER], [0, 1]]);
        await context.harness.dropLink();
        await context.waitUntil('the lost event of an idle link', () => context.linkLosses.length > 1);
      },
    ],
    [
      'disconnects while a request is pending, and does not report link loss',
      async (context) => {
        const link = await context.connect();
        const assertLinkIsClosed = await createClosedLinkAssertion(context, link);
        const unresponsive = await findCharacteristic(link, profile.unresponsive);
        await Promise.all([
          context.assertRejects('The pending read', unresponsive.read(), 'disconnected'),
          sleep(SETTLE_TIME_MS).then(() => link.disconnect()),
        ]);
        await assertLinkIsClosed();
        await link.disconnect();
        // A device that is still connected does not advertise.
        if (capabilities.scan) await context.discoverDevice();
        await sleep(SETTLE_TIME_MS);
        assertEqual('the number of lost events', context.linkLosses.length, 0);
      },
    ],
    [
      'rejects pending requests when it is closed',
      async (context) => {
        const link = await context.connect();
        const session = await getDeviceSession(link);
        const stored = await findCharacteristic(link, profile.stored);
        const unresponsive = await findCharacteristic(link, profile.unresponsive);
        await Promise.all([
          context.assertRejects('The pending read', unresponsive.read()),
          sleep(SETTLE_TIME_MS).then(() => context.close()),
        ]);
        await context.assertRejects('A read after close()', stored.read());
        if (session) await context.waitUntil("the device's session to end", () => session.signal.aborted);
      },
    ],
  ];
}
