import { toHex } from 'blueproxy';
import type { AccessOptions, Bytes, RemoteAttribute, RemoteCharacteristic, SubscribeOptions } from 'blueproxy';
import { type DeviceJournal, type UntimedEvent, storeRejection } from './device-journal.ts';

/** Records a value only if `options.secret` is explicitly false, so that a wrapper that drops the options leaks nothing. */
function getValueField(bytes: Bytes, options: AccessOptions | undefined): { hex?: string } {
  // The strings from the core's `toHex` retain about ten times more memory. This one rejects an array from another realm,
  // such as a Buffer under Jest, so it gets a copy.
  return options?.secret === false ? { hex: toHex(new Uint8Array(bytes)) } : {};
}

/** Records a request before sending it, because the notifications that it triggers may arrive before its response. */
async function recordRequest(journal: DeviceJournal, event: UntimedEvent, send: () => Promise<void>): Promise<void> {
  const recordedEvent = journal.addEvent(event);
  try {
    await send();
  } catch (error) {
    storeRejection(recordedEvent, error);
    throw error;
  }
}

/** Wraps a characteristic value or a descriptor so that its reads and writes are recorded. */
export function wrapAttribute(inner: RemoteAttribute, handle: number, journal: DeviceJournal): RemoteAttribute {
  return {
    uuid: inner.uuid,
    async read(options) {
      const event: UntimedEvent = { kind: 'read', handle };
      try {
        const bytes = await inner.read(options);
        journal.addEvent({ ...event, ...getValueField(bytes, options) });
        return bytes;
      } catch (error) {
        if (storeRejection(event, error)) journal.addEvent(event);
        throw error;
      }
    },
    write(bytes, options) {
      const event: UntimedEvent = { kind: 'write', handle, ...getValueField(bytes, options) };
      return recordRequest(journal, event, () => inner.write(bytes, options));
    },
  };
}

/** Wraps a characteristic so that its reads, writes, subscriptions and notifications are recorded. */
export function wrapCharacteristicOperations(
  inner: RemoteCharacteristic,
  handle: number,
  journal: DeviceJournal,
): Omit<RemoteCharacteristic, 'descriptors'> {
  function subscribe(onValue: (bytes: Bytes) => void, options?: SubscribeOptions): Promise<void> {
    const wrapListener = (listener: (bytes: Bytes) => void) => (bytes: Bytes) => {
      journal.addEvent({ kind: 'notification', handle, ...getValueField(bytes, options) });
      listener(bytes);
    };
    const wrappedOptions = options?.onEarlyValue && {
      ...options,
      // A getter, because an active subscription can become secret.
      get secret() {
        return options.secret;
      },
      onEarlyValue: wrapListener(options.onEarlyValue),
    };
    return recordRequest(journal, { kind: 'subscribe', handle }, () =>
      inner.subscribe(wrapListener(onValue), wrappedOptions ?? options),
    );
  }

  return {
    ...wrapAttribute(inner, handle, journal),
    get properties() {
      return inner.properties;
    },
    writeWithoutResponse(bytes, options) {
      const event: UntimedEvent = { kind: 'write', handle, ...getValueField(bytes, options), withoutResponse: true };
      return recordRequest(journal, event, () => inner.writeWithoutResponse(bytes, options));
    },
    subscribe,
    unsubscribe: () => recordRequest(journal, { kind: 'unsubscribe', handle }, () => inner.unsubscribe()),
  };
}
