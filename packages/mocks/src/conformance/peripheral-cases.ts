import { checkAdvertisement, packetLimit, servicesOf } from 'blueproxy/transport';
import type { AdapterState, GattServer, PeripheralTransport } from 'blueproxy';
import { SETTLE_TIME_MS, assertEqual, sleep } from './assertions.ts';
import { getAttributeRequirements } from './attribute-cases.ts';
import {
  collectFirstBytes,
  findCharacteristic,
  getDeviceSession,
  readDeviceStatus,
  readValue,
} from './device-client.ts';
import { conformanceServer } from './device.ts';
import { getDiscoveryRequirements } from './discovery-cases.ts';
import { getNotificationRequirements } from './notification-cases.ts';
import { MAIN_SERVICE, conformanceAdvertisement, included, profile } from './profile.ts';
import { advertisingDataRequirement } from './scan-cases.ts';
import { type Requirement, TestContext, isConformanceDevice } from './test-context.ts';
import type { PeripheralConformanceHarness } from './types.ts';

/** The state of one peripheral-role case. `peripheral` is under test, and the inherited `transport` is the central. */
export class PeripheralTestContext extends TestContext {
  readonly peripheral: PeripheralTransport;
  #peripheralClosePromise?: Promise<void>;

  constructor({ transport, central, patience }: PeripheralConformanceHarness) {
    super({ transport: central, patience, dropLink() {} });
    this.peripheral = transport;
  }

  override async open(): Promise<void> {
    let peripheralState: AdapterState | undefined;
    await this.peripheral.open((state) => {
      peripheralState = state;
    });
    await this.waitUntil("the peripheral's state poweredOn", () => peripheralState === 'poweredOn');
    await this.serve(conformanceServer());
    await this.peripheral.startAdvertising(checkAdvertisement(conformanceAdvertisement));
    await super.open();
  }

  override close(): Promise<void> {
    return super.close().finally(() => this.closePeripheral());
  }

  closePeripheral(): Promise<void> {
    this.#peripheralClosePromise ??= this.peripheral.close();
    return this.#peripheralClosePromise;
  }

  serve(server: GattServer): Promise<void> {
    return this.peripheral.serve(servicesOf(server));
  }

  /** Waits for an interval without advertising reports, because reports that were in flight may still arrive. */
  async waitForAdvertisingToStop(): Promise<void> {
    const scanController = new AbortController();
    let reportCount = 0;
    try {
      await this.transport.scan!((report) => {
        if (isConformanceDevice(report)) reportCount++;
      }, scanController.signal);
      await this.waitUntil('advertising to stop', async () => {
        const previousCount = reportCount;
        await sleep(SETTLE_TIME_MS);
        return reportCount === previousCount;
      });
    } finally {
      scanController.abort();
    }
  }
}

const CENTRAL_CAPABILITIES = { attCodes: true, repeatedCharacteristics: true, repeatedServices: true };

/** The central-role requirements that also exercise the peripheral, followed by those specific to the peripheral role. */
export function getPeripheralRequirements(): Requirement<PeripheralTestContext>[] {
  const centralRequirements = [
    advertisingDataRequirement,
    ...getDiscoveryRequirements(CENTRAL_CAPABILITIES),
    ...getAttributeRequirements(CENTRAL_CAPABILITIES),
    ...getNotificationRequirements(),
  ];
  return [
    ...centralRequirements.map(([name, runTest]): Requirement => [`serves a central that ${name}`, runTest]),
    [
      'creates one session per connection, ends it with the link, and resumes advertising',
      async (context) => {
        const link = await context.connect();
        const session = (await getDeviceSession(link))!;
        await collectFirstBytes(await findCharacteristic(link, profile.notifying));
        assertEqual('whether a later request has the same session', (await getDeviceSession(link)) === session, true);
        assertEqual('the payload limit of session.mtu', packetLimit(session.mtu), packetLimit(link.mtu!));
        assertEqual('session.security on an unencrypted link', session.security ?? null, null);
        assertEqual('session.signal.aborted while connected', session.signal.aborted, false);
        await link.disconnect();
        await context.waitUntil('the session to end', () => session.signal.aborted);

        await context.discoverDevice();
        const newLink = await context.connect();
        const newSession = (await getDeviceSession(newLink))!;
        assertEqual(
          'whether the new session is the old one, and whether it has ended',
          [newSession === session, newSession.signal.aborted],
          [false, false],
        );
        assertEqual('the subscriber count after reconnecting', (await readDeviceStatus(newLink)).subscriberCount, 0);
        if (!newSession.disconnect) return;
        newSession.disconnect();
        await context.waitUntil(
          'session.disconnect() to end the link',
          () => newSession.signal.aborted && context.linkLosses.length > 0,
        );
      },
    ],
    [
      'replaces its advertisement, rejects one that is too long, and stops advertising',
      async (context) => {
        const advertiseName = (name: string): Promise<void> =>
          context.peripheral.startAdvertising(checkAdvertisement({ name, services: [MAIN_SERVICE] }));
        await advertiseName('Renamed');
        await context.scanForReport('the new name', (report) => report.advertisement.name === 'Renamed');
        await context.assertRejects('Advertising a name of 2000 bytes', advertiseName('x'.repeat(2000)), 'too-long');
        await context.peripheral.stopAdvertising();
        await context.waitForAdvertisingToStop();
      },
    ],
    [
      'replaces its table, and either serves included services or reports them as unsupported',
      async (context) => {
        const fullServer = conformanceServer({ includedServices: true });
        const unsupportedError = await context.assertSettles(
          'Serving an included service',
          context.serve(fullServer),
          'unsupported',
        );
        const server = unsupportedError ? conformanceServer() : fullServer;
        if (unsupportedError) await context.serve(server);
        await server.update('stored', Uint8Array.of(43));
        const link = await context.connect();
        const services = await link.services(MAIN_SERVICE);
        assertEqual('the number of instances of the main service', services.length, 1);
        assertEqual('a read in the new table', await readValue(link, profile.stored), [43]);
        const includedUuids = (await services[0]!.includedServices?.())?.map(({ uuid }) => uuid);
        const expectedUuids = unsupportedError ? [] : [included.service];
        if (includedUuids) assertEqual('the included services', includedUuids, expectedUuids);
      },
    ],
    [
      'ends its links and stops advertising when it is closed',
      async (context) => {
        const session = (await getDeviceSession(await context.connect()))!;
        await context.closePeripheral();
        await context.waitUntil(
          'the link and its session to end',
          () => session.signal.aborted && context.linkLosses.length > 0,
        );
        await context.waitForAdvertisingToStop();
      },
    ],
  ];
}
