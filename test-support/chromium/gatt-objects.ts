import { AttError, type LocalAttribute, type LocalService, type Session, uuid } from 'blueproxy';
import type { Variant } from '@jellybrick/dbus-next';
import { type Method, type ObjectTree, createBluezError } from './object-tree.ts';

/** bluetoothd does not expose GAP, HID and Scan Parameters to its clients. */
const RESERVED_SERVICES = [0x1800, 0x1812, 0x1813].map(uuid);

/** Returns the D-Bus error that bluetoothd reports for an ATT error. */
function toBluezError({ attCode }: AttError): Error {
  if (attCode === 0x02 || attCode === 0x03) return createBluezError('NotPermitted');
  if (attCode === 0x05 || attCode === 0x0c || attCode === 0x0f) return createBluezError('NotPermitted', 'Not paired');
  if (attCode === 0x06) return createBluezError('NotSupported');
  if (attCode === 0x07 || attCode === 0x0d) return createBluezError('InvalidArguments');
  if (attCode === 0x08) return createBluezError('NotAuthorized');
  return createBluezError('Failed', `Operation failed with ATT error: 0x${attCode.toString(16)}`);
}

function throwBluezError(error: AttError): never {
  throw toBluezError(error);
}

/** Exports a device's attribute table. `getSession` returns the current connection, and throws if there is none. */
export function addGattObjects(
  tree: ObjectTree,
  devicePath: string,
  services: readonly LocalService[],
  getSession: () => Session,
): void {
  let handle = 0;
  const allocatePath = (parent: string, kind: string): string => {
    handle++;
    return `${parent}/${kind}${handle.toString(16).padStart(4, '0')}`;
  };

  const createValueMethods = (path: string, attribute: LocalAttribute): Record<string, Method> => ({
    async ReadValue() {
      const bytes = await attribute.read(getSession()).catch(throwBluezError);
      // bluetoothd emits a read result with the same signal as a notification.
      tree.set(path, 'Value', Buffer.from(bytes));
      return bytes;
    },
    async WriteValue(value: Buffer, options: { type?: Variant<string> }) {
      const isCommand = options.type?.value === 'command';
      if (isCommand && value.length > getSession().mtu - 3)
        throw createBluezError('Failed', 'Failed to initiate write');
      const written = attribute.write(new Uint8Array(value), getSession());
      if (isCommand) written.catch(() => {});
      else await written.catch(throwBluezError);
    },
  });

  for (const service of services.filter((candidate) => !RESERVED_SERVICES.includes(candidate.uuid))) {
    const parent = allocatePath(devicePath, 'service');
    tree.add(parent, 'GattService1', { UUID: ['s', service.uuid], Device: ['o', devicePath], Primary: ['b', true] });
    for (const characteristic of service.characteristics) {
      const path = allocatePath(parent, 'char');
      const flags = characteristic.properties.map((name) => name.replace(/[A-Z]/g, '-$&').toLowerCase());
      const value: [string, Buffer] = ['ay', Buffer.alloc(0)];
      tree.add(
        path,
        'GattCharacteristic1',
        {
          UUID: ['s', characteristic.uuid],
          Service: ['o', parent],
          Flags: ['as', flags],
          Value: value,
          Notifying: ['b', false],
        },
        {
          ...createValueMethods(path, characteristic),
          async StartNotify() {
            const send = async (bytes: Uint8Array): Promise<void> => tree.set(path, 'Value', Buffer.from(bytes));
            await Promise.resolve(characteristic.subscribe(getSession(), send)).catch(throwBluezError);
            tree.set(path, 'Notifying', true);
          },
          StopNotify() {
            tree.set(path, 'Notifying', false);
            characteristic.unsubscribe(getSession());
          },
        },
      );
      const addDescriptor = (attribute: LocalAttribute): void => {
        const descriptorPath = allocatePath(path, 'desc');
        const methods = createValueMethods(descriptorPath, attribute);
        tree.add(
          descriptorPath,
          'GattDescriptor1',
          { UUID: ['s', attribute.uuid], Characteristic: ['o', path], Value: value },
          methods,
        );
      };
      const enabledValue = flags.includes('notify') ? 1 : 2;
      const configuration: LocalAttribute = {
        uuid: uuid(0x2902),
        read: async () => Uint8Array.of(tree.get(path, 'Notifying') ? enabledValue : 0, 0),
        write: () => Promise.reject(new AttError(0x03)),
      };
      if (flags.includes('notify') || flags.includes('indicate')) addDescriptor(configuration);
      characteristic.descriptors.forEach(addDescriptor);
    }
  }
}
