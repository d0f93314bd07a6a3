import type { Link } from 'blueproxy';
import { assertEqual } from './assertions.ts';
import { collectFirstBytes, findCharacteristic, readValue, sendCommand } from './device-client.ts';
import { COMMAND, profile } from './profile.ts';
import { assertValidRssi } from './scan-cases.ts';
import { type Requirement, selectApplicable } from './test-context.ts';
import type { Capabilities } from './types.ts';

/** The requirements for link features that only some platforms have. */
export function getPlatformRequirements(capabilities: Capabilities): Requirement[] {
  return selectApplicable(
    [
      capabilities.rssi,
      'reads a signal strength in the valid RSSI range',
      async (context) => assertValidRssi(await (await context.connect()).readRssi!()),
    ],
    [
      capabilities.servicesChanged,
      'reports Service Changed, and discovers the new table',
      async (context) => {
        const link = await context.connect();
        await readValue(link, profile.stored);
        await link.watchServices?.();
        await context.harness.signalServicesChanged!();
        await context.waitUntil('the servicesChanged event', () => context.serviceChangeCount > 0);
        assertEqual('a read in the new table', await readValue(link, profile.stored), [42]);
      },
    ],
    [
      capabilities.powerState,
      'reports an adapter restart and the resulting link loss, and reconnects afterwards',
      async (context) => {
        const stored = await findCharacteristic(await context.connect(), profile.stored);
        await context.harness.setPowered!(false);
        await context.waitForState('poweredOff');
        await context.waitUntil('the lost event', () => context.linkLosses.length > 0);
        await context.assertRejects('A read on the closed link', stored.read());
        await context.harness.setPowered!(true);
        await context.waitForState('poweredOn');
        await context.discoverDevice();
        assertEqual('a read on the new link', await readValue(await context.connect(), profile.stored), [42]);
        assertEqual('the number of lost events', context.linkLosses.length, 1);
      },
    ],
    [
      capabilities.twoDevices,
      'isolates the links of two devices, so that neither blocks the other',
      async (context) => {
        const { id: firstId } = await context.discoverDevice();
        await context.harness.addDevice!();
        const { id: secondId } = await context.scanForReport('the second device', ({ id }) => id !== firstId);
        const [firstLink, secondLink] = (await context.connectAll([firstId, secondId])) as [Link, Link];
        await (await findCharacteristic(secondLink, profile.stored)).write(Uint8Array.of(2));
        const storedValues = await Promise.all([firstLink, secondLink].map((link) => readValue(link, profile.stored)));
        assertEqual('the value on each device', storedValues, [[42], [2]]);

        const firstValues = await collectFirstBytes(await findCharacteristic(firstLink, profile.notifying));
        const secondValues = await collectFirstBytes(await findCharacteristic(secondLink, profile.notifying));
        const unresponsive = await findCharacteristic(firstLink, profile.unresponsive);
        const useSecondLinkThenDropFirst = async (): Promise<void> => {
          const write = sendCommand(secondLink, COMMAND.notify, 2);
          await context.withTimeout('A write to one device while the other has a pending read', write);
          await context.waitUntil('two notifications', () => secondValues.length >= 2);
          await context.harness.dropLink();
        };
        await Promise.all([
          context.assertRejects('The pending read', unresponsive.read(), 'disconnected'),
          useSecondLinkThenDropFirst(),
        ]);

        await sendCommand(secondLink, COMMAND.notify, 1);
        await context.waitUntil('a notification after the other link was lost', () => secondValues.length >= 3);
        assertEqual('the values of each listener', [firstValues, secondValues], [[], [0, 1, 0]]);
        await context.waitUntil('the lost event', () => context.linkLosses.length > 0);
        assertEqual('the number of lost events', context.linkLosses.length, 1);
      },
    ],
  );
}
