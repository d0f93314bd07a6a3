// A fake of Web Bluetooth on Core Bluetooth, which cannot run here. Its write queue and error responses follow Chromium's
// source for macOS. Bluefy is closed source, so the UUID format, errors and missing members follow the workarounds in
// pages that support it.
import { shortUuid } from 'blueproxy/transport';
import type { Link, RemoteCharacteristic, RemoteService } from 'blueproxy';
import type { MockTransport } from 'blueproxy/mocks';

/** Core Bluetooth's limits are not published. These values model a slow link. */
const LINK_LIMITS = { maxQueuedPacketCount: 16, packetsPerInterval: 4, intervalMs: 30 };

const formatAppleUuid = ({ uuid }: { uuid: string }): string => shortUuid(uuid).toUpperCase();
const toDataView = (bytes: Uint8Array): DataView => new DataView(new Uint8Array(bytes).buffer);

function throwUnknownError(): never {
  throw new DOMException('GATT operation failed for unknown reason.', 'NotSupportedError');
}

/** Compares UUIDs without normalizing them, and throws a plain number if none matches, as Bluefy does. */
function filterByUuid<T extends { uuid: string }>(attributes: T[], requestedUuid?: string): T[] {
  const found = attributes.filter((attribute) => !requestedUuid || attribute.uuid === requestedUuid);
  if (found.length === 0) throw 2;
  return found;
}

/** Creates a fake `navigator.bluetooth`, whose chooser always returns the device `id` of `transport`. */
export function createAppleBluetooth(transport: MockTransport, id: string, { isOld = false } = {}): object {
  let link: Link | undefined;
  let sendTimer: NodeJS.Timeout | undefined;
  const queue: (() => Promise<void>)[] = [];

  const wrapCharacteristic = (remote: RemoteCharacteristic): { uuid: string } => {
    const copyWholeBuffer = (bytes: Uint8Array) => new Uint8Array(bytes.buffer).slice();
    const writeWithResponse = (bytes: Uint8Array) => remote.write(copyWholeBuffer(bytes)).catch(throwUnknownError);
    const writeWithoutResponse = async (bytes: Uint8Array): Promise<void> => {
      if (queue.length < LINK_LIMITS.maxQueuedPacketCount)
        queue.push(() => remote.writeWithoutResponse(copyWholeBuffer(bytes)));
    };
    const onValue = (bytes: Uint8Array): void => {
      webCharacteristic.value = toDataView(bytes);
      webCharacteristic.dispatchEvent(new Event('characteristicvaluechanged'));
    };
    const modernMethods = {
      writeValueWithResponse: writeWithResponse,
      writeValueWithoutResponse: writeWithoutResponse,
      getDescriptors: async () =>
        (await remote.descriptors()).map((descriptor) => ({
          uuid: formatAppleUuid(descriptor),
          readValue: () => descriptor.read().then(toDataView),
        })),
    };
    const webCharacteristic = Object.assign(new EventTarget(), {
      uuid: formatAppleUuid(remote),
      properties: Object.fromEntries(remote.properties.map((name) => [name, true])),
      value: undefined as DataView | undefined,
      readValue: () => remote.read().then(toDataView, throwUnknownError),
      writeValue: remote.properties.includes('write') ? writeWithResponse : writeWithoutResponse,
      startNotifications: () => remote.subscribe(onValue).catch(throwUnknownError),
      stopNotifications: () => remote.unsubscribe(),
      ...(!isOld && modernMethods),
    });
    return webCharacteristic;
  };

  const wrapService = (remote: RemoteService) => ({
    uuid: formatAppleUuid(remote),
    getCharacteristics: async (requestedUuid?: string) =>
      filterByUuid((await remote.characteristics()).map(wrapCharacteristic), requestedUuid),
  });

  const gatt = {
    async connect() {
      link = await transport.connect(
        id,
        { lost: () => gatt.disconnect(), servicesChanged() {} },
        new AbortController().signal,
      );
      sendTimer = setInterval(async () => {
        for (const send of queue.splice(0, LINK_LIMITS.packetsPerInterval)) await send();
      }, LINK_LIMITS.intervalMs);
    },
    disconnect() {
      clearInterval(sendTimer);
      queue.length = 0;
      void link?.disconnect();
      device.dispatchEvent(new Event('gattserverdisconnected'));
    },
    getPrimaryServices: async (requestedUuid?: string) =>
      filterByUuid((await link!.services()).map(wrapService), requestedUuid),
  };
  const device = Object.assign(new EventTarget(), { id: '8D5C1A60-3B7E-4F21-9C44-0E6A7B2D91F3', name: 'Gadget', gatt });
  return { requestDevice: async () => device };
}
