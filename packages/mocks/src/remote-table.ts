import {
  ATT,
  CONFIGURATION_DESCRIPTOR,
  MAX_VALUE_LENGTH,
  attRefusal,
  checkLength,
  ignore,
  packetLimit,
} from 'blueproxy/transport';
import {
  type AccessOptions,
  BleError,
  type Bytes,
  type LocalAttribute,
  type LocalCharacteristic,
  type LocalService,
  type RemoteAttribute,
  type RemoteCharacteristic,
  type RemoteService,
  type Session,
  type SubscribeOptions,
} from 'blueproxy';
import type { MockDeviceOptions, MockOperation } from './types.ts';

// The bits of the Client Characteristic Configuration Descriptor (CCCD).
const CCCD_NOTIFY = 1;
const CCCD_INDICATE = 2;

/** The central's subscription to one characteristic. */
export interface Subscription {
  readonly onValue: (bytes: Bytes) => void;
  /** The value of the CCCD while the subscription is active. */
  readonly cccdValue: number;
}

/** The operations of a `MockLink` that its remote attributes use. */
export interface LinkDelegate {
  readonly session: Session;
  readonly check: MockDeviceOptions['check'];
  /** Returns the result of `listCharacteristics` for the device's current table. */
  getCharacteristics(): readonly LocalCharacteristic[];
  /** Whether the device has yet to report a table change with ATT error 0x12. */
  isOutOfSync(): boolean;
  /** Throws ATT error 0x12 if `isOutOfSync`, which is false afterwards. */
  assertInSync(): void;
  /** Simulates one request. `execute` is the device's handling of it, and `bytes` is the value of a write. */
  sendRequest<T>(operation: MockOperation, uuid: string, execute: () => T | Promise<T>, bytes?: Bytes): Promise<T>;
  getCccdValue(local: LocalCharacteristic): number;
  subscribe(local: LocalCharacteristic, subscription: Subscription, options?: SubscribeOptions): Promise<void>;
  unsubscribe(local: LocalCharacteristic): void;
}

/** Calls the device's `check` option, for a write if `bytes` is given and otherwise for a read. */
function runCheckHook(link: LinkDelegate, local: LocalAttribute, options?: AccessOptions, bytes?: Bytes): void {
  link.check?.(local, {
    operation: bytes ? 'write' : 'read',
    ...(bytes && { bytes: new Uint8Array(bytes) }),
    secret: options?.secret !== false,
  });
}

/** Returns the characteristics of a table in handle order. The mock uses an index in this list as the handle. */
export function listCharacteristics(services: readonly LocalService[]): LocalCharacteristic[] {
  return services.flatMap(({ characteristics, includes = [] }) => [
    ...characteristics,
    ...listCharacteristics(includes),
  ]);
}

/** Returns the attribute that a request addresses, or throws the device's error response. */
function acceptRequest<T>(link: LinkDelegate, attribute: T | undefined): T {
  link.assertInSync();
  if (!attribute) throw attRefusal(ATT.invalidHandle);
  return attribute;
}

/** @param getLocal - Returns the attribute that has this attribute's handle in the device's current table. */
function createRemoteAttribute(
  link: LinkDelegate,
  uuid: string,
  getLocal: () => LocalAttribute | undefined,
  isWritable = true,
): RemoteAttribute {
  return {
    uuid,
    read: (options) =>
      link.sendRequest('read', uuid, () => {
        const local = acceptRequest(link, getLocal());
        runCheckHook(link, local, options);
        return local.read(link.session);
      }),
    async write(bytes, options) {
      checkLength(bytes, MAX_VALUE_LENGTH);
      const executeWrite = (): Promise<void> => {
        const local = acceptRequest(link, getLocal());
        if (!isWritable) throw attRefusal(ATT.writeNotPermitted);
        runCheckHook(link, local, options, bytes);
        return local.write(new Uint8Array(bytes), link.session);
      };
      await link.sendRequest('write', uuid, executeWrite, bytes);
    },
  };
}

const supportsSubscription = ({ properties }: LocalCharacteristic): boolean =>
  properties.includes('notify') || properties.includes('indicate');

/** Lists the descriptors of `local`, including a CCCD that only `subscribe` and `unsubscribe` change. */
function listDescriptors(link: LinkDelegate, local: LocalCharacteristic | undefined): readonly LocalAttribute[] {
  if (!local || !supportsSubscription(local)) return local?.descriptors ?? [];
  const cccd = {
    uuid: CONFIGURATION_DESCRIPTOR,
    read: async () => Uint8Array.of(link.getCccdValue(local), 0),
    write: () => Promise.reject(attRefusal(ATT.writeNotPermitted)),
  };
  return [cccd, ...local.descriptors];
}

function createRemoteCharacteristic(link: LinkDelegate, discovered: LocalCharacteristic): RemoteCharacteristic {
  const { properties, uuid } = discovered;
  const handle = link.getCharacteristics().indexOf(discovered);
  const getLocal = (): LocalCharacteristic | undefined => link.getCharacteristics()[handle];
  return {
    ...createRemoteAttribute(link, uuid, getLocal, properties.includes('write')),
    properties,
    async writeWithoutResponse(bytes, options) {
      checkLength(bytes, packetLimit(link.session.mtu));
      // A Write Command has no response, so the central sees neither the handler's completion nor its error.
      const executeWrite = (): void => {
        const local = getLocal();
        if (!local || link.isOutOfSync()) return;
        runCheckHook(link, local, options, bytes);
        if (local.properties.includes('writeWithoutResponse'))
          local.write(new Uint8Array(bytes), link.session).catch(ignore);
      };
      await link.sendRequest('write', uuid, executeWrite, bytes);
    },
    subscribe: (onValue, options) =>
      link.sendRequest('subscribe', uuid, () => {
        const local = acceptRequest(link, getLocal());
        if (!supportsSubscription(local))
          throw new BleError('not-permitted', 'The characteristic supports neither notifications nor indications');
        const shouldIndicate = properties.includes('indicate') && (options?.indicate || !properties.includes('notify'));
        return link.subscribe(local, { onValue, cccdValue: shouldIndicate ? CCCD_INDICATE : CCCD_NOTIFY }, options);
      }),
    unsubscribe: () => link.sendRequest('unsubscribe', uuid, () => link.unsubscribe(acceptRequest(link, getLocal()))),
    descriptors: () =>
      link.sendRequest('discover', uuid, () =>
        listDescriptors(link, acceptRequest(link, getLocal())).map((descriptor, index) =>
          createRemoteAttribute(link, descriptor.uuid, () => listDescriptors(link, getLocal())[index]),
        ),
      ),
  };
}

/**
 * Creates the central's view of a device's services on one link. As on a real link, each object addresses its attribute
 * by handle, so after a table change it may reach another attribute.
 * @param getServices - Returns the services in the device's current table.
 */
export function createRemoteServices(getServices: () => readonly LocalService[], link: LinkDelegate): RemoteService[] {
  return getServices().map(({ uuid, includes }, index) => {
    const sendDiscovery = <T>(list: (local: LocalService) => T[]): Promise<T[]> =>
      link.sendRequest('discover', uuid, () => list(acceptRequest(link, getServices()[index])));
    const getIncludes = (): readonly LocalService[] => getServices()[index]?.includes ?? [];
    return {
      uuid,
      characteristics: () =>
        sendDiscovery(({ characteristics }) => characteristics.map((local) => createRemoteCharacteristic(link, local))),
      includedServices: async () => (includes ? sendDiscovery(() => createRemoteServices(getIncludes, link)) : []),
    };
  });
}
