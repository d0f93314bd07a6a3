import { packetLimit } from 'blueproxy/transport';
import type { BleErrorCode } from 'blueproxy';
import { assertEqual } from './assertions.ts';
import { createRange, findCharacteristic, findDescriptor, readDeviceStatus, readValue } from './device-client.ts';
import { createBytePattern } from './device.ts';
import { READ_ERROR_CODE, WRITABLE_DESCRIPTOR, WRITE_ERROR_CODE, profile } from './profile.ts';
import type { Requirement } from './test-context.ts';
import type { Capabilities } from './types.ts';

/** The requirements for reads and writes. */
export function getAttributeRequirements(capabilities: Pick<Capabilities, 'attCodes'>): Requirement[] {
  return [
    [
      'writes and reads values of 0 to 512 bytes, and sends only the bytes of a subarray',
      async (context) => {
        const stored = await findCharacteristic(await context.connect(), profile.stored);
        const bytes = createBytePattern(600);
        for (const length of [1, 20, 22, 0, 246, 500, 512]) {
          const view = bytes.subarray(7, 7 + length);
          await stored.write(view);
          assertEqual(`${length} bytes`, await stored.read(), [...view]);
        }
      },
    ],
    [
      'writes descriptors, and reads them without caching',
      async (context) => {
        const link = await context.connect();
        const descriptor = await findDescriptor(await findCharacteristic(link, profile.stored), WRITABLE_DESCRIPTOR);
        for (const value of [9, 8]) {
          await descriptor.write(Uint8Array.of(0, value, 1, 0).subarray(1, 3));
          assertEqual('the value that the device received', (await readDeviceStatus(link)).descriptorValue, value);
          assertEqual('the descriptor value', await descriptor.read(), [value, 1]);
        }
        assertEqual('the characteristic value', await readValue(link, profile.stored), [42]);
      },
    ],
    [
      'rejects reads and writes that get an error response, and keeps the link usable',
      async (context) => {
        const link = await context.connect();
        const rejecting = await findCharacteristic(link, profile.rejecting);
        const descriptor = await findDescriptor(rejecting, WRITABLE_DESCRIPTOR);
        const forbidden = await findCharacteristic(link, profile.forbidden);
        const readErrors = [
          await context.assertRejects('The failing read', rejecting.read(), 'refused'),
          await context.assertRejects('The failing descriptor read', descriptor.read(), 'refused'),
        ];
        const writeErrors = [
          await context.assertRejects('The failing write', rejecting.write(Uint8Array.of(1)), 'refused'),
          await context.assertRejects('The failing long write', rejecting.write(new Uint8Array(500)), 'refused'),
          await context.assertRejects('The failing descriptor write', descriptor.write(Uint8Array.of(1)), 'refused'),
        ];
        const sentAttCodes = [...readErrors.map(() => READ_ERROR_CODE), ...writeErrors.map(() => WRITE_ERROR_CODE)];
        assertEqual(
          'the ATT codes',
          [...readErrors, ...writeErrors].map((error) => error.attCode ?? null),
          sentAttCodes.map((attCode) => (capabilities.attCodes ? attCode : null)),
        );
        assertEqual(
          'whether a write with an error response has maybeSent: false',
          writeErrors.some((error) => error.maybeSent === false),
          false,
        );
        // A platform that does not expose the ATT code may be unable to classify the error.
        const allowedCodes: BleErrorCode[] = capabilities.attCodes ? ['not-permitted'] : ['not-permitted', 'refused'];
        await context.assertRejects('The forbidden read', forbidden.read(), ...allowedCodes);
        await context.assertRejects('The forbidden write', forbidden.write(Uint8Array.of(1)), ...allowedCodes);
        assertEqual('the next read', await readValue(link, profile.stored), [42]);
      },
    ],
    [
      'delivers every full-size write without response in order, even if a disconnect follows immediately',
      async (context) => {
        const packetCount = 200;
        const link = await context.connect();
        const packetLog = await findCharacteristic(link, profile.packetLog);
        const packetLength = link.mtu ? packetLimit(link.mtu) : 20;
        // The flushes are those that the core would perform.
        for (const index of createRange(packetCount)) {
          await packetLog.writeWithoutResponse(new Uint8Array(packetLength + 2).fill(index, 1).subarray(1, -1));
          const isLastPacket = index === packetCount - 1;
          if (isLastPacket || (index + 1) % (link.maxUnflushedWrites ?? Infinity) === 0) await link.flush?.();
        }
        await link.disconnect();
        const newLink = await context.connect();
        assertEqual('the received packets', await readValue(newLink, profile.packetLog), createRange(packetCount));
        const { receivedByteCount } = await readDeviceStatus(newLink);
        assertEqual('the received byte count', receivedByteCount, packetCount * packetLength);
      },
    ],
  ];
}
