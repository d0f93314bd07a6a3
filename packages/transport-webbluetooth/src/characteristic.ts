import { propertiesOf, ignore } from 'blueproxy/transport';
import { type Bytes, type RemoteCharacteristic, uuid } from 'blueproxy';
import { convertNotFoundToEmpty } from './errors.ts';
import type { WebCharacteristic } from './web-api.ts';

/** Runs one Web Bluetooth call on a link, and converts its error to a `BleError`. */
export type RequestRunner = <T>(operation: () => Promise<T>) => Promise<T>;

const VALUE_CHANGED_EVENT = 'characteristicvaluechanged';

const copyBytes = (view: DataView): Bytes => new Uint8Array(view.buffer, view.byteOffset, view.byteLength).slice();

/** Adapts a Web Bluetooth characteristic to the transport interface. `linkSignal` aborts when the link ends. */
export function wrapCharacteristic(
  webCharacteristic: WebCharacteristic,
  runRequest: RequestRunner,
  linkSignal: AbortSignal,
): RemoteCharacteristic {
  let onValue: ((bytes: Bytes) => void) | undefined;
  let isReading = false;
  const bufferedValues = new Set<DataView>();

  const flushValues = (): void => {
    for (const view of bufferedValues) {
      bufferedValues.delete(view);
      onValue?.(copyBytes(view));
    }
  };
  // A read fires the same event as a notification, and then resolves in the same task with the same DataView object.
  // So during a read, values are buffered until the next task, which lets `read` remove its own result.
  const handleValueChanged = (): void => {
    bufferedValues.add(webCharacteristic.value);
    if (isReading) setTimeout(flushValues);
    else flushValues();
  };
  const stopListening = (): void => {
    flushValues();
    webCharacteristic.removeEventListener(VALUE_CHANGED_EVENT, handleValueChanged);
  };

  return {
    uuid: uuid(webCharacteristic.uuid),
    properties: propertiesOf((property) => webCharacteristic.properties[property]),
    read: () =>
      runRequest(async () => {
        isReading = true;
        try {
          const view = await webCharacteristic.readValue();
          bufferedValues.delete(view);
          return copyBytes(view);
        } finally {
          isReading = false;
          flushValues();
        }
      }),
    // The bytes are copied, because a browser that bridges to native code may send the whole underlying buffer of a view.
    write: (bytes) =>
      runRequest(() =>
        (webCharacteristic.writeValueWithResponse ?? webCharacteristic.writeValue).call(
          webCharacteristic,
          new Uint8Array(bytes),
        ),
      ),
    writeWithoutResponse: (bytes) =>
      runRequest(() =>
        (webCharacteristic.writeValueWithoutResponse ?? webCharacteristic.writeValue).call(
          webCharacteristic,
          new Uint8Array(bytes),
        ),
      ),
    subscribe: (listener) =>
      runRequest(async () => {
        // Chromium may still have a subscription from an earlier link, and would deliver all events to that one.
        await webCharacteristic.stopNotifications().catch(ignore);
        onValue = listener;
        webCharacteristic.addEventListener(VALUE_CHANGED_EVENT, handleValueChanged);
        linkSignal.addEventListener('abort', stopListening);
        await webCharacteristic.startNotifications().catch((error: unknown) => {
          stopListening();
          throw error;
        });
      }),
    unsubscribe: () =>
      runRequest(async () => {
        stopListening();
        // This must be awaited: a start that overlaps a stop hangs Web Bluetooth for the whole page.
        await webCharacteristic.stopNotifications();
      }),
    descriptors: async () =>
      (
        await runRequest(async () => (await webCharacteristic.getDescriptors?.().catch(convertNotFoundToEmpty)) ?? [])
      ).map((descriptor) => ({
        uuid: uuid(descriptor.uuid),
        read: () => runRequest(() => descriptor.readValue().then(copyBytes)),
        write: (bytes) => runRequest(() => descriptor.writeValue(new Uint8Array(bytes))),
      })),
  };
}
