import { CONFIGURATION_DESCRIPTOR, packetLimit } from 'blueproxy/transport';
import type { RemoteCharacteristic } from 'blueproxy';
import { assertEqual } from './assertions.ts';
import {
  collectFirstBytes,
  createRange,
  findCharacteristic,
  findDescriptor,
  readDeviceStatus,
  readValue,
  sendCommand,
} from './device-client.ts';
import { createBytePattern } from './device.ts';
import { COMMAND, SUBSCRIBE_ERROR_CODE, profile } from './profile.ts';
import type { Requirement } from './test-context.ts';

/** Reads the characteristic's configuration descriptor. Returns `undefined` if the platform does not allow that. */
async function isCccdEnabled(characteristic: RemoteCharacteristic): Promise<boolean | undefined> {
  try {
    const cccd = await findDescriptor(characteristic, CONFIGURATION_DESCRIPTOR);
    return (await cccd.read()).some((byte) => byte !== 0);
  } catch {
    return undefined;
  }
}

/** The requirements for subscriptions, notifications and indications. */
export function getNotificationRequirements(): Requirement[] {
  return [
    [
      'delivers notifications and indications once and in order',
      async (context) => {
        const link = await context.connect();
        const notified: number[][] = [];
        await (await findCharacteristic(link, profile.notifying)).subscribe((bytes) => notified.push([...bytes]));
        const indicated = await collectFirstBytes(await findCharacteristic(link, profile.indicating));
        const { mtu } = await readDeviceStatus(link);
        await sendCommand(link, COMMAND.notify, 100);
        await sendCommand(link, COMMAND.indicate, 5);
        await context.waitUntil('all values', () => notified.length >= 100 && indicated.length >= 5);
        assertEqual('the values', [notified.splice(0).flat(), indicated], [createRange(100), createRange(5)]);
        await sendCommand(link, COMMAND.notifyEdgeCases);
        await context.waitUntil('a full packet', () => notified.some((value) => value.length > 1));
        assertEqual('equal, empty and full values', notified, [[7], [7], [], createBytePattern(packetLimit(mtu))]);
      },
    ],
    [
      'delivers values that the device sends immediately on subscription',
      async (context) => {
        const link = await context.connect();
        const values = await collectFirstBytes(await findCharacteristic(link, profile.notifyingOnSubscribe));
        await context.waitUntil('both values', () => values.length >= 2);
        assertEqual('the values', values, [1, 2]);
      },
    ],
    [
      'does not deliver a read as a notification',
      async (context) => {
        const link = await context.connect();
        const notifying = await findCharacteristic(link, profile.notifying);
        const values = await collectFirstBytes(notifying);
        assertEqual('the read', await notifying.read(), [0xee]);
        await sendCommand(link, COMMAND.notify, 1);
        await context.waitUntil('the notification', () => values.includes(0));
        assertEqual('the notified values', values, [0]);
        assertEqual('a read after a notification', await notifying.read(), [0xee]);
      },
    ],
    [
      'stops notifications on unsubscribe, and calls only the new listener after resubscribing',
      async (context) => {
        const link = await context.connect();
        const hasSubscriberCount = async (count: number): Promise<boolean> =>
          (await readDeviceStatus(link)).subscriberCount === count;
        const notifying = await findCharacteristic(link, profile.notifying);
        const indicated = await collectFirstBytes(await findCharacteristic(link, profile.indicating));
        const oldValues = await collectFirstBytes(notifying);
        await context.waitUntil('the device to register the subscription', () => hasSubscriberCount(1));
        await notifying.unsubscribe();
        await context.waitUntil('the device to remove the subscription', () => hasSubscriberCount(0));
        const newValues = await collectFirstBytes(notifying);
        await sendCommand(link, COMMAND.notify, 3);
        await sendCommand(link, COMMAND.indicate, 1);
        await context.waitUntil(
          'three notifications and an indication',
          () => newValues.length >= 3 && indicated.length > 0,
        );
        assertEqual('the values of each listener', [oldValues, newValues, indicated], [[], [0, 1, 2], [0]]);
      },
    ],
    [
      'rejects a subscription that gets an error response',
      async (context) => {
        const link = await context.connect();
        const rejecting = await findCharacteristic(link, profile.rejecting);
        const error = await context.assertSettles('The failing subscription', collectFirstBytes(rejecting), 'refused');
        if (error) {
          // A platform may expose ATT codes for reads and writes, but not for subscriptions.
          assertEqual('the ATT code', error.attCode ?? SUBSCRIBE_ERROR_CODE, SUBSCRIBE_ERROR_CODE);
        } else {
          // Some peripheral stacks cannot reject a subscription. Success is then correct, and the CCCD is enabled.
          const notifying = await findCharacteristic(link, profile.notifying);
          await collectFirstBytes(notifying);
          const wasRejected = (await isCccdEnabled(notifying)) && (await isCccdEnabled(rejecting)) === false;
          if (wasRejected) throw new Error('The failing subscription: expected a rejection, received success');
        }
        assertEqual('the next read', await readValue(link, profile.stored), [42]);
      },
    ],
  ];
}
