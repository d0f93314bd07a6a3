import { fromBase64, toBase64 } from '@exodus/bytes/base64.js';
import { type RemoteCharacteristic, uuid } from 'blueproxy';
import { propertiesOf } from 'blueproxy/transport';
import type { LinkContext } from '../shared/types.ts';
import type { PlxCharacteristic, PlxService } from './library.ts';
import { Monitor } from './monitor.ts';

export function createRemoteCharacteristic(
  native: PlxCharacteristic,
  service: PlxService,
  context: LinkContext,
): RemoteCharacteristic {
  const propertyFlags = {
    read: native.isReadable,
    write: native.isWritableWithResponse,
    writeWithoutResponse: native.isWritableWithoutResponse,
    notify: native.isNotifiable,
    indicate: native.isIndicatable,
  };
  let monitor: Monitor | undefined;
  return {
    uuid: uuid(native.uuid),
    properties: propertiesOf((property) => propertyFlags[property]),
    read: async () => fromBase64((await native.read()).value ?? ''),
    async write(bytes) {
      await native.writeWithResponse(toBase64(bytes));
    },
    async writeWithoutResponse(bytes) {
      await native.writeWithoutResponse(toBase64(bytes));
    },
    async subscribe(onValue, options) {
      if (monitor) await monitor.stop();
      monitor = new Monitor(native, service, context);
      await monitor.start(onValue, options?.indicate);
    },
    async unsubscribe() {
      await monitor?.stop();
      monitor = undefined;
    },
    descriptors: async () =>
      (await native.descriptors()).map((descriptor) => ({
        uuid: uuid(descriptor.uuid),
        read: async () => fromBase64((await descriptor.read()).value ?? ''),
        async write(bytes) {
          await descriptor.write(toBase64(bytes));
        },
      })),
  };
}
